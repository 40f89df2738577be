"""The interface of the two engines, for hard calls and for dosages, and the code that they share.

An engine prepares some variants once, and then fits them to any genes. It keeps them as *patterns*,
which are the distinct columns of genotypes, so that variants with the same genotypes can share one
fit. For each pattern it keeps a *description*: the numbers that the fit needs and that do not
depend on the gene. With correlated errors the description depends on h2, and is made for each level
of h2 when a gene first asks for it. Which patterns are collinear is settled once, at level 0.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import aligned, padded
from acmescan.model import layouts as at
from acmescan.model.errors.design import Design, Traits
from acmescan.model.errors.grams import ShapeSums, block_sums, combine, dense_squares
from acmescan.model.errors.projection import H2_GRID
from acmescan.model.panels import snapped_panels
from acmescan.model.variants import Variants

# Up to this many shapes, the sums of hard calls against the covariates are taken over the carriers.
# More shapes would need much memory, and would be slower for common variants without LD.
_FEW_SHAPES = 8


class Engine(ABC):
    """Fits some variants, all of which vary, to any genes.

    Attributes:
        columns: The number of columns B that f combines, and so of sums that a pair needs.
        size: The number of patterns, padded to a multiple of LANES.
        pattern: Each variant's pattern, (variants,).
        linear_ss: Each pattern's |Pw|^2 at level 0, or NaN if the pattern is collinear.
        three_classes: Whether each pattern gives ANCOVA a second degree of freedom.
    """

    columns: int
    size: int
    pattern: NDArray[np.int32]
    linear_ss: NDArray[np.float64]
    three_classes: NDArray[np.bool_]

    _described: NDArray[np.float64]  # (levels so far, rows, size): the patterns' descriptions

    def __init__(self, design: Design) -> None:
        self._design = design
        self._place = np.full(len(H2_GRID), -1)  # Each level's index in `_described`, or -1.

    @abstractmethod
    def fit(self, traits: Traits, ranges: NDArray, linear_only: bool, out: NDArray) -> None:
        """Fit each gene to its range of patterns.

        Args:
            traits: The genes' residuals.
            ranges: Each gene's patterns and their slots, (genes, RANGE_COLUMNS).
            linear_only: Whether to fill only the row LINEAR, and for hard calls BOUND.
            out: Receives the raw fits, (RAW_ROWS, slots).
        """

    @abstractmethod
    def raise_to_best(self, traits: Traits, gains: NDArray[np.float64]) -> None:
        """Raise gains (genes,) in place to each gene's best gain over all the patterns."""

    @abstractmethod
    def _fill_sums(self, panels: NDArray, spans: NDArray, out: NDArray) -> None:
        """Fill `out` for `_sums`. Panel b is needed only for the patterns in spans[b]."""

    @abstractmethod
    def _describe(self, grams: NDArray, means: NDArray) -> NDArray[np.float64]:
        """The descriptions (levels, rows, size), from `_grams` and the columns' means.

        The means are (levels, columns, size).
        """

    @abstractmethod
    def _linear_ss(self, levels: NDArray) -> NDArray[np.float64]:
        """The patterns' w'P_V w, (levels, size), whether they are collinear or not."""

    def linear_ss_at(self, levels: NDArray) -> NDArray[np.float64]:
        """`linear_ss` with correlated errors, at some levels of h2: (levels, size)."""
        return np.where(np.isnan(self.linear_ss), np.nan, self._linear_ss(levels))

    def _rotate(self, values: NDArray, scale: NDArray, means: NDArray) -> None:
        """With correlated errors, make the one pass over the samples that serves every level.

        The arguments are those of `grams.block_sums`.
        """
        tables, projection = self._design.tables, self._design.projection
        shapes, rank = len(projection.shapes), projection.covariates.shape[1]
        if projection.dense:
            self._shape_sums = dense_squares(self._sums(tables.shapes.panels), tables.shapes.shapes)
        elif self.columns == 2 and shapes <= _FEW_SHAPES:
            # These sums are linear in the genotypes, so each can start from a neighbour's in LD.
            sums = self._sums(tables.shapes.panels)[:, :, : shapes * rank]
            sums = np.moveaxis(sums.reshape(-1, LANES, self.columns, shapes, rank), 1, -1)
            squares = block_sums(values, scale, means, tables.blocks, tables.bare_knots).squares
            self._shape_sums = ShapeSums(squares, np.ascontiguousarray(sums))
        else:
            self._shape_sums = block_sums(values, scale, means, tables.blocks, tables.knots)

    def _grams(self, levels: NDArray | list[int], columns: int) -> NDArray[np.float64]:
        """B'P_V B of the first `columns` of B, as (levels, columns, columns, size)."""
        projection = self._design.projection
        mix, factors = projection.mix[levels], projection.factors[levels]
        return combine(self._shape_sums, mix, factors, columns)

    def _at_levels(self, traits: Traits, wanted: NDArray) -> tuple[NDArray, NDArray[np.int64]]:
        """Describe the patterns at any new level of h2 among the genes that `wanted` marks.

        Returns:
            All descriptions so far, and each gene's index among them.
        """
        if self._design.covariance is None:
            return self._described, traits.level
        levels = np.unique(traits.level[wanted])
        if len(new := levels[self._place[levels] < 0]):
            sums = self._sums(snapped_panels(self._design.tables.levels(new).mean_weights))
            more = self._describe(self._grams(new, self.columns), sums[:, :, : len(new)].T)
            known = self._place.max() + 1
            self._described = np.concatenate([self._described, more]) if known else more
            self._place[new] = known + np.arange(len(new))
        # A gene that is not wanted may have no description, but the wrappers need a valid index.
        return self._described, np.maximum(self._place[traits.level], 0)

    def _sums(self, panels: NDArray, ranges: NDArray | None = None) -> NDArray[np.float64]:
        """Sum each pattern's columns B against the panels, giving (size, columns, lanes or more).

        With `ranges`, only the sums that some gene of a panel needs are sure to be filled.
        """
        width = len(panels) * LANES
        if ranges is not None:
            # The fit reads down this array. Rows of a power-of-two length would compete for the
            # same few places in the CPU's cache.
            width += LANES // 2
        out = aligned((self.size, self.columns, width))
        self._fill_sums(panels, self._spans(len(panels), ranges), out)
        return out

    def _spans(self, panels: int, ranges: NDArray | None) -> NDArray[np.int64]:
        """The first pattern and the stop that cover the ranges of each panel's genes."""
        spans = np.full((panels, 2), (0, self.size))
        if ranges is not None:
            first, stop = ranges[:, at.FIRST], ranges[:, at.STOP]
            starts = np.arange(0, len(ranges), LANES)
            spans[:, 0] = np.minimum.reduceat(np.where(stop > first, first, self.size), starts)
            spans[:, 1] = np.maximum.reduceat(np.where(stop > first, stop, 0), starts)
        return spans

    def _whole_ranges(self, genes: int) -> NDArray[np.int64]:
        """Ranges that pair every gene with every pattern. All genes share the same slots."""
        ranges = np.zeros((genes, at.RANGE_COLUMNS), np.int64)
        ranges[:, at.STOP] = self.size
        return ranges


def busy(ranges: NDArray) -> NDArray[np.bool_]:
    """A mask of the genes whose range holds any pattern."""
    return ranges[:, at.STOP] > ranges[:, at.FIRST]


def scale_of(variants: Variants) -> NDArray[np.float64]:
    """The table (variants, SCALE_COLUMNS) with which the kernels turn genotypes into w."""
    scale = np.empty((len(variants), at.SCALE_COLUMNS))
    scale[:, at.ZERO], scale[:, at.RANGE] = 2.0 * variants.flip, variants.top
    scale[:, at.COUNT_CALLED], scale[:, at.ROW] = variants.called, np.arange(len(variants))
    return scale


def pad_rows(rows: NDArray) -> NDArray:
    """Pad to a multiple of LANES by repeating the last row, so that every lane has valid data."""
    extra = padded(len(rows)) - len(rows)
    return np.concatenate([rows, np.repeat(rows[-1:], extra, axis=0)]) if extra else rows
