"""Reads the matrices whose samples are named in a separate file, in the order of their rows.

These are the matrices of GCTA, PLINK and SAIGE, and any that comes with --kinship-ids, such as
GEMMA's. Only the count of samples ties the two files together, so every reader checks it.
"""

import re
from collections.abc import Collection, Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.design.kinship.entries import KING_DIAGONAL, Entries, KinshipFile
from acmescan.inputs.design.kinship.files import top_lines, unpacked_name
from acmescan.inputs.genotypes.common.reader import read_samples
from acmescan.inputs.tables.numbers import BadNumberError, NumberParser
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.strings import Cells
from acmescan.inputs.tables.table import name_key
from acmescan.inputs.tables.text import read_chunks, signature
from acmescan.remarks import Remarks

_SAME_RUN = "The file may be truncated, or the IDs may be from another run. Make both again."
_HEADING = re.compile(r"x|v1|id|(sample|donor|individual|taxa)(id)?s?")
_COMMENT = re.compile(rb"^%.*", re.MULTILINE)


def open_indexed(
    path: Path, id_path: Path, known: Collection[str], remarks: Remarks
) -> KinshipFile:
    """Open a file of numbers, whose format is told from its name.

    Args:
        path: The file of numbers. One with an unfamiliar name is a square or a triangle of text.
        id_path: The file that names the samples in order.
        known: Every ID of the study's samples and donors.
        remarks: Told if the IDs were read in an unusual way.
    """
    ids, name = _read_ids(id_path, known, remarks), unpacked_name(path)
    count, from_king = len(ids), name.endswith((".king", ".king.bin", ".kin0"))
    diagonal = KING_DIAGONAL if from_king else None
    if name.endswith(".bin"):
        return KinshipFile(ids, partial(_binary_entries, path, count, from_king), "dense", diagonal)
    if name.endswith(".kin0"):
        return KinshipFile(ids, partial(_column_entries, path, count), "dense", diagonal)
    if name.endswith(".grm.sp"):
        return KinshipFile(ids, partial(_listed_entries, path, count, first=0, width=3), "sparse")
    if name.endswith(".grm"):
        return KinshipFile(ids, partial(_listed_entries, path, count, first=1, width=4), "dense")
    if is_matrix_market(path):
        return KinshipFile(ids, partial(_market_entries, path, count), "sparse")
    entries = partial(_text_entries, path, count, from_king)
    is_estimated = name.endswith((".rel", ".king", ".cXX.txt", ".sXX.txt"))
    return KinshipFile(ids, entries, "dense" if is_estimated else "square", diagonal)


def is_matrix_market(path: Path) -> bool:
    """Whether a text file is in the Matrix Market format, in which SAIGE saves a sparse GRM."""
    return "".join(top_lines(path, 1)).lower().startswith("%%matrixmarket")


def _read_ids(path: Path, known: Collection[str], remarks: Remarks) -> list[str]:
    """The IDs in a list with one a line, or in a file of PLINK's kind, such as a .fam or .id."""
    ids = read_samples(path, remarks)
    if not any(name in known for name in ids):
        # A VCF that PLINK exported calls its samples FID_IID.
        table = open_table(path, header=lambda cells: "iid" in map(name_key, cells[:2]))
        joined = [f"{a}_{b}" for a, b in zip(table.strings(0)[0], ids, strict=False)]
        if any(name in known for name in joined):
            remarks.decide(f"The samples in {path.name} are named as {joined[0]}, to match.")
            return joined
    return ids[1:] if ids[0] not in known and _HEADING.fullmatch(name_key(ids[0])) else ids


def _binary_entries(path: Path, count: int, from_king: bool) -> Iterator[Entries]:
    """Read a square or lower triangle of 4- or 8-byte floats. The file's size tells which it is.

    The triangle of a matrix that is `from_king` lacks the diagonal.
    """
    signature(path)
    size, triangle = path.stat().st_size, count * (count + 1) // 2 - from_king * count
    # A .grm.bin is always a triangle of 4-byte floats, so any other size means a damaged file.
    layouts = {4 * triangle: ("<f4", False)}
    if not path.name.endswith(".grm.bin"):
        layouts |= {8 * triangle: ("<f8", False)}
        layouts |= {4 * count**2: ("<f4", True), 8 * count**2: ("<f8", True)}
    if size not in layouts:
        cause = f"its {size:,} bytes are no matrix of the {count:,} samples in the file of IDs."
        raise InputError(cause, _SAME_RUN, path=path)
    dtype, square = layouts[size]
    with path.open("rb") as file:
        for row in range(count):
            values = np.fromfile(file, dtype, count if square else row + 1 - from_king)
            yield Entries.nonzero(np.array(row), np.arange(len(values)), values)


