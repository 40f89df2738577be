"""PLINK's variant tables, .pvar and .bim."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
from pyarrow import csv

from acmescan.arrow import to_numpy
from acmescan.errors import InputError
from acmescan.inputs.genotypes.shared import null_where
from acmescan.inputs.genotypes.sites import Layout, Piece, Sites
from acmescan.inputs.table import Table, name_key, open_table
from acmescan.inputs.text import read_chunks
from acmescan.notes import Notes


class _UntidyError(Exception):
    """The file is not as PLINK writes it."""


def read_sites(path: Path, notes: Notes) -> Sites:
    """Read a file as PLINK wrote it by the quickest means, and any other as a general table."""
    table = open_table(path, notes, header=lambda cells: "pos" in map(name_key, cells))
    layout = _layout(table)
    try:
        return Sites.collect(map(_without_zeros, _tidy_pieces(table, layout)))
    except (_UntidyError, pa.ArrowInvalid):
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
    """Arrow's CSV parser makes only the five wanted columns, however fat the others are."""
    names = [str(i) for i in range(len(table.names))]
    types = {str(i): pa.int32() if i == layout.pos else pa.string() for i in layout}
    convert = csv.ConvertOptions(
        check_utf8=False,
        column_types=types,
        include_columns=list(types),
        null_values=["", "."],
        strings_can_be_null=True,
    )
    for chunk in read_chunks(table.path):
        start = 0
        while chunk.startswith(b"#", start):
            start = chunk.index(b"\n", start) + 1
        if start == len(chunk):
            continue
        parsed = csv.read_csv(
            pa.py_buffer(chunk)[start:],
            csv.ReadOptions(use_threads=False, column_names=names, block_size=len(chunk) + 1),
            csv.ParseOptions(delimiter="\t" if b"\t" in chunk else " ", quote_char=False),
            convert,
        )
        for batch in parsed.to_batches():
            chrom, pos, *strings = batch.columns
            texts = [bytes(column.buffers()[2] or b"") for column in (chrom, *strings)]
            if pos.null_count or any(b" " in text or b'"' in text for text in texts):
                raise _UntidyError
            yield chrom, to_numpy(pos), strings
