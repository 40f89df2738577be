"""The engine for hard calls."""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit.buffers import aligned
from acmescan.model import layouts as at
from acmescan.model.acme import calls, carriers
from acmescan.model.acme.engine import Engine, busy, pad_rows, scale_of
from acmescan.model.errors.design import Design, Traits
from acmescan.model.layouts import COLLINEAR_SHARE
from acmescan.model.variants import Variants, rounded


class CallEngine(Engine):
    """Hard calls. Variants with the same minor-allele carriers share a pattern and its fits."""

    columns = 2

    def __init__(self, design: Design, variants: Variants, chosen: NDArray[np.bool_]) -> None:
        super().__init__(design)
        variants = variants.select(chosen)
        values = rounded(variants.values)
        packed = carriers.pack(values, variants.flip)
        counts = pad_rows(packed.counts)
        self.pattern, self.size = packed.pattern, len(counts)
        self._links = carriers.link(pad_rows(packed.planes), counts, design.n)
        self._means = counts[:, : at.MISSING] / (design.n - counts[:, [at.MISSING]])
        if design.covariance is None:
            known = calls.describe(counts, design.n, self._sums(design.panels))
            self.linear_ss = np.where(known[at.LINEAR_WEIGHT] > 0, known[at.LINEAR_SS], np.nan)
            self.three_classes, self._described = known[at.REST_WEIGHT] > 0, known[None]
            return
        examples = np.unique(self.pattern, return_index=True)[1]
        self._rotate(values, pad_rows(scale_of(variants)[examples]), self._means)
        middles, tops, missing = counts.T
        spread = middles / 4 + tops - (middles / 2 + tops) ** 2 / (design.n - missing)
        a, b, c = (each[0] for each in _of_w_and_het(self._grams([0], 2)))
        self.linear_ss = np.where(a > COLLINEAR_SHARE * spread, a, np.nan)
        self.three_classes = (middles > 0) & (
            c - b * b / self.linear_ss > COLLINEAR_SHARE * middles
        )
        self._described = np.zeros((1, at.CALL_ROWS, self.size))

    def _describe(self, grams: NDArray, means: NDArray) -> NDArray[np.float64]:
        """As the kernel `calls.describe`."""
        usable, out = ~np.isnan(self.linear_ss), np.empty((len(grams), at.CALL_ROWS, self.size))
        for known, gram, (mean_het, mean_top) in zip(out, grams, means, strict=True):
            a, b, c = _of_w_and_het(gram)
            a = np.where(usable, a, 1e30)
            d = np.where(self.three_classes, c - b * b / a, 0)
            z = np.clip(-b / np.maximum(c, 1e-30), -0.5, 0.5)
            known[at.LINEAR_SS], known[at.LINEAR_WEIGHT] = a, np.where(usable, 1 / a, 0)
            known[at.REST_SS] = d
            known[at.REST_WEIGHT] = 1 / np.where(self.three_classes, d, np.inf)
            known[at.KAPPA], known[at.LEAST_SS] = b / a, a + z * (2 * b + z * c)
            known[at.MEAN_W], known[at.MEAN_HET] = mean_het / 2 + mean_top, mean_het
        return out

    def _linear_ss(self, levels: NDArray) -> NDArray[np.float64]:
        return _of_w_and_het(self._grams(levels, 2))[0]

    def _fill_sums(self, panels: NDArray, spans: NDArray, out: NDArray) -> None:
        carriers.sums(self._links, self._means, panels, spans, out)

    def fit(self, traits: Traits, ranges: NDArray, out: NDArray) -> None:
        self._fit(traits, ranges, np.full(len(traits), -np.inf), False, out)

    def fit_linear(self, traits: Traits, ranges: NDArray, out: NDArray) -> None:
        self._fit(traits, ranges, np.full(len(traits), np.inf), False, out)

    def raise_to_best(self, traits: Traits, gains: NDArray[np.float64]) -> None:
        ranges, scratch = self._whole_ranges(len(traits)), aligned((at.RAW_ROWS, self.size))
        self._fit(traits, ranges, gains, True, scratch)

    def trace(
        self, traits: Traits, pattern: NDArray, phi: NDArray, allowance: NDArray, path: NDArray
    ) -> None:
        described, level = self._at_levels(traits, pattern >= 0)
        calls.trace(self._sums(traits.panels), described, level, pattern, phi, allowance, path)

    def _fit(
        self, traits: Traits, ranges: NDArray, least_gain: NDArray, keep_best: bool, out: NDArray
    ) -> None:
        described, level = self._at_levels(traits, busy(ranges))
        sums = self._sums(traits.panels, ranges)
        calls.fit(sums, described, level, ranges, least_gain, keep_best, out)


def _of_w_and_het(grams: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """w'Pw, w'P het and het'P het, from D'PD (..., 2, 2, patterns)."""
    middle, top = grams[..., at.MIDDLE, at.MIDDLE, :], grams[..., at.TOP, at.TOP, :]
    both = grams[..., at.MIDDLE, at.TOP, :]
    return middle / 4 + both + top, middle / 2 + both, middle