def _lines_of_numbers(path: Path) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """Read text without labels, a chunk at a time. Blank lines and % comments are passed over.

    Yields:
        The chunk's numbers end to end, (lines + 1,) where each line starts among them, and (lines,)
        each line's number in the file.
    """
    parser, above = NumberParser(), 0
    for chunk in read_chunks(path):
        cells, bounds = Cells.split(_COMMENT.sub(b"", chunk) if b"%" in chunk else chunk, " ")
        try:
            numbers = parser.parse(cells.take(np.arange(len(cells))))
        except BadNumberError as bad:
            place = f"line {above + np.searchsorted(bounds, bad.index, 'right')}"
            remedy = (
                "A matrix with a file of IDs holds only numbers, between tabs or spaces. A table "
                "that names its own samples needs no such file, and no --kinship-ids."
            )
            raise InputError(f"a cell {bad.cause}.", remedy, path=path, place=place) from None
        filled = cells.filled()
        lines = np.flatnonzero(filled[bounds[:-1]])
        yield numbers[filled], np.cumsum([0, *np.diff(bounds)[lines]]), above + lines + 1
        above += len(bounds) - 1


def _text_entries(path: Path, count: int, from_king: bool) -> Iterator[Entries]:
    """Read a square or lower triangle of `count` samples, with one line for each row.

    The triangle of a matrix that is `from_king` lacks the diagonal, and so the whole first row.
    """
    row, square = 0, None
    for numbers, bounds, lines in _lines_of_numbers(path):
        for line, (start, stop) in zip(lines, pairwise(bounds), strict=True):
            if square is None:
                square = stop - start == count
                row = int(from_king and not square)
            if row == count or stop - start != (count if square else row + 1 - from_king):
                cause = (
                    f"its {stop - start:,} numbers are not row {row + 1:,} of a square or "
                    f"triangle of the {count:,} samples in the file of IDs."
                )
                raise InputError(cause, _SAME_RUN, path=path, place=f"line {line}")
            yield Entries.nonzero(np.array(row), np.arange(stop - start), numbers[start:stop])
            row += 1
    if row < count:
        cause = f"it has {row:,} rows, but the file of IDs has {count:,} samples."
        raise InputError(cause, _SAME_RUN, path=path)


def _column_entries(path: Path, count: int) -> Iterator[Entries]:
    """Read a .kin0 without IDs, whose rows run through the lower triangle without its diagonal."""
    table, done = open_table(path), 0
    if (column := table.find("kinship")) is None:
        remedy = "Leave out the cols= of plink2's --make-king-table."
        raise InputError("it has no column KINSHIP.", remedy, path=path)
    row_starts = np.cumsum([0, *range(count)])
    for rows in table.blocks():
        places = done + np.arange(len(rows))
        done += len(rows)
        if done <= row_starts[-1]:
            row = np.searchsorted(row_starts, places, "right") - 1
            yield Entries.nonzero(row, places - row_starts[row], rows.numbers([column])[:, 0])
    if done != row_starts[-1]:
        cause = f"its {done:,} rows are not the pairs of the {count:,} samples in the file of IDs."
        raise InputError(cause, _SAME_RUN, path=path)


def _market_entries(path: Path, count: int) -> Iterator[Entries]:
    """Read Matrix Market: a line of rows, columns and entries, then a line for each entry."""
    layout = top_lines(path, 1)[0].lower().split()[2:4]
    if layout not in (["coordinate", "real"], ["coordinate", "integer"]):
        cause = f"its Matrix Market layout is {' '.join(layout)!r}, not 'coordinate real'."
        raise InputError(cause, "Save a sparse matrix of numbers, as SAIGE does.", path=path)
    promised, found = None, 0
    for numbers, bounds, lines in _lines_of_numbers(path):
        if (wrong := np.diff(bounds) != 3).any():
            place = f"line {lines[wrong.argmax()]}"
            raise InputError("the line has not three numbers.", _SAME_RUN, path=path, place=place)
        triples = numbers.reshape(-1, 3)
        if promised is None and len(triples):
            (height, width, promised), triples, lines = triples[0], triples[1:], lines[1:]
            if not height == width == count:
                cause = (
                    f"it is {height:,.0f} by {width:,.0f}, but the file of IDs has {count:,} "
                    "samples."
                )
                raise InputError(cause, _SAME_RUN, path=path)
        index = triples[:, :2] - 1
        if (wrong := _not_an_index(index, count).any(axis=1)).any():
            cause = f"the row and the column are not both whole numbers from 1 to {count:,}."
            raise InputError(cause, _SAME_RUN, path=path, place=f"line {lines[wrong.argmax()]}")
        found += len(triples)
        yield Entries.nonzero(index[:, 0], index[:, 1], triples[:, 2])
    if found != promised:
        cause = f"it has {found:,} entries, but its header promises {promised or 0:,.0f}."
        raise InputError(cause, _SAME_RUN, path=path)


def _not_an_index(numbers: NDArray, count: int) -> NDArray[np.bool_]:
    """Which of the `numbers` are not whole numbers from 0 to `count` - 1."""
    return ~((numbers >= 0) & (numbers < count) & (numbers == np.floor(numbers)))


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
        bad = _not_an_index(index, count)
        if bad.any():
            row, column = np.argwhere(bad)[0]
            cause = (
                f"{rows.cells(row)[column]!r} is not the number of a sample in the file of IDs, "
                f"from {first} to {count - 1 + first:,}."
            )
            raise rows.error(row, column, cause, _SAME_RUN)
        yield Entries.nonzero(index[:, 0], index[:, 1], numbers[:, 2])
