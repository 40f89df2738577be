"""How a set of p-values compares with the uniform distribution. NaN is passed over."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, chdtri

SMALLEST_P = 1e-300
_QQ_POINTS = 300


def neg_log10(p: NDArray) -> NDArray[np.float64]:
    """-log10 p, finite after p has underflowed."""
    return -np.log10(np.maximum(p, SMALLEST_P))


def inflation(p: NDArray) -> float:
    """The genomic inflation factor: the median 1-df chi-square over its null value."""
    p = p[~np.isnan(p)]
    if not len(p):
        return np.nan
    middle = [(len(p) - 1) // 2, len(p) // 2]
    chi_square = chdtri(1, np.maximum(np.sort(p)[middle], SMALLEST_P))
    return float(chi_square.mean() / chdtri(1, 0.5))


@dataclass(frozen=True)
class QQ:
    """Points of a Q-Q plot as -log10 p, each of shape (points,), smallest p first."""

    expected: NDArray[np.float64]
    observed: NDArray[np.float64]
    low: NDArray[np.float64]  # the pointwise 95% band for independent tests
    high: NDArray[np.float64]


def qq(p: NDArray) -> QQ:
    """The order statistics at ranks evenly spaced in the logarithm, which keeps the extremes."""
    p = np.sort(p[~np.isnan(p)])
    rank, low, high = _band(len(p))
    return QQ(*map(neg_log10, (rank / (len(p) + 1), p[rank - 1], low, high)))


@lru_cache(maxsize=8)
def _band(n: int) -> tuple[NDArray, NDArray, NDArray]:
    rank = np.unique(np.rint(np.geomspace(1, n, _QQ_POINTS)).astype(int)) if n else np.arange(0)
    return rank, betaincinv(rank, n + 1 - rank, 0.975), betaincinv(rank, n + 1 - rank, 0.025)
