"""PLINK's variant tables, .pvar and .bim."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.arrow import from_numpy
from acmescan.errors import InputError
from acmescan.genome import named_build
from acmescan.inputs.genotypes.common.descriptions import describe, failed_in_text, info_in_text
from acmescan.inputs.genotypes.common.sites import Piece, SiteColumns, Sites
from acmescan.inputs.tables.delimited import TextTable
from acmescan.inputs.tables.strings import cast, cut, null_where
from acmescan.inputs.tables.table import Table, name_key
from acmescan.inputs.tables.text import read_chunks
from acmescan.remarks import Remarks

ColumnReader = Callable[[int], pa.Array]  # from a column's number to its cells


class _UntidyError(Exception):
    """The file is not as PLINK writes it."""


def read_sites(path: Path, remarks: Remarks, quality: bool = False) -> Sites:
    """Read a file as PLINK wrote it by the quickest means, and any other as a general table."""
    table = TextTable(path, remarks, lambda cells: "pos" in map(name_key, cells))
    layout = _layout(table)
    filters, info = table.find("filter"), table.find("info")

    def piece(column: ColumnReader, pos: NDArray[np.integer]) -> Piece:
        names = [null_where(column(at), "", ".") for at in layout[2:] if at is not None]
        failed = None if filters is None else failed_in_text(column(filters))
        if info is None:
            return column(layout.chrom), pos, describe(names, failed)
        whole_info = cache(partial(column, info))  # it is fat, and seldom needed

        def values(key: str, rows: NDArray[np.intp]) -> pa.Array:
            return info_in_text(whole_info().take(from_numpy(rows)), key)

        return column(layout.chrom), pos, describe(names, failed, values, quality)

    try:
        sites = Sites.collect(piece(*chunk) for chunk in _tidy_chunks(table, layout.pos))
    except _UntidyError:
        blocks = table.blocks()
        sites = Sites.collect(
            piece(rows.text, rows.positions(layout.pos, optional=True)) for rows in blocks
        )
    sites.build = named_build("\n".join(table.preamble))
    return sites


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


def _tidy_chunks(table: Table, pos_column: int) -> Iterator[tuple[ColumnReader, NDArray]]:
    """For each chunk, the means to cut out one column however fat the others, and the positions."""
    width = len(table.names)
    for chunk in read_chunks(table.path):
        start = 0
        while chunk.startswith(b"#", start):
            start = chunk.index(b"\n", start) + 1
        if start == len(chunk):
            continue
        text = np.frombuffer(chunk, np.uint8, offset=start)
        stops = np.flatnonzero(text <= ord("\n" if b"\t" in chunk else " "))
        line_ends = np.flatnonzero(text[stops] == ord("\n"))
        if (np.diff(line_ends, prepend=-1) != width).any():
            raise _UntidyError
        starts = np.concatenate([[0], stops[:-1] + 1])
        column = partial(_tidy_column, text, starts.reshape(-1, width), stops.reshape(-1, width))
        pos = cast(column(pos_column), pa.int32())
        if isinstance(pos, int):
            raise _UntidyError
        yield column, pos


def _tidy_column(text: NDArray[np.uint8], starts: NDArray, stops: NDArray, at: int) -> pa.Array:
    """One column of a text whose cells start and stop at (lines, columns) places."""
    cells = cut(text, starts[:, at], stops[:, at])
    kept = bytes(cells.buffers()[2] or b"")
    if b" " in kept or b'"' in kept:
        raise _UntidyError
    return cells
