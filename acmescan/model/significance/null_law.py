"""The curve that turns a gene's least p-value into a gene-level p-value (Ongen et al. 2016).

A few thousand permutations cannot count a p-value of 1e-10, so a beta distribution, the *null law*,
is fitted to the least p-value of each permutation and then extrapolated.

The least of independent p-values is exactly beta. Under LD it is not: variants act as more
independent tests the further out in the tail one looks, and a plain beta fit is too conservative
there, by a factor of 2 at 1e-3. So each p-value's normal score is first multiplied by a scale,
which plays the part of FastQTL's effective degrees of freedom.

Far beyond the permutations, the law is held between two bounds that must be true. The window counts
as no fewer independent tests than it did further in, and as no more than it has pairs.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

_SCALE_BOUNDS = 0.6, 1.1
_LEAST_TRUSTED = 1e-3  # Gene-level p-values below this are held between the two bounds.
_UNLIKELY = 1e-3  # A count of permutations that is less probable than this refutes a law.

# A tail has too few draws to estimate a scale. This fixed one matches real windows, which count as
# about a quarter more tests at 1e-3 than at 0.1.
_TAIL_SCALE = 0.975
_TAIL_SHARE, _TAIL_DRAWS = 0.1, 200  # A tail is at most this share and this number of draws.
_FEWEST_DRAWS = 10


class NullLaw(NamedTuple):
    """The null distribution of a window's least p-value p: rescaled p is Beta(shape1, shape2).

    The fields are numbers for one gene, or arrays for several. They are NaN where there is no fit.
    """

    scale: Any = np.nan
    shape1: Any = np.nan
    shape2: Any = np.nan

    @classmethod
    def fit(cls, least: NDArray) -> "NullLaw":
        """Fit the scale and both shapes by maximum likelihood, as is done for the F test.

        Args:
            least: (permutations,) the least p-value in the window under each permutation.

        Returns:
            The law, which is all NaN if the permutations all gave the same p-value.
        """
        from scipy import optimize  # It is slow to import, and the robust test never needs it.

        least = np.clip(least, 1e-200, 1 - 1e-12)
        if least.std() <= 1e-9 * least.mean():
            return cls()
        z = special.ndtri(least / 2)
        mean_square = np.mean(z * z)

        def cost(scale: float) -> float:
            """Minus the mean log-likelihood at this scale, with the best shapes for it."""
            log_jacobian = math.log(scale) - scale**2 * mean_square / 2
            return -fit_beta(2 * special.ndtr(scale * z))[2] - log_jacobian

        scale = optimize.minimize_scalar(cost, bounds=_SCALE_BOUNDS, options={"xatol": 2e-3}).x
        return cls(scale, *fit_beta(2 * special.ndtr(scale * z))[:2])

    @classmethod
    def fit_tail(cls, least: NDArray) -> "NullLaw":
        """Fit the smallest draws alone, as is done for the robust test.

        A rare allele's robust p-value has a lower limit, so it shapes the body of the null and not
        its tail. If the very smallest draws refute the fit, it is repeated on a third as many.

        Args:
            least: (permutations,) the least p-value in the window under each permutation.

        Returns:
            The law of the least of `shape2` independent tests, so `shape1` is 1.
        """
        ordered, count = np.sort(least), len(least)
        kept = max(min(int(_TAIL_SHARE * count), _TAIL_DRAWS), min(_FEWEST_DRAWS, count))
        while True:
            # For the least p of m tests, -ln(1 - p) is exponential with rate m. The draws that are
            # not kept are censored, so the estimate of m is events over total exposure.
            exposure = -np.log1p(-_rescaled(np.minimum(ordered[:kept], 1 - 1e-12), _TAIL_SCALE))
            law = cls(_TAIL_SCALE, 1.0, kept / (exposure.sum() + (count - kept) * exposure[-1]))
            kept //= 3
            if kept < _FEWEST_DRAWS or law.allows(ordered[kept - 1], kept, count, 1):
                return law

    def pvalue(self, least: Any, pairs: Any) -> Any:
        """The gene-level p-value: the chance under the null of a least p-value this small.

        Args:
            least: The least p-value that was observed in the window.
            pairs: The number of pairs in the window.

        Returns:
            The gene-level p-value, which is never below `least`.
        """
        edge, fewest, most = self._far_tests(pairs)
        fitted = self._fitted(least)
        far = np.fmin(np.maximum(fitted, fewest * least), most * np.maximum(least, 1e-320))
        return np.maximum(np.where(least < edge, far, fitted), least)

    def threshold(self, pvalue: float, pairs: Any) -> Any:
        """The pair's p-value that gives this gene-level `pvalue`: the inverse of `pvalue`."""
        fitted = self._inverse(pvalue)
        if pvalue < _LEAST_TRUSTED:
            _, fewest, most = self._far_tests(pairs)
            fitted = np.clip(fitted, pvalue / most, pvalue / fewest)
        return np.minimum(fitted, pvalue)

    def allows(self, observed: float, hits: int, count: int, factor: float = 1.5) -> bool:
        """Whether the law agrees with a plain count of the permutations.

        It may not, because outliers and rare alleles make a null with lumps, which no beta has.

        Args:
            observed: A p-value of a pair.
            hits: How many permutations had a least p-value as small as `observed`.
            count: The number of permutations.
            factor: How many times too large or too small the law's probability may be.

        Returns:
            False if a binomial test finds the hits too many or too few.
        """
        chance = self._fitted(observed)
        too_many = special.bdtrc(hits - 1, count, np.minimum(factor * chance, 1))
        too_few = special.bdtr(hits, count, chance / factor)
        return bool(too_many >= _UNLIKELY and too_few >= _UNLIKELY)

    def _fitted(self, least: Any) -> Any:
        """The law's distribution function, without the bounds on its far tail."""
        return special.betainc(self.shape1, self.shape2, _rescaled(least, self.scale))

    def _inverse(self, pvalue: float) -> Any:
        """The inverse of `_fitted`."""
        return _rescaled(special.betaincinv(self.shape1, self.shape2, pvalue), 1 / self.scale)

    def _far_tests(self, pairs: Any) -> tuple[Any, Any, Any]:
        """The least p-value at which the far tail starts, and the fewest and most tests beyond it.

        If the window already counts as far more tests than it has pairs, the pairs' own p-values
        must be too small, so their number sets no upper bound.
        """
        edge = self._inverse(_LEAST_TRUSTED)
        tests = _LEAST_TRUSTED / np.maximum(edge, 1e-300)
        return edge, tests, np.where(tests > 2 * pairs, np.inf, np.maximum(tests, pairs))


