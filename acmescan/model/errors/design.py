"""Removes the covariates from expression, once for each gene.

Every model here is y = f(genotype) + covariates + noise. With P the projection that removes the
covariates, the sum of squared errors is |Py - Pf|^2. So a fit needs of a gene only its residuals r
= Py, which `Design.traits` prepares. With correlated errors the fit is generalised least squares
(GLS), and the P_V of `projection` takes the place of P.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import aligned, padded
from acmescan.model import layouts as at
from acmescan.model import samples
from acmescan.model.errors.covariance import ErrorCovariance
from acmescan.model.errors.grams import KernelTables
from acmescan.model.errors.projection import H2_GRID, Projection, levels_of
from acmescan.model.layouts import WATCH_PHI
from acmescan.model.panels import from_panels, snap, snapped_panels, to_panels

_REMEMBERED_BYTES = 200_000_000  # Whitened bases are kept for reuse until they fill this much.


@dataclass(frozen=True)
class Traits:
    """The residuals r = Py of some genes, laid out for the kernels.

    A trait is whatever is fitted to the genotypes: a gene's log expression, its robust scores, or a
    permutation of either. With correlated errors, r = P_V y.
    """

    panels: NDArray[np.float64]  # (panels, samples, LANES): the residuals
    genes: NDArray[np.float64]  # (GENE_ROWS, genes): each gene's sum of squares, mean and so on
    level: NDArray[np.int64]  # (genes,): the index of each gene's h2 in H2_GRID

    def __len__(self) -> int:
        return self.genes.shape[1]

    @property
    def sst(self) -> NDArray[np.float64]:
        """Each gene's residual sum of squares y'r; NaN if the covariates explain all of y."""
        return self.genes[at.SST]

    @property
    def h2(self) -> NDArray[np.float64]:
        """Each gene's share of the error variance that follows the kinship; 0 without a kinship."""
        return H2_GRID[self.level]

    def residuals(self) -> NDArray[np.float64]:
        """The residuals as a plain matrix, (genes, samples)."""
        return from_panels(self.panels, len(self))

    def select(self, genes: NDArray[np.intp]) -> "Traits":
        """A copy that holds the genes with these indices."""
        rows = self.panels[genes // LANES, :, genes % LANES]
        return Traits(to_panels(rows), self.genes.take(genes, axis=1), self.level[genes])

    def between(self, start: int, stop: int) -> "Traits":
        """The genes from `start` up to `stop`. `start` must begin a panel, which is not copied."""
        panels = self.panels[start // LANES : padded(stop) // LANES]
        return Traits(
            panels, np.ascontiguousarray(self.genes[:, start:stop]), self.level[start:stop]
        )


@dataclass(frozen=True)
class Whitened:
    """The model at one h2, transformed so that its errors are independent and of one variance.

    Ordinary least squares of `whiten(y)` on `basis` and on other whitened rows is GLS. Without a
    covariance the transformation changes nothing, so callers need no second code path.

    Attributes:
        basis: An orthonormal basis of the whitened covariates, (samples, rank).
    """

    basis: NDArray[np.float64]
    covariance: ErrorCovariance | None = None
    h2: float = 0

    def whiten(self, rows: NDArray) -> NDArray:
        """Multiply rows (..., samples) by V^-1/2."""
        if self.covariance is None:
            return rows
        return self.covariance.whiten(rows.reshape(-1, len(self.basis)), self.h2).reshape(
            rows.shape
        )

    def colour(self, rows: NDArray) -> NDArray:
        """Undo `whiten`."""
        if self.covariance is None:
            return rows
        return self.covariance.colour(rows.reshape(-1, len(self.basis)), self.h2).reshape(
            rows.shape
        )


class Design:
    """The part that all models share: y = intercept + covariates x gamma + noise.

    Args:
        covariates: The covariates without an intercept, (samples, p). Those that are constant or
            redundant cost no degree of freedom.
        covariance: The covariance of the same samples' errors, or None if the errors are
            independent and of one variance.

    Attributes:
        n: The number of samples.
        basis: An orthonormal basis Q of the intercept and the covariates, (samples, rank), so that
            P = I - QQ'.
        panels: The columns of Q as panels, for the kernels.
        df: The residual degrees of freedom of a model with one parameter for the genotype.
    """

    def __init__(self, covariates: NDArray, covariance: ErrorCovariance | None = None) -> None:
        self.n, self.covariance = len(covariates), covariance
        if covariance is not None and covariance.n != self.n:
            raise ValueError(f"the covariance is of {covariance.n} samples, not {self.n}")
        # Each column is centred and scaled to length 1, so that the rank does not depend on its
        # unit.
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
    def basis_rows(self) -> NDArray[np.float64]:
        """The columns of Q as rows, padded with zeros for the kernels: (rank, padded samples)."""
        rows = aligned((self.basis.shape[1], padded(self.n)))
        rows[:, : self.n], rows[:, self.n :] = self.basis.T, 0
        return rows

    @cached_property
    def uncorrelated(self) -> "Design":
        """A design with these covariates, whose errors are independent and of one variance."""
        return self if self.covariance is None else Design(self.basis)

    @cached_property
    def projection(self) -> Projection:
        """The projection P_V. Only a design with a covariance has one."""
        if self.covariance is None:
            raise ValueError("independent errors need no projection")
        return Projection(self.basis, self.covariance)

    @cached_property
    def tables(self) -> KernelTables:
        """The projection as the kernels take it."""
        return KernelTables(self.projection)

    def whitened(self, h2: float = 0) -> Whitened:
        """The whitened model at a gene's h2."""
        if self.covariance is None:
            return Whitened(self.basis)
        if (found := self._whitened.get(h2)) is None:
            columns = self.covariance.whiten(self.basis.T, h2).T
            # Whitening spoils the orthonormality, and the Cholesky factor restores it.
            factor = np.linalg.inv(np.linalg.cholesky(columns.T @ columns))
            found = Whitened(columns @ factor.T, self.covariance, h2)
            if len(self._whitened) * self.basis.nbytes < _REMEMBERED_BYTES:
                self._whitened[h2] = found
        return found

    def h2(self, y: NDArray) -> NDArray[np.float64]:
        """REML's h2 of each row of y (genes, samples), at half the cost of `traits`.

        The covariates must not explain much of y, as they do not of residuals or of robust scores.
        """
        return H2_GRID[[self.projection.best_level(row) if row.any() else 0 for row in y]]

    def traits(self, y: NDArray, h2: NDArray | float | None = None) -> Traits:
        """Remove the covariates from some genes' values.

        Args:
            y: The values, (genes, samples), with none missing.
            h2: One h2 for all genes, or one for each. By default REML estimates each gene's. It is
                ignored without a kinship.

        Returns:
            The residuals, with what the kernels need to know of each gene.
        """
        y = np.ascontiguousarray(y, np.float64)
        mean = y.mean(axis=1)
        centred = y - mean[:, None]
        panels = to_panels(centred)
        sst = samples.residualise(self.basis, panels)
        snap(panels, sst[:, None, :])
        left = sst.ravel()[: len(y)]
        # Residuals below this size are rounding error, which must not be tested as if it were data.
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
        """Turn the least-squares residuals (genes, samples) and their `genes` table into GLS's."""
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
            # y has lost its plain mean already, so the GLS mean needs only a correction.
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
    """A bound on what a fit could gain from one outlier, beyond the last point of WATCH_PHI.

    A very large effect can fit a single outlying sample, which makes a second minimum of the SSE.
    The dosage fit looks for such minima at WATCH_PHI, which covers residuals of up to about 9.
    Larger ones need this allowance.

    Args:
        reach: The size of a residual, scaled up for the share of it that the covariates absorb.
    """
    return np.where(reach > 7, 2 * (reach - WATCH_PHI[-1]) ** 2, 0)
