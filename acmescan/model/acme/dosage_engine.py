"""The engine for dosages."""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit.buffers import aligned
from acmescan.model import layouts as at
from acmescan.model.acme import correlated, dosages, exact, series
from acmescan.model.acme.engine import Engine, busy, pad_rows, scale_of
from acmescan.model.errors.design import Design, Traits
from acmescan.model.layouts import COLLINEAR_SHARE, TERMS, WATCH_PHI, WATCH_RHO
from acmescan.model.variants import Variants


class DosageEngine(Engine):
    """Dosages. Each variant is its own pattern."""

    columns = TERMS

    def __init__(self, design: Design, variants: Variants, chosen: NDArray[np.bool_]) -> None:
        super().__init__(design)
        self.pattern = np.arange(np.count_nonzero(chosen), dtype=np.int32)
        scale = pad_rows(scale_of(variants)[chosen])
        listed = dosages.list_carriers(variants.values, scale)
        self._prepared, gram = dosages.describe(listed, design.n)
        self.size = gram.shape[2]
        self.three_classes = np.zeros(self.size, bool)

        spread = gram[0, 0] - design.n * self._prepared.means[:, 0] ** 2
        # Below the second bound, the subtraction that gives B'PB has lost too many digits.
        least = np.maximum(COLLINEAR_SHARE * spread, 1e-11 * gram[0, 0])
        if design.covariance is None:
            dosages.subtract_projection(self._prepared, design.panels, gram)
        else:
            self._rotate(variants.values, scale, self._prepared.means)
            gram = self._grams([0], TERMS)[0]
        usable = gram[0, 0] > least
        self.linear_ss = np.where(usable, gram[0, 0] / 16, np.nan)  # B_1 = 4 w
        self._described = self._describe(gram[None], self._prepared.means.T[None])

    def _describe(self, grams: NDArray, means: NDArray) -> NDArray[np.float64]:
        grams[:, 0, 0, np.isnan(self.linear_ss)] = 1e30  # which holds a collinear fit at zero
        out = np.zeros((len(grams), at.DOSAGE_ROWS, self.size))
        for each in zip(grams, means, out, strict=True):
            _describe_series(*each)
        return out

    def _linear_ss(self, levels: NDArray) -> NDArray[np.float64]:
        return self._grams(levels, 1)[:, 0, 0] / 16

    def _fill_sums(self, panels: NDArray, spans: NDArray, out: NDArray) -> None:
        dosages.sums(self._prepared, panels, spans, out)

    def fit(self, traits: Traits, ranges: NDArray, out: NDArray) -> None:
        self._fit(traits, ranges, np.full(len(traits), -np.inf), out)

    def fit_linear(self, traits: Traits, ranges: NDArray, out: NDArray) -> None:
        self._fit_series(traits, self._described, traits.level, ranges, True, out)

    def raise_to_best(self, traits: Traits, gains: NDArray[np.float64]) -> None:
        ranges = self._whole_ranges(len(traits))
        ranges[:, at.FIRST_SLOT] = np.arange(len(traits)) * self.size
        raw = aligned((at.RAW_ROWS, len(traits) * self.size))
        self._fit(traits, ranges, gains, raw)
        np.fmax(gains, raw[at.GAIN].reshape(len(traits), -1).max(axis=1), out=gains)

    def trace(
        self, traits: Traits, pattern: NDArray, phi: NDArray, allowance: NDArray, path: NDArray
    ) -> None:
        wanted = pattern, phi, allowance, path
        if self._design.covariance is None:
            exact.trace(self._prepared, self._design.panels, traits.panels, *wanted)
        else:
            correlated.trace(self._prepared, *self._errors(traits), traits.panels, *wanted)

    def _fit(self, traits: Traits, ranges: NDArray, least_gain: NDArray, out: NDArray) -> None:
        self._fit_series(traits, *self._at_levels(traits, busy(ranges)), ranges, False, out)
        wanted = ranges, least_gain, out
        if self._design.covariance is None:
            exact.finish(self._prepared, self._design.panels, traits.panels, *wanted)
        else:
            correlated.finish(self._prepared, *self._errors(traits), traits.panels, *wanted)

    def _fit_series(
        self,
        traits: Traits,
        described: NDArray,
        level: NDArray,
        ranges: NDArray,
        linear_only: bool,
        out: NDArray,
    ) -> None:
        given = self._prepared, traits.panels, self._spans(len(traits.panels), ranges)
        series.fit(*given, described, level, traits.genes, ranges, linear_only, out)

    def _errors(self, traits: Traits) -> tuple[correlated.Shapes, correlated.Levels, NDArray]:
        levels, level = np.unique(traits.level, return_inverse=True)
        return self._design.tables.shapes, self._design.tables.levels(levels), level


def _describe_series(gram: NDArray, means: NDArray, out: NDArray) -> None:
    """Fill out (DOSAGE_ROWS, variants), all zeros, from B'PB and the means (TERMS, variants)."""
    cost, barriers = out[at.COST : at.MEANS], out[at.BARRIERS :]
    for k in range(TERMS):
        cost[k + 1 : k + 1 + TERMS] += gram[k]
    out[at.MEANS : at.LEFT_OUT] = means
    # The first column left out is taken to be twice the larger of the last two.
    last = np.maximum(np.maximum(gram[-1, -1], gram[-2, -2]), 0)
    out[at.LEFT_OUT] = 4 * np.sqrt(last / gram[0, 0])
    for coefficient in cost[::-1]:
        barriers += coefficient
        barriers *= WATCH_RHO[:, None]
    # Lowered by the series' error, and by how far a minimum can dip between two points.
    barriers *= 1 - (np.abs(WATCH_RHO) ** (TERMS + 1) + (0.25 / WATCH_PHI) ** 2)[:, None]
