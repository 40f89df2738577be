"""Fits a batch of variants to the genes near it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import aligned, padded
from acmescan.model import layouts as at
from acmescan.model.acme import estimates, rows
from acmescan.model.acme.call_engine import CallEngine
from acmescan.model.acme.dosage_engine import DosageEngine
from acmescan.model.acme.engine import Engine
from acmescan.model.errors.design import Design, Traits
from acmescan.model.layouts import PATH_SHARES
from acmescan.model.significance.pvalues import deviate_table, tail_table
from acmescan.model.variants import Variants

EFFECTS = ("beta0", "beta1", "eta", "eta_se", "log2_afc", "log2_afc_se")
TESTS = ("f_stat", "pvalue", "neg_log10_p")
ROBUST = ("z_robust", "pvalue_robust")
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
class Layout:
    """Where the fits of some pairs go."""

    index: NDArray[np.int32]  # (INDEX_ROWS, pairs padded to LANES)
    slots: int
    genes: slice  # a run that holds all that have pairs, from a multiple of LANES
    ranges: list[NDArray[np.int64]]  # (those genes, RANGE_COLUMNS), for each engine


@dataclass(frozen=True)
class RawFits:
    """The raw fits of some pairs. Pairs with the same gene and genotypes share a slot."""

    tile: "Tile"
    traits: Traits
    pairs: Pairs
    raw: NDArray[np.float64]  # (RAW_ROWS, slots)
    layout: Layout

    @property
    def index(self) -> NDArray[np.int32]:
        """(INDEX_ROWS, pairs padded to LANES)."""
        return self.layout.index

    def take(self, row: int) -> NDArray[np.float64]:
        """One of the raw quantities for each pair."""
        return self.raw[row].take(self.index[at.SLOT, : len(self.pairs)])

    def columns(
        self, pseudocount: float = 0, dtype: DTypeLike = np.float64, *, cauchy: bool = False
    ) -> dict[str, NDArray]:
        """EFFECTS for ALT as `dtype`, TESTS, "status" as a code and, if asked, cot(pi p).

        `pseudocount` is the c in y = ln(c + x), which log2_afc and its SE leave out.
        """
        tile, table = self.tile, tail_table(self.tile.design.df)
        given = self.raw, self.index, self.traits.genes, tile.signed_top, table
        effects, tests, status = estimates.columns(*given, pseudocount, cauchy, dtype)
        columns = dict(zip((*EFFECTS, *TESTS, "cauchy"), (*effects, *tests), strict=True))
        return self._trimmed(columns | {"status": status}, cauchy)

    def robust_columns(
        self, scores: Traits, dtype: DTypeLike = np.float64, *, cauchy: bool = False
    ) -> dict[str, NDArray]:
        """ROBUST with z as `dtype`, its F as "f_robust" and, if asked, cot(pi p).

        `scores` are those of the same genes.
        """
        tile, df = self.tile, self.tile.design.df
        raw, genes = tile.fill(scores, self.layout, linear_only=True), scores.genes.copy()
        genes[at.SST, np.isnan(self.traits.sst)] = np.nan  # Such scores are only rounding error.
        index, linear_ss, variant = self.linear_ss(scores)
        weights = np.sign(tile.signed_top)[variant] / np.sqrt(linear_ss)
        tables = tail_table(df), deviate_table(df)
        z, out = estimates.robust(raw, index, genes, weights, *tables, cauchy, dtype)
        columns = {"z_robust": z, "pvalue_robust": out[at.ROBUST_PVALUE]}
        columns |= {"f_robust": out[at.ROBUST_F], "cauchy": out[at.ROBUST_CAUCHY]}
        return self._trimmed(columns, cauchy)

    def linear_ss(self, traits: Traits) -> tuple[NDArray, NDArray[np.float64], NDArray | slice]:
        """An index, the values of w'Pw that its row VARIANT points to, and the variant of each.

        With correlated errors each pair has its own, at the h2 of its gene among `traits`.
        """
        if self.tile.design.covariance is None:
            return self.index, self.tile.linear_ss, slice(None)
        gene, variant = self.pairs.gene, self.pairs.variant
        levels = np.unique(traits.level[gene[0] : gene[-1] + 1])
        first = np.searchsorted(levels, traits.level) * len(self.tile.variants)
        index = self.index.copy()
        index[at.VARIANT, : len(gene)] = np.arange(len(gene))
        return index, self.tile.linear_ss_at(levels).take(first.take(gene) + variant), variant

    def trace(self, allowance: NDArray) -> NDArray[np.float64]:
        """(PATH_ROWS, pairs, points) out to where SSE has risen by allowance (pairs,), or NaN.

        Each gene must have exactly one pair.
        """
        path = np.full((at.PATH_ROWS, len(self.pairs), 2 * len(PATH_SHARES)), np.nan)
        for engine, pattern in self.tile.engines:
            own = np.where(allowance > 0, pattern[self.pairs.variant], np.int32(-1))
            engine.trace(self.traits, own, self.take(at.PHI), allowance, path)
        return path

    def _trimmed(self, columns: dict[str, NDArray], cauchy: bool) -> dict[str, NDArray]:
        wanted = (name for name in columns if cauchy or name != "cauchy")
        return {name: columns[name][: len(self.pairs)] for name in wanted}


class Tile:
    """Variants that all vary, made ready to fit against any gene."""

    def __init__(self, design: Design, variants: Variants) -> None:
        self.design = design
        self.variants = variants
        # Each engine with the variants' patterns in it: -1 for those that the other one fits.
        self.engines: list[tuple[Engine, NDArray[np.int32]]] = []
        for chosen, kind in [(variants.whole, CallEngine), (~variants.whole, DosageEngine)]:
            if chosen.any():
                engine, pattern = kind(design, variants, chosen), np.full(len(chosen), -1, np.int32)
                pattern[chosen] = engine.pattern
                self.engines.append((engine, pattern))

    def _by_variant(self, name: str, dtype: DTypeLike) -> NDArray:
        out = np.empty(len(self.variants), dtype)
        for engine, pattern in self.engines:
            out[pattern >= 0] = getattr(engine, name).take(engine.pattern)
        return out

    @cached_property
    def linear_ss(self) -> NDArray[np.float64]:
        """|Pw|^2 for each variant, w being its minor dosage over the largest; NaN if collinear."""
        return self._by_variant("linear_ss", np.float64)

    def linear_ss_at(self, levels: NDArray) -> NDArray[np.float64]:
        """(levels, variants): `linear_ss` with correlated errors, at some levels of h2."""
        out = np.empty((len(levels), len(self.variants)))
        for engine, pattern in self.engines:
            out[:, pattern >= 0] = engine.linear_ss_at(levels).take(engine.pattern, axis=1)
        return out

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
        genes = slice(pairs.gene[0] // LANES * LANES, pairs.gene[-1] + 1)
        slots, ranges = 0, []
        for _, pattern in self.engines:
            own, slots = rows.place(pairs.gene, pairs.variant, pattern, len(traits), slots, index)
            ranges.append(own[genes])
        layout = Layout(index, slots, genes, ranges)
        raw = self.fill(traits, layout, linear_only=linear_only)
        return RawFits(self, traits, pairs, raw, layout)

    def fill(self, traits: Traits, layout: Layout, *, linear_only: bool) -> NDArray[np.float64]:
        """(RAW_ROWS, slots): the raw fits of pairs that are laid out already."""
        raw = aligned((at.RAW_ROWS, layout.slots))
        traits = traits.between(layout.genes.start, layout.genes.stop)
        for (engine, _), ranges in zip(self.engines, layout.ranges, strict=True):
            fit = engine.fit_linear if linear_only else engine.fit
            fit(traits, ranges, raw)
        return raw

    def raise_to_best(self, traits: Traits, gains: NDArray[np.float64]) -> None:
        """Raise gains (genes,) in place to each gene's best gain over all the variants.

        RawFits whose log-ANCOVA bound cannot beat the gain so far are skipped.
        """
        for engine, _ in self.engines:
            for start in range(0, len(traits), _SCREENED_GENES):
                stop = start + _SCREENED_GENES
                engine.raise_to_best(traits.between(start, stop), gains[start:stop])
