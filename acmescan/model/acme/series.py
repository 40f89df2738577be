"""The engine for dosages, and the wrapper of its kernel.

A dosage can take any value, so no few columns give f exactly. The engine fits a series of TERMS
columns B, which series_kernels.py derives and whose sums `dosage_sums` takes. `exact` then redoes
the fits for which the series is not good enough.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, aligned, expect, padded
from acmescan.jit.loader import run
from acmescan.model import layouts as at
from acmescan.model.acme import dosage_sums, exact
from acmescan.model.acme.engine import Engine, busy, pad_rows, scale_of
from acmescan.model.acme.rows import expect_levels, expect_ranges
from acmescan.model.errors.design import Design, Traits
from acmescan.model.layouts import COLLINEAR_SHARE, TERMS, WATCH_PHI, WATCH_RHO
from acmescan.model.variants import Variants


class DosageEngine(Engine):
    """Fits dosages. Each variant is its own pattern. The arguments are those of `CallEngine`."""

    columns = TERMS

    def __init__(self, design: Design, variants: Variants, chosen: NDArray[np.bool_]) -> None:
        super().__init__(design)
        self.pattern = np.arange(np.count_nonzero(chosen), dtype=np.int32)
        scale = pad_rows(scale_of(variants)[chosen])
        listed = dosage_sums.list_carriers(variants.values, scale)
        self._prepared, gram = dosage_sums.describe(listed, design.n)
        self.size = gram.shape[2]
        self.three_classes = np.zeros(self.size, bool)

        spread = gram[0, 0] - design.n * self._prepared.means[:, 0] ** 2
        # The second bound is where the subtraction that gives B'PB has lost too many digits.
        least = np.maximum(COLLINEAR_SHARE * spread, 1e-11 * gram[0, 0])
        if design.covariance is None:
            dosage_sums.subtract_projection(self._prepared, design.panels, gram)
        else:
            self._rotate(variants.values, scale, self._prepared.means)
            gram = self._grams([0], TERMS)[0]
        usable = gram[0, 0] > least
        self.linear_ss = np.where(usable, gram[0, 0] / 16, np.nan)  # B_1 = 4 w
        self._described = self._describe(gram[None], self._prepared.means.T[None])

    def _describe(self, grams: NDArray, means: NDArray) -> NDArray[np.float64]:
        grams[:, 0, 0, np.isnan(self.linear_ss)] = 1e30  # This holds a collinear fit at zero.
        out = np.zeros((len(grams), at.DOSAGE_ROWS, self.size))
        for each in zip(grams, means, out, strict=True):
            _describe_series(*each)
        return out

    def _linear_ss(self, levels: NDArray) -> NDArray[np.float64]:
        return self._grams(levels, 1)[:, 0, 0] / 16

    def _fill_sums(self, panels: NDArray, spans: NDArray, out: NDArray) -> None:
        dosage_sums.sums(self._prepared, panels, spans, out)

    def fit(self, traits: Traits, ranges: NDArray, linear_only: bool, out: NDArray) -> None:
        if linear_only:  # w'r needs no description of the variants, at any level.
            self._fit_series(traits, self._described, traits.level, ranges, True, out)
        else:
            self._fit(traits, ranges, np.full(len(traits), -np.inf), out)

    def raise_to_best(self, traits: Traits, gains: NDArray[np.float64]) -> None:
        ranges = self._whole_ranges(len(traits))
        # `exact.finish` runs after all genes' series, so each gene needs slots of its own.
        ranges[:, at.FIRST_SLOT] = np.arange(len(traits)) * self.size
        raw = aligned((at.RAW_ROWS, len(traits) * self.size))
        self._fit(traits, ranges, gains, raw)
        np.fmax(gains, raw[at.GAIN].reshape(len(traits), -1).max(axis=1), out=gains)

    def _fit(self, traits: Traits, ranges: NDArray, least_gain: NDArray, out: NDArray) -> None:
        self._fit_series(traits, *self._at_levels(traits, busy(ranges)), ranges, False, out)
        exact.finish(self._prepared, self._design, traits, ranges, least_gain, out)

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
        fit(*given, described, level, traits.genes, ranges, linear_only, out)


def _describe_series(gram: NDArray, means: NDArray, out: NDArray) -> None:
    """Fill out (DOSAGE_ROWS, variants), which starts as zeros, from B'PB and the means of B."""
    cost, barriers = out[at.COST : at.MEANS], out[at.BARRIERS :]
    # In |Pf|^2, the entry (j, k) of B'PB multiplies rho^(j + k), with j and k counted from 1.
    for k in range(TERMS):
        cost[k + 1 : k + 1 + TERMS] += gram[k]
    out[at.MEANS : at.LEFT_OUT] = means
    # The first column left out is taken to be twice the larger of the last two.
    last = np.maximum(np.maximum(gram[-1, -1], gram[-2, -2]), 0)
    out[at.LEFT_OUT] = 4 * np.sqrt(last / gram[0, 0])
    # Horner's rule gives |Pf|^2 at each watched point.
    for coefficient in cost[::-1]:
        barriers += coefficient
        barriers *= WATCH_RHO[:, None]
    # Each is lowered by the series' error, and by how far a minimum can dip between two points.
    barriers *= 1 - (np.abs(WATCH_RHO) ** (TERMS + 1) + (0.25 / WATCH_PHI) ** 2)[:, None]


def fit(
    prepared: dosage_sums.Prepared,
    panels: NDArray,
    spans: NDArray,
    described: NDArray,
    level: NDArray,
    genes: NDArray,
    ranges: NDArray,
    linear_only: bool,
    out: NDArray,
) -> None:
    """Fit the series of each gene to its range of variants, and mark the doubtful fits.

    Args:
        prepared: The variants.
        panels: The genes' residuals r.
        spans: The first variant and the stop that cover the ranges of each panel's genes.
        described: The variants' descriptions, (levels, DOSAGE_ROWS, variants).
        level: Each gene's index in `described`.
        genes: What is known of each gene, (GENE_ROWS, genes).
        ranges: Each gene's variants and their slots, (genes, RANGE_COLUMNS).
        linear_only: Whether to fill only the row LINEAR, which needs just the first column.
        out: Receives the raw fits, (RAW_ROWS, slots). Their CODE is OK, or tells `exact.finish`
            what is left to do.
    """
    variants, terms = len(prepared.means), 1 if linear_only else TERMS
    expect(panels, np.float64, padded(len(ranges)) // LANES, ANY, LANES)
    if not linear_only:
        expect(described, np.float64, ANY, at.DOSAGE_ROWS, variants)
        expect_levels(level, len(ranges), len(described))
    expect(genes, np.float64, at.GENE_ROWS, len(ranges))
    expect(out, np.float64, at.RAW_ROWS, ANY)
    expect_ranges(ranges, len(ranges), variants, out.shape[1])
    series = aligned((2 * TERMS, LANES))
    series[:] = 0
    given = dosage_sums.summands(prepared, panels, spans, terms)
    given["sums"] = dosage_sums.run_scratch(prepared, panels, terms)
    given |= {"described": described, "level": level, "genes": genes, "ranges": ranges}
    run(__name__, "fit", **given, series=series, out=out)
