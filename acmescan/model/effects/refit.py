"""The refit: the fold changes that are reported, fitted on expression's own scale.

`means` has the model and finds its slopes. This module turns each slope into a fold change, with a
standard error and a 95% interval. One function serves a gene's top pair, several variants of one
gene, and one variant in each level of a context.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from acmescan.model.effects import layouts as at
from acmescan.model.effects.means import (
    Dosages,
    Expression,
    Linearised,
    MeanFit,
    fit_means,
    inverse_among,
)
from acmescan.model.errors.design import Design
from acmescan.model.layouts import LARGEST_FOLD

_TOLERANCE = 3e-3  # In standard errors.
# A level where the gene is all but off has far less noise than the model expects of it.
_TOLERANCE_IN_LEVELS = 1e-4
# A variant is collinear if the covariates leave less than this share of its variance.
_LEAST_SHARE_LEFT = 1e-8
_FEWEST_COPIES = 3  # A level of a context needs this many copies of each allele.
_MODEL_DF = 6  # The model's own variance counts as this many residuals beside the sandwich's.
_CELLS_AT_A_TIME = 1 << 15  # So that the arrays of a fit stay in the processor's cache.
_T_POINTS = {np.inf: 1.960, 20: 2.086, 10: 2.228, 6: 2.447, 4: 2.776, 3: 3.182, 2: 4.303, 1: 12.71}
_DOSAGE_BINS = 9
_LOG2_FOLDS = np.linspace(-1, 1, 54) * np.log2(LARGEST_FOLD)


@dataclass(frozen=True)
class Refits:
    """Fold changes, each (genes, variants). They are NaN where none can be estimated.

    A value at +-log2(LARGEST_FOLD) means "or beyond".
    """

    log2_afc: NDArray[np.float64]
    log2_afc_se: NDArray[np.float64]
    log2_afc_low: NDArray[np.float64]
    log2_afc_high: NDArray[np.float64]
    # For plots: the fitted REF homozygote, and (genes, samples) expression. Both are on the
    # normalised scale, with the covariates at a typical value for the gene or for the level.
    ref_level: NDArray[np.float64]
    adjusted: NDArray[np.float64]
    weights: NDArray[np.float64]  # (genes, samples): the precision that a sample's level gives it.
    correlation: NDArray[np.float64]  # (genes, variants, variants), of the estimates' errors.
    df: NDArray[np.float64]  # The degrees of freedom of each standard error.
    # (genes, samples): an estimate's error is about the sum of these times the centred dosages.
    weighted_residuals: NDArray[np.float64]
    overfit: NDArray[np.float64]  # (genes, 1): see `_overfit`.


REFIT_COLUMNS = ("log2_afc", "log2_afc_se", "log2_afc_low", "log2_afc_high")


def refit(
    design: Design, expression: Expression, genotypes: NDArray, members: NDArray | None = None
) -> Refits:
    """Fit each gene to its own variants, jointly.

    Args:
        design: The covariates and the errors' covariance.
        expression: The expression of the genes, in the samples of the design.
        genotypes: (genes, variants, samples), ALT dosages, negative or NaN where missing. A missing
            call counts as the mean dosage.
        members: (variants, samples), the samples in which each variant acts; by default all.

    Returns:
        Each variant's fold change of ALT against REF, with the others at their mean dosages.
    """
    members = np.ones(genotypes.shape[1:], bool) if members is None else members
    return Refits(*_in_pieces(design, expression, genotypes, members, details=True))


def fold_changes(design: Design, expression: Expression, genotypes: NDArray) -> dict[str, NDArray]:
    """Only the REFIT_COLUMNS of `refit`, each (genes,), for genotypes (genes, samples).

    The scan refits every gene, and saves the time of the rest.
    """
    members = np.ones((1, design.n), bool)
    found = _in_pieces(design, expression, genotypes[:, None], members, details=False)
    return {name: values[:, 0] for name, values in zip(REFIT_COLUMNS, found, strict=True)}


def refit_levels(
    design: Design, expression: Expression, genotypes: NDArray, level: NDArray, levels: int
) -> Refits:
    """Fit each gene to one variant, which has a fold change of its own in each level of a context.

    Args:
        design: The covariates and the errors' covariance. Each level gets a baseline beside them.
        expression: The expression of the genes, in the samples of the design.
        genotypes: (genes, samples), as for `refit`.
        level: (samples,), the number of each sample's level.
        levels: How many levels there are.

    Returns:
        Arrays of shape (genes, levels). A level with too few copies of either allele has NaN.
    """
    members = level == np.arange(levels)[:, None]
    called = members & (genotypes[:, None] >= 0)
    alt = np.where(called, genotypes[:, None], 0).sum(axis=2, dtype=np.float64)
    enough = np.minimum(alt, 2 * called.sum(axis=2) - alt) > _FEWEST_COPIES - 1e-6
    if not np.allclose(members @ design.basis @ design.basis.T, members):
        design = Design(np.column_stack([design.basis, members.T]), design.covariance)
    return refit(design, expression, np.where(enough[..., None], genotypes[:, None], -9), members)


def trend(refits: Refits, places: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Fit a line to each gene's fold changes in the levels of a context.

    Args:
        refits: From `refit_levels`.
        places: (levels,), the mean value of the context in each level.

    Returns:
        The line's slope and its standard error, each (genes,). With two levels that lie 1 apart,
        the slope is their difference. Both are NaN unless two levels have a fold change.
    """
    known = np.isfinite(refits.log2_afc) & (refits.log2_afc_se > 0)
    estimates, se = np.where(known, refits.log2_afc, 0), np.where(known, refits.log2_afc_se, 1)
    # The line is unweighted. Weights of 1 / SE^2 would favour a level whose estimate is small by
    # chance, as the SE grows with the fold change. The levels of a numeric context are about equal
    # in size anyway.
    count = known.sum(axis=1, keepdims=True)
    centred = known * (places - (known @ places)[:, None] / np.maximum(count, 1))
    contrast = centred / np.where(count > 1, np.vecdot(centred, centred)[:, None], np.nan)
    errors = contrast * se
    variance = np.einsum("gj,gjk,gk->g", errors, np.nan_to_num(refits.correlation), errors)
    return np.vecdot(contrast, estimates), np.sqrt(variance)


