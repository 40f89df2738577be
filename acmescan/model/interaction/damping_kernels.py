"""The loop of `damping.fold_change`, which states the equation. A lane holds one pair."""

import math

from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.elementary import clip, exp, log
from acmescan.jit.simd import Vec, load, splat, store, where
from acmescan.model.layouts import LARGEST_FOLD

_NEWTON_STEPS = 4
_FARTHEST = 5.0  # the limit of u
_LN2 = math.log(2)


@jit
def _at_least(x: Vec, least: Vec) -> Vec:
    """The larger of the two. An x of NaN stays NaN."""
    return where(x < least, least, x)


@jit
def _levels(u: Vec) -> tuple[Vec, Vec, Vec, Vec]:
    """e^-u, cosh(u) and e^u, which are the three genotypes' levels, and tanh(u)."""
    high = exp(u)
    low = 1.0 / high
    return low, (high + low) * 0.5, high, (high - low) / (high + low)


@jit
def fold_change(known: NDArray, slopes: NDArray, out: NDArray) -> None:
    """Fill `out` with the log2 fold changes and their derivatives.

    The rows of `known` are the three of `damping.Alleles`, and then the response.
    """
    for row in range(len(slopes)):
        for i in range(0, slopes.shape[1], LANES):
            # Working with a positive slope makes a swap of the alleles change only the sign.
            slope = load(slopes, (row, i))
            sign, slope = where(slope < 0.0, -1.0, 1.0), abs(slope)
            mean_t, mean_bend = sign * load(known, (0, i)), load(known, (1, i))
            kappa, response = sign * load(known, (2, i)), load(known, (3, i))
            u, speed = clip(slope, 0.0, _FARTHEST), splat(1.0)
            for _ in range(_NEWTON_STEPS):
                low, middle, high, tilt = _levels(u)
                speed = _at_least(1.0 + kappa * tilt, 0.02)
                u = clip(u + (slope - u - kappa * log(middle)) / speed, 0.0, _FARTHEST)

            low, middle, high, tilt = _levels(u)
            homozygous, by_middle = 1.0 - mean_bend, mean_bend / middle
            by_low, by_high = (homozygous - mean_t) * 0.5 * high, (homozygous + mean_t) * 0.5 * low
            inverse = by_low + by_middle + by_high  # the mean of 1 / (c + x)
            c = (1.0 - response) / inverse
            c_speed = c * (by_high + tilt * by_middle - by_low) / inverse  # dc / du

            top = _at_least(high - c, 1e-12)
            # The cap on the fold change is that of `acme.estimates_kernels._corrected_levels`.
            bottom = _at_least(low - c, top / _at_least(high * high, LARGEST_FOLD))
            derivative = (high - c_speed) / top + (low + c_speed) / bottom
            store(out, (0, row, i), sign * log(top / bottom) * (1 / _LN2))
            store(out, (1, row, i), derivative / (_LN2 * speed))
