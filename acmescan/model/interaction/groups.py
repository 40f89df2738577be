"""One pair's fold change in each level of the context, or in each of its tertiles."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.model.design import Design
from acmescan.model.interaction.context import Context
from acmescan.model.interaction.damping import Alleles, fold_change, in_pseudocounts, responses
from acmescan.model.interaction.space import Space, spaces

CURVE_DOSAGES = np.linspace(0, 2, 41)
_FEWEST_COPIES = 3  # of either allele in a group


@dataclass(frozen=True)
class GroupFits:
    """Numbers are NaN for a group without expression, or with under 3 copies of an allele."""

    group: NDArray[np.intp]  # (samples,): the level, or the tertile from the lowest up
    adjusted: NDArray[np.float64]  # (samples,): y less what the covariates do within its group
    log2_afc: NDArray[np.float64]  # (groups,)
    log2_afc_se: NDArray[np.float64]  # (groups,)
    curves: NDArray[np.float64]  # (groups, CURVE_DOSAGES): the fit to `adjusted`


def fit_groups(
    design: Design, y: NDArray, genotype: NDArray, pseudocount: float, context: Context
) -> GroupFits:
    """Fit y = ln(pseudocount + expression) to ALT dosages, negative or NaN where missing.

    Both are (samples,). Each group has its own level and slope on the dosage, and they share the
    covariates. The slopes become fold changes as in the test, and have sandwich errors.
    """
    group, count = context.groups()
    y, t = np.asarray(y, np.float64), np.where(genotype >= 0, genotype.astype(float) - 1, np.nan)
    members = group == np.arange(count)[:, None]
    called = members & ~np.isnan(t)
    response = np.ones(len(y))
    if pseudocount:
        response = responses(in_pseudocounts(y[None], pseudocount))[0]

    def means(values: NDArray, among: NDArray = called) -> NDArray:
        return np.where(among, values, 0).sum(axis=1) / np.maximum(among.sum(axis=1), 1)

    mean_t, mean_bend, mean_response = means(t), means(1 - t * t), means(response, members)
    dosages = np.where(called, t - mean_t[:, None], 0)
    bends = np.where(called, 1 - t * t - mean_bend[:, None], 0)

    (space,) = spaces(design, context, design.traits(y[None]))[0].values()
    slopes, kappa, errors = _regress(space, y, dosages, bends, members)
    copies = called.sum(axis=1) * (1 - np.abs(mean_t))
    usable = (copies > _FEWEST_COPIES - 1e-9) & (mean_response > 0) & ~np.isnan(errors)
    alleles = Alleles(mean_t, mean_bend, kappa)
    folds, speed = fold_change(np.where(usable, slopes, np.nan), alleles, mean_response)

    rest = y - slopes @ dosages
    known = np.column_stack([design.basis, members.T])
    weights = np.linalg.lstsq(space.whiten(known.T).T, space.whiten(rest[None])[0], rcond=1e-9)[0]
    shared = known @ weights
    adjusted = y - shared + means(shared, members)[group]
    curves = np.full((count, len(CURVE_DOSAGES)), np.nan)
    for k in np.flatnonzero(usable):
        curves[k] = _curve(folds[k], t[called[k]] + 1, adjusted[called[k]].mean(), pseudocount)
    return GroupFits(group, adjusted, folds, speed * errors, curves)


def _regress(
    space: Space, y: NDArray, dosages: NDArray, bends: NDArray, members: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """(groups,) each: the slopes of y and of its own bend on each dosage, and the first's SE."""
    count, terms = len(dosages), np.vstack([dosages, members])
    columns = space.residuals(terms)
    whole = np.linalg.norm(space.whiten(terms), axis=1, keepdims=True)
    columns = np.where(np.linalg.norm(columns, axis=1, keepdims=True) > 1e-6 * whole, columns, 0)
    duals, r = np.linalg.pinv(columns, rcond=1e-9).T, space.residuals(y[None])[0]
    slopes = duals @ r
    left = space.left - np.einsum("ki,ki->i", duals, columns)
    errors = (r - slopes @ columns) / np.sqrt(np.where(left > 1e-6, left, np.inf))
    variances = [np.sum(np.bincount(space.clusters, each * errors) ** 2) for each in duals[:count]]
    apart = np.einsum("ki,ki->k", duals, columns)[:count] > 1 - 1e-6
    kappa = np.einsum("ki,ki->k", duals[:count], space.residuals(bends))
    return slopes[:count], kappa, np.where(apart, np.sqrt(variances), np.nan)


def _curve(log2_afc: float, dosages: NDArray, mean: float, pseudocount: float) -> NDArray:
    """The ACME curve with this fold change whose mean over the samples' `dosages` is `mean`."""

    def at(s: NDArray, log_level: float) -> NDArray:
        return np.log(pseudocount + np.exp(log_level) * (1 + (2**log2_afc - 1) * s / 2))

    low, high = mean - 40, mean + 20
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if at(dosages, middle).mean() < mean else (low, middle)
    return at(CURVE_DOSAGES, low)
