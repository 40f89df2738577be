"""A set of genes with everything that a fit needs to know about them, apart from the variants."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from acmescan.model.acme.tile import ROBUST, Pairs, RawFits, Tile
from acmescan.model.effects.means import Expression
from acmescan.model.errors.design import Design, Traits, Whitened
from acmescan.model.interaction.context import Context
from acmescan.model.sample_model import SampleModel
from acmescan.model.significance.robust import robust_traits
from acmescan.model.significance.trait import trait_to_test
from acmescan.model.variants import Variants


@dataclass(frozen=True)
class GeneSet:
    """Genes that have expression for the same samples, and share one design.

    Attributes:
        genes: (genes,) their rows in the study's expression.
        present: (study's samples,) which samples have expression for these genes.
        samples: The model of the present samples.
        design: The covariates and the error covariance with which these genes are fitted.
        y: (genes, present samples) ln(pseudocount + expression).
        gene_hashes: (genes,) hashes of the IDs. The robust test breaks ties in y by them, so that
            its result does not depend on the order of genes or samples.
        pseudocount: The constant to take out of fold changes.
        context: The context of --interaction among the present samples, if there is one.
    """

    genes: NDArray[np.intp]
    present: NDArray[np.bool_]
    samples: SampleModel
    design: Design
    y: NDArray[np.float64]
    gene_hashes: NDArray[np.uint64]
    pseudocount: float
    context: Context | None = None
    _prepared: dict[str, Traits] = field(default_factory=dict, init=False, repr=False)

    @property
    def expression(self) -> Expression:
        """The expression as the refit takes it."""
        return Expression(self.y, self.pseudocount, self.samples.sizes, self.samples.logarithms)

    @property
    def traits(self) -> Traits:
        """The expression as the ACME fit takes it, with each gene's h2. It is prepared once."""
        if "traits" not in self._prepared:
            self._prepared["traits"] = self.design.traits(self.y)
        return self._prepared["traits"]

    def scores(self) -> Traits:
        """The robust scores, which the robust test fits in place of y. They are prepared once.

        They belong to `samples.tested`, which with repeated donors are fewer than the samples.
        """
        if "scores" not in self._prepared:
            tested = self.samples.tested
            trait = trait_to_test(self.samples, self.design, self.expression, self.gene_hashes)
            bounded = not self.samples.trusts_covariance
            scores = robust_traits(tested.design, trait, self.gene_hashes, tested.hashes, bounded)
            self._prepared["scores"] = scores
        return self._prepared["scores"]

    def select(self, members: NDArray[np.intp]) -> "GeneSet":
        """The genes at the indices `members`. What is already prepared for them is reused."""
        genes, y, hashes = self.genes[members], self.y[members], self.gene_hashes[members]
        subset = replace(self, genes=genes, y=y, gene_hashes=hashes)
        subset._prepared.update({key: each.select(members) for key, each in self._prepared.items()})
        return subset

    def restrict(self, variants: Variants) -> Variants:
        """The variants among the present samples alone, where some may no longer vary."""
        return variants if self.present.all() else Variants.of(variants.values[:, self.present])

    def for_test(self, variants: Variants) -> Variants:
        """Variants of the present samples, among the samples of the robust test."""
        kept = self.samples.tested.kept
        return variants if kept.all() else Variants.of(variants.values[:, kept])

    def errors(self) -> Whitened:
        """The error model of the expression of a set of one gene, at its h2."""
        if self.design.covariance is None:
            return self.design.whitened()
        return self.design.whitened(self.traits.h2.item())

    def score_errors(self) -> Whitened:
        """The error model of the robust scores of a set of one gene, at their own h2."""
        design = self.samples.tested.design
        return design.whitened(0 if design.covariance is None else self.scores().h2.item())

    def fit_each(self, genotypes: NDArray) -> RawFits:
        """Fit each gene to its own variant. `genotypes` is (genes, present samples)."""
        each = np.arange(len(self.genes), dtype=np.int32)
        return Tile(self.design, Variants.of(genotypes)).fit(self.traits, Pairs(each, each))

    def quick_columns(
        self, fits: RawFits, dtype: type, cauchy: bool = False, lean: bool = False
    ) -> dict[str, NDArray]:
        """The ACME estimates and F tests of some fits of these genes; see `RawFits.columns`.

        A gene's h2 is estimated without variants, so with repeated donors a strong eQTL passes for
        noise between donors. The fold change's SE therefore takes its variance from what the fit
        leaves between donors, and not from all residuals.
        """
        columns = fits.columns(self.pseudocount, dtype, cauchy=cauchy, lean=lean)
        if self.samples.has_repeats and not self.samples.trusts_covariance:
            within, df_within = self.samples.within_donors(self.design, self.y)
            df, traits = self.design.df, self.traits
            share = (within / (1 - traits.h2) / traits.sst)[fits.pairs.gene]  # of SST
            between = 1 - share * (1 + columns["f_stat"] / df)  # of SSE
            if df > df_within:
                columns["log2_afc_se"] *= np.sqrt(np.maximum(between, 1e-6) * df / (df - df_within))
        return columns

    def robust_columns(
        self, fits: RawFits, dtype: type, cauchy: bool = False
    ) -> dict[str, NDArray]:
        """The robust tests of the pairs in these fits. See `RawFits.robust_columns`."""
        design, scores = self.samples.tested.design, self.scores()
        if design is self.design:
            return fits.robust_columns(scores, dtype, cauchy=cauchy)
        if design.df < 1:
            return {k: np.full(len(fits.pairs), np.nan) for k in (*ROBUST, "f_robust", "cauchy")}
        tile = Tile(design, self.for_test(fits.tile.variants))
        own = tile.fit(scores, fits.pairs, linear_only=True)
        columns = own.robust_columns(scores, dtype, cauchy=cauchy)
        if np.isnan(fits.tile.signed_top).any() or np.isnan(self.traits.sst).any():
            # A pair that the covariates leave nothing of has no test, though its donors might.
            left = fits.tile.signed_top[fits.pairs.variant] * self.traits.sst[fits.pairs.gene]
            for column in columns.values():
                column[np.isnan(left)] = np.nan
        return columns


def gene_sets(
    genes: NDArray[np.intp],
    y: NDArray,
    gene_hashes: NDArray,
    samples_among: Callable[[NDArray[np.bool_]], SampleModel],
    pseudocount: float,
    context: Context | None = None,
) -> Iterator[GeneSet]:
    """Group genes by which samples they have values for, and by the design that suits them.

    Args:
        genes: (genes,) a number for each gene. Each group keeps their order.
        y: (genes, samples) ln(pseudocount + expression), NaN where missing.
        gene_hashes: (genes,) hashes of the genes' IDs.
        samples_among: Gives the model of the samples in a mask.
        pseudocount: The constant to take out of fold changes.
        context: The context of --interaction for all samples, if there is one.
    """
    has_value = ~np.isnan(y)
    groups: dict[bytes, list[int]] = {}
    for row, key in enumerate(np.packbits(has_value, axis=1)):
        groups.setdefault(key.tobytes(), []).append(row)
    for rows in map(np.array, groups.values()):
        present = has_value[rows[0]]
        values = y if len(rows) == len(y) and present.all() else y[rows][:, present]
        samples, own_context = samples_among(present), context and context.among(present)
        for design, chosen in samples.by_design(values):
            own, members = values if len(chosen) == len(rows) else values[chosen], rows[chosen]
            given = own, gene_hashes[members], pseudocount, own_context
            yield GeneSet(genes[members], present, samples, design, *given)
