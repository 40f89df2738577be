"""The Shapiro-Wilk test of normality, for many rows at once.

W is the squared correlation of the sorted values with fixed weights. The weights, and the law of W
under normality, are Royston's approximations, which R and SciPy use too. SciPy's own function takes
one row at a time, and importing it takes as long as scanning a chromosome.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

MOST_VALUES = 5000  # The p-value holds up to here.
# What to add to the largest weight and to the next, as polynomials in 1 / sqrt(n).
_END_CORRECTIONS = (
    (0, 0.221157, -0.147981, -2.071190, 4.434685, -2.706056),
    (0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633),
)


def shapiro_wilk(rows: NDArray) -> NDArray[np.float64]:
    """The p-value (rows,) of each row of values. A row has from 4 to MOST_VALUES values."""
    n = rows.shape[1]
    centred = np.sort(rows, axis=1) - rows.mean(axis=1, keepdims=True)
    w = (centred @ _weights(n)) ** 2 / np.vecdot(centred, centred)
    # A transformation of 1 - W is close to normal, with a mean and an SD that depend on n.
    transformed = np.log(np.maximum(1 - w, 1e-300))
    if n < 12:
        transformed = -np.log(np.maximum(0.459 * n - 2.273 - transformed, 1e-300))
        mean = polyval(n, (0.5440, -0.39978, 0.025054, -0.0006714))
        log_sd = polyval(n, (1.3822, -0.77857, 0.062767, -0.0020322))
    else:
        mean = polyval(np.log(n), (-1.5861, -0.31082, -0.083751, 0.0038915))
        log_sd = polyval(np.log(n), (-0.4803, -0.082676, 0.0030302))
    return ndtr((mean - transformed) / np.exp(log_sd))


@lru_cache(maxsize=8)
def _weights(n: int) -> NDArray[np.float64]:
    """(n,): normal scores of unit length, with the outermost ones corrected."""
    scores = ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))
    scores /= np.linalg.norm(scores)
    count = 2 if n > 5 else 1
    ends = np.array([scores[-1 - k] + polyval(n**-0.5, _END_CORRECTIONS[k]) for k in range(count)])
    inner = scores[count:-count]
    inner = inner * np.sqrt((1 - 2 * ends @ ends) / (inner @ inner))
    return np.concatenate([-ends, inner, ends[::-1]])
