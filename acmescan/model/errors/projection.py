"""Removing the covariates Z from correlated errors, and each gene's h2.

    P_V = V^-1 - V^-1 Z (Z'V^-1 Z)^-1 Z'V^-1

takes the place of P. h2 lies on H2_GRID, and its place there is its *level*. In rotated
coordinates V^-1 is diagonal, and over all levels these precisions are `mix @ shapes` for a few
shapes, to within a factor of 1 +- _TOLERANCE. So a variant's sums are taken once for each shape,
and serve every level. The shapes in turn are straight between a few *knots* among the eigenvalues,
so that each coordinate counts towards one or two sums, however many shapes there are. The same
precisions are used throughout, so that no error is magnified.

There are two rotations. One works within K's blocks, and leaves the covariates to be removed at
each level. The other, for a small or dense K, is onto K's eigenvectors in the covariates'
complement, and leaves none.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.errors.covariance import ErrorCovariance

# It is finer at the ends, where a small step changes some variance by a large factor.
H2_GRID = np.concatenate(
    [np.arange(0, 0.02, 0.002), np.arange(0.02, 0.795, 0.01), 1 - np.geomspace(0.2, 0.001, 64)]
).round(5)
_TOLERANCE = 1e-5  # for the shapes, and as much again for the knots
_FEW_SAMPLES = 600  # up to here the dense rotation is the quicker, whatever the blocks


def levels_of(h2: NDArray | float) -> NDArray[np.int64]:
    """The nearest levels."""
    return np.searchsorted((H2_GRID[1:] + H2_GRID[:-1]) / 2, h2)


class Projection:
    """P_V at every level, for covariates with the orthonormal `basis` (samples, rank).

    Methods take one gene at a time, so that no bit of its results depends on other genes.
    """

    def __init__(self, basis: NDArray, covariance: ErrorCovariance) -> None:
        self.covariance = covariance
        n, rank = basis.shape
        eigenvalues, covariates = covariance.eigenvalues, covariance.rotate(basis.T).T
        largest = np.bincount(covariance.block).max()
        self.dense = covariance.related and (n <= _FEW_SAMPLES or largest > n / 2)
        if self.dense:
            rest = np.linalg.qr(covariates, mode="complete").Q[:, rank:]
            eigenvalues, vectors = np.linalg.eigh(rest.T * eigenvalues @ rest)
            self._vectors = np.ascontiguousarray(covariance.rotate_back((rest @ vectors).T))
            eigenvalues, covariates = np.maximum(eigenvalues, 0), np.empty((n - rank, 0))
        self.covariates = np.ascontiguousarray(covariates)  # (coordinates, rank left), rotated
        self._dimensions = n - rank
        grid = H2_GRID if covariance.related else H2_GRID[:1]
        eigenvalues = eigenvalues.round(10)
        knots = _knots(eigenvalues) if covariance.related else np.ones(1)
        self.mix, self.knot_shapes = _few_shapes(grid[:, None] * knots + (1 - grid[:, None]))
        # (coordinates,): the knot below each, and as a fraction how far it is on to the next.
        self.position = np.interp(eigenvalues, knots, np.arange(len(knots)))
        self.shapes = np.array([np.interp(eigenvalues, knots, each) for each in self.knot_shapes])

        grams = [covariates.T * shape @ covariates for shape in self.shapes]
        roots = np.linalg.cholesky(np.tensordot(self.mix, grams, 1))
        self.factors = np.linalg.inv(roots)  # (levels, rank left, rank left), of (Z'V^-1 Z)^-1
        self._log_determinants = 2 * np.log(np.einsum("lii->li", roots)).sum(axis=1)
        self._log_determinants -= [np.log(mix @ self.shapes).sum() for mix in self.mix]
        self._means: dict[int, tuple[NDArray, float]] = {}
        self._diagonals: dict[int, NDArray] = {}

    def summed_rows(self) -> NDArray[np.float64]:
        """(rows, samples): the eigenvectors if `dense`, else Z'V^-1 for one shape after another."""
        if self.dense:
            return self._vectors
        back = self.covariance.rotate_back
        return np.concatenate([back(self.covariates.T * shape) for shape in self.shapes])

    def best_level(self, y: NDArray) -> int:
        """The level that REML finds for y (samples,); at a tie, the lowest."""
        rotated = self._rotate(y)
        weighted = self.shapes * rotated
        explained = self.factors @ (self.mix @ (weighted @ self.covariates))[:, :, None]
        left = self.mix @ (weighted @ rotated) - (explained**2).sum(axis=(1, 2))
        deviance = self._log_determinants + self._dimensions * np.log(np.maximum(left, 1e-300))
        return int(np.argmax(deviance <= deviance.min() + 1e-6))

    def apply(self, y: NDArray, level: int) -> NDArray[np.float64]:
        """P_V y, for y (samples,)."""
        rotated, precisions = self._rotate(y), self.mix[level] @ self.shapes
        if self.dense:
            return (precisions * rotated) @ self._vectors
        factor = self.factors[level]
        fitted = self.covariates @ (factor @ ((precisions * rotated) @ self.covariates) @ factor)
        return self.covariance.rotate_back((precisions * (rotated - fitted))[None])[0]

    def mean(self, level: int) -> tuple[NDArray[np.float64], float]:
        """m (samples,), such that m'y is the GLS fit at average covariates, and its m'V m."""
        if level not in self._means:
            plain = np.full(self.covariance.n, 1 / self.covariance.n)
            spread = self.covariance.multiply(plain[None], H2_GRID[level])[0]
            weights = plain - self.apply(spread, level)
            variance = weights @ self.covariance.multiply(weights[None], H2_GRID[level])[0]
            self._means[level] = weights, float(variance)
        return self._means[level]

    def inverse_diagonal(self, level: int) -> NDArray[np.float64]:
        """(samples,): the diagonal of V^-1."""
        if level not in self._diagonals:
            self._diagonals[level] = self.covariance.inverse_diagonal(H2_GRID[level])
        return self._diagonals[level]

    def _rotate(self, y: NDArray) -> NDArray[np.float64]:
        y = np.ascontiguousarray(y)
        return self._vectors @ y if self.dense else self.covariance.rotate(y[None])[0]


def _knots(eigenvalues: NDArray) -> NDArray[np.float64]:
    """As few of the eigenvalues as leave every level's precision straight enough between them."""
    values = np.unique(eigenvalues)
    shifted = values + (1 - H2_GRID[-1])
    # Across a relative width w, a chord of 1 / x errs by w^2 / 4.
    reach = np.searchsorted(shifted, shifted * (1 + 2 * _TOLERANCE**0.5), "right") - 1
    chosen = [0]
    while chosen[-1] < len(values) - 1:
        chosen.append(max(reach[chosen[-1]], chosen[-1] + 1))
    return values[chosen]


def _few_shapes(variances: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """mix (levels, shapes) and shapes (shapes, values), whose product is 1 / variances.

    Each shape is the error so far at the level where that is worst. The first is level 0's.
    """
    error, mix, shapes = 1 / variances, [], []
    level, value = 0, 0
    while abs(error[level, value]) * variances[level, value] > _TOLERANCE:
        shapes.append(error[level].copy())
        mix.append(error[:, value] / error[level, value])
        error -= np.outer(mix[-1], shapes[-1])
        level, value = divmod(int(np.abs(error * variances).argmax()), error.shape[1])
    return np.column_stack(mix), np.array(shapes)
