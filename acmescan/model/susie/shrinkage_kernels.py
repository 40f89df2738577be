"""The search for the shrinkage w with the most evidence. `susie.single_effect` has the model.

`gaps` holds (z^2 - its largest value) / 2, so that no weight exceeds 1.
"""

import math

from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.elementary import exp
from acmescan.jit.simd import Vec, fma, load, splat, store, total, where

_TOLERANCE = 1e-5  # of w, relative to 1 - w
_MOST_STEPS = 100
_LEAST_LOG_WEIGHT = -200.0  # Less counts as 0: numbers close to underflow are slow.


@jit
def _weights(gaps: NDArray, prior: NDArray, j: int, w: float) -> Vec:
    """The prior times the Bayes factors over the largest, from variant j on."""
    log = w * load(gaps, (j,))
    counts = log > _LEAST_LOG_WEIGHT
    return where(counts, load(prior, (j,)) * exp(where(counts, log, 0)), 0)


@jit
def _at(gaps: NDArray, prior: NDArray, largest: float, w: float) -> tuple[float, float, float]:
    """The evidence, and the mean and the variance of z^2 under the posterior."""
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
    """The peak uphill of w, and its evidence: Newton's method on the slope, within a bracket."""
    low, high = 0.0, 1 - 1 / largest
    peak = 0.0, 0.0
    for _ in range(_MOST_STEPS):
        evidence, mean, variance = _at(gaps, prior, largest, w)
        peak = w, evidence
        slope = (1 - w) * mean - 1
        bend = (1 - w) * variance / 2 - mean
        if slope > 0:
            low = w
        elif mean <= 1:  # E[z^2] grows with w, so the slope is negative all the way down
            return 0.0, 0.0
        else:
            high = w
        # This step is short, but never passes a peak.
        cautious = 1 - 1 / mean
        following = w - slope / bend if bend < 0 else w + 2 * (cautious - w)
        if abs(following - w) < _TOLERANCE * (1 - w):
            break
        w = following if low < following < high else (low + high) / 2
    return peak


@jit
def fit(
    z: NDArray, prior: NDArray, trial: NDArray, gaps: NDArray, alpha: NDArray, out: NDArray
) -> None:
    """out = the best w and its evidence, and alpha the posterior. No effect leaves them alone.

    trial holds one shrinkage or none. The prior is padded with zeros, as are gaps.
    """
    largest = excess = 0.0
    for j in range(len(z)):
        largest, excess = max(largest, z[j] * z[j]), excess + prior[j] * z[j] * z[j]
    if largest <= 1:
        return
    for j in range(len(z)):
        gaps[j] = (z[j] * z[j] - largest) / 2
    rises_from_zero = excess > 1
    if not rises_from_zero and len(trial) and _at(gaps, prior, largest, trial[0])[0] <= 0:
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
