"""Which genes of a cis scan are eGenes: by `permute` where it was run, else by Cauchy q-value."""

import hashlib
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.results.receipt import StepReceipt

DEFAULT_FDR = 0.05


class GeneQvalues(NamedTuple):
    """Each gene's q-value. The members of a group have the group's."""

    values: NDArray[np.float64]  # (genes,), as in genes.parquet; NaN without a test
    fdr: float  # A gene is an eGene if its q-value is at most this.
    source: str  # "permutation" or "Cauchy"

    @property
    def egenes(self) -> list[int]:
        """The rows of the eGenes in genes.parquet."""
        return np.flatnonzero(self.values <= self.fdr).tolist()

    @property
    def digest(self) -> str:
        """A digest of the list of eGenes, by which fine-mapping notices that the list changed."""
        return hashlib.sha256(str(self.egenes).encode()).hexdigest()[:16]

    @property
    def rule(self) -> str:
        """What makes an eGene, in words."""
        return f"{100 * self.fdr:g}% FDR by {self.source} q-value"


def permutation_qvalues(genes: pa.Table, egenes: pa.Table, receipt: StepReceipt) -> NDArray:
    """Give every gene the q-value of its group.

    Args:
        genes: The scan's genes.parquet.
        egenes: The table of `permute`, which has a row only for the best gene of each group.
        receipt: The receipt of `permute`, whose units list the members of the groups.

    Returns:
        A q-value for each row of `genes`, or NaN for a gene that was not tested.
    """
    ids = genes["gene_id"].to_pylist()
    of_best = dict(zip(egenes["gene_id"].to_pylist(), egenes["qvalue"].to_pylist(), strict=True))
    values = np.full(len(ids), np.nan)
    for group in (group for part in receipt["parts"] for group in part["unit"]):
        values[group] = next((of_best[ids[gene]] for gene in group if ids[gene] in of_best), np.nan)
    return values
