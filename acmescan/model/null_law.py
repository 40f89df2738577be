"""The beta approximation to the null distribution of a window's least p-value (Ongen et al. 2016).

The least of independent p-values is exactly beta. Under LD it is not: variants act as more
independent tests the further out in the tail one looks, and a plain beta fit is too conservative
there, by a factor of 2 at 1e-3. So each p-value's normal score is first multiplied by a scale,
which plays the part of FastQTL's effective degrees of freedom. The scale and both shapes are
fitted by maximum likelihood.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

_SCALES = 0.6, 1.1


class NullLaw(NamedTuple):
    """Numbers for one gene, or arrays for several. NaN where there is no fit."""

    scale: Any = np.nan
    shape1: Any = np.nan
    shape2: Any = np.nan

    @classmethod
    def fit(cls, least: NDArray) -> "NullLaw":
        """From each permutation's least p-value."""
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

    def pvalue(self, least: Any) -> Any:
        """The chance of a least p-value this small."""
        return special.betainc(self.shape1, self.shape2, _rescaled(least, self.scale))

    def threshold(self, pvalue: float) -> Any:
        """The inverse of `pvalue`."""
        return _rescaled(special.betaincinv(self.shape1, self.shape2, pvalue), 1 / self.scale)

    def allows(self, observed: float, hits: int, count: int) -> bool:
        """Whether `hits` of `count` permutations could reach `observed` at twice this chance.

        A few outliers and rare alleles make a null with lumps far out, which no beta has.
        """
        chance = np.minimum(2 * self.pvalue(observed), 1)
        return bool(special.bdtrc(hits - 1, count, chance) >= 1e-3)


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
