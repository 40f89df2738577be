"""Finds the positions of the variants in a genotype matrix that does not give them.

They come from the table that --variant-locations names, or else from IDs that spell them out.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acmescan.arrow import from_numpy, from_strings, to_numpy
from acmescan.errors import InputError
from acmescan.inputs.genotypes.common.descriptions import describe
from acmescan.inputs.genotypes.common.pvar import read_sites
from acmescan.inputs.genotypes.common.reader import ReaderOptions
from acmescan.inputs.genotypes.common.sites import Piece, SiteColumns, Sites
from acmescan.inputs.tables.numbers import is_number
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.strings import null_where
from acmescan.inputs.tables.table import Table, is_index_name
from acmescan.remarks import Remarks, examples

# The names that each column may have, as `name_key` spells them, the preferred one first.
CHROM = ("chrom", "chr", "chromosome", "chrname", "chrsnp", "chrmsnp", "contig", "seqnames")
POS = ("pos", "position", "bp", "variantpos", "snppos", "possnp")
ID = ("variantid", "snpid", "snp", "id", "rsid", "variant", "snps", "marker", "name")
_ID_WITH_PLACE = (
    r"^(?P<chrom>(?i:chr)?(?:\d{1,2}|[XYM]|MT))[_:](?P<pos>\d{1,9})"
    r"(?:[_:](?P<ref>[ACGTN]+)[_:](?P<alt>[ACGTN*]+))?(?:[_:].*)?$"
)


def named_layout(table: Table) -> SiteColumns | None:
    """The columns that describe the variants, or None if no chromosome and position are named."""
    chrom, pos = table.find(*CHROM), table.find(*POS)
    if chrom is None or pos is None:
        return None
    ref, alt = table.find("ref"), table.find("alt")
    if ref is None and (counted := table.find("counted")) is not None:  # PLINK's .traw
        ref, alt = alt, counted
    ids = table.find(*ID)
    if ids is None and 0 not in (chrom, pos):
        ids = 0
    return SiteColumns(chrom, pos, ids, ref, alt)


def read_variant_locations(path: Path, options: ReaderOptions) -> Sites:
    """Read a .bim file, a .pvar file, or a table of ID, chromosome and position.

    The table's columns are found by their names, or else taken in that order.
    """
    remarks = options.remarks
    if path.suffix == ".bim" or ".pvar" in path.suffixes:
        sites = read_sites(path, remarks, options.quality)
        sites.hold_names()
        return sites
    table = open_table(path, remarks, header=lambda cells: not any(map(is_number, cells[1:])))
    layout = named_layout(table)
    if layout is None and len(table.names) >= 3:
        # pandas and R may have written their row numbers as a first column.
        first = int(table.has_header and is_index_name(table.names[0]) and len(table.names) > 3)
        layout = SiteColumns(first + 1, first + 2, first, None, None)
    if layout is None or layout.id is None:
        raise InputError(
            "variant locations need three columns: ID, chromosome and position.",
            "Name them snp, chr and pos, or put them first in this order.",
            path=path,
        )
    return Sites.collect(layout.piece(rows) for rows in table.blocks())


def look_up(ids: Sequence[pa.Array], known: Sites, path: Path, source: Path) -> Sites:
    """Find the variants of a matrix in a table of locations, by their IDs.

    Args:
        ids: The IDs of the matrix's rows, in pieces.
        known: The table of locations.
        path: The matrix's file, for messages.
        source: The table's file, for messages.

    Returns:
        One site for each row of the matrix. A variant that the table lacks has no position.
    """
    wanted, listed = pa.chunked_array(ids, pa.string()), known.ids()
    # If the two agree row for row, no lookup is needed, so IDs may repeat or be missing.
    if wanted.equals(listed):
        return known
    found = pc.index_in(wanted, value_set=listed, skip_nulls=True)
    if found.null_count == len(wanted):
        raise InputError(
            f"none of its variants ({examples(wanted[:4].to_pylist())}) is in {source} "
            f"({examples(listed[:4].to_pylist())}).",
            "The matrix needs one row a variant, led by an ID that the locations have too.",
            path=path,
        )
    row = np.nan_to_num(to_numpy(found), nan=-1).astype(np.intp)
    _check_repeats(known, row, source)

    contigs = from_strings(known.contigs)

    def piece(names: pa.Array, rows: np.ndarray) -> Piece:
        at = np.maximum(rows, 0)
        chrom, pos = (
            contigs.take(from_numpy(known.contig[at])),
            np.where(rows < 0, 0, known.pos[at]),
        )
        return Piece(chrom, pos, known.take(at).set_column(0, "id", names))

    sites = Sites.collect(map(piece, ids, np.split(row, np.cumsum(list(map(len, ids))))))
    sites.build = known.build
    return sites


def _check_repeats(known: Sites, used: np.ndarray, source: Path) -> None:
    """Refuse an ID that the table lists twice with different facts, if its row is `used`."""
    listed = known.ids()
    first = np.nan_to_num(to_numpy(pc.index_in(listed, value_set=listed))).astype(np.intp)
    again = np.flatnonzero(first != np.arange(len(first)))
    again = again[np.isin(first[again], used)]
    if not len(again):
        return

    def facts(rows: np.ndarray) -> Iterator[tuple]:
        names = (column.to_pylist() for column in known.take(rows).columns[:3])
        return zip(*names, known.contig[rows].tolist(), known.pos[rows].tolist(), strict=True)

    for one, other in zip(facts(first[again]), facts(again), strict=True):
        if one != other:
            raise InputError(
                f"{one[0]} is listed with different positions or alleles.",
                "Give each variant an ID of its own, or list them in the order of the genotypes.",
                path=source,
            )


def from_ids(ids: Sequence[pa.Array], path: Path, remarks: Remarks) -> Sites:
    """The sites that IDs such as chr1_13550_G_A_b38 or 1:13550 spell out. Others are refused."""

    def piece(names: pa.Array) -> Piece:
        chrom, pos, ref, alt = pc.extract_regex(names, _ID_WITH_PLACE).flatten()
        if pos.null_count:
            unknown = names.filter(from_numpy(~to_numpy(pos.is_valid())))
            raise InputError(
                f"the matrix does not say where its variants are ({examples(unknown[:4])}).",
                "Give --variant-locations: a table of ID, chromosome and position.",
                path=path,
            )
        alleles = null_where(ref, ""), null_where(alt, "")
        return Piece(chrom, to_numpy(pos.cast(pa.int32())), describe([names, *alleles]))

    sites = Sites.collect(map(piece, ids))
    if ids:
        remarks.decide(f"Positions in {path.name} are taken from IDs such as {sites.label(0)}.")
    return sites
