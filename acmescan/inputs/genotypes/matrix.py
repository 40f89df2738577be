"""Reads text and Parquet matrices with one row a variant, as Matrix eQTL and tensorQTL use them.

A row of text cannot be fetched by its number. So the matrix is parsed once, at opening, into a
temporary binary file from which the scan reads.
"""

import os
import re
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.genotypes.common import locations
from acmescan.inputs.genotypes.common.listed import PlainValuesReader
from acmescan.inputs.genotypes.common.reader import ReaderOptions, check_samples
from acmescan.inputs.genotypes.common.sites import SiteColumns, Sites
from acmescan.inputs.genotypes.common.values import CellError, check_dosages, take_samples
from acmescan.inputs.genotypes.files import Fileset
from acmescan.inputs.genotypes.protocol import MISSING
from acmescan.inputs.tables.numbers import is_missing, is_number
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.strings import null_where
from acmescan.inputs.tables.table import Rows, Table, is_index_name, name_key
from acmescan.remarks import Remarks, examples

# The names of columns that describe a variant, and so are no samples.
_ANNOTATIONS = {*locations.CHROM, *locations.POS, *locations.ID, "ref", "alt", "counted", "cm"}


def open_all(filesets: Sequence[Fileset], options: ReaderOptions) -> list["MatrixReader"]:
    """Open a reader for each matrix. The readers share one table of locations."""
    source = options.variant_locations
    known = locations.read_variant_locations(source, options) if source else None
    return [MatrixReader(fileset.data, known, options) for fileset in filesets]


def _without_numbering(names: list[str]) -> list[str]:
    """Undo bcftools' numbering of a header's columns, as in [1]CHROM and [5]HG00096:DS."""
    found = [re.fullmatch(r"\[\d+\](.*?)(:DS)?", name) for name in names]
    return [match[1] for match in found if match] if all(found) else names


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def _sample_columns(table: Table, ids: int, remarks: Remarks) -> list[int]:
    """The columns of the samples: all but the column `ids`, annotations, and columns of text."""
    wanted = [
        i
        for i, name in enumerate(table.names)
        if name
        and i != ids
        and not (i == 0 and is_index_name(name))
        and name_key(name) not in _ANNOTATIONS
    ]
    if (rows := next(table.blocks(), None)) is None:
        return wanted
    # A column is text if the first block has no number in it. The top row rules out most columns.
    top = rows.cells(0)
    words = (i for i in wanted if not _is_value(top[i]))
    text = {i: table.names[i] for i in words if not any(map(is_number, rows.strings(i)))}
    if text and len(text) == len(wanted):
        cause = f"{top[wanted[0]]!r} is not a number."
        raise rows.error(0, wanted[0], cause, "Write genotypes as ALT allele counts, from 0 to 2.")
    if text:
        remarks.warn(
            "text_columns_ignored",
            f"{table.path.name}: columns of text are ignored: {examples(text.values())}.",
        )
    return [i for i in wanted if i not in text]


class _TemporaryCopy:
    """The parsed values of a matrix, in a temporary file that has no name and ends with the run."""

    def __init__(self, samples: int) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._samples = samples
        self._starts = [0]  # The first row of each block.
        self._blocks: list[tuple[int, np.dtype]] = []  # Each block's offset in the file, and type.
        self.dtype = np.dtype(np.int8)  # Becomes float32 when the first fraction is seen.

    def append(self, values: NDArray[np.float32]) -> None:
        """Store a block of rows, in one byte a value if they are all whole numbers."""
        calls = values.astype(np.int8)
        stored = calls if (calls == values).all() else values
        self.dtype = np.promote_types(self.dtype, stored.dtype)
        self._blocks.append((self._file.tell(), stored.dtype))
        self._starts.append(self._starts[-1] + len(values))
        try:
            stored.tofile(self._file)
        except OSError:
            raise InputError(
                "there is no room for a temporary copy of the genotype matrix.",
                "Set TMPDIR to a folder with more space.",
                path=tempfile.gettempdir(),
            ) from None

    def take(self, rows: NDArray[np.uint32]) -> NDArray:
        """Fetch some rows as (rows, samples), with one read for each run of consecutive rows."""
        values = np.empty((len(rows), self._samples), self.dtype)
        block = np.searchsorted(self._starts, rows, "right") - 1
        breaks = np.flatnonzero((np.diff(rows) != 1) | (np.diff(block) != 0)) + 1
        for first, run in zip([0, *breaks], np.split(values, breaks), strict=True):
            offset, dtype = self._blocks[block[first]]
            width = self._samples * dtype.itemsize
            offset += (int(rows[first]) - self._starts[block[first]]) * width
            raw = os.pread(self._file.fileno(), len(run) * width, offset)
            run[:] = np.frombuffer(raw, dtype).reshape(run.shape)
        return values


