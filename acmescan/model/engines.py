"""The per-variant state of the two fits, for hard calls and for dosages, behind one interface.

The kernels of the same names hold the derivations. An engine keeps its variants as `size`
patterns, a multiple of LANES, and `pattern` says which one each variant has.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from acmescan.model.design import Design, Traits, aligned, padded
from acmescan.model.kernels import BLOCK, COLLINEAR_SHARE, GAIN, LANES, TERMS, WATCH_PHI, WATCH_RHO
from acmescan.model.runtime import loader as native
from acmescan.model.variants import Variants, rounded


class Engine(ABC):
    """Fits the variants that are `mine`, all of which vary, to any genes."""

    columns: int  # sums that a pair needs
    size: int
    pattern: NDArray[np.int32]
    linear_ss: NDArray[np.float64]  # |Pw|^2 of each pattern, NaN where collinear
    three_classes: NDArray[np.bool_]  # whether log-ANCOVA has a second degree of freedom

    @abstractmethod
    def fit(
        self, traits: Traits, ranges: NDArray, floor: NDArray, climb: bool, out: NDArray
    ) -> None:
        """Fit gene g to the patterns ranges[g, 0:2], writing to out[:, ranges[g, 2]:].

        A fit whose gain is under floor[g] may be left unfinished. With `climb`, floor[g] rises to
        the gene's best gain.
        """

    @abstractmethod
    def _fill_sums(self, panels: NDArray, spans: NDArray, out: NDArray) -> None: ...

    def _sums(self, panels: NDArray, ranges: NDArray | None = None) -> NDArray[np.float64]:
        """(patterns, columns, genes), filled wherever a gene of the panel needs them."""
        spans = np.full((len(panels), 2), (0, self.size))
        if ranges is not None:
            firsts = np.arange(0, len(ranges), LANES)
            active = ranges[:, 1] > ranges[:, 0]
            spans[:, 0] = np.minimum.reduceat(np.where(active, ranges[:, 0], self.size), firsts)
            spans[:, 1] = np.maximum.reduceat(np.where(active, ranges[:, 1], 0), firsts)
        # The spare half vector keeps the rows of neighbouring patterns on different cache sets.
        out = aligned((self.size, self.columns, len(panels) * LANES + 8 * (ranges is not None)))
        self._fill_sums(panels, spans, out)
        return out


def _pad(rows: NDArray) -> NDArray:
    """Repeat the last row up to a multiple of LANES."""
    extra = padded(len(rows)) - len(rows)
    return np.concatenate([rows, np.repeat(rows[-1:], extra, axis=0)]) if extra else rows


class CallEngine(Engine):
    """Hard calls. Variants with the same minor-allele carriers share a pattern and its fits."""

    columns = 2

    def __init__(self, design: Design, variants: Variants, mine: NDArray[np.bool_]) -> None:
        variants = variants.select(mine)
        count, n = variants.values.shape
        planes = np.empty((count, 3, -(-n // 64)), np.int64)
        counts = np.empty((count, 3), np.int64)
        table = np.full(2 << count.bit_length(), -1, np.int32)
        self.pattern = np.empty(count, np.int32)
        calls = rounded(variants.values)
        native.call("carriers.pack", calls, variants.flip, table, planes, counts, self.pattern)
        used = int(self.pattern.max()) + 1
        planes, counts = _pad(planes[:used]), _pad(counts[:used])
        self.size = len(counts)
        self._links = np.empty((self.size, 4), np.int64)
        self._changes = np.empty(counts.sum(), np.uint32)
        native.call("carriers.link", planes, counts, self._links, self._changes)

        self._means = counts[:, :2] / (n - counts[:, 2:])
        self._variants = np.empty((8, self.size))
        native.call("calls.describe", counts, n, self._sums(design.panels), self._variants)
        ss, linear_weight, rest_weight = self._variants[:3]
        self.linear_ss = np.where(linear_weight > 0, ss, np.nan)
        self.three_classes = rest_weight > 0

    def _fill_sums(self, panels: NDArray, spans: NDArray, out: NDArray) -> None:
        state, cursor = (self._links, self._changes, self._means), self._links[:, 1].copy()
        native.call("carriers.sums", *state, panels, spans, cursor, out)

    def fit(
        self, traits: Traits, ranges: NDArray, floor: NDArray, climb: bool, out: NDArray
    ) -> None:
        sums = self._sums(traits.panels, ranges)
        native.call("calls.fit", sums, self._variants, ranges, floor, int(climb), out)


class DosageEngine(Engine):
    """Dosages. Each variant is its own pattern."""

    columns = TERMS

    def __init__(self, design: Design, variants: Variants, mine: NDArray[np.bool_]) -> None:
        self._design, self._values = design, variants.values
        self.pattern = np.arange(np.count_nonzero(mine), dtype=np.int32)
        scale = [2.0 * variants.flip, variants.top, variants.called, np.arange(len(variants))]
        self._scale = _pad(np.column_stack(scale)[mine])
        self.size = size = len(self._scale)
        self.three_classes = np.zeros(size, bool)
        self._planes = np.empty((size, -(-design.n // 64)), np.int64)
        self._means = np.zeros((size, TERMS))
        gram = np.zeros((TERMS, TERMS, size))
        outputs = self._planes, self._means, gram
        native.call("dosages.prepare", self._values, self._scale, *self._scratch(), *outputs)
        spread = gram[0, 0] - design.n * self._means[:, 0] ** 2
        # Below the second bound, the subtraction that gives B'PB has lost too many digits.
        least = np.maximum(COLLINEAR_SHARE * spread, 1e-11 * gram[0, 0])
        native.call("dosages.subtract_projection", self._sums(design.panels), gram)

        usable = gram[0, 0] > least
        self.linear_ss = np.where(usable, gram[0, 0] / 16, np.nan)  # B_1 = 4 w
        gram[0, 0, ~usable] = 1e30  # which holds a collinear variant's fit at zero
        cost = np.zeros((2 * TERMS, size))
        for k in range(TERMS):
            cost[k + 1 : k + 1 + TERMS] += gram[k]
        # The first column left out is taken to be twice the larger of the last two.
        last = np.maximum(np.maximum(gram[-1, -1], gram[-2, -2]), 0)
        left_out = 4 * np.sqrt(last / gram[0, 0])
        barrier = np.zeros((len(WATCH_RHO), size))
        for coefficient in cost[::-1]:
            barrier += coefficient
            barrier *= WATCH_RHO[:, None]
        # Lowered by the series' error, and by how far a minimum can dip between two points.
        barrier *= 1 - (np.abs(WATCH_RHO) ** (TERMS + 1) + (0.25 / WATCH_PHI) ** 2)[:, None]
        self._variants = np.ascontiguousarray(np.vstack([cost, self._means.T, left_out, barrier]))

    @staticmethod
    def _scratch() -> tuple[NDArray, NDArray]:
        basis = aligned((TERMS + 1, BLOCK + LANES))
        basis[:] = 0
        return np.empty(BLOCK + LANES, np.int32), basis

    def _fill_sums(self, panels: NDArray, spans: NDArray, out: NDArray) -> None:
        state = self._values, self._scale, self._planes, self._means
        native.call("dosages.sums", *state, panels, spans, *self._scratch(), out)

    def fit(
        self, traits: Traits, ranges: NDArray, floor: NDArray, climb: bool, out: NDArray
    ) -> None:
        n, df = self._design.n, self._design.df
        # The outermost barriers cover the minima that outliers make, up to a residual of about 9.
        reach = traits.extremes * n / df
        outliers = np.where(reach > 7, 2 * (reach - WATCH_PHI[-1]) ** 2, 0)
        genes = np.array([traits.sst / df, outliers, traits.sst])
        sums = self._sums(traits.panels, ranges)
        series = aligned((2 * TERMS, LANES))
        if climb:  # The gains are read back, so each gene needs slots of its own.
            ranges = np.column_stack([ranges[:, :2], np.arange(len(ranges)) * self.size])
            out = aligned((len(out), len(ranges) * self.size))
        native.call("dosages.fit", sums, self._variants, genes, ranges, series, out)
        if np.isinf(floor).all():
            return
        state = self._values, self._scale, self._planes, self._design.panels, traits.panels
        scratch = np.empty(n + LANES, np.int32), aligned((5, padded(n) + LANES))
        native.call("dosages.finish", *state, ranges, floor, *scratch, out)
        if climb:
            np.fmax(floor, out[GAIN].reshape(len(ranges), -1).max(axis=1), out=floor)
