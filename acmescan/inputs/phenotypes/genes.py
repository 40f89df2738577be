"""A study's genes: how their IDs match between files, and which are skipped for what reason."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.remarks import Remarks
from acmescan.settings import ScanSettings

# Column names for a gene's ID, best first.
GENE_ID_NAMES = (
    *("phenotype_id", "pid", "gene_id", "ensembl_gene_id", "gene_stable_id", "molecular_trait_id"),
    *("gene_stable_id_version", "feature_id", "target_id", "id", "gene", "name", "phenotype"),
    *("gene_name", "gene_symbol", "symbol"),
)
# Column names for a gene's symbol, best first. GCT files have it under Description.
SYMBOL_NAMES = (
    "gene_name",
    "gene_symbol",
    "symbol",
    "hgnc_symbol",
    "external_gene_name",
    "description",
)
_VERSION = re.compile(r"\.\d+(?:_\d+)?(?=$|_PAR_Y$)")
_ACCESSION = re.compile(r"ENS[A-Z]*\d{6}|[NX][MR]_\d")


@dataclass(frozen=True)
class Genes:
    """Every gene of the expression file, in its order. Positions are 1-based and inclusive."""

    ids: list[str]
    chrom: list[str]  # by `chrom_key`; "" for a gene without a location
    start: NDArray[np.int64]
    end: NDArray[np.int64]
    strand: NDArray[np.int8]  # 1, -1, or 0 where unknown
    skipped: list[str | None]  # why a gene is not analysed, as a snake_case key
    symbols: list[str | None]  # None where no file gives one that differs from the ID

    @property
    def tss(self) -> NDArray[np.int64]:
        """The transcription start: the gene's start unless it lies on the minus strand."""
        return np.where(self.strand < 0, self.end, self.start)


def without_version(name: str) -> str:
    """A gene's ID without its version suffix, as ENSG00000123 for ENSG00000123.4."""
    return _VERSION.sub("", name)


def match_genes(ids: Sequence[str], others: Sequence[str]) -> dict[str, str]:
    """Match gene IDs between two files, allowing for version suffixes such as ENSG00000123.4.

    A suffix may be absent from one side if the rest of the ID is unique on both. Two different
    suffixes match only on accessions, since AC000068.1 and AC000068.2 are different genes.

    Returns:
        For each of `ids` that `others` has too, its spelling in `others`.
    """
    ours, theirs = dict.fromkeys(ids), dict.fromkeys(others)
    found = {name: name for name in ours if name in theirs}
    if len(found) in (len(ours), len(theirs)):
        return found
    our_stems = list(map(without_version, ours))
    their_stems = list(map(without_version, theirs))
    our_counts, their_counts = Counter(our_stems), Counter(their_stems)
    spelling = dict(zip(their_stems, theirs, strict=True))
    for name, stem in zip(ours, our_stems, strict=True):
        unique = our_counts[stem] == their_counts[stem] == 1
        if unique and (stem in (name, spelling[stem]) or _ACCESSION.match(stem)):
            found[name] = spelling[stem]
    return found


def unusable_genes(
    values: NDArray[np.float64], settings: ScanSettings, detection_limit: float
) -> dict[str, NDArray[np.bool_]]:
    """Find the genes that their own values rule out.

    Args:
        values: (genes, samples) expression on the file's scale, NaN where missing.
        settings: Holds --min-expression and --min-detected.
        detection_limit: The value above which a gene counts as detected in a sample.

    Returns:
        A (genes,) mask for each reason, in the order in which the reasons apply.
    """
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    reasons = {"all_missing": np.isnan(low), "unexpressed": (low == 0) & (high == 0)}
    reasons["constant"] = low == high
    if settings.min_expression is not None:
        present = ~np.isnan(values)
        means = np.sum(values, axis=1, where=present) / np.maximum(present.sum(axis=1), 1)
        reasons["low_expression"] = means < settings.min_expression
    if fewest := settings.min_detected:
        needed = fewest * values.shape[1] - 1e-9 if fewest < 1 else fewest
        reasons["rarely_detected"] = (values > detection_limit).sum(axis=1) < needed
    return reasons


def skip_genes(genes: Genes, reasons: dict[str, NDArray[np.bool_]]) -> Genes:
    """Give each gene that is not yet skipped the first reason that holds for it."""
    skipped = list(genes.skipped)
    for reason, holds in reasons.items():
        for gene in np.flatnonzero(holds).tolist():
            skipped[gene] = skipped[gene] or reason
    return replace(genes, skipped=skipped)


def select_genes(genes: Genes, *chosen: set[int] | dict[int, list[str]] | None) -> Genes:
    """Skip the genes that any of the `chosen` lists leaves out, whatever other reason they had."""
    skipped = genes.skipped
    for indices in chosen:
        if indices is not None:
            skipped = [
                why if gene in indices else "not_selected" for gene, why in enumerate(skipped)
            ]
    return replace(genes, skipped=skipped)


def report_skipped(genes: Genes, remarks: Remarks) -> None:
    """Count the skipped genes by reason, and refuse a study that has no other."""
    names: dict[str, list[str]] = {}
    for name, reason in zip(genes.ids, genes.skipped, strict=True):
        if reason:
            names.setdefault(reason, []).append(name)
    if all(genes.skipped):
        counts = ", ".join(f"{len(ids):,} {why.replace('_', ' ')}" for why, ids in names.items())
        raise InputError(
            f"no gene is left: {counts}.", "Check the expression and the gene filters."
        )
    for reason, ids in names.items():
        remarks.drop("genes", reason, ids)
