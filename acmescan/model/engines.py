"""The per-variant state of the two fits, for hard calls and for dosages, behind one interface.

The kernels `calls` and `dosages` hold the derivations. An engine keeps its variants as `size`
patterns, a multiple of LANES, and `pattern` says which one each variant has.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from acmescan.model.design import Design, Traits
from acmescan.model.kernels import COLLINEAR_SHARE, LANES, TERMS, WATCH_PHI, WATCH_RHO
from acmescan.model.kernels import layouts as at
from acmescan.model.runtime.buffers import aligned, padded
from acmescan.model.variants import Variants, rounded
from acmescan.model.wrappers import calls, carriers, dosages


class Engine(ABC):
    """Fits some variants, all of which vary, to any genes.

    `ranges` (genes, RANGE_COLUMNS) give each gene's patterns, and their slots in `out`
    (RAW_ROWS, slots).
    """

    columns: int  # sums that a pair needs
    size: int
    pattern: NDArray[np.int32]  # (variants,)
    linear_ss: NDArray[np.float64]  # (size,): |Pw|^2, NaN where collinear
    three_classes: NDArray[np.bool_]  # (size,): whether log-ANCOVA has a second degree of freedom

    @abstractmethod
    def fit(self, traits: Traits, ranges: NDArray, out: NDArray) -> None:
        """Fit ACME."""

    @abstractmethod
    def fit_linear(self, traits: Traits, ranges: NDArray, out: NDArray) -> None:
        """Fill only the row LINEAR, and for hard calls BOUND."""

    @abstractmethod
    def raise_to_best(self, traits: Traits, gains: NDArray[np.float64]) -> None:
        """Raise gains (genes,) in place to each gene's best gain over all the patterns."""

    @abstractmethod
    def trace(
        self, traits: Traits, pattern: NDArray, phi: NDArray, allowance: NDArray, path: NDArray
    ) -> None:
        """Fill path (PATH_ROWS, genes, points), for the genes whose one `pattern` is not -1."""

    @abstractmethod
    def _fill_sums(self, panels: NDArray, spans: NDArray, out: NDArray) -> None: ...

    def _sums(self, panels: NDArray, ranges: NDArray | None = None) -> NDArray[np.float64]:
        """(patterns, columns, genes), filled wherever a gene of the panel needs them."""
        width = len(panels) * LANES
        if ranges is not None:  # A spare half vector keeps neighbours on different cache sets.
            width += LANES // 2
        out = aligned((self.size, self.columns, width))
        self._fill_sums(panels, self._spans(len(panels), ranges), out)
        return out

    def _spans(self, panels: int, ranges: NDArray | None) -> NDArray[np.int64]:
        """(panels, 2): the run of patterns that covers the ranges of each panel's genes."""
        spans = np.full((panels, 2), (0, self.size))
        if ranges is not None:
            first, stop = ranges[:, at.FIRST], ranges[:, at.STOP]
            starts = np.arange(0, len(ranges), LANES)
            spans[:, 0] = np.minimum.reduceat(np.where(stop > first, first, self.size), starts)
            spans[:, 1] = np.maximum.reduceat(np.where(stop > first, stop, 0), starts)
        return spans

    def _whole_ranges(self, genes: int) -> NDArray[np.int64]:
        """Every gene with every pattern, all in the same slots."""
        ranges = np.zeros((genes, at.RANGE_COLUMNS), np.int64)
        ranges[:, at.STOP] = self.size
        return ranges


def _pad(rows: NDArray) -> NDArray:
    """Repeat the last row up to a multiple of LANES."""
    extra = padded(len(rows)) - len(rows)
    return np.concatenate([rows, np.repeat(rows[-1:], extra, axis=0)]) if extra else rows


class CallEngine(Engine):
    """Hard calls. Variants with the same minor-allele carriers share a pattern and its fits."""

    columns = 2

    def __init__(self, design: Design, variants: Variants, chosen: NDArray[np.bool_]) -> None:
        variants = variants.select(chosen)
        packed = carriers.pack(rounded(variants.values), variants.flip)
        counts = _pad(packed.counts)
        self.pattern, self.size = packed.pattern, len(counts)
        self._links = carriers.link(_pad(packed.planes), counts, design.n)
        self._means = counts[:, : at.MISSING] / (design.n - counts[:, [at.MISSING]])
        self._variants = known = calls.describe(counts, design.n, self._sums(design.panels))
        self.linear_ss = np.where(known[at.LINEAR_WEIGHT] > 0, known[at.LINEAR_SS], np.nan)
        self.three_classes = known[at.REST_WEIGHT] > 0

    def _fill_sums(self, panels: NDArray, spans: NDArray, out: NDArray) -> None:
        carriers.sums(self._links, self._means, panels, spans, out)

    def fit(self, traits: Traits, ranges: NDArray, out: NDArray) -> None:
        sums = self._sums(traits.panels, ranges)
        calls.fit(sums, self._variants, ranges, np.full(len(traits), -np.inf), False, out)

    def fit_linear(self, traits: Traits, ranges: NDArray, out: NDArray) -> None:
        sums = self._sums(traits.panels, ranges)
        calls.fit(sums, self._variants, ranges, np.full(len(traits), np.inf), False, out)

    def raise_to_best(self, traits: Traits, gains: NDArray[np.float64]) -> None:
        ranges, scratch = self._whole_ranges(len(traits)), aligned((at.RAW_ROWS, self.size))
        calls.fit(self._sums(traits.panels, ranges), self._variants, ranges, gains, True, scratch)

    def trace(
        self, traits: Traits, pattern: NDArray, phi: NDArray, allowance: NDArray, path: NDArray
    ) -> None:
        calls.trace(self._sums(traits.panels), self._variants, pattern, phi, allowance, path)


