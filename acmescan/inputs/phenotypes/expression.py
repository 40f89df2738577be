"""Reads the expression file: a matrix with one gene a row, after annotation columns of any layout.

Most of the work is to tell the column of gene IDs and the annotation from the samples.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.phenotypes.genes import GENE_ID_NAMES, SYMBOL_NAMES
from acmescan.inputs.phenotypes.locations import Location, LocationColumns
from acmescan.inputs.spellings import respell
from acmescan.inputs.tables.numbers import is_missing, is_number
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import Rows, Table, check_unique, is_index_name, name_key
from acmescan.remarks import Remarks, examples

_ANNOTATION_NAMES = (
    *GENE_ID_NAMES,
    *("gid", "group_id", "description", "length", "gene_length", "width", "score", "gc", "strand"),
    *("gc_content", "biotype", "gene_biotype", "gene_type", "entrez_id", "entrez_gene_id"),
    *("transcript_ids", "hgnc_symbol", "external_gene_name", "chr", "start", "end"),
)
_BLOCK_CELLS = 1 << 16
_LEADING = 12  # how many columns may be annotation of a name not listed above
# A spreadsheet's sums, and the rows in which HTSeq and STAR count reads that belong to no gene.
_SUMMARY = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)|(?i:(grand )?totals?|sum)"
)


@dataclass
class ExpressionMatrix:
    """The whole expression file, on the file's own scale."""

    path: Path
    ids: list[str]
    samples: list[str]
    values: NDArray[np.float64]  # (genes, samples): NaN where missing
    locations: list[Location] | None
    symbols: list[str]  # one for each gene, or none at all if no column holds gene symbols

    def keep(self, columns: NDArray[np.intp]) -> None:
        """Keep the samples `columns`, in that order. This works in place, to spare a copy."""
        if np.array_equal(columns, np.arange(len(self.samples))):
            return
        genes, step = len(self.values), max(1, _BLOCK_CELLS // len(self.samples))
        kept = self.values.reshape(-1)[: genes * len(columns)].reshape(genes, len(columns))
        for start in range(0, genes, step):
            kept[start : start + step] = self.values[start : start + step].take(columns, axis=1)
        self.samples, self.values = [self.samples[at] for at in columns.tolist()], kept

    def align_names(self, known: Collection[str], remarks: Remarks) -> None:
        """Respell the samples, or transpose the matrix, if that makes them match `known` IDs."""
        self.samples = respell(self.samples, known, self.path.name, remarks)
        if any(sample in known for sample in self.samples):
            return
        if self.locations is None and self._has_sample_rows(known):
            remarks.decide(f"{self.path.name} has one sample a row and one gene a column.")
            self.ids, self.samples, self.symbols = self.samples, self.ids, []
            self.values = np.ascontiguousarray(self.values.T)

    def _has_sample_rows(self, known: Collection[str]) -> bool:
        # Numbers would also match by chance, as Entrez IDs against numbered samples.
        hits = [name for name in self.ids if name in known]
        return 2 * len(hits) > len(self.ids) or not all(map(str.isdecimal, hits))


def _is_text(cells: list[str]) -> bool:
    """Whether a column holds words and no numbers, so that it cannot be a sample."""
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(present) and not any(is_number(cell.replace(" ", "")) for cell in present)


def _id_column(table: Table, top: Rows, located: LocationColumns | None) -> int | None:
    """Find the column of gene IDs, or None if a BED file has none.

    Args:
        table: The expression file.
        top: The first block of its rows.
        located: The columns that locate the genes, if it has any.
    """
    named, first = table.find(*GENE_ID_NAMES), top.strings(0)
    if located is not None and 0 in located.used:
        after = min(set(range(len(table.names) + 1)) - located.used)
        if after < len(table.names) and all(map(_is_label, top.strings(after))):
            return after
        return named
    if named == 4 and top.is_numbered() and located is not None and located.bed:
        return named
    if named == 1 and not table.names[0] and not all(map(_is_label, top.strings(1))):
        cause = f"the column {table.names[1]} holds values: the header is one name short."
        raise top.error(0, None, cause, "Give every column a name in the header.")
    counting = first in ([str(at + base) for at in range(len(first))] for base in (0, 1))
    if counting and [name_key(name) for name in table.names[:2]] == ["id", "name"]:
        return 1  # GTEx's files of single tissues number their rows
    if not all(map(is_number, first)) or name_key(table.names[0]) in map(name_key, GENE_ID_NAMES):
        return 0
    if not is_index_name(table.names[0]):
        return named or 0
    # Row labels are row numbers if the IDs follow them, and else are IDs such as Entrez's.
    if len(table.names) > 2 and _is_text(top.strings(1)):
        return 1 if counting or name_key(table.names[1]).endswith(("id", "gene")) else 0
    return 1 if counting and named == 1 else 0


def _is_label(cell: str) -> bool:
    """Whether a cell could be a gene ID: text, or a whole number such as an Entrez ID."""
    return cell.isdecimal() or not is_number(cell)


def _sample_columns(table: Table, top: Rows, taken: set[int], remarks: Remarks) -> list[int]:
    """The columns that hold samples: those that are neither `taken` nor annotation."""
    annotation = set(map(name_key, _ANNOTATION_NAMES))
    rest = [column for column in range(len(table.names)) if column not in taken]
    known = {column for key, column in table.keys.items() if key in annotation} - taken
    edges = dict.fromkeys(rest[:_LEADING] + rest[-2:])
    known.update(column for column in edges if _is_text(top.strings(column)[:200]))
    if known:
        names = examples((table.names[column] for column in sorted(known)), _LEADING)
        remarks.decide(f"Columns of {table.path.name} taken for annotation, not samples: {names}.")
    return [column for column in rest if column not in known]


def _gct_shape(table: Table) -> list[int]:
    """The sizes that a GCT file declares, or [] for any other file.

    They count genes, samples, annotation columns and annotation rows. Version 1.2 has no last two.
    """
    above = [re.findall(r"[\w.#]+", line) for line in table.preamble]
    if len(above) >= 2 and above[-2] in (["#1.2"], ["#1.3"]) and all(map(str.isdecimal, above[-1])):
        return [*map(int, above[-1]), 0, 0, 0, 0][:4]
    return []


def _without_first(blocks: Iterator[Rows], count: int) -> Iterator[Rows]:
    """Yield the blocks without their first `count` rows in all."""
    for rows in blocks:
        if count < len(rows):
            yield rows.select(np.arange(count, len(rows))) if count else rows
        count = max(0, count - len(rows))


def read_expression(path: Path, remarks: Remarks) -> ExpressionMatrix:
    """Read BED, GCT, featureCounts output or a plain matrix.

    Args:
        path: The file.
        remarks: Told of the columns taken for annotation, and the summary rows left out.

    Returns:
        Every gene and sample, with the values as written. Gene and sample IDs are unique.
    """
    table = open_table(path, remarks)
    gct = _gct_shape(table)
    blocks = _without_first(table.blocks(), gct[3] if gct else 0)
    top = next(blocks, None)
    if top is None:
        raise InputError("the file has no genes.", "Check that it was written in full.", path=path)
    located = None if gct else LocationColumns.find(table, top)
    id_column = _id_column(table, top, located)
    if id_column is None:
        remedy = "A BED file starts with the columns chr, start, end and gene_id."
        raise InputError("the file has no column of gene IDs.", remedy, path=path)
    taken = {id_column, *(located.used if located else ())}
    if gct:
        taken.update(range(1 + gct[2]))
    elif is_index_name(table.names[0]):
        taken.add(0)
    if located is not None and located.bed and located.strand == located.chrom + 5:
        taken.add(located.chrom + 4)  # QTLtools' group, under any name
    columns = np.array(_sample_columns(table, top, taken, remarks), np.intp)
    samples = [table.names[column] for column in columns]
    if not samples:
        remedy = "Give one row a gene and one column a sample, under a header of sample IDs."
        raise InputError("the file has no columns of numbers.", remedy, path=path)
    check_unique(samples, "sample", path, lambda at: f"header, column {columns[at] + 1}")

    symbol_column = table.find(*SYMBOL_NAMES)
    ids: list[str] = []
    symbols: list[str] = []
    locations: list[Location] = []
    lines = []
    numbers = bytearray()  # grows in place, where joining blocks would hold the matrix twice
    for rows in chain([top], blocks):
        names = rows.strings(id_column)
        labels = [name or lead for name, lead in zip(names, rows.strings(0), strict=True)]
        if summaries := list(filter(_SUMMARY.fullmatch, labels)):
            remarks.drop("rows", "summary", summaries)
            rows = rows.select(np.flatnonzero([label not in summaries for label in labels]))
            names = rows.strings(id_column)
        ids += names
        if symbol_column is not None:
            symbols += rows.strings(symbol_column)
        lines.append(rows.lines)
        numbers += rows.numbers(columns).tobytes()
        locations += located.read(rows) if located else []
    if not ids:
        raise InputError("the file has no genes.", "Check how the reads were counted.", path=path)
    check_unique(ids, "gene", path, lambda at: f"{top.unit} {np.concatenate(lines)[at]}")
    if gct and gct[:2] != [len(ids), len(samples)]:
        raise InputError(
            f"the file declares {gct[0]:,} genes and {gct[1]:,} samples, "
            f"but has {len(ids):,} and {len(samples):,}.",
            "It may be truncated. If you edited it, correct the numbers on its second line.",
            path=path,
        )
    values = np.frombuffer(numbers).reshape(len(ids), len(samples))
    return ExpressionMatrix(path, ids, samples, values, locations if located else None, symbols)
