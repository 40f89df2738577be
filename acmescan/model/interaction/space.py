"""The space of the interaction test: samples whitened until their errors are about independent.

A variant's columns have to be whitened too, which is costly, so genes with a similar h2 share one
space. If relatives form small clusters, the test's variance allows for any correlation that is left
within a cluster. Then h2 matters only for power, and a few spaces are enough. Otherwise the steps
in h2 between spaces are finer.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.model import samples
from acmescan.model.errors.covariance import ErrorCovariance, Stack, connected_blocks
from acmescan.model.errors.design import Design
from acmescan.model.interaction import layouts as at
from acmescan.model.interaction import sums
from acmescan.model.interaction.context import Context
from acmescan.model.panels import from_panels, to_panels

# A sandwich needs many clusters. So a block of relatives counts as one only if it holds at most a
# twentieth of the samples, or at most four.
_FEWEST_CLUSTERS = 20
_ALWAYS_A_CLUSTER = 4
# Neighbouring spaces differ by this much in the standard deviation of the log variances.
_COARSE_STEP, _FINE_STEP = 1.1, 0.2
# They differ by at most this in the largest log variance, which population structure sets.
_LARGEST_STEP = 2.0
# The correlations in K at which large blocks are cut: just under those of a donor's own samples, of
# siblings and of half-siblings.
_TIES = (0.8, 0.4, 0.2)
_H2 = np.append(0, 1 / (1 + np.geomspace(100, 0.001, 80)))  # the h2 of each numbered space


class Described(NamedTuple):
    """What the test needs of some variants. Each array is (rows, variants); see `layouts`."""

    known: NDArray[np.float64]  # MEAN_T, MEAN_BEND and SIDES
    shape: NDArray[np.float64]  # the SHAPE_ROWS
    sizes: NDArray[np.float64]  # the length of each product, before it was scaled to 1
    offsets: NDArray[np.float64]  # the dosage's slopes on the features, in the columns' units


class Space:
    """The covariates and the context, whitened at one h2, and the clusters of related samples.

    Args:
        basis: (samples, rank) an orthonormal basis of the intercept and the covariates.
        context: The context of the same samples.
        covariance: The errors' covariance, or None if they are independent and alike.
        h2: The heritability at which to whiten.

    Attributes:
        centre: (features,) the weighted mean of each feature.
        units: The number of independent terms in a score.
        walk: What the kernels need to know of the samples.
        shortfall: The factor that makes up for the variance that the covariates absorb.
    """

    def __init__(
        self, basis: NDArray, context: Context, covariance: ErrorCovariance | None, h2: float
    ) -> None:
        n, rank = basis.shape
        self.context = context
        self.clusters = np.arange(n) if covariance is None else _families(covariance)[0]
        self._roots = None if covariance is None or not h2 else _inverse_roots(covariance, h2)
        self._weights = None if covariance is None else np.sqrt(covariance.weights)[:, None]
        if covariance is not None:
            basis = np.ascontiguousarray(np.linalg.qr(self.whiten(basis.T).T)[0])
        self.basis = basis
        self._padded_basis = np.pad(basis, ((0, 0), (0, -rank % at.SIDE_BY_SIDE)))
        left = np.maximum(1 - np.einsum("ij,ij->i", basis, basis), 0)

        # Centring with the samples' weights makes a product orthogonal to its dosage on average.
        one, features = self.whiten(np.ones((1, n)))[0], self.whiten(context.features)
        self.centre = features @ one / (one @ one)
        self._features = context.features - self.centre[:, None]
        self._duals = np.ascontiguousarray(np.linalg.pinv(context.features).T)
        features -= self.centre[:, None] * one
        features /= np.sqrt(np.maximum(features**2 @ left, 1e-300))[:, None]

        order = np.argsort(self.clusters, kind="stable").astype(np.uint32)
        last = np.append(np.diff(self.clusters[order]) != 0, True)
        starts, df = np.flatnonzero(np.roll(last, 1)), n - rank - at.PRODUCTS
        self._order, self._starts = order, starts
        self.units = min(df, len(starts))
        self.walk = sums.Walk(features, np.array([left, np.sqrt(left)]), order, last, df)

        # Covariates may take more of a cluster's variance than its samples' leverages say.
        taken = (self.cluster_sums(x[:, None] * basis, axis=0) for x in features)
        kept = np.sum(features**2) - sum(np.sum(each**2) for each in taken)
        self.shortfall = len(features) / max(kept, 1e-9)

    def cluster_sums(self, values: NDArray, axis: int) -> NDArray[np.float64]:
        """Add up each cluster's samples, which lie along `axis`."""
        return np.add.reduceat(values.take(self._order, axis), self._starts, axis)

    def _whiten_panels(self, panels: NDArray) -> None:
        """Whiten (..., samples, LANES) in place.

        Every matrix product has the same shape whatever the batch, so results do not depend on it.
        """
        if self._roots is not None:
            for members, matrices in self._roots:
                panels[..., members, :] = matrices @ panels.take(members, axis=-2)
        elif self._weights is not None:
            panels *= self._weights

    def whiten(self, rows: NDArray) -> NDArray[np.float64]:
        """Whiten rows (count, samples)."""
        self._whiten_panels(panels := to_panels(rows))
        return from_panels(panels, len(rows)).copy()

    def residuals(self, y: NDArray) -> NDArray[np.float64]:
        """Whiten y (genes, samples), and remove the covariates."""
        self._whiten_panels(panels := to_panels(y - y.mean(axis=1, keepdims=True)))
        samples.residualise(self.basis, panels)
        return from_panels(panels, len(y))

    def columns(self, values: NDArray) -> tuple[NDArray, Described]:
        """Make the regression columns of some variants.

        Args:
            values: (variants, samples) dosages, with the variants padded to a multiple of LANES.

        Returns:
            The columns, whitened and projected as `sums.project` says, and their description.
        """
        given = self._features, self._duals, self.context.side
        columns, known, imbalance = sums.expand(values, *given)
        self._whiten_panels(columns)
        shape, sizes = sums.project(self._padded_basis, columns)
        squares = np.where(shape[at.APART] > 0, shape[at.DOSAGE_SIZE] ** 2, np.inf)
        return columns, Described(known, shape, sizes, imbalance * sizes / squares)