def _in_pieces(
    design: Design, expression: Expression, genotypes: NDArray, members: NDArray, details: bool
) -> list[NDArray]:
    """Call `_refit` for a few genes at a time, and join the results."""
    step = max(1, _CELLS_AT_A_TIME // members.size)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore", under="ignore"):
        parts = [
            _refit(design, expression.select(rows), genotypes[rows], members, details)
            for rows in (slice(start, start + step) for start in range(0, len(genotypes), step))
        ]
    return [np.vstack(each) for each in zip(*parts, strict=True)]


def _refit(
    design: Design, expression: Expression, genotypes: NDArray, members: NDArray, details: bool
) -> tuple[NDArray, ...]:
    """The fields of `Refits` in order, or without `details` the first four."""
    called = members & (genotypes >= 0)
    given = Dosages.of(genotypes, members)
    dosages, centres = given.centred, given.centres
    whole, explained = np.vecdot(dosages, dosages), dosages @ design.basis
    usable = whole - np.vecdot(explained, explained) > _LEAST_SHARE_LEFT * whole + 1e-9
    if not expression.logarithms:  # Without expression in its samples, a variant has no effect.
        usable &= np.vecdot(called, expression.normalised[:, None]) > 0
    given = replace(given, centred=dosages * usable[..., None])
    tolerance = _TOLERANCE if members.all() else _TOLERANCE_IN_LEVELS
    fit, linear = fit_means(design, expression, given, tolerance)

    b = np.where(usable & fit.converged[:, None], fit.slopes, np.nan)
    ref, alt = 1 - b * centres, 1 + b * (2 - centres)
    slope_se, df = _slope_errors(design, fit, linear, members)
    log2_afc, se = np.log2(alt / ref), slope_se * 2 / (ref * alt * np.log(2))
    low, high = _interval(fit, called, centres, log2_afc, se * _t_quantile(df))
    if not details:
        return log2_afc, se, low, high
    typical, adjusted = _adjusted(expression, fit, members)
    weights = fit.of_samples(at.WEIGHT)
    covariance = inverse_among(linear.columns @ linear.columns.mT)
    sd = np.sqrt(np.einsum("gkk->gk", covariance))
    correlation = covariance / (sd[..., None] * sd[:, None])
    residuals = fit.of_samples(at.RESIDUAL) * np.sqrt(fit.of_samples(at.WEIGHT))
    return (
        log2_afc,
        se,
        low,
        high,
        typical * ref,
        adjusted,
        weights,
        correlation,
        df,
        residuals,
        _overfit(fit, linear),
    )


def _slope_errors(
    design: Design, fit: MeanFit, linear: Linearised, members: NDArray
) -> tuple[NDArray, NDArray]:
    """The standard errors of the slopes and their degrees of freedom, each (genes, variants).

    The sandwich estimate holds whatever the true variances are, but it rests on the few carriers of
    a rare allele and is then very noisy. So it is averaged with the model's own estimate, by the
    number of residuals that it effectively has (Satterthwaite's).
    """
    left, residuals = linear.columns, linear.residuals
    influence = inverse_among(left @ left.mT) @ left  # How each residual moves each slope.
    room = np.maximum(1 - linear.leverages - (influence * left).sum(axis=1), 0)[:, None]
    squares, residuals = influence * influence, residuals[:, None] ** 2
    # Samples where a gene is all but off have residuals near zero, which say nothing of the scale.
    counted = members * fit.of_samples(at.WEIGHT)[:, None]
    scale = np.vecdot(counted, residuals) / np.vecdot(counted, room)
    # A sample that the model fits almost exactly has a residual that is mostly the others' noise.
    trust = np.minimum(2 * room, 1)
    variances = trust * residuals / np.maximum(room, 1e-12) + (1 - trust) * scale[..., None]
    sandwich, model = np.vecdot(squares, variances), squares.sum(axis=2) * scale
    # The residuals of one donor or family estimate its variance together.
    if design.covariance is not None and (units := design.covariance.block).max() >= 10:
        squares = np.apply_along_axis(lambda row: np.bincount(units, row), 2, squares)
    df = np.minimum(squares.sum(axis=2) ** 2 / np.vecdot(squares, squares), room.sum(axis=2))
    variance = (df * sandwich + _MODEL_DF * model) / (df + _MODEL_DF)
    # A residual at its bound no longer follows the fit, so the fit is held less firmly.
    firmness = 1 - np.vecdot(counted, fit.of_samples(at.BOUNDED_AT)[:, None]) / counted.sum(axis=2)
    return np.sqrt(variance) / np.maximum(firmness, 0.5), np.minimum(
        df + _MODEL_DF, room.sum(axis=2)
    )


def _overfit(fit: MeanFit, linear: Linearised) -> NDArray[np.float64]:
    """(genes, 1): about the share by which a fit of many covariates may understate its error.

    Leverages are exact only for least squares. Here a sample also holds the fit more firmly the
    larger its value is. To first order that adds the mean leverage times the relative variance of
    this firmness to the error. It matters for a very noisy gene with few samples to a covariate.
    """
    weights, room = fit.of_samples(at.WEIGHT), np.maximum(1 - linear.leverages, 0)
    firmness = fit.of_samples(at.RESIDUAL) * (1 - fit.of_samples(at.COUNTING_SHARE))
    variance = np.vecdot(firmness, firmness) / np.vecdot(weights, room)
    leverage = np.vecdot(weights, linear.leverages) / weights.sum(axis=1)
    return (leverage * variance * (fit.kind != at.LOGARITHMS))[:, None]


def _t_quantile(df: NDArray) -> NDArray[np.float64]:
    """The two-sided 95% point of Student's t, which is nearly straight in 1 / df."""
    return np.interp(1 / df, 1 / np.array(list(_T_POINTS)), list(_T_POINTS.values()))


def _interval(
    fit: MeanFit, called: NDArray, centres: NDArray, log2_afc: NDArray, reach: NDArray
) -> tuple[NDArray, NDArray]:
    """The limits of log2_afc, each (genes, variants), where a symmetric interval has this `reach`.

    The standard error depends on the fold change. Few reads, or the lack of a homozygote, can leave
    one side wide open. So the interval is symmetric on the scale where the error is constant: the
    integral over the fold change of the root of its information. For that integral the samples are
    gathered into a few bins of dosage.
    """
    dosages, shares = fit.dosages[..., : fit.samples], fit.of_samples(at.COUNTING_SHARE)
    bins = np.rint((dosages + centres[..., None]) * ((_DOSAGE_BINS - 1) / 2)).astype(np.intp)
    bins *= centres.size
    bins += np.arange(centres.size).reshape(*centres.shape, 1)
    weights = called * fit.of_samples(at.WEIGHT)[:, None]
    sums = np.array(
        [
            np.bincount(bins.ravel(), each.ravel(), _DOSAGE_BINS * centres.size)
            for each in (weights, weights * dosages, weights * shares[:, None])
        ]
    ).reshape(3, _DOSAGE_BINS, *centres.shape, 1)
    sums = sums[:, sums[0].any(axis=(1, 2, 3))]  # Hard calls fill only three bins.
    weight, (dosage, counting) = sums[0], sums[1:] / np.maximum(sums[0], 1e-300)

    # From here the arrays are (bins, genes, variants, steps of the fold change).
    fold = 2 ** ((_LOG2_FOLDS[1:] + _LOG2_FOLDS[:-1]) / 2)
    mean = 2 + (fold - 1) * centres[..., None]
    m = 1 + (fold - 1) / mean * dosage
    change = m / (1 + fit.slopes[..., None] * dosage)
    weight = weight * change / (counting + (1 - counting) * change)
    slopes = dosage / m
    slopes -= (weight * slopes).sum(axis=0) / weight.sum(axis=0)
    speed = np.sqrt((weight * slopes * slopes).sum(axis=0)) * fold / mean**2

    width, ends = _LOG2_FOLDS[1] - _LOG2_FOLDS[0], speed.cumsum(axis=2)

    def around(step: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """A step's number within range, the integral up to its start, and its speed."""
        step = np.clip(np.nan_to_num(step), 0, len(fold) - 1).astype(np.intp)
        end, own = (np.take_along_axis(each, step[..., None], 2)[..., 0] for each in (ends, speed))
        return step, end - own, own

    place = (log2_afc - _LOG2_FOLDS[0]) / width
    step, start, own = around(place)
    limits = []
    for target in (start + own * (place - step + sign * reach / width) for sign in (-1, 1)):
        last, reached, pace = around((ends < target[..., None]).sum(axis=2))
        limit = _LOG2_FOLDS[0] + width * (last + (target - reached) / pace)
        limits.append(np.clip(limit, _LOG2_FOLDS[0], _LOG2_FOLDS[-1]))
    return np.minimum(limits[0], log2_afc), np.maximum(limits[1], log2_afc)


def _adjusted(expression: Expression, fit: MeanFit, members: NDArray) -> tuple[NDArray, NDArray]:
    """The typical level (genes, variants) of each variant's samples, and expression moved to it."""
    weights, levels = members * fit.of_samples(at.WEIGHT)[:, None], fit.of_samples(at.LOG_LEVEL)
    log_typical = np.vecdot(weights, levels[:, None]) / weights.sum(axis=2)
    own = log_typical[:, members.argmax(axis=0)]
    return np.exp(log_typical), expression.normalised * np.exp(own - levels)
