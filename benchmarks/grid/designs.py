"""The study designs. Each rearranges a real cohort, or blurs its genotypes, and invents no noise.

Genotypes are drawn afterwards and apart from the expression, so no design can create an eQTL.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from benchmarks.grid.cohorts import Cohort

DONOR_CORRELATION = 0.6
SIBLING_CORRELATION = 0.3  # That of a heritability of 0.6.
MISSING_SHARE = 0.1
_WEIGHT_ERROR_SD = 0.5  # On the natural-log scale.
_LEAK = 0.02  # What is left of a gene that is nearly off.
_IMPUTATION_NOISE_SD = 0.3  # Gives a common variant an imputation r2 near 0.9, and a rare one less.


def scale_expression(cohort: Cohort, factors: NDArray, rng: Generator) -> NDArray:
    """The cohort's values, with their expectations multiplied by `factors`.

    Counts are thinned: each read is kept with the factor as its probability (Gerard 2020), so
    their factors cannot exceed 1. Other values are multiplied.
    """
    if cohort.scale == "counts":
        return rng.binomial(cohort.values, factors)
    return cohort.values * factors


def mix_samples(cohort: Cohort, size: int, correlation: float, rng: Generator) -> Cohort:
    """Correlate the errors within groups of adjacent samples, by mixing their real expression.

    Each sample keeps a share of its own expression, and the rest is divided evenly over its group.
    Reads are dealt out one by one, so no read is counted twice and the counting noise stays
    independent, as it is between real libraries.

    Args:
        cohort: Unrelated samples. They are shuffled, and any that fill no group are left out.
        size: The number of samples in a group.
        correlation: The correlation of the biological noise within a group, if its samples are
            equally deep and equally noisy.
        rng: The source of the shuffle and of the dealing.

    Returns:
        The mixed cohort, whose library sizes and covariates are mixed alike.
    """
    groups = cohort.samples // size
    order = rng.permutation(cohort.samples)[: groups * size]
    kept = np.sqrt((1 - correlation) / (1 + (size - 1) * correlation))
    within_group = kept * np.eye(size) + (1 - kept) / size
    mixing = np.kron(np.eye(groups), within_group)
    values, covariates = cohort.values[:, order], cohort.covariates[order]
    if cohort.library_sizes is None:
        return replace(cohort, values=values @ mixing, covariates=mixing @ covariates)
    dealt = rng.multinomial(values.reshape(-1, groups, size), within_group)
    contributions = mixing * cohort.library_sizes[order]
    sizes = contributions.sum(1)
    return replace(
        cohort,
        values=dealt.sum(2).reshape(values.shape),
        covariates=contributions @ covariates / sizes[:, None],
        library_sizes=sizes,
    )


def _weighted(cohort: Cohort, rng: Generator) -> Cohort:
    """Weights that are only partly right, as a user's are.

    In pseudobulk they are the library sizes, which stand for the numbers of cells. Elsewhere they
    are each sample's real precision, times a random error.
    """
    if cohort.pseudobulk:
        return replace(cohort, weights=cohort.library_sizes)
    logs = cohort.standardised_logs()
    basis = np.linalg.qr(np.column_stack([np.ones(cohort.samples), cohort.covariates]))[0]
    variances = ((logs - logs @ basis @ basis.T) ** 2).mean(0) / (1 - (basis**2).sum(1))
    return replace(cohort, weights=rng.lognormal(0, _WEIGHT_ERROR_SD, cohort.samples) / variances)


def _repeated_donors(cohort: Cohort, rng: Generator) -> Cohort:
    """Four samples a donor, or two where four would leave under 50 donors."""
    size = 4 if cohort.samples >= 200 else 2
    return replace(mix_samples(cohort, size, DONOR_CORRELATION, rng), samples_per_donor=size)


def _relatives(cohort: Cohort, rng: Generator) -> Cohort:
    """Sibships of three."""
    return replace(mix_samples(cohort, 3, SIBLING_CORRELATION, rng), sibship_size=3)


def _two_halves(cohort: Cohort, rng: Generator) -> NDArray:
    """A 0 or a 1 for each sample, at random and in equal numbers."""
    return rng.permutation(cohort.samples) % 2


def _pooled_conditions(cohort: Cohort, rng: Generator) -> Cohort:
    """Two conditions, given as a covariate. Each gene is off, or nearly off, in one of them."""
    condition, genes = _two_halves(cohort, rng), len(cohort.values)
    # A logarithm without a pseudocount cannot hold a 0.
    left = rng.choice([_LEAK] if cohort.scale == "log2" else [0, _LEAK], (genes, 1))
    is_off = condition == rng.integers(2, size=(genes, 1))
    return replace(
        cohort,
        values=scale_expression(cohort, np.where(is_off, left, 1), rng),
        covariates=np.column_stack([cohort.covariates, condition]),
    )


def _automatic_pcs(cohort: Cohort, rng: Generator) -> Cohort:
    """No covariates but the PCs that the scan finds in the planted expression."""
    return replace(cohort, covariates=cohort.covariates[:, :0], expression_pcs="auto")


def _with_context(cohort: Cohort, rng: Generator) -> Cohort:
    """A context of two levels, which itself halves each gene in one of them."""
    context = _two_halves(cohort, rng)
    is_halved = context == rng.integers(2, size=(len(cohort.values), 1))
    values = scale_expression(cohort, np.where(is_halved, 0.5, 1), rng)
    return replace(cohort, values=values, context=context)


def hide_calls(genotypes: NDArray, rng: Generator) -> NDArray:
    """The genotypes, with NaN for a random MISSING_SHARE of the calls."""
    hidden = rng.random(genotypes.shape, np.float32) < MISSING_SHARE
    return np.where(hidden, np.float32("nan"), genotypes)


def impute(genotypes: NDArray, rng: Generator) -> NDArray:
    """Calibrated dosages: each is the posterior mean of the genotype, given a noisy reading of it.

    The prior is the variant's own genotype frequencies. So among the donors with a dosage of d,
    the true genotypes average d, and expression is linear in the dosage with the planted slope.
    """
    reading = genotypes + _IMPUTATION_NOISE_SD * rng.standard_normal(genotypes.shape, np.float32)
    none, one, two = (
        (genotypes == copies).mean(1, np.float32, keepdims=True)
        * np.exp(-0.5 * ((reading - copies) / _IMPUTATION_NOISE_SD) ** 2)
        for copies in range(3)
    )
    return (one + 2 * two) / (none + one + two)


@dataclass(frozen=True)
class Design:
    """How a design changes the cohort, and what the scan gets to see of the true genotypes."""

    arrange: Callable[[Cohort, Generator], Cohort] = lambda cohort, rng: cohort
    observe: Callable[[NDArray, Generator], NDArray] = lambda genotypes, rng: genotypes


DESIGNS = {
    "plain": Design(),
    "weights": Design(_weighted),
    "donors": Design(_repeated_donors),
    "relatives": Design(_relatives),
    "pooled": Design(_pooled_conditions),
    "auto-pcs": Design(_automatic_pcs),
    "missing": Design(observe=hide_calls),
    "dosages": Design(observe=impute),
    "interaction": Design(_with_context),
}
