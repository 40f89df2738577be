"""Importance sampling of the Type I error, for one variant and skew-normal errors.

A skew-normal x has density 2 phi(x) Phi(shape x). With no covariates, a p-value depends on the
errors only through T: their sum in each genotype class, and their total sum of squares. So the
natural proposals are the densities tilted by exp(theta . T). Such a tilt replaces phi by a normal
density with a mean for each class and a common variance, and its constant is known exactly.

No single tilt will do: there are two tails and twenty levels, and the homozygotes can be extreme
with or without the heterozygotes. The proposal is a mixture, centred on pilot draws that are
resampled in proportion to their share of each level's error. Only fresh draws from the final
mixture enter the estimates, so they are unbiased however well the pilot went.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtri, ndtri_exp

from acmescan import fit_pairs

BETA0 = 100.0
_PILOT_ROUNDS, _PILOT_DRAWS = 4, 3000
_CENTRES = 400
_AT_A_TIME = 2000


@dataclass(frozen=True)
class Case:
    """A variant and the errors' skewness. Their variance is 1."""

    n: int
    maf: float
    skewness: float

    @property
    def genotype(self) -> NDArray[np.int64]:
        """(n,), sorted: the whole numbers nearest to Hardy-Weinberg proportions."""
        two = round(self.n * self.maf**2)
        one = round(2 * self.n * self.maf) - 2 * two
        return np.repeat([0, 1, 2], [self.n - one - two, one, two])

    @property
    def sizes(self) -> NDArray[np.int64]:
        """(classes,): two or three."""
        return np.bincount(self.genotype)

    @property
    def mean(self) -> float:
        """The mean of x, whose variance is 1 - mean^2."""
        ratio = np.cbrt(2 * self.skewness / (4 - np.pi))
        return float(ratio / np.sqrt(1 + ratio**2))

    @property
    def shape(self) -> float:
        """The skew-normal's shape parameter."""
        delta = self.mean * np.sqrt(np.pi / 2)
        return float(delta / np.sqrt(1 - delta**2))

    def fit(self, x: NDArray) -> dict[str, NDArray]:
        """ACME's and log-linear's p-values, and eta, for unscaled errors x (draws, n)."""
        y = np.log(BETA0) + (x - self.mean) / np.sqrt(1 - self.mean**2)
        columns = fit_pairs(y, self.genotype, compare=["loglinear"])
        names = {"acme": "pvalue", "loglinear": "ll_pvalue", "eta": "eta"}
        return {name: columns[column][:, 0] for name, column in names.items()}


