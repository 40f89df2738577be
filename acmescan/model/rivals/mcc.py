"""Moment-corrected correlation (MCC; Zhou and Wright 2015): permutation p-values without permuting.

For centred vectors x and y of unit length, in a space of m = n - 1 dimensions, the correlation r
has these exact moments over all permutations:

    E r = 0,    E r^2 = 1 / m,    E r^3 = x3 y3 / N3,    E r^4 = 3 / (m (m + 2)) + x4 y4 / N4

x3 is the sum of cubes of x, and x4 its sum of fourth powers less that of a random direction.
With P the centring projection, N3 = sum(P_ij^3), and N4 is sum(P_ij^4) less its isotropic part.
A beta density with these four moments stands in for the permutation distribution.

Residuals lie in a space of only m = df + 1 dimensions, and are nearer to normal than the errors
behind them, since each mixes many errors. Taking for P the projection that removes the covariates
allows for both. With x3 y3 = x4 y4 = 0 the result is exactly the F test.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import special

_SMALLEST = np.finfo(np.float64).tiny

# Towards the end of its support a beta falls to zero and the true distribution does not, which
# would turn chance into p = 1e-15. So a log tail may be at most this multiple of the F test's.
_MOST_GAIN = 1.5


def moments(residuals: NDArray) -> NDArray[np.float64]:
    """The two numbers through which a vector's shape enters the test.

    Args:
        residuals: (rows, n) vectors from which the intercept and covariates have been removed.

    Returns:
        (rows, 2) the sums of third and of fourth powers of each row, once it is scaled to length 1.
        A row of zeros gives NaN.
    """
    residuals = np.asarray(residuals, np.float64)
    squares = residuals * residuals
    length2 = squares.sum(axis=1)
    with np.errstate(invalid="ignore"):
        third = np.vecdot(squares, residuals) / length2**1.5
        return np.column_stack([third, np.vecdot(squares, squares) / length2**2])


def pvalues(
    r: NDArray, x_moments: NDArray, y_moments: NDArray, n: int, df: int
) -> NDArray[np.float64]:
    """MCC's two-sided p-values, each twice the smaller tail.

    Args:
        r: (pairs,) the correlation of genotype and expression, given the covariates.
        x_moments: (pairs, 2) the `moments` of each pair's genotype.
        y_moments: (pairs, 2) the `moments` of each pair's expression.
        n: The number of samples.
        df: n - rank([1, covariates]) - 1.

    Returns:
        (pairs,) p-values, which are NaN wherever an argument is.
    """
    outer = _outer_tail(r, x_moments, y_moments, n, df)
    return 2 * np.minimum(outer, 1 - outer)


def null_shape(x_moments: NDArray, y_moments: NDArray, n: int, df: int) -> tuple[NDArray, NDArray]:
    """The skewness and excess kurtosis of each pair's r under the null, each (pairs,)."""
    m = df + 1
    isotropic, cubic, quartic = _projection_sums(n, m)
    if min(cubic, quartic) < 1e-9:  # too few dimensions to show a shape
        cubic = quartic = np.inf
    third = x_moments[:, 0] * y_moments[:, 0] / cubic
    fourth = (x_moments[:, 1] - isotropic) * (y_moments[:, 1] - isotropic) / quartic
    return third * m**1.5, fourth * m**2 - 6 / (m + 2)


def _projection_sums(n: int, m: int) -> tuple[float, float, float]:
    """A random direction's sum of fourth powers, N3 and N4, for a typical projection of rank m.

    The three are exact without covariates. With covariates, P's diagonal is taken as beta
    distributed, as it is for normal covariates, and its other entries as normal. Their mean and
    variance follow because each row sums to zero and P P = P.
    """
    order = np.arange(4)
    # The first four moments of a diagonal entry of P.
    d1, d2, d3, d4 = np.cumprod((n - 1) / n * (m + 2 * order) / (n - 1 + 2 * order)).tolist()
    mean = -d1 / (n - 1)
    variance = (d1 - d2) / (n - 1) - mean**2
    cubes = n * d3 + n * (n - 1) * (mean**3 + 3 * mean * variance)
    fourths = n * d4 + n * (n - 1) * (mean**4 + 6 * mean**2 * variance + 3 * variance**2)
    isotropic = 3 * n * d2 / (m * (m + 2))
    return isotropic, cubes, fourths - isotropic * n * d2


def _outer_tail(r: NDArray, x_moments: NDArray, y_moments: NDArray, n: int, df: int) -> NDArray:
    """The null probability beyond each r, on that r's side of zero. It is never 0."""
    skew, kurtosis = null_shape(x_moments, y_moments, n, df)
    skew = np.where(r < 0, -skew, skew)  # mirror, so that the tail is always the upper one
    r = np.minimum(np.abs(r), 1)
    z = r * np.sqrt(df + 1)

    # Solve for the beta distribution that has this skewness and kurtosis.
    with np.errstate(divide="ignore", invalid="ignore"):
        total = 3 * (kurtosis - skew**2 + 2) / (1.5 * skew**2 - kurtosis)  # of the two shapes
        width = np.sqrt((total + 2) ** 2 * skew**2 + 16 * (total + 1)) / 2  # of the support, in SDs
        above_mean = 0.5 + (total + 2) * skew / (4 * width)  # shares of the support
        above_r = above_mean - z / width
        tail = special.betainc(total * above_mean, total * (1 - above_mean), above_r)

    f_tail = special.stdtr(df, -r * np.sqrt(df / np.maximum(1 - r**2, 1e-16)))
    # No beta has these moments, or r lies outside its support: take the most cautious other tail.
    unfit = ~((total > 0) & (above_r > 0) & np.isfinite(tail))
    tail[unfit] = np.maximum(f_tail[unfit], _heavy_tail(z[unfit], skew[unfit], kurtosis[unfit]))
    tail = np.maximum(tail, f_tail**_MOST_GAIN)
    return np.where(np.isnan(skew + kurtosis), np.nan, np.maximum(tail, _SMALLEST))


def _heavy_tail(z: NDArray, skew: NDArray, kurtosis: NDArray) -> NDArray:
    """The larger upper tail of a gamma with this skewness and a t with this excess kurtosis."""
    t_df = 4 + 6 / np.maximum(kurtosis, 1e-9)
    t_tail = special.stdtr(t_df, -z * np.sqrt(t_df / (t_df - 2)))
    shape = 4 / np.maximum(skew, 1e-3) ** 2  # a short tail counts as a normal one
    return np.maximum(t_tail, special.gammaincc(shape, shape + z * np.sqrt(shape)))
