"""The allelic fold change without the pseudocount, and its profile interval.

The fit is to ln(c + x), so it gives each homozygote a level c + x. ACME is additive, so c comes
out again: the fold change is (ALT level - c) / (REF level - c). Where that leaves a homozygote next
to nothing, it is capped at LARGEST_FOLD, or at the uncorrected value if that is larger.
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
    """Two homozygotes' fitted levels less the pseudocount, with the lower raised to the cap."""
    low, high = np.minimum(ref, alt), np.maximum(ref, alt)
    with np.errstate(divide="ignore", invalid="ignore"):
        cap = np.where(low > 0, np.maximum(high / low, LARGEST_FOLD), LARGEST_FOLD)
    least = np.where(high > pseudocount, (high - pseudocount) / cap, np.nan)
    return np.maximum(ref - pseudocount, least), np.maximum(alt - pseudocount, least)


def profile_intervals(
    design: Design, y: NDArray, genotypes: NDArray, pseudocount: float, traits: Traits | None = None
) -> NDArray[np.float64]:
    """(2, pairs): the 95% limits of log2_afc for each row of y with the same row of genotypes.

    Both are (pairs, samples), and every variant varies. The limits are the extremes of the fold
    change over all lines whose SSE an F test at 5% would not tell from the least. A limit at the
    cap means "or beyond". They are NaN where there is no fit. `traits` are those of y, if the
    caller has them.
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
    return f_quantile(0.05, df)


def _limits(fits: RawFits, pseudocount: float) -> NDArray[np.float64]:
    """The fits pair each gene with the variant of its own number.

    SSE rises with phi as the kernel traces, and by n d^2 when both levels move by a factor e^d.
    So at each phi on the path, what is left of the allowance says how far they can move.
    """
    genes, signed_top, df = fits.traits.genes, fits.tile.signed_top, fits.tile.design.df
    sse = np.maximum(genes[at.SST] - fits.take(at.GAIN), 1e-16 * genes[at.SST])
    fitted = (fits.take(at.CODE) < BOUNDARY) & ~np.isnan(sse * signed_top)
    allowance = np.where(fitted, sse / df * _critical_f(df), np.nan)
    path = fits.trace(allowance)  # (PATH_ROWS, pairs, points)

    left = np.maximum(allowance[:, None] - path[at.PATH_RISE], 0)
    move = np.sqrt(left * genes[at.MEAN_VARIANCE, :, None]) * np.array([-1, 1])[:, None, None]
    major = np.exp(genes[at.MEAN_Y, :, None] - path[at.PATH_MEAN_F] + move)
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
    # Towards a level of zero the uncorrected value, and so the cap, grows without bound.
    folds[np.minimum(ref, alt) <= pseudocount] = np.nan
    cap = np.log2(LARGEST_FOLD)
    no_alt, no_ref = (alt <= pseudocount).any(axis=1), (ref <= pseudocount).any(axis=1)
    low, high = np.fmin.reduce(folds, axis=1), np.fmax.reduce(folds, axis=1)
    low, high = (
        np.where(no_alt, np.fmin(high, -cap), np.fmin(low, np.where(no_ref, cap, np.nan))),
        np.where(no_ref, np.fmax(low, cap), np.fmax(high, np.where(no_alt, -cap, np.nan))),
    )
    return np.where(fitted, [np.fmin(low, estimate), np.fmax(high, estimate)], np.nan)
