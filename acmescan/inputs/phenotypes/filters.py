"""Which genes are analysed, and why each of the others is not."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.phenotypes.genes import Genes
from acmescan.remarks import Remarks
from acmescan.settings import ScanSettings


def unfit_genes(
    values: NDArray[np.float64], settings: ScanSettings, detection_limit: float
) -> dict[str, NDArray[np.bool_]]:
    """Reason to (genes,): which genes their own (genes, samples) values rule out."""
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


def skip(genes: Genes, reasons: dict[str, NDArray[np.bool_]]) -> Genes:
    """Give each gene that is not yet skipped the first reason that holds for it."""
    skipped = list(genes.skipped)
    for reason, holds in reasons.items():
        for gene in np.flatnonzero(holds).tolist():
            skipped[gene] = skipped[gene] or reason
    return replace(genes, skipped=skipped)


def select(genes: Genes, *chosen: set[int] | dict[int, list[str]] | None) -> Genes:
    """Mark the genes that any of the lists leaves out; no other reason matters for them."""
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
