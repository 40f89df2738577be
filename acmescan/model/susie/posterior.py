"""Fine-mapping of one gene: the fit of SuSiE, its inclusion probabilities and its credible sets.

The trait is a sum of a few single effects, each of which belongs to exactly one variant. The
effects are fitted in turn, each to what the others leave, until the evidence lower bound stops
rising. This is the iterative Bayesian stepwise selection (IBSS) of Wang et al. (2020).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.model.susie.candidates import Candidates
from acmescan.model.susie.shortcuts import Fitted, Products, fitted_near
from acmescan.model.susie.single_effect import SingleEffect, fit_single_effect

_LEAST_PRIOR_VARIANCE = 1e-9  # as a share of the trait's variance; a smaller effect is absent
_FIRST_LOOK = 16  # Purity is first tried on this many members, which rejects large sets cheaply.
_MOST_SWEEPS = 100
# The most that a shortcut may move a z-score: by default, and for what is exact but for rounding.
TOLERANCE, EXACT = 0.02, 1e-6
_LEAST_GAIN = 1e-3  # Sweeps end when the evidence lower bound gains less than this.
# A new effect is first tried at this prior variance, as a share of the trait's variance. That
# passes over some faint ones, as susieR's local search does.
_TRIAL_VARIANCE = 0.125
_LEAST_VARIANCE = 1e-4  # the floor of the error variance, as a share of the trait's variance


@dataclass(frozen=True)
class CredibleSet:
    """The fewest variants that hold one effect with the wanted probability."""

    effect: int  # its row in the posterior's arrays
    variants: NDArray[np.intp]  # likeliest first; identical variants are all members
    coverage: float  # the probability reached
    purity: float  # the least absolute correlation between two members, given the covariates


@dataclass(frozen=True)
class Posterior:
    """What SuSiE finds. Entries are 0 for an absent effect, and for a variant that is left out."""

    pip: NDArray[np.float64]  # (variants,): the probability of having an effect
    sets: list[CredibleSet]  # the pure ones, by falling evidence
    alpha: NDArray[np.float64]  # (effects, variants): the probability of being that effect
    log_bayes_factors: NDArray[np.float64]  # (effects, variants), natural logarithms
    evidence: NDArray[np.float64]  # (effects,): the log Bayes factor of the effect as a whole
    prior_variances: NDArray[np.float64]  # (effects,): of the slope on a standardised variant
    residual_variance: float
    converged: bool

    @property
    def leads(self) -> list[int]:
        """The likeliest variant of each set."""
        return [int(each.variants[0]) for each in self.sets]


def fine_map(
    trait: NDArray,
    candidates: Candidates,
    *,
    max_effects: int = 10,
    coverage: float = 0.95,
    min_purity: float = 0.5,
    tolerance: float = TOLERANCE,
) -> Posterior:
    """Fit trait = a sum of single effects + covariates + normal errors.

    Every variant has the same prior probability, but one that is constant or that the covariates
    explain is left out.

    With the covariates removed, the data lie in df = samples - rank dimensions, and count as df
    observations. Counting the samples would understate the error variance. To give susieR the same
    problem, pass it U'y and U'X, where U (samples, df) completes the basis. Scale each column of
    U'X to a mean square of 1, and set `intercept = FALSE` and `standardize = FALSE`.

    Args:
        trait: (samples,) the trait, whitened if the candidates are.
        candidates: The variants of the gene's window.
        max_effects: The number of single effects, which SuSiE calls L.
        coverage: The probability that a credible set must reach.
        min_purity: A set is dropped if two members have a smaller absolute correlation.
        tolerance: The most that one of the `shortcuts` may move a z-score. Few move it a tenth as
            far.

    Returns:
        The posterior, with a column for each candidate and a row for each effect.
    """
    distinct, kinds = candidates.distinct()
    copies = np.bincount(kinds[kinds >= 0])
    df = len(trait) - candidates.basis.shape[1]
    residual = candidates.project(np.asarray(trait, np.float64))
    size = float(residual @ residual)

    # The last column stays 0, for the variants whose kind is -1.
    alpha, factors = np.zeros((2, max_effects, len(distinct) + 1))
    evidence, prior_variances = np.zeros((2, max_effects))
    sets: list[CredibleSet] = []
    residual_variance, converged = size / max(df, 1), True
    if len(distinct) and size > 1e-10 * (trait @ trait):
        count = min(max_effects, int(copies.sum()))
        unit = size / df
        # A distinct variant gets the prior of all its copies, and they share its posterior below.
        prior = copies / copies.sum()
        fit = _fit_effects(residual / math.sqrt(unit), distinct, prior, count, df, tolerance)
        residual_variance, converged = fit.variance * unit, fit.converged
        for k, effect in enumerate(fit.effects):
            if effect is None:
                continue
            share = fit.variance / df * effect.shrinkage / (1 - effect.shrinkage)
            if share > _LEAST_PRIOR_VARIANCE:
                alpha[k, :-1], factors[k, :-1] = effect.alpha / copies, effect.log_bayes_factors
                evidence[k], prior_variances[k] = effect.evidence, share * unit

    for k in sorted(np.flatnonzero(prior_variances).tolist(), key=lambda k: -evidence[k]):
        members = _likeliest(alpha[k, :-1], copies, coverage)
        if distinct[members[:: len(members) // _FIRST_LOOK + 1]].purity() < min_purity:
            continue
        purity = distinct[members].purity()
        variants = np.flatnonzero(np.isin(kinds, members))
        # Two effects can settle on the same variants, and such a set is reported once.
        if purity >= min_purity and all(set(variants) != set(s.variants) for s in sets):
            ranked = variants[np.argsort(-alpha[k, kinds[variants]], kind="stable")]
            sets.append(CredibleSet(k, ranked, float(alpha[k, kinds[ranked]].sum()), purity))

    pip = 1 - np.prod(1 - alpha, axis=0)
    return Posterior(
        pip[kinds],
        sets,
        alpha.take(kinds, axis=1),
        factors.take(kinds, axis=1),
        evidence,
        prior_variances,
        residual_variance,
        converged,
    )


def _likeliest(alpha: NDArray, copies: NDArray, coverage: float) -> NDArray[np.intp]:
    """The likeliest distinct variants that reach `coverage`, if each copy has `alpha`."""
    falling = np.sort(np.repeat(alpha, copies))[::-1]
    last = min(int(np.searchsorted(np.cumsum(falling), coverage)), len(falling) - 1)
    return np.flatnonzero(alpha >= falling[last])


@dataclass(frozen=True)
class _SumOfEffects:
    """The single effects as IBSS leaves them, for a trait with mean square 1."""

    effects: list[SingleEffect | None]  # None where the prior variance is 0
    variance: float  # of the errors
    converged: bool


def _fit_effects(
    trait: NDArray, candidates: Candidates, prior: NDArray, count: int, df: int, tolerance: float
) -> _SumOfEffects:
    """Fit the single effects by IBSS.

    Args:
        trait: (samples,) the trait without the covariates, with a sum of squares of `df`.
        candidates: The distinct variants.
        prior: (variants,) each variant's prior probability. These sum to 1.
        count: The number of effects.
        df: The number of dimensions in which the trait lies.
        tolerance: As for `fine_map`.

    Returns:
        The effects and the error variance after the last sweep.
    """
    effects: list[SingleEffect | None] = [None] * count
    fits: list[Fitted | None] = [None] * count
    products, latest = Products(candidates), None
    uncertainty = np.zeros(count)  # what each effect adds to the expected residual sum of squares
    divergence = np.zeros(count)  # of each effect's posterior from its prior
    residual = trait
    variance, bound = 1.0, -math.inf
    for sweep in range(1, _MOST_SWEEPS + 1):
        # Once a residual is found to hold no effect, the other empty effects need not search it.
        exhausted = False
        for k in range(count):
            if exhausted and effects[k] is None:
                continue
            if (own := fits[k]) is not None:
                residual = residual + own.values
            sd = math.sqrt(variance)
            z = products.of(residual, tolerance * sd) / sd
            trial = _TRIAL_VARIANCE / (_TRIAL_VARIANCE + variance / df)
            effect = effects[k] = fit_single_effect(z, prior, None if effects[k] else trial)
            exhausted = effect is None
            if effect is None:
                fits[k], uncertainty[k], divergence[k] = None, 0, 0
                continue
            w, weighted = effect.shrinkage, effect.alpha * effect.z
            mean_square = float(weighted @ effect.z)
            second_moment = w * w * mean_square + w  # of the slope, over the error variance
            similar = _more_similar(weighted, own, latest)
            fits[k] = latest = fitted_near(candidates, w * sd * weighted, similar, tolerance * sd)
            # What the shortcut left unfitted must not show in the bound, which ends the sweeps.
            unfitted = variance * w * mean_square - sd * float(latest.slopes @ z)
            uncertainty[k] = variance * second_moment - latest.values @ latest.values - 2 * unfitted
            divergence[k] = w * mean_square - second_moment / 2 - effect.evidence
            residual = residual - latest.values
        squares = float(residual @ residual + uncertainty.sum())
        before, bound = bound, -(df * math.log(variance) + squares / variance) / 2
        bound -= float(divergence.sum())
        if bound - before < _LEAST_GAIN or sweep == _MOST_SWEEPS:
            break
        variance = max(squares / df, _LEAST_VARIANCE)
    return _SumOfEffects(effects, variance, bound - before < _LEAST_GAIN)


def _more_similar(slopes: NDArray, *fits: Fitted | None) -> Fitted | None:
    """The earlier fit whose slopes are most nearly a multiple of `slopes`, or None without any."""

    def likeness(fit: Fitted) -> float:
        return float((fit.slopes @ slopes) ** 2 / (fit.slopes @ fit.slopes + 1e-300))

    return max(filter(None, fits), key=likeness, default=None)
