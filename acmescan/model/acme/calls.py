"""The engine for hard calls, and the wrappers of its kernels.

A hard call has at most two classes besides the major homozygote, so f is exactly a combination of
the two columns D that mark them. calls_kernels.py derives the fit and defines the symbols, and
`call_sums` takes the sums D'r.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit.buffers import ANY, PADDED, aligned, expect
from acmescan.jit.loader import run
from acmescan.model import layouts as at
from acmescan.model.acme import call_sums
from acmescan.model.acme.engine import Engine, busy, pad_rows, scale_of
from acmescan.model.acme.rows import expect_levels, expect_ranges
from acmescan.model.errors.design import Design, Traits
from acmescan.model.layouts import COLLINEAR_SHARE
from acmescan.model.variants import Variants, rounded


class CallEngine(Engine):
    """Fits hard calls. Variants with the same minor-allele genotypes share a pattern and its fits.

    Args:
        design: The covariates and the covariance of the errors.
        variants: A tile's variants.
        chosen: A mask of the variants that this engine is to fit.
    """

    columns = 2

    def __init__(self, design: Design, variants: Variants, chosen: NDArray[np.bool_]) -> None:
        super().__init__(design)
        variants = variants.select(chosen)
        values = rounded(variants.values)
        packed = call_sums.pack(values, variants.flip)
        counts = pad_rows(packed.counts)
        self.pattern, self.size = packed.pattern, len(counts)
        self._links = call_sums.link(pad_rows(packed.planes), counts, design.n)
        # A missing call takes the mean of each column of D, which is its class's share of the
        # calls.
        self._means = counts[:, : at.MISSING] / (design.n - counts[:, [at.MISSING]])
        if design.covariance is None:
            known = describe(counts, design.n, self._sums(design.panels))
            self.linear_ss = np.where(known[at.LINEAR_WEIGHT] > 0, known[at.LINEAR_SS], np.nan)
            self.three_classes, self._described = known[at.REST_WEIGHT] > 0, known[None]
            return
        # With correlated errors only the collinear patterns are found now, and `_at_levels` makes
        # the descriptions later. One variant stands for each pattern.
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
        """Do for correlated errors what the kernel `describe` does for independent ones."""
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
        call_sums.sums(self._links, self._means, panels, spans, out)

    def fit(self, traits: Traits, ranges: NDArray, linear_only: bool, out: NDArray) -> None:
        # No fit can reach an infinite gain, so the kernel then stops after the linear sums.
        least_gain = np.full(len(traits), np.inf if linear_only else -np.inf)
        self._fit(traits, ranges, least_gain, False, out)

    def raise_to_best(self, traits: Traits, gains: NDArray[np.float64]) -> None:
        # Only the best gain is kept, so each gene may overwrite the fits of the one before.
        ranges, scratch = self._whole_ranges(len(traits)), aligned((at.RAW_ROWS, self.size))
        self._fit(traits, ranges, gains, True, scratch)

    def _fit(
        self, traits: Traits, ranges: NDArray, least_gain: NDArray, keep_best: bool, out: NDArray
    ) -> None:
        described, level = self._at_levels(traits, busy(ranges))
        sums = self._sums(traits.panels, ranges)
        fit(sums, described, level, ranges, least_gain, keep_best, out)


def _of_w_and_het(grams: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The products w'Pw, w'P het and het'P het, from D'PD (..., 2, 2, patterns)."""
    middle, top = grams[..., at.MIDDLE, at.MIDDLE, :], grams[..., at.TOP, at.TOP, :]
    both = grams[..., at.MIDDLE, at.TOP, :]
    return middle / 4 + both + top, middle / 2 + both, middle


def describe(counts: NDArray, n: int, projections: NDArray) -> NDArray[np.float64]:
    """Describe the patterns, for independent errors.

    Args:
        counts: The samples in each class, (patterns, CLASSES).
        n: The number of samples.
        projections: The sums D'Q against the covariates' basis, (patterns, 2, padded rank).

    Returns:
        The descriptions, (CALL_ROWS, patterns).
    """
    expect(counts, np.int64, ANY, at.CLASSES)
    expect(projections, np.float64, len(counts), 2, PADDED)
    out = np.empty((at.CALL_ROWS, len(counts)))
    run(__name__, "describe", counts=counts, n=n, projections=projections, out=out)
    return out


def fit(
    sums: NDArray,
    described: NDArray,
    level: NDArray,
    ranges: NDArray,
    least_gain: NDArray,
    keep_best: bool,
    out: NDArray,
) -> None:
    """Fit each gene to its range of patterns.

    Args:
        sums: The sums D'r, (patterns, 2, genes or more).
        described: The patterns' descriptions, (levels, CALL_ROWS, patterns).
        level: Each gene's index in `described`.
        ranges: Each gene's patterns and their slots, (genes, RANGE_COLUMNS).
        least_gain: For each gene, the gain of interest. A fit that cannot reach it may be skipped,
            and only its rows LINEAR and BOUND are then valid.
        keep_best: Whether to raise `least_gain` in place to each gene's best gain.
        out: Receives the raw fits, (RAW_ROWS, slots).
    """
    expect(sums, np.float64, PADDED, 2, ANY)
    expect(described, np.float64, ANY, at.CALL_ROWS, len(sums))
    expect_levels(level, len(ranges), len(described))
    expect(least_gain, np.float64, min(len(ranges), sums.shape[2]))
    expect(out, np.float64, at.RAW_ROWS, ANY)
    expect_ranges(ranges, len(least_gain), len(sums), out.shape[1])
    given = {"sums": sums, "described": described, "level": level, "ranges": ranges}
    run(__name__, "fit", **given, least_gain=least_gain, keep_best=keep_best, out=out)
