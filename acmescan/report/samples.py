"""One pair's samples and fitted lines, as the plot of expression by genotype shows them.

The points are the refit's: expression on its own scale, divided by the covariates' part, so no
point is negative. Each line has the fold change that the results report.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.model.effects.refit import Refits
from acmescan.model.gene_set import GeneSet


@dataclass(frozen=True)
class PlottedSamples:
    """The samples that have a call, in one group or in each level or tertile of a context.

    Attributes:
        dosage: (samples,) the dosages of ALT.
        adjusted: (samples,) expression, with the covariates at values typical of the group.
        weights: (samples,) how much each counts in the refit.
        group: (samples,) the number of each sample's group.
        levels: (groups, 2) each group's line at 0 and at 2 copies, or NaN without a fold change.
        pseudocount: What the scan added to expression before it took the logarithm.
        logarithms: Whether expression was fitted on the log scale, as it was given.
    """

    dosage: NDArray[np.float64]
    adjusted: NDArray[np.float64]
    weights: NDArray[np.float64]
    group: NDArray[np.intp]
    levels: NDArray[np.float64]
    pseudocount: float
    logarithms: bool

    @classmethod
    def of(
        cls,
        gene: GeneSet,
        dosage: NDArray,
        refits: Refits,
        log2_afc: Sequence[float | None] | NDArray,
        group: NDArray[np.intp] | None = None,
    ) -> "PlottedSamples":
        """Gather the samples of one pair.

        Args:
            gene: The set of the one gene.
            dosage: (samples,) of ALT, and negative for a missing call.
            refits: The pair's refit, with a fold change for each group.
            log2_afc: (groups,) the fold changes to draw. Where an older folder reports others than
                the refit's, the refit's line is turned about its level at the mean dosage.
            group: (samples,) the number of each sample's group; by default all are in one.
        """
        called = dosage >= 0
        s = dosage[called].astype(float)
        group = np.zeros(len(s), np.intp) if group is None else group[called]
        fitted, shown = 2 ** refits.log2_afc[0], 2 ** np.array(log2_afc, float)
        af = np.bincount(group, s, len(shown)) / np.maximum(
            2 * np.bincount(group, None, len(shown)), 1
        )
        ref = refits.ref_level[0] * (1 + (fitted - 1) * af) / (1 + (shown - 1) * af)
        weights, covariance = refits.weights[0], gene.design.covariance
        if covariance is not None:
            weights = weights * covariance.weights
        points = s, refits.adjusted[0, called], weights[called], group
        return cls(
            *points, np.column_stack([ref, ref * shown]), gene.pseudocount, gene.samples.logarithms
        )

    def genotype_means(self) -> NDArray[np.float64]:
        """(2, genotypes): the mean dosage and the mean expression of each observed genotype.

        The samples are averaged as the refit averages them, so the means follow its line if ACME
        holds. A dosage counts towards the nearest genotype.
        """
        genotype = np.unique(np.rint(self.dosage), return_inverse=True)[1]
        values = np.log(self.adjusted) if self.logarithms else self.adjusted
        weights = np.maximum(self.weights, 1e-300)
        totals = np.bincount(genotype, weights)
        dosages, means = (
            np.bincount(genotype, weights * v) / totals for v in (self.dosage, values)
        )
        return np.array([dosages, np.exp(means) if self.logarithms else means])

    def log_linear(self, dosages: NDArray) -> NDArray[np.float64] | None:
        """The log-linear curve at some dosages: a line through the means' ln(pseudocount + x).

        Returns None if there is only one genotype, or if a mean has no logarithm.
        """
        centres, means = self.genotype_means()
        if len(centres) < 2 or not np.all(self.pseudocount + means > 0):
            return None
        sizes = np.unique(np.rint(self.dosage), return_counts=True)[1]
        line = np.polyfit(centres, np.log(self.pseudocount + means), 1, w=np.sqrt(sizes))
        return np.maximum(np.exp(np.polyval(line, dosages)) - self.pseudocount, 0)
