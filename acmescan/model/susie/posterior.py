"""One gene's fine-mapping: inclusion probabilities, credible sets and Bayes factors."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.model.susie.candidates import Candidates
from acmescan.model.susie.effects import fit_effects

_LEAST_PRIOR_VARIANCE = 1e-9  # as a share of the trait's variance; an effect with less is none
_FIRST_LOOK = 16  # how many of a set's variants are tried for purity before all are


@dataclass(frozen=True)
class CredibleSet:
    """The fewest variants that hold one effect with the wanted probability."""

    effect: int  # its row in the posterior's arrays
    variants: NDArray[np.intp]  # the likeliest first; identical ones are all in, by their order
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


def fine_map(
    trait: NDArray,
    candidates: Candidates,
    *,
    max_effects: int = 10,
    coverage: float = 0.95,
    min_purity: float = 0.5,
) -> Posterior:
    """Fit trait = the sum of `max_effects` single effects + covariates + normal errors.

    The trait is (samples,), and whitened if the candidates are. Every variant is as likely as any
    other beforehand, but one that is constant or that the covariates explain is left out.

    Without the covariates the data lie in df = samples - rank dimensions, and count as df
    observations; counting the samples would understate the errors' variance. So the same inputs
    for susieR are U'y and U'X, where U (samples, df) completes the basis, with each column of U'X
    scaled to a mean square of 1, `intercept = FALSE` and `standardize = FALSE`.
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
        fit = fit_effects(residual / math.sqrt(unit), distinct, copies / copies.sum(), count, df)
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
    """The kinds of variant that reach `coverage`, where each of a kind's copies has `alpha`."""
    falling = np.sort(np.repeat(alpha, copies))[::-1]
    last = min(int(np.searchsorted(np.cumsum(falling), coverage)), len(falling) - 1)
    return np.flatnonzero(alpha >= falling[last])
