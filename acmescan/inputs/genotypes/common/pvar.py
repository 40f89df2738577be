"""Reads the variant lists of PLINK files, .pvar and .bim.

The IDs and alleles of ten million variants take 400 MB. So if the file is uncompressed, opening it
keeps only the positions, and the rest is read again when a scan comes to those variants.

A *tidy* file is one as PLINK writes it: every line has the same number of cells, with a single tab
or space between them and no quotes. Kernels cut such a file up quickly. Any other file goes through
the general reader of tables.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import xxhash
from numpy.typing import NDArray

from acmescan.arrow import from_numpy
from acmescan.errors import InputError
from acmescan.genome import named_build
from acmescan.inputs.decoding import split
from acmescan.inputs.genotypes.common.descriptions import describe, failed_in_text, info_in_text
from acmescan.inputs.genotypes.common.sites import Piece, SiteColumns, Sites
from acmescan.inputs.tables.delimited import TextTable
from acmescan.inputs.tables.strings import cast, cut, null_where
from acmescan.inputs.tables.table import Table, name_key
from acmescan.inputs.tables.text import read_chunks
from acmescan.remarks import Remarks

# Given the number of a column, returns its cells.
ColumnReader = Callable[[int], pa.Array]

# A file counts as sorted if its order breaks at fewer places than this, beyond one a chromosome.
_FEW_RUNS = 4


class _UntidyError(Exception):
    """The file is not tidy, so the general reader has to start again from the top."""


def read_sites(path: Path, remarks: Remarks, quality: bool = False) -> Sites:
    """The records of a .pvar or .bim file, with their imputation quality if `quality` is set."""
    table = TextTable(path, remarks, lambda cells: "pos" in map(name_key, cells))
    variants = _VariantTable(table, quality)
    try:
        sites = Sites.collect(variants.tidy_pieces())
    except _UntidyError:
        sites = Sites.collect(variants.general_pieces())
    # A scan of an unsorted file jumps between the pieces, and would read each of them many times.
    breaks = (sites.pos[1:] < sites.pos[:-1]) | (sites.contig[1:] != sites.contig[:-1])
    if np.count_nonzero(breaks) >= len(sites.contigs) + _FEW_RUNS:
        sites.hold_names()
    sites.build = named_build("\n".join(table.preamble))
    return sites


class _VariantTable:
    """Yields the records of a .pvar or .bim file as pieces, by the tidy or the general way."""

    def __init__(self, table: Table, quality: bool) -> None:
        self._table, self._quality, self._layout = table, quality, _layout(table)
        self._filter, self._info = table.find("filter"), table.find("info")

    def general_pieces(self) -> Iterator[Piece]:
        """The pieces of any file, through the general reader of tables."""
        for rows in self._table.blocks():
            pos = rows.positions(self._layout.pos, optional=True)
            yield Piece(rows.text(self._layout.chrom), pos, self._describe(rows.text))

    def tidy_pieces(self) -> Iterator[Piece]:
        """The pieces of a tidy file. Raises `_UntidyError` on finding that the file is not tidy."""
        end = 0
        for chunk in read_chunks(self._table.path):
            start, end = end, end + len(chunk)
            if (column := self._tidy_columns(chunk)) is None:
                continue
            pos = cast(column(self._layout.pos), pa.int32())
            # `cast` has returned the row of a cell that is no whole number.
            if isinstance(pos, int):
                raise _UntidyError
            reread = None
            # A piece can stay on disk only if the file holds it as it is, uncompressed and not
            # recoded. Qualities are too slow to parse twice.
            if not self._quality and self._bytes(start, end) == chunk:
                reread = partial(self._reread, start, end, xxhash.xxh3_64_intdigest(chunk))
            yield Piece(column(self._layout.chrom), pos, self._describe(column), reread)

    def _bytes(self, start: int, end: int) -> bytes:
        with self._table.path.open("rb") as file:
            file.seek(start)
            return file.read(end - start)

    def _reread(self, start: int, end: int, checksum: int) -> pa.RecordBatch:
        """Read the descriptions of a piece again, and refuse a file that has changed since."""
        chunk = self._bytes(start, end)
        if xxhash.xxh3_64_intdigest(chunk) == checksum and (column := self._tidy_columns(chunk)):
            return self._describe(column)
        remedy = "Leave the inputs as they are until the command has ended, and run it again."
        raise InputError("the file has changed since it was opened.", remedy, path=self._table.path)

    def _tidy_columns(self, chunk: bytes) -> ColumnReader | None:
        """A function that cuts one column out of a chunk, or None if the chunk is all header."""
        start, width = 0, len(self._table.names)
        while chunk.startswith(b"#", start):
            start = chunk.index(b"\n", start) + 1
        if start == len(chunk):
            return None
        text = np.frombuffer(chunk, np.uint8, offset=start)
        edges, bounds = split(text, "\t" if b"\t" in chunk else " ")
        if (np.diff(bounds) != width).any():
            raise _UntidyError
        return partial(_tidy_column, text, edges[:-1].reshape(-1, width, 2))

    def _describe(self, column: ColumnReader) -> pa.RecordBatch:
        names = [null_where(column(at), "", ".") for at in self._layout[2:] if at is not None]
        failed = None if self._filter is None else failed_in_text(column(self._filter))
        if self._info is None:
            return describe(names, failed)
        # INFO is most of the file and is seldom needed, so it is cut out only on demand.
        whole_info = cache(partial(column, self._info))

        def values(key: str, rows: NDArray[np.intp]) -> pa.Array:
            return info_in_text(whole_info().take(from_numpy(rows)), key)

        return describe(names, failed, values, self._quality)


def _layout(table: Table) -> SiteColumns:
    """Find the columns by the header, or take the fixed order of a .bim file."""
    width = len(table.names)
    if not table.has_header and width in (5, 6):  # the centimorgans may be left out
        return SiteColumns(chrom=0, id=1, pos=width - 3, alt=width - 2, ref=width - 1)
    found = [table.find(name) for name in SiteColumns._fields]
    if None in found:
        raise InputError(
            "these are not the columns of a .pvar or .bim file.",
            "A .pvar file names #CHROM, POS, ID, REF and ALT; a .bim file has six columns.",
            path=table.path,
        )
    return SiteColumns._make(found)


def _tidy_column(text: NDArray[np.uint8], spans: NDArray, at: int) -> pa.Array:
    """Cut out column `at`, given the start and the end of every cell as (lines, columns, 2)."""
    cells = cut(text, spans[:, at, 0], spans[:, at, 1])
    kept = bytes(cells.buffers()[2] or b"")
    if b" " in kept or b'"' in kept:
        raise _UntidyError
    return cells
