"""Finds donors whose genotypes are almost the same: one person under two IDs, or twins."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_LARGEST_DISTANCE = 0.1  # leaves room for genotyping errors, and is far below siblings' 1/2
_FEWEST_INDEPENDENT = 40  # With fewer independent variants, strangers may match by chance.
_SCREENING_VARIANTS = 128
_DONORS_AT_A_TIME = 512
_DONORS_FOR_LD = 1000


class Duplicate(NamedTuple):
    """Two donors that look like one person, as their columns in the genotypes."""

    first: int
    second: int
    distance: float  # the mean squared difference, where strangers have 1 and siblings 1/2


def find_duplicates(genotypes: NDArray) -> list[Duplicate] | None:
    """Find each donor that repeats an earlier one.

    Comparing all pairs on all variants would be slow. So the most variable variants pick each
    donor's closest earlier donor, and then all variants measure the distance between those two.

    Args:
        genotypes: (variants, donors) allele counts, NaN where missing.

    Returns:
        The duplicates, or None if the variants are too few, or too much in LD, to tell.
    """
    centred = np.nan_to_num(genotypes - np.nanmean(genotypes, axis=1, keepdims=True))
    if _independent_variants(centred[:, :_DONORS_FOR_LD]) < _FEWEST_INDEPENDENT:
        return None
    variance = np.nanvar(genotypes, axis=1)
    screen = np.ascontiguousarray(centred[np.argsort(-variance)[:_SCREENING_VARIANTS]].T)
    screen /= np.maximum(np.linalg.norm(screen, axis=1, keepdims=True), 1e-6)
    found = []
    for start in range(1, len(screen), _DONORS_AT_A_TIME):
        later = np.arange(start, min(start + _DONORS_AT_A_TIME, len(screen)))
        likeness = screen[later] @ screen[: later[-1]].T
        likeness[:, start:][later[:-1] >= later[:, None]] = -np.inf  # Only earlier donors count.
        earlier = likeness.argmax(axis=1)
        squares = (genotypes[:, later] - genotypes[:, earlier]) ** 2
        expected = 2 * variance @ ~np.isnan(squares)
        distance = np.nansum(squares, axis=0) / np.maximum(expected, 1e-6)
        # A pair is judged only if the variants called in both carry over half of the variance.
        half_called = expected > variance.sum()
        for k in np.flatnonzero(half_called & (distance < _LARGEST_DISTANCE)):
            found.append(Duplicate(int(earlier[k]), int(later[k]), float(distance[k])))
    return found


def _independent_variants(centred: NDArray) -> float:
    """How many unlinked variants would make the products of two donors' genotypes vary as much."""
    products = (centred.T @ centred).astype(np.float64)
    between = products[np.triu_indices(len(products), 1)]
    # The quartiles describe strangers even if there are many duplicates. A normal distribution's
    # quartiles lie 1.349 standard deviations apart.
    low, high = np.percentile(between, [25, 75])
    return (np.diag(products).mean() * 1.349 / (high - low)) ** 2 if high > low else 0.0
