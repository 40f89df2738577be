"""A set of genes with everything that a fit needs to know about them, apart from the variants."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from acmescan.model.errors.design import Design, Traits, Whitened
from acmescan.model.interaction.context import Context
from acmescan.model.significance.robust import robust_traits
from acmescan.model.variants import Variants


@dataclass(frozen=True)
class GeneSet:
    """Genes that have expression for the same samples, and so share one design.

    Attributes:
        genes: (genes,) their rows in the study's expression.
        present: (study's samples,) which samples have expression for these genes.
        design: The covariates and the error covariance of the present samples.
        y: (genes, present samples) ln(pseudocount + expression).
        gene_hashes: (genes,) hashes of the IDs. The robust test breaks ties in y by them, so that
            its result does not depend on the order of genes or samples.
        sample_hashes: (present samples,) the samples' counterpart of `gene_hashes`.
        context: The context of --interaction among the present samples, if there is one.
        pseudocount: The constant to take out of fold changes.
        related: Whether the study has relatives or repeated donors, so that h2 is estimated.
    """

    genes: NDArray[np.intp]
    present: NDArray[np.bool_]
    design: Design
    y: NDArray[np.float64]
    gene_hashes: NDArray[np.uint64]
    sample_hashes: NDArray[np.uint64]
    context: Context | None
    pseudocount: float
    related: bool
    _prepared: dict[str, Traits] = field(default_factory=dict, init=False, repr=False)

    @property
    def traits(self) -> Traits:
        """The expression as the ACME fit takes it, with each gene's h2. It is prepared once."""
        if "traits" not in self._prepared:
            self._prepared["traits"] = self.design.traits(self.y)
        return self._prepared["traits"]

    def scores(self) -> Traits:
        """The robust scores, which the robust test fits in place of y. They are prepared once."""
        if "scores" not in self._prepared:
            given = self.design, self.y, self.gene_hashes, self.sample_hashes
            self._prepared["scores"] = robust_traits(*given)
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

    def errors(self, traits: Traits | None = None) -> Whitened:
        """The error model of a set of one gene, at the h2 of `traits` or else of its expression."""
        if self.design.covariance is None:
            return self.design.whitened()
        (h2,) = (self.traits if traits is None else traits).h2.tolist()
        return self.design.whitened(h2)
