"""A reported pair's fold change within each level of the context, or each of its tertiles.

Each group has its own intercept and slope on the dosage, and the groups share the covariates. The
slopes have sandwich errors, and `damping.fold_change` turns them into fold changes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.model.errors.design import Design
from acmescan.model.interaction.context import Context
from acmescan.model.interaction.damping import Alleles, fold_change, in_pseudocounts, responses
from acmescan.model.interaction.space import Space, spaces

CURVE_DOSAGES = np.linspace(0, 2, 41)  # where a plot's curves are evaluated
_FEWEST_COPIES = 3  # of either allele in a group
_CELLS_AT_A_TIME = 1 << 14


@dataclass(frozen=True)
class GroupFits:
    """One pair's fit in each group, with what a plot of it needs.

    The estimates are NaN for a group without expression, or with under 3 copies of an allele.
    """

    group: NDArray[np.intp]  # (samples,): the level, or the tertile from the lowest up
    adjusted: NDArray[np.float64]  # (samples,): y less what the covariates do within its group
    log2_afc: NDArray[np.float64]  # (groups,)
    log2_afc_se: NDArray[np.float64]  # (groups,)
    curves: NDArray[np.float64]  # (groups, CURVE_DOSAGES): the fit to `adjusted`


class _Slopes(NamedTuple):
    """The fits of some pairs in each group. Each array is (pairs, groups)."""

    slope: NDArray[np.float64]  # of y on the dosage
    log2_afc: NDArray[np.float64]
    log2_afc_se: NDArray[np.float64]


def group_folds(
    design: Design,
    y: NDArray,
    h2: NDArray,
    genotypes: NDArray,
    pseudocount: float,
    context: Context,
) -> NDArray[np.float64]:
    """The fold change of some pairs in each group.

    Args:
        design: The covariates and the errors' covariance.
        y: (pairs, samples) ln(pseudocount + expression) of each pair's gene.
        h2: (pairs,) the heritability of each row of y.
        genotypes: (pairs, samples) ALT dosages, negative or NaN where missing.
        pseudocount: The pseudocount in y.
        context: The context, which defines the groups.

    Returns:
        (2, pairs, groups) `log2_afc` and its standard error, NaN as in `GroupFits`.
    """
    out = np.empty((2, len(y), context.groups()[1]))
    by_number, number = spaces(design, context, h2)
    step = max(1, _CELLS_AT_A_TIME // y.shape[1])
    for key, space in by_number.items():
        own = np.flatnonzero(number == key)
        for rows in np.split(own, range(step, len(own), step)):
            out[:, rows] = _fit(space, y[rows], genotypes[rows], pseudocount)[1:]
    return out


def fit_groups(
    design: Design, y: NDArray, h2: float, genotype: NDArray, pseudocount: float, context: Context
) -> GroupFits:
    """Fit one pair for a plot. The arguments are those of `group_folds`, less the pairs' axis."""
    group, count = context.groups()
    y, members = np.asarray(y, np.float64), group == np.arange(count)[:, None]
    (space,) = spaces(design, context, np.array([h2]))[0].values()
    slopes, folds, errors = (each[0] for each in _fit(space, y[None], genotype[None], pseudocount))

    # Take the covariates' effects out of y, but leave each group its own mean.
    called = members & (genotype >= 0)
    rest = y - slopes @ _centred(genotype.astype(float), called)
    known = np.column_stack([design.basis, members.T])
    weights = np.linalg.lstsq(space.whiten(known.T).T, space.whiten(rest[None])[0], rcond=1e-9)[0]
    shared = known @ weights
    adjusted = y - shared + _means(shared, members)[group]
    curves = np.full((count, len(CURVE_DOSAGES)), np.nan)
    for k in np.flatnonzero(~np.isnan(folds)):
        curves[k] = _curve(
            folds[k], genotype[called[k]].astype(float), adjusted[called[k]].mean(), pseudocount
        )
    return GroupFits(group, adjusted, folds, errors, curves)