def spaces(design: Design, context: Context, h2: NDArray) -> tuple[dict[int, Space], NDArray]:
    """Give each gene a space whose h2 is close to its own.

    Args:
        design: The covariates and the errors' covariance.
        context: The context of the design's samples.
        h2: (genes,) each gene's heritability.

    Returns:
        The spaces that are needed, by number, and (genes,) the number of each gene's space.
    """
    covariance, number = design.covariance, np.zeros(len(h2), np.intp)
    if covariance is not None and covariance.related:
        # Measure how many steps each h2 lies from 0, and round each gene to a whole step.
        logs = np.log(covariance.variances(_H2))
        steps = logs.std(axis=1) / (_COARSE_STEP if _families(covariance)[1] else _FINE_STEP)
        steps = np.maximum.accumulate(np.maximum(steps, logs.max(axis=1) / _LARGEST_STEP))
        wanted = np.rint(np.interp(h2, _H2, steps))
        number = np.where(wanted > 0, np.minimum(np.searchsorted(steps, wanted), len(_H2) - 1), 0)
    needed = np.unique(number).tolist()
    return {k: Space(design.basis, context, covariance, _H2[k]) for k in needed}, number


@lru_cache(maxsize=4)
def _families(covariance: ErrorCovariance) -> tuple[NDArray[np.intp], bool]:
    """Each sample's cluster, and whether every pair of close relatives is within one cluster.

    A small block of the kinship matrix is a cluster. A large block is cut at the loosest of _TIES
    that leaves small pieces.
    """
    largest = max(covariance.n // _FEWEST_CLUSTERS, _ALWAYS_A_CLUSTER)
    cluster, complete = np.arange(covariance.n), True
    for members, rotations in covariance.rotations:
        if members.shape[1] <= largest:
            cluster[members] = members[:, :1]
            continue
        for own, u in zip(members, rotations, strict=True):
            root = u * np.sqrt(covariance.eigenvalues[own])
            root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-100)
            correlation = root @ root.T
            for tie in _TIES:
                pieces = [own[piece] for piece, _ in connected_blocks(correlation > tie)]
                for piece in pieces:
                    if len(piece) <= largest:
                        cluster[piece] = piece[0]
                if tie == _TIES[-1]:
                    complete &= max(map(len, pieces)) <= largest
    return cluster, complete


def _inverse_roots(covariance: ErrorCovariance, h2: float) -> list[Stack]:
    """The whitening of `covariance.whiten` at h2, as an explicit matrix for each block."""
    scale, root = covariance.variances(h2) ** -0.5, np.sqrt(covariance.weights)
    return [
        Stack(members, (u * scale[members][:, None]) @ u.mT / root[members][:, :, None])
        for members, u in covariance.rotations
    ]
