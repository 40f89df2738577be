"""Fitting a sum of single effects, each in turn to what the others leave (Wang et al.'s IBSS)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.model.susie.candidates import Candidates
from acmescan.model.susie.single_effect import SingleEffect, fit_single_effect

MOST_SWEEPS = 100
_TOLERANCE = 1e-3  # the gain in the evidence lower bound at which sweeps end
# A new effect is first tried at this prior variance, as a share of the trait's variance. That
# passes over some faint ones, as susieR's local search does.
_TRIAL_VARIANCE = 0.125
_LEAST_VARIANCE = 1e-4  # of the errors, as a share of the trait's


@dataclass(frozen=True)
class SumOfEffects:
    """The fitted model."""

    effects: list[SingleEffect | None]  # None where the prior variance is 0
    variance: float  # of the errors
    converged: bool


def fit_effects(
    trait: NDArray, candidates: Candidates, prior: NDArray, count: int, df: int
) -> SumOfEffects:
    """Fit `count` effects to a trait (samples,) that lies in `df` dimensions, with mean square 1.

    prior (variants,) sums to 1.
    """
    effects: list[SingleEffect | None] = [None] * count
    fitted = np.zeros((count, len(trait)))
    uncertainty = np.zeros(count)  # what each effect adds to the expected residual sum of squares
    divergence = np.zeros(count)  # of each effect's posterior from its prior
    residual = trait
    variance, bound = 1.0, -math.inf
    for sweep in range(1, MOST_SWEEPS + 1):
        exhausted = False  # whether the residual, as it stands, was found to hold no effect
        for k in range(count):
            if exhausted and effects[k] is None:
                continue
            residual = residual + fitted[k]
            sd = math.sqrt(variance)
            z = candidates.products(residual) / sd
            trial = _TRIAL_VARIANCE / (_TRIAL_VARIANCE + variance / df)
            effect = effects[k] = fit_single_effect(z, prior, None if effects[k] else trial)
            exhausted = effect is None
            if effect is None:
                fitted[k] = uncertainty[k] = divergence[k] = 0
                continue
            w, weighted = effect.shrinkage, effect.alpha * effect.z
            mean_square = float(weighted @ effect.z)
            second_moment = w * w * mean_square + w  # of the slope, over the error variance
            fitted[k] = candidates.combination(w * sd * weighted)
            uncertainty[k] = variance * second_moment - fitted[k] @ fitted[k]
            divergence[k] = w * mean_square - second_moment / 2 - effect.evidence
            residual = residual - fitted[k]
        squares = float(residual @ residual + uncertainty.sum())
        before, bound = bound, -(df * math.log(variance) + squares / variance) / 2
        bound -= float(divergence.sum())
        if bound - before < _TOLERANCE or sweep == MOST_SWEEPS:
            break
        variance = max(squares / df, _LEAST_VARIANCE)
    return SumOfEffects(effects, variance, bound - before < _TOLERANCE)
