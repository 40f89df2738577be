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

from acmescan.jit.buffers import ANY, expect, padded
from acmescan.jit.loader import run


@dataclass(frozen=True)
class SingleEffect:
    """The posterior of one effect."""

    shrinkage: float  # w
    evidence: float  # the log Bayes factor of one effect against none
    z: NDArray[np.float64]  # (variants,): the z-scores that were fitted
    alpha: NDArray[np.float64]  # (variants,): the probability that each variant has the effect

    @property
    def log_bayes_factors(self) -> NDArray[np.float64]:
        """The natural log of each variant's Bayes factor, at the fitted shrinkage."""
        return (math.log1p(-self.shrinkage) + self.shrinkage * self.z**2) / 2


def fit_single_effect(
    z: NDArray, prior: NDArray, trial: float | None = None
) -> SingleEffect | None:
    """Fit one effect, at the prior variance with the most evidence.

    The evidence can have two peaks, one for the best few variants and one for a slight excess in
    all of them, so the search climbs from both ends.

    Args:
        z: (variants,) each variant's z-score against the residual.
        prior: (variants,) each variant's prior probability. These sum to 1.
        trial: A shrinkage that screens out faint effects. If w = 0 is itself a peak, an effect is
            fitted only if the evidence at `trial` is positive.

    Returns:
        The posterior, or None if the best prior variance is 0, so that there is no effect.
    """
    expect(z, np.float64, ANY)
    expect(prior, np.float64, len(z))
    padded_prior, gaps, alpha = np.zeros((3, padded(len(z))))
    padded_prior[: len(z)] = prior
    # A kernel takes no None, so an absent trial is an empty array.
    trials, out = np.array([] if trial is None else [trial], np.float64), np.zeros(2)
    given = {"z": z, "prior": padded_prior, "trial": trials}
    run(__name__, "fit_single_effect", **given, gaps=gaps, alpha=alpha, out=out)
    shrinkage, evidence = out.tolist()
    return SingleEffect(shrinkage, evidence, z, alpha[: len(z)]) if shrinkage else None
