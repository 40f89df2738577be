"""Refits each gene's lead variant in each context, from the context's own inputs.

A scan's quick estimates would not do for comparing contexts. They are biased where a gene has few
reads, so a gene that is merely expressed at another level would seem to differ.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.combining.contexts import Contexts
from acmescan.combining.donors import RESIDUALS, Donors
from acmescan.combining.leads import Leads
from acmescan.combining.studies import (
    by_donor,
    each_context,
    gene_batches,
    gene_sets_of,
    genotypes_at,
)
from acmescan.combining.windows import QUICK_COLUMNS
from acmescan.model.effects.refit import REFIT_COLUMNS, refit
from acmescan.model.pooling.folds import ContextFolds
from acmescan.results.query import take
from acmescan.study.stream import Study

_COLUMNS = (*ContextFolds._fields, "af")


def refit_leads(
    contexts: Contexts, leads: Leads, donors: Donors, scratch: Path, threads: int
) -> tuple[ContextFolds, NDArray[np.float64]]:
    """Refit every context, and store its residuals with `donors`.

    Returns:
        The fold changes, and (genes, contexts) the frequency of the lead's ALT allele. A context
        whose inputs are unreadable has its scan's quick estimates, without limits.
    """

    def one(context: int) -> dict[str, NDArray]:
        found = {name: np.full(len(leads.z), np.nan) for name in _COLUMNS}
        if not donors.readable[context]:
            return found | dict(zip(QUICK_COLUMNS, leads.quick[:, :, context].T, strict=True))
        study = contexts.study(context)
        rows = np.where(np.isnan(leads.z[:, context]), -1, contexts.rows[:, context])
        donors.store(RESIDUALS, context, _refit(study, rows, leads, context, found))
        return found

    outcomes = each_context(one, len(contexts), scratch, threads)
    *folds, af = (np.column_stack([each[name] for each in outcomes]) for name in _COLUMNS)
    return ContextFolds(*folds), af


def _refit(
    study: Study, rows: NDArray, leads: Leads, context: int, found: dict[str, NDArray]
) -> Iterator[NDArray]:
    """Refit one context, a batch of genes at a time.

    Args:
        study: The context's study.
        rows: (genes,) each gene's row in the study, or -1 if it has no test at its lead.
        leads: The leads.
        context: The context's number.
        found: An array (genes,) for each of _COLUMNS, which is filled in.

    Yields:
        Each batch's weighted residuals, (genes, donors).
    """
    for batch in gene_batches(study, len(rows)):
        residuals = np.zeros((len(batch), len(study.inputs.samples)))
        genes = batch[rows[batch] >= 0]
        genotypes = genotypes_at(study, take(leads.labels, genes), leads.swapped[genes, context])
        for members, gene_set in gene_sets_of(study, rows[genes]):
            own, dosages = genes[members], genotypes[members][:, gene_set.present]
            # The oldest folders left the pseudocount in their fold changes. Here all take it out.
            expression = replace(gene_set.expression, pseudocount=study.inputs.pseudocount)
            refits = refit(gene_set.design, expression, dosages[:, None])
            for name in (*REFIT_COLUMNS, "df", "overfit"):
                found[name][own] = getattr(refits, name)[:, 0]
            called = (dosages >= 0).sum(axis=1)
            af = np.maximum(dosages, 0).sum(axis=1) / np.where(called, 2 * called, np.nan)
            found["af"][own] = af
            found["information"][own] = refits.weights.sum(axis=1) * 2 * af * (1 - af)
            places = own[:, None] - batch[0], np.flatnonzero(gene_set.present)
            residuals[places] = np.nan_to_num(refits.weighted_residuals)
        yield by_donor(study, residuals)
