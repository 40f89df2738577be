"""Pools the contexts' fold changes at each gene's lead, and tests whether they differ.

The test is Cochran's Q, made fit for fold changes. Where reads or carriers are few, a fold change's
interval is lopsided and its standard error is itself uncertain. So a context's distance from a
common value b is measured by its own interval on the side of b, and turned from Student's t into a
normal deviate z(b). With R the correlation of the contexts' errors,

    Q = the least over b of z(b)' R^-1 z(b)

which is chi-squared with one degree of freedom fewer than there are contexts.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, stdtrit

from acmescan.model.layouts import LARGEST_FOLD

_CAP = np.log2(LARGEST_FOLD)
_NORMAL_95 = 1.959964
# The correlations are shrunk by this share. That keeps R invertible with more contexts than donors,
# and errs towards no difference.
_SHRINKAGE = 0.05
_ZOOMS, _POINTS_A_ZOOM = 5, 9  # Each zoom narrows the search for b fourfold.


class ContextFolds(NamedTuple):
    """Fields of each context's `Refits` of each gene's lead, as (genes, contexts) or NaN."""

    log2_afc: NDArray[np.float64]
    log2_afc_se: NDArray[np.float64]
    log2_afc_low: NDArray[np.float64]
    log2_afc_high: NDArray[np.float64]
    df: NDArray[np.float64]
    overfit: NDArray[np.float64]
    information: NDArray[np.float64]  # The sum of the weights, times the genotype's variance.


def pooled_fold(log2_afc: NDArray, se: NDArray, correlation: NDArray) -> NDArray[np.float64]:
    """The inverse-variance mean of the contexts' fold changes.

    The weights ignore the correlation, so that the mean always lies among the contexts' own values.
    Its standard error allows for the correlation.

    Args:
        log2_afc: (genes, contexts), NaN where missing.
        se: (genes, contexts), their standard errors.
        correlation: (genes, contexts, contexts), of their errors.

    Returns:
        (4, genes): the mean, its standard error, and the limits of its 95% interval.
    """
    known = np.isfinite(log2_afc + se) & (se > 0)
    precision = np.divide(1, se, out=np.zeros(se.shape), where=known)
    total = np.where(known.any(axis=1), np.vecdot(precision, precision), np.nan)
    mean = np.vecdot(precision**2, np.where(known, log2_afc, 0)) / total
    error = np.sqrt(np.einsum("gk,gkl,gl->g", precision, correlation, precision)) / total
    limits = np.clip([mean - _NORMAL_95 * error, mean + _NORMAL_95 * error], -_CAP, _CAP)
    return np.array([mean, error, *limits])


def difference_pvalues(folds: ContextFolds, correlation: NDArray, residual_df: float) -> NDArray:
    """Test whether each gene's fold change is the same in all contexts.

    Args:
        folds: The contexts' refits.
        correlation: (genes, contexts, contexts), of their errors.
        residual_df: The degrees of freedom with which the correlations were estimated, or infinity
            if the contexts share no donors.

    Returns:
        (genes,) p-values, NaN unless two contexts have a fold change.
    """
    known = np.isfinite(np.sum(folds, axis=0)) & (folds.log2_afc_se > 0)
    freedom = known.sum(axis=1) - 1
    identity = np.eye(known.shape[1])
    shrunk = (1 - _SHRINKAGE) * correlation + _SHRINKAGE * identity
    inverse = np.linalg.inv(np.where(known[:, :, None] & known[:, None], shrunk, identity))

    estimate, se, low, high, df, overfit, information = (
        np.where(known, each, 1)[:, None] for each in folds
    )
    t_95 = stdtrit(df, 0.975)
    # A limit at the cap means "or beyond", so it may understate the error on its side.
    below = np.maximum((estimate - low) / t_95, np.where(low < 1e-4 - _CAP, se, 1e-9))
    above = np.maximum((high - estimate) / t_95, np.where(high > _CAP - 1e-4, se, 1e-9))
    # Q adds up the contexts' errors, so with many of them even a slightly small SE would tell. Two
    # causes of that are known: covariates that overfit, and a gene with few reads in all. The reads
    # are about the information, and limit the degrees of freedom as few samples do.
    below, above = (side * np.sqrt(1 + 2 * overfit) for side in (below, above))
    df = 1 / (1 / df + 1 / np.maximum(information, 1e-9))

    def q_at(common: NDArray) -> NDArray[np.float64]:
        """Q (genes, points) at some common values (genes, points)."""
        gap = estimate - common[..., None]
        z = known[:, None] * _normal_deviate(gap / np.where(gap > 0, below, above), df)
        return np.vecdot(z, z @ inverse)

    # Q may have several minima, so the search starts from the best of the contexts' own values.
    starts = np.hstack([estimate[:, 0], low[:, 0], high[:, 0]])
    rows, best = np.arange(len(starts)), np.argmin(q_at(starts), axis=1)
    common = starts[rows, best]
    reach = np.where(known, folds.log2_afc_high - folds.log2_afc_low, 2 * _CAP).min(axis=1)
    for _ in range(_ZOOMS):
        points = common[:, None] + reach[:, None] * np.linspace(-1, 1, _POINTS_A_ZOOM)
        values = q_at(points)
        common, reach = points[rows, values.argmin(axis=1)], reach / (_POINTS_A_ZOOM // 2)
    q = values.min(axis=1)
    if np.isfinite(residual_df):
        # With estimated correlations Q is Hotelling's T^2. This is Bartlett's way to chi-squared.
        q = np.maximum(residual_df - freedom / 2, residual_df / 2) * np.log1p(q / residual_df)
    return np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), q), np.nan)


def _normal_deviate(t: NDArray, df: NDArray) -> NDArray[np.float64]:
    """The normal deviate with about the same tail as Student's t."""
    return np.copysign(np.sqrt(np.maximum(df - 0.5, df / 2) * np.log1p(t * t / df)), t)
