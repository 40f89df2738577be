"""The interface of an engine, and what the two share."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import aligned, padded
from acmescan.model import layouts as at
from acmescan.model.errors.design import Design, Traits
from acmescan.model.errors.grams import block_sums, combine, dense_squares
from acmescan.model.errors.projection import H2_GRID
from acmescan.model.panels import snapped_panels
from acmescan.model.variants import Variants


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


def busy(ranges: NDArray) -> NDArray[np.bool_]:
    """The genes that have any pattern."""
    return ranges[:, at.STOP] > ranges[:, at.FIRST]


def scale_of(variants: Variants) -> NDArray[np.float64]:
    """(variants, SCALE_COLUMNS)."""
    scale = np.empty((len(variants), at.SCALE_COLUMNS))
    scale[:, at.ZERO], scale[:, at.RANGE] = 2.0 * variants.flip, variants.top
    scale[:, at.COUNT_CALLED], scale[:, at.ROW] = variants.called, np.arange(len(variants))
    return scale


def pad_rows(rows: NDArray) -> NDArray:
    """Repeat the last row up to a multiple of LANES."""
    extra = padded(len(rows)) - len(rows)
    return np.concatenate([rows, np.repeat(rows[-1:], extra, axis=0)]) if extra else rows
