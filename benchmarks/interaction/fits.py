"""Our test and the ordinary one, on simulated studies."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from acmescan.model.acme.tile import Pairs
from acmescan.model.errors.design import Design
from acmescan.model.interaction.pairs import InteractionFits, Interactions
from acmescan.model.variants import Variants
from benchmarks.interaction.simulation import Trial

LEVELS = (1e-2, 1e-3, 1e-4)


def ours(trial: Trial) -> InteractionFits:
    """Each gene with the variants of its locus."""
    (loci, genes, n), size = trial.y.shape, trial.genotypes.shape[1]
    first = np.repeat(np.arange(loci) * size, genes)
    variants = Variants.of(trial.genotypes.reshape(-1, n))
    design = Design(trial.covariates, trial.covariance)
    tests = Interactions(design, trial.y.reshape(-1, n), 1, trial.context)
    return tests.fit(variants, Pairs.spanning(first, first + size))


def ordinary(trial: Trial, ranked: bool) -> NDArray:
    """The F test's p-values, in the order of `ours`."""
    y, s, basis = trial.y, trial.genotypes.astype(float), Design(trial.covariates).basis
    if ranked:
        scores = stats.norm.ppf(np.arange(2 * len(basis) + 1) / (2 * len(basis) + 2))
        y = scores[(2 * stats.rankdata(y, axis=2)).astype(int)]
    s = np.where(s < 0, np.mean(s, axis=2, where=s >= 0, keepdims=True), s)
    terms = s[:, :, None] * np.vstack([np.ones(len(basis)), trial.context.features])
    y, terms = y - y @ basis @ basis.T, terms - terms @ basis @ basis.T
    unit = np.linalg.qr(terms.swapaxes(2, 3))[0]
    gains = np.einsum("lgi,lvik->lgvk", y, unit, optimize=True) ** 2
    count, df = gains.shape[3] - 1, len(basis) - basis.shape[1] - gains.shape[3]
    left = (y**2).sum(axis=2)[:, :, None] - gains.sum(axis=3)
    with np.errstate(invalid="ignore", divide="ignore"):
        f = (gains[..., 1:].sum(axis=3) / count / (left / df)).ravel()
    p, small = np.ones(len(f)), f > stats.f.isf(max(LEVELS), count, df)
    p[small] = stats.f.sf(f[small], count, df)  # No table looks at the others.
    return p


def rates(trials: Iterator[Trial]) -> NDArray:
    """(3, LEVELS): the share of pairs under each level, for ours and the two ordinary tests."""
    hits, tested = np.zeros((3, len(LEVELS))), 0
    for trial in trials:
        p = np.array([ours(trial).pvalue, ordinary(trial, True), ordinary(trial, False)])
        p = p[:, ~np.isnan(p[0])]
        hits, tested = (
            hits + (p[:, None] < np.array(LEVELS)[:, None]).sum(axis=2),
            tested + len(p.T),
        )
    return hits / tested
