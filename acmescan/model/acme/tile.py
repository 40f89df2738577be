"""Fits a batch of variants to the genes near it. The rest of the package fits ACME through here.

    tile = Tile(design, variants)             # prepares the variants, once
    fits = tile.fit(design.traits(y), pairs)  # finds each pair's phi and gain
    columns = fits.columns()                  # turns them into effects and p-values

The same tile serves any number of traits, such as robust scores and permutations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import aligned, padded
from acmescan.model import layouts as at
from acmescan.model.acme import estimates, rows
from acmescan.model.acme.calls import CallEngine
from acmescan.model.acme.engine import Engine
from acmescan.model.acme.series import DosageEngine
from acmescan.model.errors.design import Design, Traits
from acmescan.model.significance.pvalues import deviate_table, tail_table
from acmescan.model.variants import Variants

EFFECTS = ("beta0", "beta1", "eta", "eta_se", "log2_afc", "log2_afc_se")
TESTS = ("f_stat", "pvalue", "neg_log10_p")
LEAN = ("log2_afc", "log2_afc_se", "status")
ROBUST = ("z_robust", "pvalue_robust")
PAIRS_AT_A_TIME = 200_000  # Callers fit about this many at once, which bounds the memory.
_SCREENED_GENES = 8 * LANES  # `raise_to_best` takes so few that their panels stay in the cache.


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
    """Which slot of the raw fits belongs to each pair."""

    index: NDArray[np.int32]  # (INDEX_ROWS, pairs padded to LANES)
    slots: int  # The number of slots, over both engines.
    genes: slice  # A run of genes that starts a panel and holds every gene with a pair.
    ranges: list[NDArray[np.int64]]  # (those genes, RANGE_COLUMNS), for each engine


@dataclass(frozen=True)
class RawFits:
    """The fits of some pairs, as the engines leave them. The methods turn them into columns.

    Pairs with the same gene and the same pattern share a slot.
    """

    tile: "Tile"
    traits: Traits
    pairs: Pairs
    raw: NDArray[np.float64]  # (RAW_ROWS, slots)
    layout: Layout

    @property
    def index(self) -> NDArray[np.int32]:
        """Each pair's gene, variant and slot, (INDEX_ROWS, pairs padded to LANES)."""
        return self.layout.index

    def take(self, row: int) -> NDArray[np.float64]:
        """One row of the raw fits, such as `at.GAIN`, with a value for each pair."""
        return self.raw[row].take(self.index[at.SLOT, : len(self.pairs)])

    def columns(
        self,
        pseudocount: float = 0,
        dtype: DTypeLike = np.float64,
        *,
        cauchy: bool = False,
        lean: bool = False,
    ) -> dict[str, NDArray]:
        """The ACME estimates for the ALT allele, and their F test.

        Args:
            pseudocount: The c in y = ln(c + x), which is taken out of log2_afc and its SE.
            dtype: The type of the EFFECTS.
            cauchy: Whether to add "cauchy", the cot(pi p) that a gene's combined p-value sums.
            lean: Whether to compute only the columns LEAN and "f_stat", and no p-value.

        Returns:
            The columns EFFECTS and TESTS, and "status" as an index into STATUSES.
        """
        tile, table = self.tile, tail_table(self.tile.design.df)
        given = self.raw, self.index, self.traits.genes, tile.signed_top, table
        effects, tests, status = estimates.columns(*given, pseudocount, cauchy, dtype, lean)
        columns = dict(zip((*EFFECTS, *TESTS, "cauchy"), (*effects, *tests), strict=True))
        columns["status"] = status
        if lean:
            columns = {name: columns[name] for name in (*LEAN, "f_stat")}
        return self._trimmed(columns, cauchy)

    def robust_columns(
        self, scores: Traits, dtype: DTypeLike = np.float64, *, cauchy: bool = False
    ) -> dict[str, NDArray]:
        """The robust test of the same pairs, which regresses the robust scores on the genotype.

        Args:
            scores: The robust scores of the same genes as `traits`.
            dtype: The type of "z_robust".
            cauchy: Whether to add "cauchy", the cot(pi p) of the robust p-value.

        Returns:
            The columns ROBUST, and the test's F statistic as "f_robust".
        """
        tile, df = self.tile, self.tile.design.df
        fitted = scores is self.traits
        raw = self.raw if fitted else tile.fill(scores, self.layout, linear_only=True)
        genes = scores.genes.copy()
        # Where the covariates explain all of a gene, its scores only rank rounding error.
        genes[at.SST, np.isnan(self.traits.sst)] = np.nan
        index, linear_ss, variant = self.linear_ss(scores)
        weights = np.sign(tile.signed_top)[variant] / np.sqrt(linear_ss)
        tables = tail_table(df), deviate_table(df)
        z, out = estimates.robust(raw, index, genes, weights, *tables, cauchy, dtype)
        columns = {"z_robust": z, "pvalue_robust": out[at.ROBUST_PVALUE]}
        columns |= {"f_robust": out[at.ROBUST_F], "cauchy": out[at.ROBUST_CAUCHY]}
        return self._trimmed(columns, cauchy)

    def linear_ss(self, traits: Traits) -> tuple[NDArray, NDArray[np.float64], NDArray | slice]:
        """Each pair's w'Pw, in the form that the functions of `estimates` take.

        With independent errors there is one value for each variant. With correlated errors there is
        one for each pair, at the h2 that its gene has in `traits`.

        Returns:
            An index whose row VARIANT points into the values, the values, and the variant that each
            value belongs to.
        """
        if self.tile.design.covariance is None:
            return self.index, self.tile.linear_ss, slice(None)
        gene, variant = self.pairs.gene, self.pairs.variant
        levels = np.unique(traits.level[gene[0] : gene[-1] + 1])
        first = np.searchsorted(levels, traits.level) * len(self.tile.variants)
        index = self.index.copy()
        index[at.VARIANT, : len(gene)] = np.arange(len(gene))
        return index, self.tile.linear_ss_at(levels).take(first.take(gene) + variant), variant

    def _trimmed(self, columns: dict[str, NDArray], cauchy: bool) -> dict[str, NDArray]:
        """Cut the padding off the columns, and drop "cauchy" unless it was filled."""
        wanted = (name for name in columns if cauchy or name != "cauchy")
        return {name: columns[name][: len(self.pairs)] for name in wanted}


