"""The allelic fold change without the pseudocount, and its profile confidence interval.

The fit is to ln(c + x), where c is the pseudocount and x is expression, so the fitted level of each
homozygote includes c. ACME is additive, so c can be taken out again: the fold change is (ALT level
- c) / (REF level - c). If that leaves one homozygote with almost nothing, the fold change is capped
at LARGEST_FOLD, or at the uncorrected value if that is larger.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.model import layouts as at
from acmescan.model.acme.tile import Pairs, RawFits, Tile
from acmescan.model.errors.design import Design, Traits
from acmescan.model.layouts import BOUNDARY, LARGEST_FOLD
from acmescan.model.significance.pvalues import f_quantile
from acmescan.model.variants import Variants

_PAIRS_AT_A_TIME = 8 * LANES


def corrected_levels(ref: NDArray, alt: NDArray, pseudocount: float) -> tuple[NDArray, NDArray]:
    """Take the pseudocount out of the fitted levels of the two homozygotes.

    Args:
        ref: The fitted c + x of the REF homozygote, in an array of any shape.
        alt: The fitted c + x of the ALT homozygote, in the same shape.
        pseudocount: c.

    Returns:
        The REF and ALT levels of x, with the lower one raised if their ratio would pass the cap.
        Both are NaN if neither level exceeds the pseudocount.
    """
    low, high = np.minimum(ref, alt), np.maximum(ref, alt)
    with np.errstate(divide="ignore", invalid="ignore"):
        cap = np.where(low > 0, np.maximum(high / low, LARGEST_FOLD), LARGEST_FOLD)
    least = np.where(high > pseudocount, (high - pseudocount) / cap, np.nan)
    return np.maximum(ref - pseudocount, least), np.maximum(alt - pseudocount, least)


def profile_intervals(
    design: Design, y: NDArray, genotypes: NDArray, pseudocount: float, traits: Traits | None = None
) -> NDArray[np.float64]:
    """The 95% confidence limits of `log2_afc` for some pairs.

    The limits are the extremes of the fold change over all lines beta0 + beta1 s whose SSE an F
    test at 5% would not tell from the least SSE.

    Args:
        design: The covariates and the errors' covariance.
        y: (pairs, samples) ln(pseudocount + expression) of each pair's gene.
        genotypes: (pairs, samples) ALT calls or dosages of each pair's variant, which must vary.
        pseudocount: The pseudocount in y.
        traits: `design.traits(y)`, if the caller has computed it already.

    Returns:
        (2, pairs) the lower and upper limits, or NaN where there is no fit. A limit at the cap
        means "this far or beyond".
    """
    limits = np.empty((2, len(y)))
    for start in range(0, len(y), _PAIRS_AT_A_TIME):
        rows = slice(start, start + _PAIRS_AT_A_TIME)
        tile, each = Tile(design, Variants.of(genotypes[rows])), np.arange(len(y[rows]))
        own = design.traits(y[rows]) if traits is None else traits.between(start, rows.stop)
        fits = tile.fit(own, Pairs.spanning(each, each + 1))
        limits[:, rows] = _limits(fits, pseudocount)
    return limits


@cache
def _critical_f(df: int) -> float:
    """The critical value of F(1, df) at 5%."""
    return f_quantile(0.05, df)


def _limits(fits: RawFits, pseudocount: float) -> NDArray[np.float64]:
    """The (2, pairs) limits, from fits that pair gene k with variant k.

    The fit has two parameters: phi, the log ratio of the levels at the variant's largest
    minor-allele dosage and at 0, and an overall level. The kernel traces a path of phi on which the
    SSE rises by no more than the F test allows. Moving both levels by a factor e^d adds a further
    d^2 / MEAN_VARIANCE, which is n d^2 for independent errors. So at each phi, what is left of the
    allowance says how far the levels can move, and that outlines the confidence region.
    """
    genes, signed_top, df = fits.traits.genes, fits.tile.signed_top, fits.tile.design.df
    sse = np.maximum(genes[at.SST] - fits.take(at.GAIN), 1e-16 * genes[at.SST])
    fitted = (fits.take(at.CODE) < BOUNDARY) & ~np.isnan(sse * signed_top)
    allowance = np.where(fitted, sse / df * _critical_f(df), np.nan)
    path = fits.trace(allowance)  # (PATH_ROWS, pairs, points)

    left = np.maximum(allowance[:, None] - path[at.PATH_RISE], 0)
    move = np.sqrt(left * genes[at.MEAN_VARIANCE, :, None]) * np.array([-1, 1])[:, None, None]
    major = np.exp(genes[at.MEAN_Y, :, None] - path[at.PATH_MEAN_F] + move)
    # Extend the line from the largest observed dosage to the minor homozygote.
    reach = 2 / np.abs(signed_top)[:, None]
    minor = major * (reach * np.exp(path[at.PATH_PHI]) + (1 - reach))
    flipped = signed_top[:, None] < 0
    ref, alt = (
        np.hstack(np.where(flipped, minor, major)),
        np.hstack(np.where(flipped, major, minor)),
    )

    corrected_ref, corrected_alt = corrected_levels(ref, alt, pseudocount)
    folds = np.log2(corrected_alt / corrected_ref)
    estimate = fits.columns(pseudocount)["log2_afc"]
    # Towards a level of zero the uncorrected fold change, and so the cap, grows without bound. Such
    # points are left out here, and are given the cap below.
    folds[np.minimum(ref, alt) <= pseudocount] = np.nan
    cap = np.log2(LARGEST_FOLD)
    no_alt, no_ref = (alt <= pseudocount).any(axis=1), (ref <= pseudocount).any(axis=1)
    # If the region holds a line on which an allele has no expression, a limit reaches the cap.
    low, high = np.fmin.reduce(folds, axis=1), np.fmax.reduce(folds, axis=1)
    low, high = (
        np.where(no_alt, np.fmin(high, -cap), np.fmin(low, np.where(no_ref, cap, np.nan))),
        np.where(no_ref, np.fmax(low, cap), np.fmax(high, np.where(no_alt, -cap, np.nan))),
    )
    return np.where(fitted, [np.fmin(low, estimate), np.fmax(high, estimate)], np.nan)