@dataclass(frozen=True)
class Mixture:
    """Equally likely tilts. In each, x has density in proportion to N(x; m, v) Phi(shape x)."""

    case: Case
    m: NDArray[np.float64]  # (tilts, classes)
    v: NDArray[np.float64]  # (tilts, 1)

    @classmethod
    def centred(cls, case: Case, sums: NDArray) -> "Mixture":
        """A tilt with about each row of T (tilts, classes + 1) as its mean; and some with none.

        The untilted twentieth keeps every weight below about 20.
        """
        means = sums[:, :-1] / case.sizes
        within = (sums[:, -1:] - (means**2 @ case.sizes)[:, None]) / case.n
        m, v = means.copy(), within.copy()
        for _ in range(40):
            spread = np.sqrt(1 + case.shape**2 * v)
            z, pull = case.shape * m / spread, case.shape * v / spread
            hazard = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
            variance = v - pull**2 * hazard * (z + hazard)
            m += 0.5 * (means - m - pull * hazard) * v / variance
            v *= np.sqrt(within * case.n / (variance @ case.sizes)[:, None])
        plain = ((0, len(m) // 19), (0, 0))
        return cls(case, np.pad(m, plain), np.pad(v, plain, constant_values=1))

    def draw(self, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
        """(count, n). x is N(m, v) given u = shape x - N(0, 1) > 0, so u is drawn first."""
        shape, tilt = self.case.shape, rng.integers(len(self.m), size=count)
        m, v, classes = self.m[tilt], self.v[tilt], self.case.genotype
        spread = np.sqrt(1 + shape**2 * v)
        x = m[:, classes] + np.sqrt(v) / spread * rng.standard_normal((count, self.case.n))
        if shape:
            log_tail = log_ndtr(shape * m / spread)[:, classes] - rng.standard_exponential(x.shape)
            x -= shape * v / spread * ndtri_exp(log_tail)
        return x

    def weights(self, sums: NDArray) -> NDArray[np.float64]:
        """The null density over the mixture's, at each row of T."""
        case, m, v = self.case, self.m, self.v
        kept = log_ndtr(case.shape * m / np.sqrt(1 + case.shape**2 * v))
        constant = (m**2 / (2 * v) + np.log(v) / 2 + np.log(2) + kept) @ case.sizes
        log_ratio = sums @ np.hstack([m / v, (1 - 1 / v) / 2]).T - constant
        top = log_ratio.max(axis=1)
        return np.exp(-top) / np.exp(np.maximum(log_ratio - top[:, None], -50)).mean(axis=1)

    def run(self, count: int, rng: np.random.Generator) -> dict[str, NDArray]:
        """Draw and fit. To the columns of `Case.fit` it adds T as "sums", and "weight"."""
        parts, starts = [], np.cumsum(self.case.sizes) - self.case.sizes
        for done in range(0, count, _AT_A_TIME):
            x = self.draw(min(_AT_A_TIME, count - done), rng)
            sums = np.column_stack([np.add.reduceat(x, starts, axis=1), (x * x).sum(axis=1)])
            parts.append(self.case.fit(x) | {"sums": sums, "weight": self.weights(sums)})
        return _joined(parts)


def _joined(parts: list[dict[str, NDArray]]) -> dict[str, NDArray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _everywhere(case: Case, level: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """Values of T in all directions, out to where normal errors would pass the level."""
    sizes, count = case.sizes, 2 * _CENTRES
    contrast = rng.standard_normal((count, len(sizes))) / np.sqrt(sizes)
    contrast -= (contrast @ sizes)[:, None] / case.n
    explained = -np.expm1(-(rng.uniform(0, 1 - ndtri(level), count) ** 2) / case.n)
    variance = 1 - case.mean**2
    length = np.sqrt(variance * explained * case.n / (contrast**2 @ sizes))
    means = case.mean + contrast * length[:, None]
    return np.column_stack([means * sizes, np.full(count, float(case.n))])


def weighted_draws(
    case: Case, levels: NDArray, draws: int, rng: np.random.Generator
) -> dict[str, NDArray]:
    """Independent draws that reach all of the levels, as from `Mixture.run`."""
    broad = _everywhere(case, levels.min(), rng)
    mixture, pilots = Mixture.centred(case, broad), []
    for _ in range(_PILOT_ROUNDS):
        pilots.append(mixture.run(_PILOT_DRAWS, rng))
        pilot, centres = _joined(pilots), [broad[: _CENTRES // 8]]
        for level in levels:
            for p in (pilot["acme"], pilot["loglinear"]):
                # Flattened weights keep the lesser ways of passing a level in the mixture.
                merit = pilot["weight"] ** 0.7 * (p <= max(level, np.sort(p)[20]))
                chosen = rng.choice(len(p), _CENTRES // (2 * len(levels)), p=merit / merit.sum())
                centres.append(pilot["sums"][chosen])
        mixture = Mixture.centred(case, np.vstack(centres))
    return mixture.run(draws, rng)


def probability(weight: NDArray, event: NDArray[np.bool_]) -> tuple[float, float]:
    """The event's probability under the null, and the estimate's standard error."""
    terms = weight * event
    return float(terms.mean()), float(terms.std(ddof=1) / np.sqrt(len(terms)))