class Tile:
    """A batch of variants, prepared once so that it can be fitted to any genes.

    Args:
        design: The covariates and the covariance of the errors.
        variants: The genotypes of the design's samples. Every variant must vary. Hard calls and
            dosages may be mixed, and each kind goes to its own engine.
    """

    def __init__(self, design: Design, variants: Variants) -> None:
        self.design = design
        self.variants = variants
        # Each engine with the variants' patterns in it, or -1 for those that the other one fits.
        self.engines: list[tuple[Engine, NDArray[np.int32]]] = []
        for chosen, kind in [(variants.whole, CallEngine), (~variants.whole, DosageEngine)]:
            if chosen.any():
                engine, pattern = kind(design, variants, chosen), np.full(len(chosen), -1, np.int32)
                pattern[chosen] = engine.pattern
                self.engines.append((engine, pattern))

    def _by_variant(self, name: str, dtype: DTypeLike) -> NDArray:
        """Collect an attribute of the engines' patterns into one value for each variant."""
        out = np.empty(len(self.variants), dtype)
        for engine, pattern in self.engines:
            out[pattern >= 0] = getattr(engine, name).take(engine.pattern)
        return out

    @cached_property
    def linear_ss(self) -> NDArray[np.float64]:
        """Each variant's |Pw|^2, or NaN if the variant is collinear with the covariates."""
        return self._by_variant("linear_ss", np.float64)

    def linear_ss_at(self, levels: NDArray) -> NDArray[np.float64]:
        """`linear_ss` with correlated errors, at some levels of h2: (levels, variants)."""
        out = np.empty((len(levels), len(self.variants)))
        for engine, pattern in self.engines:
            out[:, pattern >= 0] = engine.linear_ss_at(levels).take(engine.pattern, axis=1)
        return out

    @cached_property
    def three_classes(self) -> NDArray[np.bool_]:
        """Whether each variant has three genotypes whose means can be told from the covariates."""
        return self._by_variant("three_classes", bool)

    @cached_property
    def signed_top(self) -> NDArray[np.float64]:
        """The change in ALT dosage as w goes from 0 to 1; NaN if collinear."""
        signed = np.where(self.variants.flip, -1, 1) * self.variants.top
        return np.where(np.isnan(self.linear_ss), np.nan, signed)

    def fit(self, traits: Traits, pairs: Pairs, *, linear_only: bool = False) -> RawFits:
        """Fit ACME to some pairs.

        Args:
            traits: The genes' residuals, from this tile's design.
            pairs: At least one pair, as indices into `traits` and into this tile's variants.
            linear_only: Whether to fill only the rows LINEAR and BOUND, which is enough for the
                linear model and for ANCOVA's own test.
        """
        index = np.empty((at.INDEX_ROWS, padded(len(pairs))), np.int32)
        # The kernels read the padding too, so it must point at something that exists.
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
        """The raw fits (RAW_ROWS, slots) of pairs that have their slots already."""
        raw = aligned((at.RAW_ROWS, layout.slots))
        traits = traits.between(layout.genes.start, layout.genes.stop)
        for (engine, _), ranges in zip(self.engines, layout.ranges, strict=True):
            engine.fit(traits, ranges, linear_only, raw)
        return raw

    def raise_to_best(self, traits: Traits, gains: NDArray[np.float64]) -> None:
        """Raise gains (genes,) in place to each gene's best gain over all the variants.

        A permutation needs only this maximum, so fits that cannot beat the gain so far are skipped.
        """
        for engine, _ in self.engines:
            for start in range(0, len(traits), _SCREENED_GENES):
                stop = start + _SCREENED_GENES
                engine.raise_to_best(traits.between(start, stop), gains[start:stop])
