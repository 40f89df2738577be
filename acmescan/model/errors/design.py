"""The covariates, and expression with the covariates projected out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import padded
from acmescan.model import layouts as at
from acmescan.model import samples
from acmescan.model.errors.covariance import ErrorCovariance
from acmescan.model.errors.projection import H2_GRID, Projection, levels_of
from acmescan.model.errors.tables import KernelTables
from acmescan.model.layouts import WATCH_PHI
from acmescan.model.panels import from_panels, snap, snapped_panels, to_panels

_REMEMBERED_BYTES = 200_000_000  # of whitened bases


@dataclass(frozen=True)
class Traits:
    """Residual expression r = Py of some genes; with correlated errors, r = P_V y."""

    panels: NDArray[np.float64]  # (panels, samples, LANES)
    genes: NDArray[np.float64]  # (GENE_ROWS, genes): what the kernels know of each gene
    level: NDArray[np.int64]  # (genes,): the place of each gene's h2 on H2_GRID

    def __len__(self) -> int:
        return self.genes.shape[1]

    @property
    def sst(self) -> NDArray[np.float64]:
        """(genes,): y'r, or NaN where the covariates leave nothing to explain."""
        return self.genes[at.SST]

    @property
    def h2(self) -> NDArray[np.float64]:
        """(genes,): the share of the errors' variance that follows K; 0 without one."""
        return H2_GRID[self.level]

    def residuals(self) -> NDArray[np.float64]:
        """(genes, samples)."""
        return from_panels(self.panels, len(self))

    def select(self, genes: NDArray[np.intp]) -> "Traits":
        """Some of the genes, by their indices."""
        rows = self.panels[genes // LANES, :, genes % LANES]
        return Traits(to_panels(rows), self.genes.take(genes, axis=1), self.level[genes])

    def between(self, start: int, stop: int) -> "Traits":
        """The genes from `start`, a multiple of LANES, to `stop`."""
        panels = self.panels[start // LANES : padded(stop) // LANES]
        return Traits(
            panels, np.ascontiguousarray(self.genes[:, start:stop]), self.level[start:stop]
        )


@dataclass(frozen=True)
class Whitened:
    """The model at one h2, in the space where its errors are independent and alike.

    Least squares of `whiten(y)` on `basis` (samples, rank), which is orthonormal, and on other
    whitened rows is GLS. With independent errors nothing changes.
    """

    basis: NDArray[np.float64]
    covariance: ErrorCovariance | None = None
    h2: float = 0

    def whiten(self, rows: NDArray) -> NDArray:
        """V^-1/2 of rows (..., samples)."""
        if self.covariance is None:
            return rows
        return self.covariance.whiten(rows.reshape(-1, len(self.basis)), self.h2).reshape(
            rows.shape
        )

    def colour(self, rows: NDArray) -> NDArray:
        """The inverse of `whiten`."""
        if self.covariance is None:
            return rows
        return self.covariance.colour(rows.reshape(-1, len(self.basis)), self.h2).reshape(
            rows.shape
        )


class Design:
    """What every model shares: y = intercept + covariates (samples, p) x gamma + noise.

    `basis` (samples, rank) is an orthonormal basis Q of these, so that P = I - QQ' removes them.
    Covariates that are constant or redundant cost no degree of freedom. The noise is independent
    and of one variance, unless a `covariance` of the same samples is given.
    """

    def __init__(self, covariates: NDArray, covariance: ErrorCovariance | None = None) -> None:
        self.n, self.covariance = len(covariates), covariance
        if covariance is not None and covariance.n != self.n:
            raise ValueError(f"the covariance is of {covariance.n} samples, not {self.n}")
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
        self._whitened: dict[float, Whitened] = {}

    @cached_property
    def projection(self) -> Projection:
        """P_V. Only a design with a covariance has it."""
        if self.covariance is None:
            raise ValueError("independent errors need no projection")
        return Projection(self.basis, self.covariance)

    @cached_property
    def tables(self) -> KernelTables:
        """The projection as the kernels take it."""
        return KernelTables(self.projection)

    def whitened(self, h2: float = 0) -> Whitened:
        """The model at a gene's h2."""
        if self.covariance is None:
            return Whitened(self.basis)
        if (found := self._whitened.get(h2)) is None:
            columns = self.covariance.whiten(self.basis.T, h2).T
            factor = np.linalg.inv(np.linalg.cholesky(columns.T @ columns))
            found = Whitened(columns @ factor.T, self.covariance, h2)
            if len(self._whitened) * self.basis.nbytes < _REMEMBERED_BYTES:
                self._whitened[h2] = found
        return found

    def traits(self, y: NDArray, h2: NDArray | float | None = None) -> Traits:
        """Project the covariates out of y (genes, samples).

        With a K, each gene's h2 is found by REML, unless it is given, as one or as (genes,).
        """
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
        if self.covariance is not None:
            return self._correlated(from_panels(panels, len(y)), genes, h2)
        reach = np.abs(panels).max(axis=1).ravel()[: len(y)] * self.n / max(self.df, 1)
        genes[at.OUTLIER_GAIN] = _outlier_gain(reach)
        return Traits(panels, genes, np.zeros(len(y), np.int64))

    def _correlated(self, residuals: NDArray, genes: NDArray, h2: NDArray | float | None) -> Traits:
        """Turn least squares' residuals (genes, samples) and `genes` into those of GLS."""
        projection, residuals = self.projection, np.array(residuals, order="C")
        level = np.zeros(len(residuals), np.int64)
        if h2 is not None and projection.covariance.related:
            level[:] = levels_of(h2)
        for g in np.flatnonzero(~np.isnan(genes[at.SST])).tolist():
            y = residuals[g]
            if h2 is None:
                level[g] = projection.best_level(y)
            own = int(level[g])
            r, diagonal = projection.apply(y, own), projection.inverse_diagonal(own)
            weights, genes[at.MEAN_VARIANCE, g] = projection.mean(own)
            genes[at.MEAN_Y, g] += weights @ y
            genes[at.SST, g] = r @ y
            reach = np.abs(r) / diagonal * (self.n / max(self.df, 1))
            genes[at.OUTLIER_GAIN, g] = np.max(diagonal * _outlier_gain(reach))
            residuals[g] = r
        genes[at.NULL_VARIANCE] = genes[at.SST] / max(self.df, 1)
        genes[at.OUTLIER_GAIN, np.isnan(genes[at.SST])] = 0
        return Traits(snapped_panels(residuals), genes, level)


def _outlier_gain(reach: NDArray) -> NDArray[np.float64]:
    """The outermost barriers cover the minima that outliers make, up to a residual of about 9."""
    return np.where(reach > 7, 2 * (reach - WATCH_PHI[-1]) ** 2, 0)
