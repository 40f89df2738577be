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

from acmescan.model.susie import shrinkage as single_effect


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
    shrinkage, evidence, alpha = single_effect.fit(z, prior, trial)
    return SingleEffect(shrinkage, evidence, z, alpha) if shrinkage else None
