"""Genes that are fitted together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from acmescan.model.errors.design import Design, Traits, Whitened
from acmescan.model.interaction.context import Context
from acmescan.model.significance.robust import robust_traits
from acmescan.model.variants import Variants


@dataclass(frozen=True)
class GeneSet:
    """Genes that have values for the same samples."""

    genes: NDArray[np.intp]  # (genes,): their rows in the inputs
    present: NDArray[np.bool_]  # (samples,)
    design: Design
    y: NDArray[np.float64]  # (genes, present samples)
    # Of the IDs, (genes,) and (present samples,). The robust test breaks ties in y by them.
    gene_hashes: NDArray[np.uint64]
    sample_hashes: NDArray[np.uint64]
    context: Context | None  # of --interaction, for the present samples

    def restrict(self, variants: Variants) -> Variants:
        """The variants among these genes' samples, where some may no longer vary."""
        return variants if self.present.all() else Variants.of(variants.values[:, self.present])

    @cached_property
    def traits(self) -> Traits:
        """What the ACME fit takes, with each gene's h2."""
        return self.design.traits(self.y)

    def errors(self, traits: Traits | None = None) -> Whitened:
        """The model of a lone gene, at the h2 of its `traits` or else of its expression."""
        if self.design.covariance is None:
            return self.design.whitened()
        (h2,) = (self.traits if traits is None else traits).h2.tolist()
        return self.design.whitened(h2)

    def scores(self) -> Traits:
        """The robust test's traits."""
        return robust_traits(self.design, self.y, self.gene_hashes, self.sample_hashes)
