"""The regression in which exactly one variant has an effect, with a normal prior on its size.

All variants have length 1, so their slopes have one sampling variance, s2. The prior variance V
then enters only through the shrinkage w = V / (V + s2), and a variant's log Bayes factor is

    ln(1 - w) / 2 + w z^2 / 2.

The evidence is the log of the Bayes factors' mean under the prior. Its slope in w has the sign of
(1 - w) E[z^2] - 1, where E is the posterior mean over the variants.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_TOLERANCE = 1e-5  # of w, relative to 1 - w
_MOST_STEPS = 100


@dataclass(frozen=True)
class SingleEffect:
    """The posterior of one effect."""

    shrinkage: float  # w
    evidence: float  # the log Bayes factor of the effect against none
    z: NDArray[np.float64]  # (variants,)
    alpha: NDArray[np.float64]  # (variants,): the probability of being the one

    @property
    def log_bayes_factors(self) -> NDArray[np.float64]:
        """(variants,)."""
        return (math.log1p(-self.shrinkage) + self.shrinkage * self.z**2) / 2


def fit_single_effect(
    z: NDArray, prior: NDArray, trial: float | None = None
) -> SingleEffect | None:
    """Fit at the prior variance with the most evidence; None if that is 0.

    z and prior are (variants,), and the prior sums to 1. The evidence can have two peaks, one for
    the best few variants and one for a slight excess of all, so it is climbed from both ends.
    If 0 is a peak and a `trial` shrinkage is given, there is an effect only if the trial beats 0.
    """
    squares = z * z
    largest = float(squares.max())
    if largest <= 1:
        return None
    curve = _Evidence(squares, largest, prior)
    rises_from_zero = prior @ squares > 1
    if not rises_from_zero and trial is not None and curve.at(trial).evidence <= 0:
        return None
    best = curve.climb(1 - 1 / largest)
    if rises_from_zero:
        best = max(best, curve.climb(0.0), key=lambda point: point.evidence)
    if best.evidence <= 0 or best.shrinkage == 0:
        return None
    return SingleEffect(best.shrinkage, best.evidence, z, best.weights * prior / best.total)


@dataclass(frozen=True)
class _Point:
    """The evidence at one shrinkage."""

    shrinkage: float
    evidence: float
    weights: NDArray[np.float64]  # (variants,): the Bayes factors over the largest
    total: float  # their mean under the prior
    mean: float  # of z^2 under the posterior
    variance: float


class _Evidence:
    """The evidence as a function of the shrinkage."""

    def __init__(self, squares: NDArray, largest: float, prior: NDArray) -> None:
        self._largest = largest
        self._gaps = (squares - largest) / 2
        self._powers = np.empty((3, len(prior)))
        self._powers[0] = prior
        np.multiply(prior, self._gaps, out=self._powers[1])
        np.multiply(self._powers[1], self._gaps, out=self._powers[2])

    def at(self, w: float) -> _Point:
        weights = np.exp(w * self._gaps)
        total, first, second = (self._powers @ weights).tolist()
        first, second = first / total, second / total
        evidence = (math.log1p(-w) + w * self._largest) / 2 + math.log(total)
        mean, variance = self._largest + 2 * first, 4 * (second - first**2)
        return _Point(w, evidence, weights, total, mean, variance)

    def climb(self, w: float) -> _Point:
        """The peak uphill of w: Newton's method on the slope, kept within a bracket."""
        low, high = 0.0, 1 - 1 / self._largest
        for _ in range(_MOST_STEPS):
            point = self.at(w)
            slope = (1 - w) * point.mean - 1
            bend = (1 - w) * point.variance / 2 - point.mean
            if slope > 0:
                low = w
            elif point.mean <= 1:  # E[z^2] grows with w, so the slope is negative all the way down
                return self.at(0.0)
            else:
                high = w
            # This step is short, but never passes a peak.
            cautious = 1 - 1 / point.mean
            following = w - slope / bend if bend < 0 else w + 2 * (cautious - w)
            if abs(following - w) < _TOLERANCE * (1 - w):
                break
            w = following if low < following < high else (low + high) / 2
        return point
