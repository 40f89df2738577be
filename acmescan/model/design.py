"""The covariates, and expression with the covariates projected out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import LANES, WATCH_PHI
from acmescan.model.kernels import layouts as at
from acmescan.model.runtime.buffers import aligned, padded
from acmescan.model.wrappers import samples


def to_panels(rows: NDArray) -> NDArray[np.float64]:
    """Regroup (count, samples) as (panels, samples, LANES), padded with zeros."""
    panels = aligned((padded(len(rows)) // LANES, rows.shape[1], LANES))
    full, rest = divmod(len(rows), LANES)
    panels[:full] = rows[: full * LANES].reshape(full, LANES, rows.shape[1]).transpose(0, 2, 1)
    panels[full:] = 0
    panels[full:, :, :rest] = rows[full * LANES :].T
    return panels


def from_panels(panels: NDArray, count: int) -> NDArray[np.float64]:
    """The inverse of `to_panels`: (count, samples)."""
    return panels.transpose(0, 2, 1).reshape(-1, panels.shape[1])[:count]


def snap(panels: NDArray, squares: NDArray | float) -> None:
    """Round each column in place so that any signed sum of its values is exact, in any order.

    No such sum exceeds sqrt(n x `squares`), the column's sum of squares. Values become multiples
    of about 1e-15 of that, which moves them less than summing them in floating point would.
    """
    rounder = np.ldexp(3.0, np.frexp(np.sqrt(panels.shape[1] * squares))[1])
    panels += rounder
    panels -= rounder


@dataclass(frozen=True)
class Traits:
    """Residual expression r = Py of some genes."""

    panels: NDArray[np.float64]  # (panels, samples, LANES)
    genes: NDArray[np.float64]  # (GENE_ROWS, genes): what the kernels know of each gene

    def __len__(self) -> int:
        return self.genes.shape[1]

    @property
    def sst(self) -> NDArray[np.float64]:
        """(genes,): r'r, or NaN where the covariates leave nothing to explain."""
        return self.genes[at.SST]

    def residuals(self) -> NDArray[np.float64]:
        """(genes, samples)."""
        return from_panels(self.panels, len(self))

    def select(self, genes: NDArray[np.intp]) -> "Traits":
        """Some of the genes, by their indices."""
        rows = self.panels[genes // LANES, :, genes % LANES]
        return Traits(to_panels(rows), self.genes.take(genes, axis=1))

    def between(self, start: int, stop: int) -> "Traits":
        """The genes from `start`, a multiple of LANES, to `stop`."""
        panels = self.panels[start // LANES : padded(stop) // LANES]
        return Traits(panels, np.ascontiguousarray(self.genes[:, start:stop]))


class Design:
    """What every model shares: y = intercept + covariates (samples, p) x gamma + noise.

    `basis` (samples, rank) is an orthonormal basis Q of these, so that P = I - QQ' removes them.
    Covariates that are constant or redundant cost no degree of freedom.
    """

    def __init__(self, covariates: NDArray) -> None:
        self.n = len(covariates)
        centred = covariates - covariates.mean(axis=0)
        size = np.linalg.norm(centred, axis=0)
        varying = size > 1e-12 * np.linalg.norm(covariates, axis=0)
        columns = np.column_stack([np.full(self.n, self.n**-0.5), centred[:, varying]])
        columns[:, 1:] /= size[varying]
        left, singular, _ = np.linalg.svd(columns, full_matrices=False)
        self.basis = np.ascontiguousarray(left[:, singular > 1e-9 * singular[0]])
        self.panels = to_panels(self.basis.T)
        snap(self.panels, 1.0)
        self.df = self.n - self.basis.shape[1] - 1

    def traits(self, y: NDArray) -> Traits:
        """Project the covariates out of y (genes, samples)."""
        y = np.ascontiguousarray(y, np.float64)
        mean = y.mean(axis=1)
        centred = y - mean[:, None]
        panels = to_panels(centred)
        sst = samples.residualise(self.basis, panels)
        snap(panels, sst[:, None, :])
        left = sst.ravel()[: len(y)]
        noise = 1e-18 * np.einsum("ij,ij->i", centred, centred) + 1e-28 * self.n * mean**2
        genes = np.empty((at.GENE_ROWS, len(y)))
        genes[at.SST], genes[at.MEAN_Y] = np.where(left > noise, left, np.nan), mean
        genes[at.MEAN_VARIANCE] = 1 / self.n
        genes[at.NULL_VARIANCE] = genes[at.SST] / max(self.df, 1)
        # The outermost barriers cover the minima that outliers make, up to a residual of about 9.
        reach = np.abs(panels).max(axis=1).ravel()[: len(y)] * self.n / max(self.df, 1)
        genes[at.OUTLIER_GAIN] = np.where(reach > 7, 2 * (reach - WATCH_PHI[-1]) ** 2, 0)
        return Traits(panels, genes)
