"""Made-up genotypes for a cohort's donors. Every array is (variants, donors), and counts ALT."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from benchmarks.grid.cohorts import Cohort

ALLELE_CLASSES = ("1 copy", "2 to 6", "7 to 35", "common")
_FEWEST_CAUSAL_COPIES = 5


def draw_genotypes(cohort: Cohort, frequencies: NDArray, rng: Generator) -> NDArray:
    """A variant for each ALT frequency. Siblings inherit one allele from each of two parents."""
    size = cohort.sibship_size

    def alleles() -> NDArray:
        shape = (len(frequencies), cohort.donors // size)
        return (rng.random(shape, np.float32) < frequencies[:, None]).astype(np.int8)

    def from_one_parent() -> NDArray:
        if size == 1:
            return alleles()
        first, second = (alleles().repeat(size, axis=1) for _ in range(2))
        return np.where(rng.integers(2, size=first.shape, dtype=bool), first, second)

    return from_one_parent() + from_one_parent()


def _draw_between(
    cohort: Cohort,
    frequencies: Callable[[NDArray], NDArray],
    count: int,
    copies: tuple[int, int],
    rng: Generator,
) -> NDArray:
    """Draw each of `count` variants until its minor allele count lies within `copies`.

    `frequencies` gives the ALT frequencies for the variants with the given numbers.
    """
    genotypes = np.empty((count, cohort.donors), np.int8)
    wanted = np.arange(count)
    while len(wanted):
        genotypes[wanted] = drawn = draw_genotypes(cohort, frequencies(wanted), rng)
        alt = drawn.sum(1)
        minor = np.minimum(alt, 2 * cohort.donors - alt)
        wanted = wanted[(minor < copies[0]) | (minor > copies[1])]
    return genotypes


def causal_variants(cohort: Cohort, frequencies: NDArray, rng: Generator) -> NDArray:
    """A variant for each ALT frequency, with enough copies to estimate an effect from."""
    copies = (_FEWEST_CAUSAL_COPIES, cohort.donors)
    return _draw_between(cohort, frequencies.__getitem__, len(frequencies), copies, rng)


def null_variants(cohort: Cohort, allele_class: int, count: int, rng: Generator) -> NDArray:
    """Variants of one of the ALLELE_CLASSES, by the copies of the minor allele among the donors.

    There are only as many variants of one copy as donors, so each is given once, whatever `count`.
    Under 59 donors, "common" starts below 36 copies, at a frequency of 0.3.
    """
    donors = cohort.donors
    if allele_class == 0:
        return np.eye(donors, dtype=np.int8)
    common = min(35, int(0.6 * donors))
    low, high = ((2, 6), (7, common), (common + 1, donors))[allele_class - 1]

    def frequencies(wanted: NDArray) -> NDArray:
        return rng.uniform(low, high, len(wanted)) / (2 * donors)

    return _draw_between(cohort, frequencies, count, (low, high), rng)
