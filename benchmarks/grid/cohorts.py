"""The real data sets, as cohorts: expression and what is known of the samples, but no genotypes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

SHARED = Path(__file__).resolve().parents[3] / "shared"
_READS_PER_RPKM = 40  # As for a transcript of 2 kb in a library of 20 million reads.
_INTENSITY_PER_RPKM = 2.0**18  # Puts the logs near 20, as those of mass spectrometry are.
COUNT_PCS = 5


@dataclass(frozen=True)
class Cohort:
    """Expression before any effect is planted. A design fills in the optional fields."""

    values: NDArray  # (genes, samples), never logged: reads, RPKM or intensities.
    scale: str  # The --expression-scale of the file. For log2, the values are logged on writing.
    covariates: NDArray  # (samples, covariates)
    reads_per_unit: float = 1.0  # Puts normalised values in the same classes of depth as counts.
    library_sizes: NDArray | None = None  # Totals over all real genes, which planting leaves alone.
    pseudobulk: bool = False
    weights: NDArray | None = None
    samples_per_donor: int = 1  # A donor's samples are adjacent.
    sibship_size: int = 1  # Siblings are adjacent.
    context: NDArray | None = None  # Each sample's level, 0 or 1, for --interaction.
    expression_pcs: int | str = 0

    @property
    def samples(self) -> int:
        """The number of samples."""
        return self.values.shape[1]

    @property
    def donors(self) -> int:
        """The number of genotyped people."""
        return self.samples // self.samples_per_donor

    @property
    def donor_of_sample(self) -> NDArray:
        """Each sample's column in the genotypes."""
        return np.arange(self.samples) // self.samples_per_donor

    @property
    def relatedness(self) -> NDArray:
        """The donors' expected genetic correlations: 0.5 between siblings."""
        sibship = np.arange(self.donors) // self.sibship_size
        return ((sibship[:, None] == sibship) + np.eye(self.donors)) / 2

    def standardised_logs(self) -> NDArray:
        """Log expression, corrected for library size, with each gene at mean 0 and SD 1."""
        values = self.values * self.reads_per_unit
        if self.library_sizes is not None:
            values = values * (self.library_sizes.mean() / self.library_sizes)
        logs = np.log1p(values)
        return (logs - logs.mean(1, keepdims=True)) / logs.std(1, keepdims=True)

    def with_pcs(self, count: int) -> "Cohort":
        """The cohort with its leading `count` expression PCs as its only covariates."""
        logs = self.standardised_logs()
        return replace(self, covariates=np.linalg.eigh(logs.T @ logs)[1][:, self.samples - count :])


def _geuvadis(shared: Path) -> Cohort:
    """RPKM, with the 53 covariates that come with the data."""
    table = pd.read_csv(shared / "geuvadis/expression.bed.gz", sep="\t").iloc[:, 6:]
    covariates = pd.read_csv(shared / "geuvadis/covariates.txt.gz", sep=r"\s+", index_col=0)
    return Cohort(
        table.to_numpy(), "linear", covariates[table.columns].to_numpy().T, _READS_PER_RPKM
    )


def _intensities(shared: Path) -> Cohort:
    """The GEUVADIS genes that are never 0, to be logged without a pseudocount."""
    rpkm = _geuvadis(shared)
    values = rpkm.values[(rpkm.values > 0).all(1)] * _INTENSITY_PER_RPKM
    return Cohort(values, "log2", rpkm.covariates, _READS_PER_RPKM / _INTENSITY_PER_RPKM)


def _counts(file: str, annotation_columns: int, shared: Path, *, pseudobulk: bool) -> Cohort:
    """The genes with at least one read a sample, and their leading PCs as covariates."""
    counts = pd.read_csv(shared / file, sep="\t").iloc[:, annotation_columns:].to_numpy()
    cohort = Cohort(
        counts[counts.mean(1) >= 1],
        "counts",
        np.empty((counts.shape[1], 0)),
        library_sizes=counts.sum(0).astype(float),
        pseudobulk=pseudobulk,
    )
    return cohort.with_pcs(COUNT_PCS)


DATA_SETS: dict[str, Callable[[Path], Cohort]] = {
    "geuvadis": _geuvadis,
    "intensities": _intensities,
    "montgomery": partial(_counts, "montgomery/counts.tsv.gz", 1, pseudobulk=False),
    "cd4": partial(_counts, "cd4/counts.bed.gz", 4, pseudobulk=True),
    "monocytes": partial(_counts, "monocytes/counts.bed.gz", 4, pseudobulk=True),
}


@cache
def load_cohort(data: str, shared: Path = SHARED) -> Cohort:
    """The data set of this name, read once from the folder `shared`."""
    return DATA_SETS[data](shared)
