"""The probability that two association signals have the same causal variant.

The model is that of Giambartolomei et al. (2014), applied to one signal of each study at a time as
by Wallace (2021). A signal has at most one causal variant, and is described by each variant's Bayes
factor for being that one. With the factors a_j of the eQTL and b_j of the GWAS, the five hypotheses
have these odds:

    H0  neither has a causal variant here     1
    H1  only the eQTL has one                 p1 sum(a_j)
    H2  only the GWAS has one                 p2 sum(b_j)
    H3  each has a different one              p1 p2 (sum(a_j) sum(b_j) - sum(a_j b_j))
    H4  they have the same one                p12 sum(a_j b_j)

The factors overflow for strong signals, so they are held as natural logarithms.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Without a strong variant, a window is still judged against effects that a GWAS could detect.
_LEAST_PRIOR_Z = 5.0
_SIGNIFICANT_Z = 5.45  # The z of p = 5e-8.
# Closer proxies of the top variant can stand out merely by having other samples or imputation.
_MOST_R2_OF_A_SECOND_SIGNAL = 0.5


class Priors(NamedTuple):
    """The prior probability that any one variant is causal for the eQTL, the GWAS, or both."""

    p1: float
    p2: float
    p12: float


class Signal(NamedTuple):
    """One signal of the GWAS.

    Attributes:
        variants: The ascending indices, among the `KnownVariants`, of those that the GWAS has.
        log_factors: Their log Bayes factors.
        log_total: The log of the summed factors of all the signal's variants, known or not.
        trait: The trait that a fine-mapped study names, or None for summary statistics.
        number: The signal's number within that trait, or None likewise.
    """

    variants: NDArray[np.integer]
    log_factors: NDArray[np.float64]
    log_total: float
    trait: str | None = None
    number: int | None = None


def log_sum(logs: NDArray[np.float64]) -> float:
    """The logarithm of the sum of exp(logs), without overflow. It is -inf for an empty array."""
    if not len(logs):
        return -math.inf
    top = float(logs.max())
    return top + math.log(np.exp(logs - top).sum())


def hypotheses(eqtl: NDArray, gwas: NDArray, priors: Priors) -> NDArray[np.float64]:
    """The posterior probabilities of H0 to H4, from two signals' log Bayes factors.

    `eqtl` and `gwas` hold the same variants in the same order, and at least one.
    """
    first, second, both = log_sum(eqtl), log_sum(gwas), log_sum(eqtl + gwas)
    apart = -math.expm1(both - first - second)  # The share of the product with two variants.
    p1, p2, p12 = map(math.log, priors)
    distinct = p1 + p2 + first + second + math.log(apart) if apart > 0 else -math.inf
    odds = np.array([0, p1 + first, p2 + second, distinct, p12 + both])
    return np.exp(odds - log_sum(odds))


def approximate_log_factors(z: NDArray, se: NDArray, prior_sd: float | None) -> NDArray[np.float64]:
    """Wakefield's approximate log Bayes factors for the variants of one window of a GWAS.

    Args:
        z: Each variant's effect over its standard error.
        se: The standard errors, which only a given `prior_sd` needs.
        prior_sd: The standard deviation of a true effect, in the trait's units. With None the prior
            is put on z instead, with the window's largest |z| as its standard deviation. That is
            close to what SuSiE would estimate, and does not depend on the trait's units.
    """
    if prior_sd is None:
        ratio: NDArray = np.abs(z).max(initial=_LEAST_PRIOR_Z) ** 2
    else:
        ratio = (prior_sd / se.astype(np.float64)) ** 2
    return (z * z * ratio / (1 + ratio) - np.log1p(ratio)) / 2


def could_be_signals(z: NDArray) -> NDArray[np.bool_]:
    """Which variants are strong enough for `has_second_signal` to need their LD."""
    return np.abs(z) > _SIGNIFICANT_Z


def has_second_signal(z: NDArray, genotypes: NDArray) -> bool:
    """Whether some variant is genome-wide significant beyond what LD with the top one explains.

    With one signal, a variant whose correlation with the top one is r has the expected z of r z_top
    and the variance 1 - r^2. Here r is estimated in few samples, and its own variance of
    (1 - r^2)^2 / samples is added, since a large z_top magnifies it. Signs are ignored, which errs
    towards one signal and needs no strand.

    Args:
        z: (variants,) the GWAS's z, for at least one variant.
        genotypes: (variants, samples) the dosages in the eQTL study, none missing or constant.
    """
    centred = genotypes - genotypes.mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True)
    size = np.abs(z)
    r = np.abs(centred @ centred[size.argmax()])
    apart = r * r < _MOST_R2_OF_A_SECOND_SIGNAL
    excess, left = (size - r * size.max())[apart], 1 - r[apart] ** 2
    variance = left + (size.max() * left) ** 2 / genotypes.shape[1]
    return bool((excess > _SIGNIFICANT_Z * np.sqrt(variance)).any())
