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
    fdr: float  # at or below which a gene is an eGene
    source: str  # "permutation" or "Cauchy"

    @property
    def egenes(self) -> list[int]:
        """Their rows in genes.parquet."""
        return np.flatnonzero(self.values <= self.fdr).tolist()

    @property
    def digest(self) -> str:
        """It changes when the list of eGenes does."""
        return hashlib.sha256(str(self.egenes).encode()).hexdigest()[:16]

    @property
    def rule(self) -> str:
        """In words."""
        return f"{100 * self.fdr:g}% FDR by {self.source} q-value"


def permutation_qvalues(genes: pa.Table, egenes: pa.Table, receipt: StepReceipt) -> NDArray:
    """(genes,), from permute's table, which has only the best of each group, and its receipt."""
    ids = genes["gene_id"].to_pylist()
    of_best = dict(zip(egenes["gene_id"].to_pylist(), egenes["qvalue"].to_pylist(), strict=True))
    values = np.full(len(ids), np.nan)
    for group in (group for part in receipt["parts"] for group in part["unit"]):
        values[group] = next((of_best[ids[gene]] for gene in group if ids[gene] in of_best), np.nan)
    return values
