"""A study's files, read and aligned."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.genotypes import open_genotypes
from acmescan.inputs.genotypes.protocol import GenotypeSource
from acmescan.inputs.lists import read_genes, read_pairs
from acmescan.inputs.phenotypes import covariates as cov
from acmescan.inputs.phenotypes.expression import ExpressionMatrix, read_expression
from acmescan.inputs.phenotypes.genes import Genes
from acmescan.inputs.phenotypes.locations import locate, match_chromosomes, read_locations
from acmescan.inputs.phenotypes.scale import choose_scale, sample_totals, take_logs
from acmescan.inputs.samples import MatchedSamples, SampleMap
from acmescan.inputs.spellings import respell
from acmescan.inputs.tables.filematrix import location_matrix
from acmescan.remarks import Remarks, examples
from acmescan.settings import ScanSettings

__all__ = ["Genes", "Inputs", "load_inputs"]


@dataclass(frozen=True)
class Inputs:
    """Aligned arrays. Samples stand in the order of the genotype file."""

    samples: list[str]  # as the expression file names them
    genes: Genes
    y: NDArray[np.float64]  # (genes, samples): natural-log expression, NaN where missing
    expression_scale: str  # as given or as decided
    covariates: NDArray[np.float64]  # (samples, p): with an intercept added, of full column rank
    covariate_names: list[str]
    genotypes: GenotypeSource
    genotype_columns: NDArray[np.intp]  # each sample's index in `genotypes.samples`
    pairs: dict[int, list[str]] | None  # with --pairs: gene index to the wanted variant IDs
    remarks: Remarks


class _HeldRemarks(Remarks):
    """Holds remarks back, so that their order does not depend on which thread is the faster."""

    def __init__(self, remarks: Remarks) -> None:
        super().__init__()
        self._remarks = remarks
        self.held: list[Callable[[], None]] = []

    def decide(self, message: str) -> None:
        self.decisions.append(message)
        self.held.append(partial(self._remarks.decide, message))

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        self.held.append(partial(self._remarks.warn, message))

    def drop(self, kind: str, reason: str, names: Sequence[object]) -> None:
        self.held.append(partial(self._remarks.drop, kind, reason, names))


def _open(
    settings: ScanSettings, threads: int, remarks: Remarks
) -> tuple[GenotypeSource, ExpressionMatrix]:
    opening = partial(
        open_genotypes,
        settings.genotypes,
        remarks,
        field=settings.genotype_field,
        variant_locations=settings.variant_locations,
    )
    if threads == 1:
        return opening(), read_expression(settings.expression, remarks)
    later = _HeldRemarks(remarks)
    with ThreadPoolExecutor(1) as pool:
        opened = pool.submit(opening)
        try:
            data = read_expression(settings.expression, later)
        finally:
            genotypes = opened.result()  # its error comes first, as on one thread
    for remark in later.held:
        remark()
    return genotypes, data


def _match_samples(
    settings: ScanSettings, data: ExpressionMatrix, genotyped: list[str], remarks: Remarks
) -> MatchedSamples:
    table = SampleMap.read(settings.sample_map, remarks) if settings.sample_map else None
    mapped = set[str]().union(*table.columns) if table else set[str]()
    data.align_names(mapped.union(genotyped), remarks)
    genotyped = respell(genotyped, mapped.union(data.samples), "the genotypes", remarks)
    donors = table.donors(data.samples, genotyped) if table else {}
    matched = MatchedSamples(data.samples, genotyped, donors, remarks)
    if settings.samples:
        matched.keep(matched.listed(settings.samples), "not_selected")
    if settings.exclude_samples:
        matched.keep(~matched.listed(settings.exclude_samples), "excluded")
    return matched


def _locate(settings: ScanSettings, data: ExpressionMatrix, remarks: Remarks) -> Genes:
    path = settings.gene_locations or location_matrix(settings.expression)
    places = read_locations(path, data.ids, remarks) if path else data.locations
    if places is None:
        raise InputError(
            "the file does not say where its genes lie.",
            "Give --gene-locations: a GTF or GFF3, or a table of gene_id, chr, start and end.",
            path=data.path,
        )
    if path and data.locations:
        remarks.decide(f"The locations in {path.name} replace those in {data.path.name}.")
    return locate(data.ids, places)


def _read_covariates(
    settings: ScanSettings, matched: MatchedSamples, remarks: Remarks
) -> list[tuple[str, NDArray[np.float64]]]:
    """Names and (samples,) columns. Samples that lack a value are dropped from `matched`."""
    if settings.covariates is None:
        return []
    file = cov.read_covariates(settings.covariates, matched.known, remarks)
    rows = matched.find(file.samples)
    matched.keep(rows >= 0, "not_in_covariates")
    columns = cov.usable(file, rows[rows >= 0], remarks)
    complete = np.ones(len(matched.genotype_columns), bool)
    for column in columns:
        complete &= ~np.isnan(column.values)
    if not complete.all():
        gaps = [(column.name, np.isnan(column.values).sum()) for column in columns]
        worst = [f"{name} ({n:,})" for name, n in sorted(gaps, key=lambda gap: -gap[1]) if n]
        remarks.decide(f"Samples are dropped for missing covariates: {examples(worst)}.")
    matched.keep(complete, "missing_covariate")
    return cov.encode(columns, complete, remarks)


def _unfit(values: NDArray[np.float64], floor: float | None) -> dict[str, NDArray[np.bool_]]:
    """Reason to (genes,): which genes' own values rule them out."""
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    reasons = {"all_missing": np.isnan(low), "unexpressed": (low == 0) & (high == 0)}
    reasons["constant"] = low == high
    if floor is not None:
        present = ~np.isnan(values)
        means = np.sum(values, axis=1, where=present) / np.maximum(present.sum(axis=1), 1)
        reasons["low_expression"] = means < floor
    return reasons