class MatrixReader(PlainValuesReader):
    """The reader of one matrix."""

    def __init__(self, path: Path, known: Sites | None, options: ReaderOptions) -> None:
        """Parse the matrix. `known` is the table of --variant-locations, if one was given."""
        remarks = options.remarks
        table = open_table(path, remarks)
        table.names = _without_numbering(table.names)
        layout = locations.named_layout(table)
        column = layout.id if layout else table.find(*locations.ID)
        # The first column only numbers the rows, so the IDs are in the second if that is text.
        if column is None and (top := next(table.blocks(), None)) and top.is_numbered():
            unknown = len(table.names) > 2 and name_key(table.names[1]) not in _ANNOTATIONS
            column = 1 if unknown and not any(map(_is_value, top.strings(1))) else 0
        wanted = _sample_columns(table, column or 0, remarks)
        samples = check_samples([table.names[i] for i in wanted], path)
        self._copy = _TemporaryCopy(len(samples))
        blocks = self._parse(table, wanted, layout, remarks)
        if layout and not known:
            sites = Sites.collect(map(layout.piece, blocks))
        else:
            ids = [null_where(rows.text(column or 0), "", ".") for rows in blocks]
            if known and ids and options.variant_locations:
                sites = locations.look_up(ids, known, path, options.variant_locations)
            else:
                sites = locations.from_ids(ids, path, remarks)
        super().__init__(path, samples, sites, options)
        self.has_dosages = self._copy.dtype != np.int8
        self.description = "matrix, " + ("dosages" if self.has_dosages else "hard calls")
        options.ignore_field("a matrix")

    def _parse(
        self, table: Table, wanted: list[int], layout: SiteColumns | None, remarks: Remarks
    ) -> Iterator[Rows]:
        """Yield the table's blocks of rows, having stored the values of the columns `wanted`.

        -1 is how `bcftools +dosage` writes a missing call, but also a homozygote in the coding -1,
        0, 1. It is taken for missing only if an ALT column or a value above 1 shows that the matrix
        counts ALT alleles.
        """
        minus_one = False
        counts_alt = layout is not None and layout.alt is not None
        for rows in table.blocks():
            values = rows.numbers(wanted)
            missing = values == -1
            minus_one = minus_one or bool(missing.any())
            counts_alt = counts_alt or bool((values > 1).any())
            missing |= values == MISSING
            try:
                self._copy.append(check_dosages(np.where(missing, np.nan, values)))
            except CellError as error:
                column = wanted[error.column or 0]
                raise rows.error(error.row, column, error.cause, error.remedy) from None
            yield rows
        if minus_one and not counts_alt:
            raise InputError(
                "the values run from -1 to 1, so -1 may be a homozygote or a missing call.",
                "If the coding is -1, 0, 1, add 1 to every value. Mark missing calls as NA.",
                path=table.path,
            )
        if minus_one:
            remarks.decide(f"In {table.path.name}, -1 is taken for a missing call.")

    def _decode(self, handle: None, rows: NDArray, alts: NDArray, samples: NDArray) -> NDArray:
        return take_samples(self._copy.take(rows), samples)
