"""Tail probabilities of F(1, df), and false discovery rates."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import NDArray

from acmescan.model.wrappers import estimates


@cache
def _quadrature() -> tuple[NDArray, NDArray]:
    nodes, weights = legendre.leggauss(48)
    return (nodes + 1) / 2, weights / 2


@cache
def tail_table(df: int) -> NDArray[np.float64]:
    """df, the range of y, and the Chebyshev coefficients of (ln p + z^2 / 2) / y.

    Here z^2 = df ln(1 + F / df) and y = ln(1 + z). In z the density is proportional to
    exp(-z^2 / 2) z / sqrt(1 - exp(-z^2 / df)), so p exp(z^2 / 2) is a tame integral however small
    p is. The range reaches SSE = 1e-16 SST, and p is within 1e-8 of exact, relatively.
    """
    nodes, weights = _quadrature()

    def scaled_tail(z: NDArray) -> NDArray:
        width = 80 / (z + np.sqrt(z * z + 80))  # over which the density falls by e^40
        ahead = width[:, None] * nodes
        u = z[:, None] + ahead
        density = np.exp(-ahead * (u - ahead / 2)) * u / np.sqrt(-np.expm1(-u * u / df))
        return width * (density * weights).sum(axis=1)

    reach = np.log1p(np.sqrt(37.0 * df))

    def target(x: NDArray) -> NDArray:
        y = (x + 1) * reach / 2
        return np.log(scaled_tail(np.expm1(y)) / scaled_tail(np.zeros(1))) / y

    coefficients = chebyshev.chebinterpolate(target, 79)  # type: ignore[type-var]
    needed = np.flatnonzero(np.abs(coefficients) > 1e-10)[-1] // 2 * 2 + 2  # an even number
    return np.concatenate([[df, reach], coefficients[:needed]])


def f_tail(f_stat: NDArray, df: int) -> NDArray[np.float64]:
    """P(F(1, df) > f_stat) for a one-dimensional array. NaN stays NaN."""
    return estimates.tail(np.clip(f_stat, 0, 1e16 * df, dtype=np.float64), tail_table(df))


def f_quantile(p: float, df: int) -> float:
    """An F whose tail probability is p, or just above it."""
    low, high = 0.0, np.log1p(1e16)
    for _ in range(10):
        grid = np.linspace(low, high, 33)
        k = int(np.clip((f_tail(df * np.expm1(grid), df) > p).sum(), 1, 32))
        low, high = grid[k - 1], grid[k]
    return float(df * np.expm1(low))


def cauchy_pvalue(total: NDArray, tests: NDArray) -> NDArray[np.float64]:
    """The Cauchy combination (Liu and Xie 2020) from the sum of cot(pi p). NaN without tests."""
    return np.where(tests > 0, np.arctan2(tests, total) / np.pi, np.nan)


def qvalues(p: NDArray, pi0: float = 1.0) -> NDArray[np.float64]:
    """Step-up q-values given the share of true nulls; Benjamini-Hochberg's at 1. NaN stays NaN."""
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    rate = pi0 * p[order] * len(order) / np.arange(1, len(order) + 1)
    q = np.full(len(p), np.nan)
    q[order] = np.minimum(np.minimum.accumulate(rate[::-1])[::-1], 1)
    return q
