"""PLINK's variant tables, .pvar and .bim.

The names of ten million variants take 400 MB. So where the file can be read at any place, only
positions are kept from opening, and the names are read again when a scan comes to them.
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

ColumnReader = Callable[[int], pa.Array]  # from a column's number to its cells

_FEW_RUNS = 4  # of sorted records, beyond one for each chromosome


class _UntidyError(Exception):
    """The file is not as PLINK writes it."""


def read_sites(path: Path, remarks: Remarks, quality: bool = False) -> Sites:
    """Read a file as PLINK wrote it by the quickest means, and any other as a general table."""
    table = TextTable(path, remarks, lambda cells: "pos" in map(name_key, cells))
    variants = _VariantTable(table, quality)
    try:
        sites = Sites.collect(variants.tidy_pieces())
    except _UntidyError:
        sites = Sites.collect(variants.general_pieces())
    breaks = (sites.pos[1:] < sites.pos[:-1]) | (sites.contig[1:] != sites.contig[:-1])
    if np.count_nonzero(breaks) >= len(sites.contigs) + _FEW_RUNS:
        sites.hold_names()
    sites.build = named_build("\n".join(table.preamble))
    return sites


class _VariantTable:
    """A table's records as pieces, with their imputation `quality` on request."""

    def __init__(self, table: Table, quality: bool) -> None:
        self._table, self._quality, self._layout = table, quality, _layout(table)
        self._filter, self._info = table.find("filter"), table.find("info")

    def general_pieces(self) -> Iterator[Piece]:
        for rows in self._table.blocks():
            pos = rows.positions(self._layout.pos, optional=True)
            yield Piece(rows.text(self._layout.chrom), pos, self._describe(rows.text))

    def tidy_pieces(self) -> Iterator[Piece]:
        end = 0
        for chunk in read_chunks(self._table.path):
            start, end = end, end + len(chunk)
            if (column := self._tidy_columns(chunk)) is None:
                continue
            pos = cast(column(self._layout.pos), pa.int32())
            if isinstance(pos, int):
                raise _UntidyError
            reread = None
            # Qualities are slow to parse. A compressed or recoded chunk is not in the file as such.
            if not self._quality and self._bytes(start, end) == chunk:
                reread = partial(self._reread, start, end, xxhash.xxh3_64_intdigest(chunk))
            yield Piece(column(self._layout.chrom), pos, self._describe(column), reread)

    def _bytes(self, start: int, end: int) -> bytes:
        with self._table.path.open("rb") as file:
            file.seek(start)
            return file.read(end - start)

    def _reread(self, start: int, end: int, checksum: int) -> pa.RecordBatch:
        chunk = self._bytes(start, end)
        if xxhash.xxh3_64_intdigest(chunk) == checksum and (column := self._tidy_columns(chunk)):
            return self._describe(column)
        remedy = "Leave the inputs as they are until the command has ended, and run it again."
        raise InputError("the file has changed since it was opened.", remedy, path=self._table.path)

    def _tidy_columns(self, chunk: bytes) -> ColumnReader | None:
        """The means to cut out one column however fat the others; None if all is header."""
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
        whole_info = cache(partial(column, self._info))  # it is fat, and seldom needed

        def values(key: str, rows: NDArray[np.intp]) -> pa.Array:
            return info_in_text(whole_info().take(from_numpy(rows)), key)

        return describe(names, failed, values, self._quality)


def _layout(table: Table) -> SiteColumns:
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
    """One column of a text whose cells start and stop at (lines, columns, 2) places."""
    cells = cut(text, spans[:, at, 0], spans[:, at, 1])
    kept = bytes(cells.buffers()[2] or b"")
    if b" " in kept or b'"' in kept:
        raise _UntidyError
    return cells
