"""Fits a batch of variants to the genes near it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray

from acmescan.model.design import Design, Traits, aligned, padded
from acmescan.model.engines import CallEngine, DosageEngine, Engine
from acmescan.model.kernels import LANES, RAW_ROWS
from acmescan.model.pvalues import tail_table
from acmescan.model.runtime import loader as native
from acmescan.model.variants import Variants

EFFECTS = ("beta0", "beta1", "eta", "eta_se", "log2_afc", "log2_afc_se")
TESTS = ("f_stat", "pvalue", "neg_log10_p")
PAIRS_AT_A_TIME = 200_000
_SCREENED_GENES = 8 * LANES  # at a time, so that their panels stay in the cache


@dataclass(frozen=True)
class Pairs:
    """Gene-variant pairs as indices, in order of gene and then of variant."""

    gene: NDArray[np.int32]
    variant: NDArray[np.int32]

    @classmethod
    def spanning(cls, first: NDArray, stop: NDArray) -> "Pairs":
        """Each gene g with the variants from first[g] up to stop[g]."""
        pairs = np.empty((2, (stop - first).sum()), np.int32)
        native.call("rows.span", first, stop, pairs)
        return cls(*pairs)

    @classmethod
    def where(cls, mask: NDArray[np.bool_]) -> "Pairs":
        """The pairs that a mask (genes, variants) marks."""
        return cls(*np.array(np.nonzero(mask), np.int32))

    def __len__(self) -> int:
        return len(self.gene)

    def select(self, keep: NDArray) -> "Pairs":
        """The pairs that a mask keeps."""
        return Pairs(self.gene[keep], self.variant[keep])

    def among(self, kept_variants: NDArray[np.bool_]) -> "Pairs":
        """The pairs of the kept variants, with those variants numbered afresh."""
        left = self.select(kept_variants[self.variant])
        return Pairs(left.gene, (np.cumsum(kept_variants, dtype=np.int32) - 1)[left.variant])


@dataclass(frozen=True)
class Fits:
    """The raw fits of some pairs. Pairs with the same gene and genotypes share a slot."""

    tile: "Tile"
    traits: Traits
    pairs: Pairs
    raw: NDArray[np.float64]  # (RAW_ROWS, slots)
    rows: NDArray[np.int32]  # (3, pairs padded to LANES): gene, variant and slot

    def take(self, row: int) -> NDArray[np.float64]:
        """One of the raw quantities for each pair."""
        return self.raw[row].take(self.rows[2, : len(self.pairs)])

    def columns(self, dtype: DTypeLike = np.float64) -> dict[str, NDArray]:
        """EFFECTS for ALT as `dtype`, TESTS, cot(pi p) as "cauchy", and "status" as a code."""
        count, size = len(self.pairs), self.rows.shape[1]
        effects, tests = aligned((len(EFFECTS), size), dtype), aligned((len(TESTS) + 1, size))
        status = np.empty(size, np.int8)
        genes = np.array([self.traits.sst, self.traits.mean])
        given = self.raw, self.rows, genes, self.tile.signed_top, tail_table(self.tile.design.df)
        native.call("estimates.columns", *given, effects, tests, status)
        names = (*EFFECTS, *TESTS, "cauchy", "status")
        return {n: c[:count] for n, c in zip(names, (*effects, *tests, status), strict=True)}


class Tile:
    """Variants that all vary, made ready to fit against any gene."""

    def __init__(self, design: Design, variants: Variants) -> None:
        self.design = design
        self.variants = variants
        self._engines: list[tuple[NDArray[np.bool_], Engine]] = [
            (mine, engine(design, variants, mine))
            for mine, engine in [(variants.whole, CallEngine), (~variants.whole, DosageEngine)]
            if mine.any()
        ]

    def _by_variant(self, name: str, dtype: DTypeLike) -> NDArray:
        if len(self._engines) == 1:
            engine = self._engines[0][1]
            return np.asarray(getattr(engine, name).take(engine.pattern))
        out = np.empty(len(self.variants), dtype)
        for mine, engine in self._engines:
            out[mine] = getattr(engine, name)[engine.pattern]
        return out

    @cached_property
    def linear_ss(self) -> NDArray[np.float64]:
        """|Pw|^2 for each variant, w being its minor dosage over the largest; NaN if collinear."""
        return self._by_variant("linear_ss", np.float64)

    @cached_property
    def three_classes(self) -> NDArray[np.bool_]:
        """Whether each variant has three genotypes that the covariates leave apart."""
        return self._by_variant("three_classes", bool)

    @cached_property
    def signed_top(self) -> NDArray[np.float64]:
        """The change in ALT dosage as w goes from 0 to 1; NaN if collinear."""
        signed = np.where(self.variants.flip, -1, 1) * self.variants.top
        return np.where(np.isnan(self.linear_ss), np.nan, signed)

    def fit(self, traits: Traits, pairs: Pairs, *, linear_only: bool = False) -> Fits:
        """Fit one or more pairs. With `linear_only`, just the LINEAR and BOUND rows are filled."""
        rows = np.empty((3, padded(len(pairs))), np.int32)
        rows[:, len(pairs) :] = 0
        slots = np.zeros(1, np.int64)
        ranges = np.zeros((len(self._engines), len(traits), 3), np.int64)
        for (mine, engine), own in zip(self._engines, ranges, strict=True):
            pattern = engine.pattern
            if len(pattern) < len(mine):
                pattern = np.full(len(mine), -1, np.int32)
                pattern[mine] = engine.pattern
            native.call("rows.place", pairs.gene, pairs.variant, pattern, slots, own, rows)

        begin, end = pairs.gene[0] // LANES * LANES, pairs.gene[-1] + 1
        raw = aligned((RAW_ROWS, slots[0]))
        floor = np.full(end - begin, np.inf if linear_only else -1.0)
        for (_, engine), own in zip(self._engines, ranges, strict=True):
            engine.fit(traits.part(begin, end), own[begin:end], floor, False, raw)
        return Fits(self, traits, pairs, raw, rows)

    def raise_to_best(self, traits: Traits, gains: NDArray[np.float64]) -> None:
        """Raise gains (genes,) in place to each gene's best gain over all the variants.

        Fits whose log-ANCOVA bound cannot beat the gain so far are skipped.
        """
        for _, engine in self._engines:
            raw = aligned((RAW_ROWS, engine.size))
            ranges = np.tile(np.array([0, engine.size, 0], np.int64), (_SCREENED_GENES, 1))
            for start in range(0, len(traits), _SCREENED_GENES):
                part = traits.part(start, start + _SCREENED_GENES)
                engine.fit(part, ranges[: len(part)], gains[start : start + len(part)], True, raw)
