"""Finds where genes lie, from the expression file's own columns, a table, a GTF or a filematrix."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from acmescan.errors import InputError
from acmescan.genome import chrom_key
from acmescan.inputs.phenotypes.genes import GENE_ID_NAMES, SYMBOL_NAMES, Genes, match_genes
from acmescan.inputs.phenotypes.gtf import Feature, annotation_build, is_annotation, read_annotation
from acmescan.inputs.tables.filematrix import FileMatrix, is_filematrix
from acmescan.inputs.tables.numbers import is_missing, is_number
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import Rows, Table, column_text
from acmescan.remarks import Remarks, examples

_CHROM = ("chr", "chrom", "chromosome", "chromosome_name", "chromosome_scaffold_name", "seqnames")
_CHROM_OTHERS = ("seqname", "seqid", "contig", "gene_chr")
_START = ("start", "chrom_start", "gene_start", "gene_start_bp", "start_position", "left", "begin")
_END = ("end", "chrom_end", "gene_end", "gene_end_bp", "end_position", "right", "stop")
_POINT = ("tss", "phenotype_pos", "pos", "position")
_STRANDS = dict.fromkeys(("+", "1", "+1", "1.0"), 1)
_STRANDS |= dict.fromkeys(("-", "-1", "-1.0", "\u2212", "\u22121"), -1)


class Location(NamedTuple):
    """A gene's extent, 1-based and inclusive. `chrom` is a `chrom_key`, or "" if it is unknown."""

    chrom: str = ""
    start: int = 0
    end: int = 0
    strand: int = 0


NOWHERE = Location()
AMBIGUOUS = Location(start=-1)


@dataclass(frozen=True)
class GeneAnnotation:
    """What a file of locations says of each gene of the expression, in the expression's order."""

    places: list[Location]
    symbols: list[str]  # "" for none
    build: str | None = None


def _is_strand(cells: list[str]) -> bool:
    return set(cells) <= {"+", "-", ".", "*"}


@dataclass(frozen=True)
class LocationColumns:
    """The columns of a table that locate its genes."""

    chrom: int
    start: int
    end: int
    strand: int | None
    bed: bool  # whether the start is 0-based

    @classmethod
    def find(cls, table: Table, top: Rows) -> "LocationColumns | None":
        """Recognise the columns by name, or in a BED file by place; None if there are none."""
        chrom, strand = table.find(*_CHROM, *_CHROM_OTHERS), table.find("strand")
        start, end = table.find(*_START, *_POINT), table.find(*_END)
        named_bed = ".bed" in map(str.lower, table.path.suffixes)
        # R and pandas may put row numbers before a BED file's columns.
        lead = int(chrom == 1 and table.find(*GENE_ID_NAMES) == 4 and top.is_numbered())
        if chrom is None or start is None:
            if len(table.names) < 4 or not (named_bed or chrom == 0):
                return None
            chrom, start, end = lead, lead + 1, lead + 2
        leading, sixth = (chrom, start, end) == (lead, lead + 1, lead + 2), lead + 5
        if leading and strand is None and len(table.names) > sixth:
            strand = sixth if _is_strand(top.strings(sixth)) else None
        bed = leading or (named_bed and end is not None)
        return cls(chrom, start, start if end is None else end, strand, bed)

    @property
    def used(self) -> set[int]:
        """The columns' indices."""
        return {at for at in (self.chrom, self.start, self.end, self.strand) if at is not None}

    def read(self, rows: Rows) -> list[Location]:
        """Each row's location, or NOWHERE for a row with a missing chromosome or position."""
        chroms = rows.strings(self.chrom)
        # Without strands, featureCounts' lists still need an entry for each exon.
        unknown = [";" * chrom.count(";") for chrom in chroms]
        strands = unknown if self.strand is None else rows.strings(self.strand)
        if any(";" in start for start in rows.strings(self.start)):
            lists = zip(chroms, *map(rows.strings, (self.start, self.end)), strands, strict=True)
            return [self._span(rows, row, cells) for row, cells in enumerate(lists)]
        starts = rows.positions(self.start, optional=True)
        ends = rows.positions(self.end, optional=True)
        placed = (starts >= 0) & (ends >= 0)
        if (backwards := placed & (starts > ends)).any():
            row = int(backwards.argmax())
            cause = f"the gene starts at {starts[row]:,}, after its end at {ends[row]:,}."
            raise rows.error(row, None, cause, "Give the smaller position first on either strand.")
        if self.bed:
            starts = np.minimum(starts + 1, ends)  # an empty interval is taken for one base
        keys = {name: "" if is_missing(name) else chrom_key(name) for name in set(chroms)}
        columns = zip(chroms, starts.tolist(), ends.tolist(), strands, placed, strict=True)
        return [
            Location(keys[chrom], start, end, _STRANDS.get(strand, 0))
            if known and keys[chrom]
            else NOWHERE
            for chrom, start, end, strand, known in columns
        ]

    def _span(self, rows: Rows, row: int, cells: tuple[str, ...]) -> Location:
        """The extent of a gene whose exons are listed, as by featureCounts."""
        chroms, starts, ends, strands = (cell.split(";") for cell in cells)
        try:
            exons = zip(chroms, map(int, starts), map(int, ends), strands, strict=True)
            return _main_location(_spans(exons))
        except ValueError:
            cause = "the lists of chromosomes, starts, ends and strands do not fit together."
            raise rows.error(row, None, cause, "Use featureCounts' output as written.") from None


