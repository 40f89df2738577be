"""How a scan turns fits into the numbers that it reports."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from acmescan.model.design import Traits
from acmescan.model.robust import hashes, robust_traits
from acmescan.study.stream import GeneSet, Study


class Method:
    """The test and the pseudocount of a study, for results of some format version.

    Version 1 has no robust test and leaves the pseudocount in. Whatever is added to such a folder
    does likewise, so that its numbers agree with each other.
    """

    def __init__(self, study: Study, format_version: int) -> None:
        self._inputs = study.inputs
        self.has_scores = format_version > 1
        self.test = study.settings.test if self.has_scores else "f"
        self.pseudocount = study.inputs.pseudocount if self.has_scores else 0.0

    @cached_property
    def sample_hashes(self) -> NDArray[np.uint64]:
        """(samples,): of their IDs."""
        return hashes(self._inputs.samples)

    def lots(self, gene_set: GeneSet) -> tuple[NDArray[np.uint64], NDArray[np.uint64]]:
        """The hashes of a set's genes and of its samples, which break ties in expression."""
        genes = hashes([self._inputs.genes.ids[gene] for gene in gene_set.genes.tolist()])
        return genes, self.sample_hashes[gene_set.present]

    def scores(self, gene_set: GeneSet) -> Traits:
        """The robust test's traits."""
        return robust_traits(gene_set.design, gene_set.y, *self.lots(gene_set))