def _skip(genes: Genes, reasons: dict[str, NDArray[np.bool_]]) -> Genes:
    """Give each gene that is not yet skipped the first reason that holds for it."""
    skipped = list(genes.skipped)
    for reason, holds in reasons.items():
        for gene in np.flatnonzero(holds).tolist():
            skipped[gene] = skipped[gene] or reason
    return replace(genes, skipped=skipped)


def _select(genes: Genes, *chosen: set[int] | dict[int, list[str]] | None) -> Genes:
    """Mark the genes that any of the lists leaves out; no other reason matters for them."""
    lists = [indices for indices in chosen if indices is not None]
    skipped = [
        reason if all(gene in indices for indices in lists) else "not_selected"
        for gene, reason in enumerate(genes.skipped)
    ]
    return replace(genes, skipped=skipped)


def _report_skipped(genes: Genes, remarks: Remarks) -> None:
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


def load_inputs(settings: ScanSettings, threads: int = 1) -> Inputs:
    """Read, check and align the inputs on at most `threads` threads. No genotype is decoded.

    Every gene of the expression file keeps its row; one that cannot be analysed is marked in
    `genes.skipped`. Samples that are not in every file are dropped. `remarks` counts both.
    """
    remarks = Remarks()
    genotypes, data = _open(settings, max(threads, 1), remarks)
    matched = _match_samples(settings, data, genotypes.samples, remarks)
    scale = choose_scale(data, settings.expression_scale, remarks)
    genes = match_chromosomes(_locate(settings, data, remarks), genotypes.chromosomes, remarks)
    pairs = read_pairs(settings.pairs, data.ids, remarks) if settings.pairs else None
    listed = read_genes(settings.genes, data.ids, remarks) if settings.genes else None

    measured = ~np.isnan(np.fmax.reduce(data.values, axis=0))
    matched.keep(measured[matched.expression_columns], "no_expression_values")
    totals = sample_totals(data.values) if scale == "counts" else None
    if totals is not None:
        matched.keep(totals[matched.expression_columns] > 0, "no_reads")
    columns = _read_covariates(settings, matched, remarks)
    matched.warn_of_repeats()
    samples, order = matched.samples, matched.expression_columns
    asked = len(columns) + settings.expression_pcs
    cov.check_samples_suffice(len(samples), settings.expression_pcs, asked)
    data.keep(order)

    unfit = _unfit(data.values, settings.min_expression)
    genes = _skip(_select(genes, listed, pairs), unfit)
    depth = None if totals is None else totals[order] / totals[measured].mean()
    used = np.array([reason is None for reason in genes.skipped])
    y = take_logs(data, scale, settings.pseudocount, depth, used)
    # Counts in proportion to the totals are constant only now, and only up to rounding.
    low, high = np.fmin.reduce(y, axis=1), np.fmax.reduce(y, axis=1)
    flat = ~(high - low > 1e-13 * abs(high))
    if settings.expression_pcs:
        from acmescan.inputs.phenotypes.factors import expression_pcs

        informative = np.flatnonzero(~np.logical_or.reduce([flat, *unfit.values()]))
        pcs = expression_pcs(y, informative, settings.expression_pcs)
        columns += [(f"expression_pc{k + 1}", pc) for k, pc in enumerate(pcs.T)]
        remarks.decide(
            f"Added {pcs.shape[1]} expression PCs, from {len(informative):,} rank-normalised genes."
        )
    names, matrix = cov.full_rank(columns, len(samples), remarks)
    sparse = len(samples) - np.isnan(y).sum(axis=1) < len(names) + 3
    genes = _skip(genes, {"constant": flat, "too_few_samples": sparse})
    _report_skipped(genes, remarks)
    return Inputs(
        samples, genes, y, scale, matrix, names, genotypes, matched.genotype_columns, pairs, remarks
    )
