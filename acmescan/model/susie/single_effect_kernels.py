"""The search for the shrinkage w with the most evidence. `single_effect` states the model.

The evidence at w is ln(1 - w) / 2 + ln(sum of prior x exp(w z^2 / 2)). To keep the exponentials
from overflowing, the largest z^2, called `largest`, is taken out: `gaps` = (z^2 - largest) / 2.
"""

import math

from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.elementary import exp
from acmescan.jit.simd import Vec, fma, load, splat, store, total, where

_TOLERANCE = 1e-5  # The search ends at a step in w that is less than this share of 1 - w.
_MOST_STEPS = 100
_LEAST_LOG_WEIGHT = -200.0  # A smaller weight counts as 0, since numbers near underflow are slow.


@jit
def _weights(gaps: NDArray, prior: NDArray, j: int, w: float) -> Vec:
    """The unnormalised posterior probabilities of the LANES variants from j on."""
    log = w * load(gaps, (j,))
    counts = log > _LEAST_LOG_WEIGHT
    return where(counts, load(prior, (j,)) * exp(where(counts, log, 0)), 0)


@jit
def _evidence_at(
    gaps: NDArray, prior: NDArray, largest: float, w: float
) -> tuple[float, float, float]:
    """The evidence at w, and the mean and the variance of z^2 under the posterior at w."""
    weights, firsts, seconds = splat(0.0), splat(0.0), splat(0.0)
    for j in range(0, len(gaps), LANES):
        gap, weight = load(gaps, (j,)), _weights(gaps, prior, j, w)
        weights += weight
        firsts, seconds = fma(weight, gap, firsts), fma(weight * gap, gap, seconds)
    first, second = total(firsts) / total(weights), total(seconds) / total(weights)
    evidence = (math.log1p(-w) + w * largest) / 2 + math.log(total(weights))
    return evidence, largest + 2 * first, 4 * (second - first * first)


@jit
def _climb(gaps: NDArray, prior: NDArray, largest: float, w: float) -> tuple[float, float]:
    """The peak of the evidence uphill of w, and its height, by Newton's method within a bracket."""
    low, high = 0.0, 1 - 1 / largest  # E[z^2] <= largest, so no peak lies further up.
    peak = 0.0, 0.0
    for _ in range(_MOST_STEPS):
        evidence, mean, variance = _evidence_at(gaps, prior, largest, w)
        peak = w, evidence
        slope = (1 - w) * mean - 1  # the evidence's derivative, times 2 (1 - w)
        bend = (1 - w) * variance / 2 - mean  # the derivative of `slope`
        if slope > 0:
            low = w
        elif mean <= 1:  # E[z^2] grows with w, so the slope is negative all the way down
            return 0.0, 0.0
        else:
            high = w
        # The EM step is short, but never passes a peak. It is doubled where Newton's would fail.
        cautious = 1 - 1 / mean
        following = w - slope / bend if bend < 0 else w + 2 * (cautious - w)
        if abs(following - w) < _TOLERANCE * (1 - w):
            break
        w = following if low < following < high else (low + high) / 2
    return peak


@jit
def fit_single_effect(
    z: NDArray, prior: NDArray, trial: NDArray, gaps: NDArray, alpha: NDArray, out: NDArray
) -> None:
    """Set `out` to the best w and its evidence, and `alpha` to the posterior probabilities.

    Both are left alone if there is no effect. `trial` holds one shrinkage or none. `prior` and
    `gaps` are padded with zeros to a multiple of LANES.
    """
    largest = excess = 0.0
    for j in range(len(z)):
        largest, excess = max(largest, z[j] * z[j]), excess + prior[j] * z[j] * z[j]
    if largest <= 1:
        return
    for j in range(len(z)):
        gaps[j] = (z[j] * z[j] - largest) / 2
    rises_from_zero = excess > 1  # The slope at w = 0 is the prior mean of z^2, less 1.
    if not rises_from_zero and len(trial) and _evidence_at(gaps, prior, largest, trial[0])[0] <= 0:
        return
    w, evidence = _climb(gaps, prior, largest, 1 - 1 / largest)
    if rises_from_zero:
        other, its_evidence = _climb(gaps, prior, largest, 0.0)
        if its_evidence > evidence:
            w, evidence = other, its_evidence
    if evidence > 0 and w > 0:
        out[0], out[1] = w, evidence
        weights = math.exp(evidence - (math.log1p(-w) + w * largest) / 2)  # their sum
        for j in range(0, len(gaps), LANES):
            store(alpha, (j,), _weights(gaps, prior, j, w) * (1 / weights))