def _spans(features: Iterable[Feature]) -> list[Location]:
    """The extent of a gene's features on each chromosome that has some."""
    found: dict[str, Location] = {}
    for chrom, start, end, sign in features:
        feature = Location(chrom_key(chrom), start, end, _STRANDS.get(sign, 0))
        seen = found.get(feature.chrom, feature)
        strand = feature.strand if feature.strand == seen.strand else 0
        start, end = min(seen.start, feature.start), max(seen.end, feature.end)
        found[feature.chrom] = Location(feature.chrom, start, end, strand)
    return list(found.values())


def _main_location(candidates: Iterable[Location]) -> Location:
    """Choose among a gene's locations, or return AMBIGUOUS.

    Copies on Y and on alternative contigs yield to one on a numbered chromosome or X.
    """
    distinct = set(candidates) - {NOWHERE}
    if len(distinct) > 1:
        main = {place for place in distinct if place.chrom.isdecimal() or place.chrom == "X"}
        distinct = main or distinct
    return AMBIGUOUS if len(distinct) > 1 else next(iter(distinct), NOWHERE)


def _read_table(
    path: Path, ids: Sequence[str], remarks: Remarks
) -> tuple[dict[str, list[Location]], dict[str, str]]:
    """Read a table of locations: the locations and the symbol of each gene that it names."""
    table = open_table(path, remarks, header=lambda cells: not any(map(is_number, cells[2:4])))
    blocks = list(table.blocks())
    width = len(table.names)
    columns = LocationColumns.find(table, blocks[0]) if blocks else None
    if columns is None and blocks and width >= 3:
        # By place: chromosome, start, end and gene as in BED, or Matrix eQTL's gene first.
        def hits(column: int) -> int:
            return len(match_genes(ids, column_text(blocks, column)))

        lead = int(blocks[0].is_numbered() and width > 4 and hits(1) > hits(0))
        bed = width > 3 and hits(3) > hits(lead) and all(map(is_number, blocks[0].strings(1)))
        strands = (c for c in range(4, width) if set(blocks[0].strings(c)) & {"+", "-"})
        first = 0 if bed else lead + 1
        if bed or width <= lead + 5:
            end = min(first + 2, width - 1)
            columns = LocationColumns(first, first + 1, end, next(strands, None), bed)
    if columns is None or len(columns.used) >= width:
        raise InputError(
            f"no gene locations were recognised among the columns {examples(table.names, 6)}.",
            "Give a table with the columns gene_id, chr, start and end, a BED file or a GTF.",
            path=path,
        )
    preferred = table.find(*GENE_ID_NAMES)
    others = sorted(set(range(width)) - columns.used, key=lambda column: column != preferred)
    labels = (column_text(blocks, c) for c in others[:12])
    names = max(labels, key=lambda names: len(match_genes(ids, names)))
    base = "0-based, as in BED" if columns.bed else "1-based"
    remarks.decide(f"Gene locations: {path.name}, whose starts are taken as {base}.")
    found: dict[str, list[Location]] = {}
    places = (place for rows in blocks for place in columns.read(rows))
    for name, place in zip(names, places, strict=True):
        found.setdefault(name, []).append(place)
    if (symbol := table.find(*SYMBOL_NAMES)) is None:
        return found, {}
    return found, dict(zip(names, column_text(blocks, symbol), strict=True))


