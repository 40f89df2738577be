"""Genes that are fitted together."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.model.design import Design, Traits
from acmescan.model.robust import robust_traits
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

    def restrict(self, variants: Variants) -> Variants:
        """The variants among these genes' samples, where some may no longer vary."""
        return variants if self.present.all() else Variants.of(variants.values[:, self.present])

    def scores(self) -> Traits:
        """The robust test's traits."""
        return robust_traits(self.design, self.y, self.gene_hashes, self.sample_hashes)
