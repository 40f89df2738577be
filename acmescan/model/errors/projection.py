"""Removes the covariates Z when the errors are correlated, and estimates each gene's h2.

With errors of covariance V, the projection that removes the covariates is

    P_V = V^-1 - V^-1 Z (Z'V^-1 Z)^-1 Z'V^-1

V depends on h2, which differs between genes, and a pass over the samples for each variant and each
h2 would be far too slow. Three approximations let one pass serve all genes:

- h2 is one of the values of H2_GRID. Its index there is called its *level*.
- In the rotated coordinates of `covariance`, V^-1 is a diagonal of precisions. Over all levels
  these equal `mix @ shapes` for a few vectors, the *shapes*, to within a factor of 1 +- _TOLERANCE.
  So a variant's sums are taken once for each shape, and mixed for each level.
- As functions of the eigenvalue, the shapes are straight between a few *knots*. So a coordinate
  counts towards one or two sums, however many shapes there are.

Every term of P_V uses the same approximate precisions. It is therefore the exact projection of a
slightly different V, and its subtraction magnifies no error.

There are two rotations. The rotation within blocks suits many small families, and leaves the
covariates to be removed at each level. The *dense* rotation suits few samples or one large block.
It goes onto K's eigenvectors in the space orthogonal to the covariates, and so removes them at
once.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.errors.covariance import ErrorCovariance

# The grid is finer at its ends, where a small step changes some variance by a large factor.
H2_GRID = np.concatenate(
    [np.arange(0, 0.02, 0.002), np.arange(0.02, 0.795, 0.01), 1 - np.geomspace(0.2, 0.001, 64)]
).round(5)
_TOLERANCE = 1e-5  # The relative error that the shapes may have. The knots may add as much.
_FEW_SAMPLES = 600  # Up to this many, the dense rotation is the quicker whatever the blocks.


def levels_of(h2: NDArray | float) -> NDArray[np.int64]:
    """The level of H2_GRID that is nearest to each h2."""
    return np.searchsorted((H2_GRID[1:] + H2_GRID[:-1]) / 2, h2)


class Projection:
    """The projection P_V at every level of h2.

    The methods take one gene at a time, so that no bit of a gene's results depends on other genes.

    Args:
        basis: An orthonormal basis of the covariates, (samples, rank).
        covariance: The covariance of the same samples' errors.

    Attributes:
        dense: Whether the dense rotation is used.
        covariates: The rotated covariates, (coordinates, rank left). The dense rotation leaves
            none.
        mix: Each level's weights on the shapes, (levels, shapes).
        shapes: The shapes at every coordinate, (shapes, coordinates).
        knot_shapes: The shapes at the knots, (shapes, knots).
        position: For each coordinate, the index of the knot below it, plus the fraction of the way
            to the next knot.
        factors: Lower triangles L with L'L = (Z'V^-1 Z)^-1, (levels, rank left, rank left).
    """

    def __init__(self, basis: NDArray, covariance: ErrorCovariance) -> None:
        self.covariance = covariance
        n, rank = basis.shape
        eigenvalues, covariates = covariance.eigenvalues, covariance.rotate(basis.T).T
        largest = np.bincount(covariance.block).max()
        self.dense = covariance.related and (n <= _FEW_SAMPLES or largest > n / 2)
        # The rotation's own part of the REML deviance, by which other weights can be compared.
        rotation = -np.log(covariance.weights).sum()
        if self.dense:
            rotation += np.linalg.slogdet(covariates.T @ covariates).logabsdet
            rest = np.linalg.qr(covariates, mode="complete").Q[:, rank:]
            eigenvalues, vectors = np.linalg.eigh(rest.T * eigenvalues @ rest)
            self._vectors = np.ascontiguousarray(covariance.rotate_back((rest @ vectors).T))
            eigenvalues, covariates = np.maximum(eigenvalues, 0), np.empty((n - rank, 0))
        self.covariates = np.ascontiguousarray(covariates)
        self._dimensions = n - rank
        grid = H2_GRID if covariance.related else H2_GRID[:1]
        # Eigenvalues that differ only by rounding, as those of like families do, then share a knot.
        eigenvalues = eigenvalues.round(10)
        knots = _knots(eigenvalues) if covariance.related else np.ones(1)
        self.mix, self.knot_shapes = _few_shapes(grid[:, None] * knots + (1 - grid[:, None]))
        self.position = np.interp(eigenvalues, knots, np.arange(len(knots)))
        self.shapes = np.array([np.interp(eigenvalues, knots, each) for each in self.knot_shapes])

        grams = [covariates.T * shape @ covariates for shape in self.shapes]
        roots = np.linalg.cholesky(np.tensordot(self.mix, grams, 1))
        self.factors = np.linalg.inv(roots)
        # ln |Z'V^-1 Z| + ln |V| is the part of the REML deviance that is the same for every gene.
        self._log_determinants = 2 * np.log(np.einsum("lii->li", roots)).sum(axis=1) + rotation
        self._log_determinants -= [np.log(mix @ self.shapes).sum() for mix in self.mix]
        self._means: dict[int, tuple[NDArray, float]] = {}
        self._diagonals: dict[int, NDArray] = {}

    def summed_rows(self) -> NDArray[np.float64]:
        """The rows that each variant's genotypes are summed against, (rows, samples).

        They are the eigenvectors if the rotation is dense, and otherwise the rows of Z'V^-1 with
        each shape in turn as the precisions.
        """
        if self.dense:
            return self._vectors
        back = self.covariance.rotate_back
        return np.concatenate([back(self.covariates.T * shape) for shape in self.shapes])

    def deviances(self, y: NDArray) -> NDArray[np.float64]:
        """The REML deviance of y (samples,) at every level, up to a constant."""
        rotated = self._rotate(y)
        weighted = self.shapes * rotated
        explained = self.factors @ (self.mix @ (weighted @ self.covariates))[:, :, None]
        left = self.mix @ (weighted @ rotated) - (explained**2).sum(axis=(1, 2))
        return self._log_determinants + self._dimensions * np.log(np.maximum(left, 1e-300))

    def best_level(self, y: NDArray) -> int:
        """The level that maximises the REML likelihood of y (samples,); at a tie, the lowest."""
        deviance = self.deviances(y)
        # Where the likelihood is flat, the margin keeps rounding error from choosing the level.
        return int(np.argmax(deviance <= deviance.min() + 1e-6))

    def apply(self, y: NDArray, level: int) -> NDArray[np.float64]:
        """The product P_V y at a level, for y (samples,)."""
        rotated, precisions = self._rotate(y), self.mix[level] @ self.shapes
        if self.dense:
            return (precisions * rotated) @ self._vectors
        factor = self.factors[level]
        fitted = self.covariates @ (factor @ ((precisions * rotated) @ self.covariates) @ factor)
        return self.covariance.rotate_back((precisions * (rotated - fitted))[None])[0]

    def mean(self, level: int) -> tuple[NDArray[np.float64], float]:
        """How GLS estimates a gene's mean at average covariates.

        Returns:
            The samples' weights m, such that the estimate is m'y, and m'V m, which is the
            estimate's variance over sigma^2.
        """
        if level not in self._means:
            plain = np.full(self.covariance.n, 1 / self.covariance.n)
            spread = self.covariance.multiply(plain[None], H2_GRID[level])[0]
            weights = plain - self.apply(spread, level)
            variance = weights @ self.covariance.multiply(weights[None], H2_GRID[level])[0]
            self._means[level] = weights, float(variance)
        return self._means[level]

    def inverse_diagonal(self, level: int) -> NDArray[np.float64]:
        """The diagonal of V^-1 at a level, (samples,)."""
        if level not in self._diagonals:
            self._diagonals[level] = self.covariance.inverse_diagonal(H2_GRID[level])
        return self._diagonals[level]

    def _rotate(self, y: NDArray) -> NDArray[np.float64]:
        y = np.ascontiguousarray(y)
        return self._vectors @ y if self.dense else self.covariance.rotate(y[None])[0]


def _knots(eigenvalues: NDArray) -> NDArray[np.float64]:
    """Choose few eigenvalues between which every level's precision is nearly straight."""
    values = np.unique(eigenvalues)
    # The precision bends most at the highest h2, where it is about 1 / shifted.
    shifted = values + (1 - H2_GRID[-1])
    # Across a relative width w, a chord of 1 / x errs by w^2 / 4.
    reach = np.searchsorted(shifted, shifted * (1 + 2 * _TOLERANCE**0.5), "right") - 1
    chosen = [0]
    while chosen[-1] < len(values) - 1:
        chosen.append(max(reach[chosen[-1]], chosen[-1] + 1))
    return values[chosen]


def _few_shapes(variances: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Approximate the precisions 1 / variances (levels, knots) by a product of low rank.

    This is Gaussian elimination with pivoting: each new shape is the error that remains at the
    level where the relative error is worst. The first shape is level 0's precisions.

    Returns:
        mix (levels, shapes) and shapes (shapes, knots), whose product is the approximation.
    """
    error, mix, shapes = 1 / variances, [], []
    level, value = 0, 0
    while abs(error[level, value]) * variances[level, value] > _TOLERANCE:
        shapes.append(error[level].copy())
        mix.append(error[:, value] / error[level, value])
        error -= np.outer(mix[-1], shapes[-1])
        level, value = divmod(int(np.abs(error * variances).argmax()), error.shape[1])
    return np.column_stack(mix), np.array(shapes)