def _read_filematrix(path: Path, ids: Sequence[str]) -> dict[str, list[Location]]:
    """Read ACMEeqtl's gene_loc. If its rows have no names, they are in the order of `ids`."""
    matrix = FileMatrix.open(path)
    chroms, positions = matrix.locations()
    names = matrix.row_names or ids
    if chroms.shape not in ((1, len(names)), (2, len(names))):
        raise InputError(
            f"the matrix is {chroms.shape[1]:,} x {len(chroms):,}, for {len(names):,} genes.",
            "Give one row for each gene, in the expression's order, with its start and end.",
            path=matrix.path,
        )
    if (bad := (chroms[0] != chroms[-1]) | (positions[0] > positions[-1])).any():
        raise InputError(
            "the gene ends before it starts, or on another chromosome.",
            "Give the smaller location first.",
            path=matrix.path,
            place=f"row {bad.argmax() + 1}",
        )
    # Plain positions name no chromosome; they lie on chromosome 1, as the variants' do.
    numbers = np.maximum(chroms[0], 1).tolist()
    found: dict[str, list[Location]] = {}
    for name, *place in zip(names, numbers, *positions[[0, -1]].tolist(), strict=True):
        found.setdefault(name, []).append(Location(str(place[0]), *place[1:]))
    return found


def read_locations(path: Path, ids: Sequence[str], remarks: Remarks) -> GeneAnnotation:
    """Read --gene-locations.

    Args:
        path: A table, a BED file, a GTF or GFF3, or a filematrix.
        ids: The expression's genes.
        remarks: Told how positions and IDs were interpreted.

    Returns:
        The location and symbol of each of `ids`. A gene that the file lacks lies NOWHERE.
    """
    symbols: dict[str, str] = {}
    build = None
    if is_filematrix(path):
        found = _read_filematrix(path, ids)
    elif is_annotation(path):
        annotated, symbols = read_annotation(path, ids, remarks)
        build = annotation_build(path)
        found = {
            name: [place for features in genes for place in _spans(features)]
            for name, genes in annotated.items()
        }
    else:
        found, symbols = _read_table(path, ids, remarks)
    spelling = match_genes(ids, list(found))
    if not spelling:
        raise InputError(
            f"none of its genes ({examples(found)}) is in the expression file ({examples(ids)}).",
            "Give locations under the IDs that the expression file uses.",
            path=path,
        )
    if inexact := [f"{ours} as {theirs}" for ours, theirs in spelling.items() if ours != theirs]:
        remarks.decide(f"Genes located despite version suffixes: {len(inexact):,} ({inexact[0]}).")
    places = [
        _main_location(found[spelling[name]]) if name in spelling else NOWHERE for name in ids
    ]
    return GeneAnnotation(places, [symbols.get(spelling.get(name, ""), "") for name in ids], build)


def _symbol(gene: str, candidates: Sequence[str]) -> str | None:
    """The first candidate that is one word and says more than the ID."""
    words = (cell for cell in candidates if len(cell.split()) == 1 and not is_missing(cell))
    return next((word for word in words if word != gene), None)


def locate(ids: list[str], places: list[Location], *symbols: list[str]) -> Genes:
    """Build the study's genes, and mark those without one clear location as skipped.

    Args:
        ids: The expression's genes.
        places: Each gene's location.
        symbols: Lists of gene symbols, each with a cell for every gene, or empty. A gene takes its
            symbol from the first list that gives one.
    """
    chrom, start, end, strand = zip(*places, strict=True)
    why = {NOWHERE: "no_location", AMBIGUOUS: "ambiguous_location"}
    skipped = [why.get(place) for place in places]
    starts = np.maximum(np.array(start, np.int64), 0)
    ends, strands = np.array(end, np.int64), np.array(strand, np.int8)
    named = [_symbol(gene, cells) for gene, *cells in zip(ids, *filter(None, symbols), strict=True)]
    return Genes(ids, list(chrom), starts, ends, strands, skipped, named)