class DosageEngine(Engine):
    """Dosages. Each variant is its own pattern."""

    columns = TERMS

    def __init__(self, design: Design, variants: Variants, chosen: NDArray[np.bool_]) -> None:
        self._design = design
        self.pattern = np.arange(np.count_nonzero(chosen), dtype=np.int32)
        scale = np.empty((len(variants), at.SCALE_COLUMNS))
        scale[:, at.ZERO], scale[:, at.RANGE] = 2.0 * variants.flip, variants.top
        scale[:, at.COUNT_CALLED], scale[:, at.ROW] = variants.called, np.arange(len(variants))
        self._prepared, gram = dosages.prepare(variants.values, _pad(scale[chosen]))
        self.size = gram.shape[2]
        self.three_classes = np.zeros(self.size, bool)

        spread = gram[0, 0] - design.n * self._prepared.means[:, 0] ** 2
        # Below the second bound, the subtraction that gives B'PB has lost too many digits.
        least = np.maximum(COLLINEAR_SHARE * spread, 1e-11 * gram[0, 0])
        dosages.subtract_projection(self._sums(design.panels), gram)
        usable = gram[0, 0] > least
        self.linear_ss = np.where(usable, gram[0, 0] / 16, np.nan)  # B_1 = 4 w
        gram[0, 0, ~usable] = 1e30  # which holds a collinear variant's fit at zero
        self._variants = _describe_series(gram, self._prepared.means)

    def _fill_sums(self, panels: NDArray, spans: NDArray, out: NDArray) -> None:
        dosages.sums(self._prepared, panels, spans, out)

    def fit(self, traits: Traits, ranges: NDArray, out: NDArray) -> None:
        self._fit(traits, ranges, np.full(len(traits), -np.inf), out)

    def fit_linear(self, traits: Traits, ranges: NDArray, out: NDArray) -> None:
        dosages.linear(self._prepared, traits.panels, ranges, out)

    def raise_to_best(self, traits: Traits, gains: NDArray[np.float64]) -> None:
        ranges = self._whole_ranges(len(traits))
        ranges[:, at.FIRST_SLOT] = np.arange(len(traits)) * self.size
        raw = aligned((at.RAW_ROWS, len(traits) * self.size))
        self._fit(traits, ranges, gains, raw)
        np.fmax(gains, raw[at.GAIN].reshape(len(traits), -1).max(axis=1), out=gains)

    def trace(
        self, traits: Traits, pattern: NDArray, phi: NDArray, allowance: NDArray, path: NDArray
    ) -> None:
        panels = self._design.panels, traits.panels
        dosages.trace(self._prepared, *panels, pattern, phi, allowance, path)

    def _fit(self, traits: Traits, ranges: NDArray, least_gain: NDArray, out: NDArray) -> None:
        dosages.fit(self._sums(traits.panels, ranges), self._variants, traits.genes, ranges, out)
        dosages.finish(self._prepared, self._design.panels, traits.panels, ranges, least_gain, out)


def _describe_series(gram: NDArray, means: NDArray) -> NDArray[np.float64]:
    """(DOSAGE_ROWS, variants), from B'PB (TERMS, TERMS, variants) and means (variants, TERMS)."""
    out = np.zeros((at.DOSAGE_ROWS, len(means)))
    cost, barriers = out[at.COST : at.MEANS], out[at.BARRIERS :]
    for k in range(TERMS):
        cost[k + 1 : k + 1 + TERMS] += gram[k]
    out[at.MEANS : at.LEFT_OUT] = means.T
    # The first column left out is taken to be twice the larger of the last two.
    last = np.maximum(np.maximum(gram[-1, -1], gram[-2, -2]), 0)
    out[at.LEFT_OUT] = 4 * np.sqrt(last / gram[0, 0])
    for coefficient in cost[::-1]:
        barriers += coefficient
        barriers *= WATCH_RHO[:, None]
    # Lowered by the series' error, and by how far a minimum can dip between two points.
    barriers *= 1 - (np.abs(WATCH_RHO) ** (TERMS + 1) + (0.25 / WATCH_PHI) ** 2)[:, None]
    return out
