"""Reads the relationship matrices of GCTA and PLINK, whose samples are named in a separate file."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from acmescan.errors import InputError
from acmescan.inputs.design.kinship.entries import Entries, KinshipFile
from acmescan.inputs.genotypes.common.reader import read_samples
from acmescan.inputs.tables.numbers import BadNumberError, NumberParser
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.strings import Cells
from acmescan.inputs.tables.text import read_chunks, signature
from acmescan.remarks import Remarks

_SAME_RUN = "The file may be truncated, or the .id file may be from another run. Make both again."


def open_indexed(path: Path, id_path: Path, remarks: Remarks) -> KinshipFile:
    """Open a .grm.bin, .grm.sp, .grm, .rel or .rel.bin, whose samples `id_path` names in order."""
    ids = read_samples(id_path, remarks)
    name = path.name.removesuffix(".gz").removesuffix(".zst")
    if name.endswith(".bin"):
        return KinshipFile(ids, partial(_binary_entries, path, len(ids)), "dense")
    if name.endswith(".rel"):
        return KinshipFile(ids, partial(_text_entries, path, len(ids)), "dense")
    if name.endswith(".sp"):
        return KinshipFile(
            ids, partial(_listed_entries, path, len(ids), first=0, width=3), "sparse"
        )
    return KinshipFile(ids, partial(_listed_entries, path, len(ids), first=1, width=4), "dense")


def _binary_entries(path: Path, count: int) -> Iterator[Entries]:
    """Read a square or lower triangle of 4- or 8-byte floats. The file's size tells which it is."""
    signature(path)
    size, triangle = path.stat().st_size, count * (count + 1) // 2
    # A .grm.bin is always a triangle of 4-byte floats, so any other size means a damaged file.
    layouts = {4 * triangle: ("<f4", False)}
    if path.name.endswith(".rel.bin"):
        layouts |= {8 * triangle: ("<f8", False)}
        layouts |= {4 * count**2: ("<f4", True), 8 * count**2: ("<f8", True)}
    if size not in layouts:
        cause = f"its {size:,} bytes are no matrix of the {count:,} samples in the .id file."
        raise InputError(cause, _SAME_RUN, path=path)
    dtype, square = layouts[size]
    with path.open("rb") as file:
        for row in range(count):
            values = np.fromfile(file, dtype, count if square else row + 1)
            yield Entries.nonzero(np.array(row), np.arange(len(values)), values)


def _text_entries(path: Path, count: int) -> Iterator[Entries]:
    """Read a square or lower triangle of `count` samples, with one line for each row."""
    parser, row, line, square = NumberParser(), 0, 0, False
    for chunk in read_chunks(path):
        cells, bounds = Cells.split(chunk, " ")
        filled = cells.filled()
        try:
            numbers = parser.parse(cells.take(np.arange(len(cells))))
        except BadNumberError as bad:
            place = f"line {line + np.searchsorted(bounds, bad.index, 'right')}"
            raise InputError(f"a cell {bad.cause}.", bad.remedy, path=path, place=place) from None
        for start, stop in pairwise(bounds):
            line += 1
            if not filled[start]:
                continue
            square = square or (row == 0 and stop - start == count)
            if row == count or stop - start != (count if square else row + 1):
                cause = (
                    f"its {stop - start:,} numbers are not row {row + 1:,} of a square or "
                    f"triangle of the {count:,} samples in the .id file."
                )
                raise InputError(cause, _SAME_RUN, path=path, place=f"line {line}")
            yield Entries.nonzero(np.array(row), np.arange(stop - start), numbers[start:stop])
            row += 1
    if row < count:
        cause = f"it has {row:,} rows, but the .id file has {count:,} samples."
        raise InputError(cause, _SAME_RUN, path=path)


def _listed_entries(path: Path, count: int, first: int, width: int) -> Iterator[Entries]:
    """Read lines of `width` cells: two samples' numbers, counted from `first`, and last a value."""
    table = open_table(path, header=False)
    if len(table.names) != width:
        cause = f"it has {len(table.names):,} columns, but this format has {width}."
        remedy = "Give the file as GCTA wrote it. A labelled table must have no .id file beside it."
        raise InputError(cause, remedy, path=path)
    for rows in table.blocks():
        numbers = rows.numbers([0, 1, width - 1])
        index = numbers[:, :2] - first
        bad = ~((index >= 0) & (index < count) & (index == np.floor(index)))
        if bad.any():
            row, column = np.argwhere(bad)[0]
            cause = (
                f"{rows.cells(row)[column]!r} is not the number of a sample in the .id file, "
                f"from {first} to {count - 1 + first:,}."
            )
            raise rows.error(row, column, cause, _SAME_RUN)
        yield Entries.nonzero(index[:, 0], index[:, 1], numbers[:, 2])
