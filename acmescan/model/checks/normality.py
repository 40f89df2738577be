"""The Shapiro-Wilk test of many rows at once, by the approximations of Royston (1992)."""

from functools import lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

# What the two outermost weights gain, as polynomials in 1 / sqrt(n).
_OUTERMOST = (
    (0, 0.221157, -0.147981, -2.071190, 4.434685, -2.706056),
    (0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633),
)


def shapiro_wilk(rows: NDArray) -> NDArray[np.float64]:
    """The p-value of each of rows (count, n), for n from 4 to 5,000."""
    n, ordered = rows.shape[1], np.sort(rows, axis=1)
    w = (ordered @ _weights(n)) ** 2 / (n * ordered.var(axis=1))
    x = np.log(np.maximum(1 - w, 1e-300))
    if n < 12:
        x = -np.log(np.maximum(0.459 * n - 2.273 - x, 1e-300))
        mean = polyval(n, (0.544, -0.39978, 0.025054, -0.0006714))
        log_sd = polyval(n, (1.3822, -0.77857, 0.062767, -0.0020322))
    else:
        mean = polyval(np.log(n), (-1.5861, -0.31082, -0.083751, 0.0038915))
        log_sd = polyval(np.log(n), (-0.4803, -0.082676, 0.0030302))
    return ndtr((mean - x) / np.exp(log_sd))


@lru_cache(maxsize=16)
def _weights(n: int) -> NDArray[np.float64]:
    """(n,), ascending and of unit length."""
    weights = ndtri((np.arange(n) + 0.625) / (n + 0.25))
    weights /= np.linalg.norm(weights)
    ends = 2 if n > 5 else 1
    for k in range(ends):
        weights[-1 - k] += polyval(n**-0.5, _OUTERMOST[k])
        weights[k] = -weights[-1 - k]
    inner = weights[ends:-ends]
    inner *= np.sqrt(1 - 2 * (weights[:ends] ** 2).sum()) / np.linalg.norm(inner)
    return weights
