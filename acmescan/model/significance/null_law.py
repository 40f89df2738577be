"""The beta approximation to the null distribution of a window's least p-value (Ongen et al. 2016).

The least of independent p-values is exactly beta. Under LD it is not: variants act as more
independent tests the further out in the tail one looks, and a plain beta fit is too conservative
there, by a factor of 2 at 1e-3. So each p-value's normal score is first multiplied by a scale,
which plays the part of FastQTL's effective degrees of freedom.

A law is fitted where there are permutations, and used far beyond. There it is held to what must be
true: the window counts as no fewer tests than it did further in, and as no more than it has pairs.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

_SCALES = 0.6, 1.1
_KNOWN = 1e-3  # the least gene-level p-value at which a law is taken at its word
_UNLIKELY = 1e-3

_TAIL_SCALE = 0.975  # Real windows count as about a quarter more tests at 1e-3 than at 0.1.
_TAIL_SHARE, _TAIL_DRAWS = 0.1, 200  # the most that a tail is fitted to
_FEWEST_DRAWS = 10


class NullLaw(NamedTuple):
    """Numbers for one gene, or arrays for several. NaN where there is no fit."""

    scale: Any = np.nan
    shape1: Any = np.nan
    shape2: Any = np.nan

    @classmethod
    def fit(cls, least: NDArray) -> "NullLaw":
        """The scale and both shapes by maximum likelihood, from each permutation's least p."""
        from scipy import optimize  # slow to import, and the robust test has no use for it

        least = np.clip(least, 1e-200, 1 - 1e-12)
        if least.std() <= 1e-9 * least.mean():
            return cls()
        z = special.ndtri(least / 2)
        mean_square = np.mean(z * z)

        def cost(scale: float) -> float:
            log_jacobian = math.log(scale) - scale**2 * mean_square / 2
            return -fit_beta(2 * special.ndtr(scale * z))[2] - log_jacobian

        scale = optimize.minimize_scalar(cost, bounds=_SCALES, options={"xatol": 2e-3}).x
        return cls(scale, *fit_beta(2 * special.ndtr(scale * z))[:2])

    @classmethod
    def fit_tail(cls, least: NDArray) -> "NullLaw":
        """From the smallest draws alone, as the least of `shape2` independent tests.

        A rare allele's robust p-value has a lower limit, so it shapes the body of the null and not
        its tail. The fit is made further out for as long as the draws out there refute it.
        """
        ordered, count = np.sort(least), len(least)
        kept = max(min(int(_TAIL_SHARE * count), _TAIL_DRAWS), min(_FEWEST_DRAWS, count))
        while True:
            exposure = -np.log1p(-_rescaled(np.minimum(ordered[:kept], 1 - 1e-12), _TAIL_SCALE))
            law = cls(_TAIL_SCALE, 1.0, kept / (exposure.sum() + (count - kept) * exposure[-1]))
            kept //= 3
            if kept < _FEWEST_DRAWS or law.allows(ordered[kept - 1], kept, count, 1):
                return law

    def pvalue(self, least: Any, pairs: Any) -> Any:
        """The chance of a least p-value this small among so many pairs. It is never less."""
        edge, fewest, most = self._far_tests(pairs)
        fitted = self._fitted(least)
        far = np.fmin(np.maximum(fitted, fewest * least), most * np.maximum(least, 1e-320))
        return np.maximum(np.where(least < edge, far, fitted), least)

    def threshold(self, pvalue: float, pairs: Any) -> Any:
        """The inverse of `pvalue`."""
        fitted = self._inverse(pvalue)
        if pvalue < _KNOWN:
            _, fewest, most = self._far_tests(pairs)
            fitted = np.clip(fitted, pvalue / most, pvalue / fewest)
        return np.minimum(fitted, pvalue)

    def allows(self, observed: float, hits: int, count: int, factor: float = 1.5) -> bool:
        """Whether `hits` of `count` permutations could reach `observed`, give or take `factor`.

        A few outliers and rare alleles make a null with lumps, which no beta has.
        """
        chance = self._fitted(observed)
        too_many = special.bdtrc(hits - 1, count, np.minimum(factor * chance, 1))
        too_few = special.bdtr(hits, count, chance / factor)
        return bool(too_many >= _UNLIKELY and too_few >= _UNLIKELY)

    def _fitted(self, least: Any) -> Any:
        return special.betainc(self.shape1, self.shape2, _rescaled(least, self.scale))

    def _inverse(self, pvalue: float) -> Any:
        return _rescaled(special.betaincinv(self.shape1, self.shape2, pvalue), 1 / self.scale)

    def _far_tests(self, pairs: Any) -> tuple[Any, Any, Any]:
        """The p-value where the law reaches _KNOWN, and the fewest and most tests from there on.

        Where the window already counts as far more tests than it has pairs, their own p-values are
        too small, and so set no limit.
        """
        edge = self._inverse(_KNOWN)
        tests = _KNOWN / np.maximum(edge, 1e-300)
        return edge, tests, np.where(tests > 2 * pairs, np.inf, np.maximum(tests, pairs))


def _rescaled(p: Any, scale: Any) -> Any:
    return 2 * special.ndtr(scale * special.ndtri(p / 2))


def fit_beta(p: NDArray) -> tuple[float, float, float]:
    """The maximum-likelihood shapes of a beta distribution, and its mean log-likelihood."""
    mean, log_p, log_q = float(p.mean()), float(np.log(p).mean()), float(np.log1p(-p).mean())
    size = max(mean * (1 - mean) / max(float(p.var()), 1e-300) - 1, 1e-3)
    a, b = size * mean, size * (1 - mean)
    for _ in range(200):  # The likelihood is concave: Newton's method, kept among positive shapes.
        first_a, first_b, first = special.digamma([a, b, a + b]).tolist()
        second_a, second_b, second = special.zeta(2, [a, b, a + b]).tolist()
        score_a, score_b = log_p - first_a + first, log_q - first_b + first
        determinant = (second_a - second) * (second_b - second) - second * second
        if not determinant > 0:
            break
        step_a = ((second_b - second) * score_a + second * score_b) / determinant
        step_b = ((second_a - second) * score_b + second * score_a) / determinant
        damping = max(1, -2 * step_a / a, -2 * step_b / b)
        a, b = a + step_a / damping, b + step_b / damping
        if abs(step_a) < 1e-6 * a and abs(step_b) < 1e-6 * b:
            break
    return a, b, (a - 1) * log_p + (b - 1) * log_q - float(special.betaln(a, b))
