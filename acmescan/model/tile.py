"""Fits a batch of variants to the genes near it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray

from acmescan.model.design import Design, Traits
from acmescan.model.engines import CallEngine, DosageEngine, Engine
from acmescan.model.kernels import LANES
from acmescan.model.kernels import layouts as at
from acmescan.model.pvalues import tail_table
from acmescan.model.runtime.buffers import aligned, padded
from acmescan.model.variants import Variants
from acmescan.model.wrappers import estimates, rows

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
        return cls(*rows.span(first, stop))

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
class RawFits:
    """The raw fits of some pairs. Pairs with the same gene and genotypes share a slot."""

    tile: "Tile"
    traits: Traits
    pairs: Pairs
    raw: NDArray[np.float64]  # (RAW_ROWS, slots)
    index: NDArray[np.int32]  # (INDEX_ROWS, pairs padded to LANES)

    def take(self, row: int) -> NDArray[np.float64]:
        """One of the raw quantities for each pair."""
        return self.raw[row].take(self.index[at.SLOT, : len(self.pairs)])

    def columns(self, dtype: DTypeLike = np.float64) -> dict[str, NDArray]:
        """EFFECTS for ALT as `dtype`, TESTS, cot(pi p) as "cauchy", and "status" as a code."""
        count, table = len(self.pairs), tail_table(self.tile.design.df)
        effects, tests, status = estimates.columns(
            self.raw, self.index, self.traits.genes, self.tile.signed_top, table, dtype
        )
        names = (*EFFECTS, *TESTS, "cauchy", "status")
        return {n: c[:count] for n, c in zip(names, (*effects, *tests, status), strict=True)}


class Tile:
    """Variants that all vary, made ready to fit against any gene."""

    def __init__(self, design: Design, variants: Variants) -> None:
        self.design = design
        self.variants = variants
        self._engines: list[tuple[NDArray[np.bool_], Engine]] = [
            (chosen, engine(design, variants, chosen))
            for chosen, engine in [(variants.whole, CallEngine), (~variants.whole, DosageEngine)]
            if chosen.any()
        ]

    def _by_variant(self, name: str, dtype: DTypeLike) -> NDArray:
        if len(self._engines) == 1:
            engine = self._engines[0][1]
            return np.asarray(getattr(engine, name).take(engine.pattern))
        out = np.empty(len(self.variants), dtype)
        for chosen, engine in self._engines:
            out[chosen] = getattr(engine, name)[engine.pattern]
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

    def fit(self, traits: Traits, pairs: Pairs, *, linear_only: bool = False) -> RawFits:
        """Fit one or more pairs. With `linear_only`, just the LINEAR and BOUND rows are filled."""
        index = np.empty((at.INDEX_ROWS, padded(len(pairs))), np.int32)
        index[:, len(pairs) :] = 0
        slots, engines_ranges = 0, []
        for chosen, engine in self._engines:
            pattern = np.full(len(chosen), -1, np.int32)
            pattern[chosen] = engine.pattern
            ranges, slots = rows.place(
                pairs.gene, pairs.variant, pattern, len(traits), slots, index
            )
            engines_ranges.append((engine, ranges))

        begin, end = pairs.gene[0] // LANES * LANES, pairs.gene[-1] + 1
        raw = aligned((at.RAW_ROWS, slots))
        for engine, ranges in engines_ranges:
            fit = engine.fit_linear if linear_only else engine.fit
            fit(traits.between(begin, end), ranges[begin:end], raw)
        return RawFits(self, traits, pairs, raw, index)

    def raise_to_best(self, traits: Traits, gains: NDArray[np.float64]) -> None:
        """Raise gains (genes,) in place to each gene's best gain over all the variants.

        RawFits whose log-ANCOVA bound cannot beat the gain so far are skipped.
        """
        for _, engine in self._engines:
            for start in range(0, len(traits), _SCREENED_GENES):
                stop = start + _SCREENED_GENES
                engine.raise_to_best(traits.between(start, stop), gains[start:stop])