def _means(values: NDArray, among: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The mean of the samples that `among` marks, along the last axis; 0 if it marks none."""
    return np.where(among, values, 0).sum(axis=-1) / np.maximum(among.sum(axis=-1), 1)


def _centred(values: NDArray, among: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The values less their mean over `among`, and 0 for the other samples."""
    return np.where(among, values - _means(values, among)[..., None], 0)


def _fit(space: Space, y: NDArray, genotypes: NDArray, pseudocount: float) -> _Slopes:
    """Fit the pairs, y and genotypes (pairs, samples), of genes that share one space."""
    group, count = space.context.groups()
    members = group == np.arange(count)[:, None]
    t = genotypes[:, None].astype(float) - 1
    called, bend = members & (t >= -1), 1 - t * t  # (pairs, groups, samples)
    response = responses(in_pseudocounts(y, pseudocount)) if pseudocount else np.ones(y.shape)
    mean_t, mean_response = _means(t, called), _means(response[:, None], members)

    slopes, kappa, errors = _regress(space, y, _centred(t, called), _centred(bend, called), members)
    copies = called.sum(axis=-1) * (1 - np.abs(mean_t))
    usable = (copies > _FEWEST_COPIES - 1e-9) & (mean_response > 0) & ~np.isnan(errors)
    alleles = Alleles(mean_t, _means(bend, called), kappa)
    folds, speed = fold_change(np.where(usable, slopes, np.nan), alleles, mean_response)
    return _Slopes(slopes, folds, speed * errors)


def _regress(
    space: Space, y: NDArray, dosages: NDArray, bends: NDArray, members: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Regress y on every group's dosage and intercept at once, given the covariates.

    Args:
        space: The covariates, the whitening and the clusters.
        y: (pairs, samples) log expression.
        dosages: (pairs, groups, samples) the dosage, centred in each group and 0 outside it.
        bends: 1 - (dosage - 1)^2, in the same form.
        members: (groups, samples) whether a sample is in a group.

    Returns:
        Three (pairs, groups) arrays: the slope of y, the slope of the group's bend, and the first
        slope's sandwich error. The error is NaN if the other terms explain the dosage.
    """

    def each_row(transform: Callable[[NDArray], NDArray], rows: NDArray) -> NDArray:
        return transform(rows.reshape(-1, y.shape[1])).reshape(rows.shape)

    count = len(members)
    terms = np.concatenate([dosages, np.broadcast_to(members, dosages.shape)], axis=1)
    columns, whole = each_row(space.residuals, terms), each_row(space.whiten, terms)
    # A term that the covariates explain is left as rounding error, which must not be fitted.
    columns *= (np.vecdot(columns, columns) > 1e-12 * np.vecdot(whole, whole))[..., None]
    duals, r = np.linalg.pinv(columns.mT, rcond=1e-9), space.residuals(y)
    slopes = np.vecdot(duals, r[:, None])
    # Scale each residual up for its leverage, as the HC2 sandwich does.
    left = space.left - (duals * columns).sum(axis=1)
    errors = r - (slopes[..., None] * columns).sum(axis=1)
    errors /= np.sqrt(np.where(left > 1e-6, left, np.inf))

    duals = duals[:, :count]
    sums = space.cluster_sums(duals * errors[:, None], axis=-1)
    apart = np.vecdot(duals, columns[:, :count]) > 1 - 1e-6
    kappa = np.vecdot(duals, each_row(space.residuals, bends))
    return slopes[:, :count], kappa, np.where(apart, np.sqrt(np.vecdot(sums, sums)), np.nan)


def _curve(log2_afc: float, dosages: NDArray, mean: float, pseudocount: float) -> NDArray:
    """The ACME curve with this fold change whose mean over the samples' `dosages` is `mean`."""

    def at(s: NDArray, log_level: float) -> NDArray:
        return np.log(pseudocount + np.exp(log_level) * (1 + (2**log2_afc - 1) * s / 2))

    low, high = mean - 40, mean + 20
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if at(dosages, middle).mean() < mean else (low, middle)
    return at(CURVE_DOSAGES, low)
