"""P-values of F(1, df) and of normal deviates, their Cauchy combination, and q-values.

A scan needs a p-value for every pair and must not import SciPy. So the tail of F is integrated here
once for each df, and is stored as a table of polynomial coefficients that the kernels of
`acmescan.model.acme.estimates` evaluate. The tables are functions of

    z = sqrt(df ln(1 + F / df))

which is close to the normal deviate that has the same two-sided p-value as F.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import NDArray

from acmescan.model.acme import estimates
from acmescan.model.layouts import COEFFICIENTS, NEAR


@cache
def _quadrature() -> tuple[NDArray, NDArray]:
    """The nodes and weights of Gauss-Legendre integration from 0 to 1."""
    nodes, weights = legendre.leggauss(48)
    return (nodes + 1) / 2, weights / 2


def _scaled_tail(z: NDArray, df: float) -> NDArray:
    """The tail probability beyond each z, times exp(z^2 / 2) and a constant.

    With an infinite df this is the Mills ratio of the normal distribution.
    """
    nodes, weights = _quadrature()
    width = 80 / (z + np.sqrt(z * z + 80))  # Over this width the density falls by e^40.
    ahead = width[:, None] * nodes
    u = z[:, None] + ahead
    density = np.exp(-ahead * (u - ahead / 2))
    if df < math.inf:
        density = density * u / np.sqrt(-np.expm1(-u * u / df))
    return width * (density * weights).sum(axis=1)


def _log_scaled_tail(z: NDArray, df: float) -> NDArray:
    """ln p + z^2 / 2. Dividing by the tail at z = 0, where p is 1, removes the constant."""
    return np.log(_scaled_tail(z, df) / _scaled_tail(np.zeros(1), df))


def _table(df: int, function: Callable[[NDArray], NDArray]) -> NDArray[np.float64]:
    """Approximate a function of z that is 0 at 0, in the form that the kernels evaluate.

    Up to NEAR the form is z times a polynomial in z. Beyond, it is y times a Chebyshev series in y
    = ln(1 + z), which reaches to where SSE = 1e-16 SST.

    Returns:
        One array: df, the largest y, the place where the far coefficients start, and then the near
        and the far coefficients.
    """
    reach = np.log1p(np.sqrt(37.0 * df))  # 37 is about ln(1e16).
    near = chebyshev.cheb2poly(_chebyshev(lambda z: function(z) / z, NEAR, 39))
    far = _chebyshev(lambda y: function(np.expm1(y)) / y, reach, 79)
    return np.concatenate([[df, reach, COEFFICIENTS + len(near)], near, far])


def _chebyshev(function: Callable[[Any], Any], end: float, degree: int) -> NDArray[np.float64]:
    """A function's Chebyshev series from 0 to `end`, cut to an even number of terms that matter."""
    coefficients = chebyshev.chebinterpolate(lambda x: function((x + 1) * end / 2), degree)
    last = np.flatnonzero(np.abs(coefficients) > 1e-10).max(initial=0)
    return coefficients[: last // 2 * 2 + 2]


@cache
def tail_table(df: int) -> NDArray[np.float64]:
    """The table of ln p + z^2 / 2, where z^2 = df ln(1 + F / df).

    In z the density is proportional to exp(-z^2 / 2) z / sqrt(1 - exp(-z^2 / df)), so
    p exp(z^2 / 2) is a tame integral however small p is. p is within 1e-8 of exact, relatively.
    """
    return _table(df, lambda z: _log_scaled_tail(z, df))


@cache
def deviate_table(df: int) -> NDArray[np.float64]:
    """The table of what must be added to z to give the normal deviate of p. It is close to 0."""
    return _table(df, lambda z: _deviate(_log_scaled_tail(z, df) - z * z / 2, z) - z)


def _deviate(log_p: NDArray, z: NDArray) -> NDArray:
    """The normal deviate of a two-sided p, by Newton's method from `z`."""
    for _ in range(6):
        z = z + (_log_scaled_tail(z, math.inf) - z * z / 2 - log_p) * _scaled_tail(z, math.inf)
    return z


def f_tail(f_stat: NDArray, df: int) -> NDArray[np.float64]:
    """P(F(1, df) > f_stat) for a one-dimensional array. NaN stays NaN."""
    return estimates.tail(np.clip(f_stat, 0, 1e16 * df, dtype=np.float64), tail_table(df))


def f_quantile(p: float, df: int) -> float:
    """The critical value of F(1, df) at level p, rounded down so that no larger F is missed."""
    low, high = 0.0, np.log1p(1e16)
    # Each pass narrows the bracket on ln(1 + F / df) 32-fold, so ten reach full precision.
    for _ in range(10):
        grid = np.linspace(low, high, 33)
        k = int(np.clip((f_tail(df * np.expm1(grid), df) > p).sum(), 1, 32))
        low, high = grid[k - 1], grid[k]
    return float(df * np.expm1(low))


def neg_log10_of_deviate(z: NDArray) -> NDArray[np.float64]:
    """-log10 of the two-sided p-value of each normal deviate, even where p itself would underflow.

    z is one-dimensional. NaN stays NaN.
    """
    size = np.abs(np.asarray(z, np.float64))
    return np.abs(_log_scaled_tail(size, math.inf) - size * size / 2) / math.log(10)


def cauchy_pvalue(total: NDArray, tests: NDArray) -> NDArray[np.float64]:
    """Combine each gene's p-values by the Cauchy combination (Liu and Xie 2020).

    Args:
        total: (genes,) the sum of cot(pi p) over the gene's pairs.
        tests: (genes,) the number of pairs in that sum.

    Returns:
        (genes,) the standard Cauchy tail beyond total / tests, or NaN for a gene without tests.
    """
    return np.where(tests > 0, np.arctan2(tests, total) / np.pi, np.nan)


def qvalues(p: NDArray, pi0: float = 1.0) -> NDArray[np.float64]:
    """The least false discovery rate at which each test would be a discovery.

    Args:
        p: (tests,) p-values. NaN is not counted as a test.
        pi0: The share of true nulls. At 1 this is Benjamini and Hochberg's method.

    Returns:
        (tests,) q-values, NaN where p is NaN.
    """
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]  # NaN sorts last.
    rate = pi0 * p[order] * len(order) / np.arange(1, len(order) + 1)
    q = np.full(len(p), np.nan)
    q[order] = np.minimum(np.minimum.accumulate(rate[::-1])[::-1], 1)
    return q
