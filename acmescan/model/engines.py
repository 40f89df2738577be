"""The per-variant state of the two fits, for hard calls and for dosages, behind one interface.

The kernels `calls` and `series` hold the derivations. An engine keeps its variants as `size`
patterns, a multiple of LANES, and `pattern` says which one each variant has. With correlated
errors it describes them afresh at each level of h2 that a gene asks for; what is collinear is
settled at level 0.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from acmescan.model.design import Design, Traits
from acmescan.model.kernels import COLLINEAR_SHARE, LANES, TERMS, WATCH_PHI, WATCH_RHO
from acmescan.model.kernels import layouts as at
from acmescan.model.panels import snapped_panels
from acmescan.model.projection import H2_GRID
from acmescan.model.runtime.buffers import aligned, padded
from acmescan.model.variants import Variants, rounded
from acmescan.model.wrappers import calls, carriers, correlated, dosages, exact, series
from acmescan.model.wrappers.grams import block_sums, combine, dense_squares


class Engine(ABC):
    """Fits some variants, all of which vary, to any genes.

    `ranges` (genes, RANGE_COLUMNS) give each gene's patterns, and their slots in `out`
    (RAW_ROWS, slots).
    """

    columns: int  # sums that a pair needs
    size: int
    pattern: NDArray[np.int32]  # (variants,)
    linear_ss: NDArray[np.float64]  # (size,): |Pw|^2 at level 0, NaN where collinear
    three_classes: NDArray[np.bool_]  # (size,): whether log-ANCOVA has a second degree of freedom

    _described: NDArray[np.float64]  # (levels so far, rows, size), for the kernel that fits

    def __init__(self, design: Design) -> None:
        self._design = design
        self._place = np.full(len(H2_GRID), -1)  # of each level in `_described`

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

    @abstractmethod
    def _describe(self, grams: NDArray, means: NDArray) -> NDArray[np.float64]:
        """(levels, rows, size), from `_grams` and the columns' means (levels, columns, size)."""

    @abstractmethod
    def _linear_ss(self, levels: NDArray) -> NDArray[np.float64]: ...

    def linear_ss_at(self, levels: NDArray) -> NDArray[np.float64]:
        """(levels, size): w'P_V w, NaN where collinear."""
        return np.where(np.isnan(self.linear_ss), np.nan, self._linear_ss(levels))

    def _rotate(self, values: NDArray, scale: NDArray, means: NDArray) -> None:
        """Take the sums that serve every level. A missing value counts as `means`."""
        tables = self._design.tables
        if self._design.projection.dense:
            self._shape_sums = dense_squares(self._sums(tables.shapes.panels), tables.shapes.shapes)
        else:
            self._shape_sums = block_sums(values, scale, means, tables.blocks, tables.knots)

    def _grams(self, levels: NDArray | list[int], columns: int) -> NDArray[np.float64]:
        """(levels, columns, columns, size): B'P_V B of the first `columns`."""
        projection = self._design.projection
        mix, factors = projection.mix[levels], projection.factors[levels]
        return combine(self._shape_sums, mix, factors, columns)

    def _at_levels(self, traits: Traits, wanted: NDArray) -> tuple[NDArray, NDArray[np.int64]]:
        """`_described`, with the `wanted` genes' levels in it, and each gene's place there."""
        if self._design.covariance is None:
            return self._described, traits.level
        levels = np.unique(traits.level[wanted])
        if len(new := levels[self._place[levels] < 0]):
            sums = self._sums(snapped_panels(self._design.tables.levels(new).mean_weights))
            more = self._describe(self._grams(new, self.columns), sums[:, :, : len(new)].T)
            known = self._place.max() + 1
            self._described = np.concatenate([self._described, more]) if known else more
            self._place[new] = known + np.arange(len(new))
        return self._described, np.maximum(self._place[traits.level], 0)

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


def _busy(ranges: NDArray) -> NDArray[np.bool_]:
    """The genes that have any pattern."""
    return ranges[:, at.STOP] > ranges[:, at.FIRST]


def _scale(variants: Variants) -> NDArray[np.float64]:
    """(variants, SCALE_COLUMNS)."""
    scale = np.empty((len(variants), at.SCALE_COLUMNS))
    scale[:, at.ZERO], scale[:, at.RANGE] = 2.0 * variants.flip, variants.top
    scale[:, at.COUNT_CALLED], scale[:, at.ROW] = variants.called, np.arange(len(variants))
    return scale


def _pad(rows: NDArray) -> NDArray:
    """Repeat the last row up to a multiple of LANES."""
    extra = padded(len(rows)) - len(rows)
    return np.concatenate([rows, np.repeat(rows[-1:], extra, axis=0)]) if extra else rows


class CallEngine(Engine):
    """Hard calls. Variants with the same minor-allele carriers share a pattern and its fits."""

    columns = 2

    def __init__(self, design: Design, variants: Variants, chosen: NDArray[np.bool_]) -> None:
        super().__init__(design)
        variants = variants.select(chosen)
        values = rounded(variants.values)
        packed = carriers.pack(values, variants.flip)
        counts = _pad(packed.counts)
        self.pattern, self.size = packed.pattern, len(counts)
        self._links = carriers.link(_pad(packed.planes), counts, design.n)
        self._means = counts[:, : at.MISSING] / (design.n - counts[:, [at.MISSING]])
        if design.covariance is None:
            known = calls.describe(counts, design.n, self._sums(design.panels))
            self.linear_ss = np.where(known[at.LINEAR_WEIGHT] > 0, known[at.LINEAR_SS], np.nan)
            self.three_classes, self._described = known[at.REST_WEIGHT] > 0, known[None]
            return
        examples = np.unique(self.pattern, return_index=True)[1]
        self._rotate(values, _pad(_scale(variants)[examples]), self._means)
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
        described, level = self._at_levels(traits, _busy(ranges))
        sums = self._sums(traits.panels, ranges)
        calls.fit(sums, described, level, ranges, least_gain, keep_best, out)


def _of_w_and_het(grams: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """w'Pw, w'P het and het'P het, from D'PD (..., 2, 2, patterns)."""
    middle, top = grams[..., at.MIDDLE, at.MIDDLE, :], grams[..., at.TOP, at.TOP, :]
    both = grams[..., at.MIDDLE, at.TOP, :]
    return middle / 4 + both + top, middle / 2 + both, middle


class DosageEngine(Engine):
    """Dosages. Each variant is its own pattern."""

    columns = TERMS

    def __init__(self, design: Design, variants: Variants, chosen: NDArray[np.bool_]) -> None:
        super().__init__(design)
        self.pattern = np.arange(np.count_nonzero(chosen), dtype=np.int32)
        scale = _pad(_scale(variants)[chosen])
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
        self._fit_series(traits, *self._at_levels(traits, _busy(ranges)), ranges, False, out)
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