def _rescaled(p: Any, scale: Any) -> Any:
    """The two-sided p-value whose normal score is `scale` times the normal score of p."""
    return 2 * special.ndtr(scale * special.ndtri(p / 2))


def fit_beta(p: NDArray) -> tuple[float, float, float]:
    """The maximum-likelihood shapes of a beta distribution, and its mean log-likelihood."""
    mean, log_p, log_q = float(p.mean()), float(np.log(p).mean()), float(np.log1p(-p).mean())
    # The method of moments gives the starting point.
    size = max(mean * (1 - mean) / max(float(p.var()), 1e-300) - 1, 1e-3)
    a, b = size * mean, size * (1 - mean)
    # The log-likelihood is concave, so Newton's method finds its one maximum.
    for _ in range(200):
        first_a, first_b, first = special.digamma([a, b, a + b]).tolist()
        # the trigamma function
        second_a, second_b, second = special.zeta(2, [a, b, a + b]).tolist()
        score_a, score_b = log_p - first_a + first, log_q - first_b + first
        determinant = (second_a - second) * (second_b - second) - second * second
        if not determinant > 0:
            break
        step_a = ((second_b - second) * score_a + second * score_b) / determinant
        step_b = ((second_a - second) * score_b + second * score_a) / determinant
        damping = max(1, -2 * step_a / a, -2 * step_b / b)  # No step more than halves a shape.
        a, b = a + step_a / damping, b + step_b / damping
        if abs(step_a) < 1e-6 * a and abs(step_b) < 1e-6 * b:
            break
    return a, b, (a - 1) * log_p + (b - 1) * log_q - float(special.betaln(a, b))
