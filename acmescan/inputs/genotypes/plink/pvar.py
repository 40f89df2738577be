"""PLINK's variant tables, .pvar and .bim."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from acmescan.errors import InputError
from acmescan.inputs.genotypes.common.sites import Layout, Piece, Sites
from acmescan.inputs.genotypes.common.strings import cast, cut, null_where
from acmescan.inputs.tables.delimited import TextTable
from acmescan.inputs.tables.table import Table, name_key
from acmescan.inputs.tables.text import read_chunks
from acmescan.remarks import Remarks


class _UntidyError(Exception):
    """The file is not as PLINK writes it."""


def read_sites(path: Path, remarks: Remarks) -> Sites:
    """Read a file as PLINK wrote it by the quickest means, and any other as a general table."""
    table = TextTable(path, remarks, lambda cells: "pos" in map(name_key, cells))
    layout = _layout(table)
    try:
        return Sites.collect(map(_without_zeros, _tidy_pieces(table, layout)))
    except _UntidyError:
        pass
    return Sites.collect(_without_zeros(layout.piece(rows)) for rows in table.blocks())


def _layout(table: Table) -> Layout:
    width = len(table.names)
    if not table.has_header and width in (5, 6):  # the centimorgans may be left out
        return Layout(chrom=0, id=1, pos=width - 3, alt=width - 2, ref=width - 1)
    found = [table.find(name) for name in Layout._fields]
    if None in found:
        raise InputError(
            "these are not the columns of a .pvar or .bim file.",
            "A .pvar file names #CHROM, POS, ID, REF and ALT; a .bim file has six columns.",
            path=table.path,
        )
    return Layout._make(found)


def _without_zeros(piece: Piece) -> Piece:
    """PLINK 1 writes 0 for an allele that nobody has."""
    chrom, pos, (ids, ref, alt) = piece
    return chrom, pos, (ids, null_where(ref, "0"), null_where(alt, "0"))


def _tidy_pieces(table: Table, layout: Layout) -> Iterator[Piece]:
    """Cut out only the five wanted columns, however fat the others are."""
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
        chrom, written, *names = (cut(text, starts[i::width], stops[i::width]) for i in layout)
        pos = cast(written, pa.int32())
        kept = b"".join(column.buffers()[2] or b"" for column in (chrom, *names))
        if isinstance(pos, int) or b" " in kept or b'"' in kept:
            raise _UntidyError
        yield chrom, pos, [null_where(column, "", ".") for column in names]
