"""The samples, transformed so that their errors are about independent and equal.

A variant's columns have to be transformed too, so genes with a similar h2 share one space. Where
relatives form small clusters, the test's variance allows for any correlation left within them, and
h2 matters only for power. Else the steps between spaces are finer.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.model import samples
from acmescan.model.errors.covariance import ErrorCovariance, Stack, connected_blocks
from acmescan.model.errors.design import Design
from acmescan.model.interaction import layouts as at
from acmescan.model.interaction import sums as interaction
from acmescan.model.interaction.context import Context
from acmescan.model.panels import from_panels, to_panels

_FEWEST_CLUSTERS = 20  # A block with more than this share of the samples is no cluster,
_ALWAYS_A_CLUSTER = 4  # unless it is this small.
_COARSE_STEP, _FINE_STEP = 1.1, 0.2  # in the standard deviation of the log variances
_LARGEST_STEP = 2.0  # in the largest log variance, which population structure sets
# Correlations in K: just under a donor's own, a sibling's and a half-sibling's.
_TIES = (0.8, 0.4, 0.2)
_H2 = np.append(0, 1 / (1 + np.geomspace(100, 0.001, 80)))


class Described(NamedTuple):
    """What is known of some variants, each array (rows, variants). See `interaction_layouts`."""

    known: NDArray[np.float64]
    shape: NDArray[np.float64]
    sizes: NDArray[np.float64]  # of the products
    offsets: NDArray[np.float64]  # the dosage's slopes on the features, in the columns' units


class Space:
    """The covariates, which `basis` (samples, rank) spans, and the context, whitened at h2."""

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
        self.basis, self._padded_basis = basis, np.pad(basis, ((0, 0), (0, -rank % 4)))
        self.left = left = np.maximum(1 - np.einsum("ij,ij->i", basis, basis), 0)

        # Centred with the samples' weights, a product is apart from its dosage on average.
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
        self.units = min(df, len(starts))  # independent terms in a score
        self.walk = interaction.Walk(features, np.array([left, np.sqrt(left)]), order, last, df)

        # Covariates may take more of a cluster's variance than its samples' leverages say.
        taken = (self.cluster_sums(x[:, None] * basis, axis=0) for x in features)
        kept = np.sum(features**2) - sum(np.sum(each**2) for each in taken)
        self.shortfall = len(features) / max(kept, 1e-9)

    def cluster_sums(self, values: NDArray, axis: int) -> NDArray[np.float64]:
        """Add up each cluster's samples, which lie along `axis`."""
        return np.add.reduceat(values.take(self._order, axis), self._starts, axis)

    def _whiten_panels(self, panels: NDArray) -> None:
        """In place, for (..., samples, LANES). Every product has one shape, whatever the batch."""
        if self._roots is not None:
            for members, matrices in self._roots:
                panels[..., members, :] = matrices @ panels.take(members, axis=-2)
        elif self._weights is not None:
            panels *= self._weights

    def whiten(self, rows: NDArray) -> NDArray[np.float64]:
        """Bring rows (count, samples) into the space."""
        self._whiten_panels(panels := to_panels(rows))
        return from_panels(panels, len(rows)).copy()

    def residuals(self, y: NDArray) -> NDArray[np.float64]:
        """What the covariates leave of y (genes, samples) in the space."""
        self._whiten_panels(panels := to_panels(y - y.mean(axis=1, keepdims=True)))
        samples.residualise(self.basis, panels)
        return from_panels(panels, len(y))

    def columns(self, values: NDArray) -> tuple[NDArray, Described]:
        """The columns of genotypes (padded variants, samples), and what describes them."""
        given = self._features, self._duals, self.context.side
        columns, known, imbalance = interaction.expand(values, *given)
        self._whiten_panels(columns)
        shape, sizes = interaction.project(self._padded_basis, columns)
        squares = np.where(shape[at.APART] > 0, shape[at.DOSAGE_SIZE] ** 2, np.inf)
        return columns, Described(known, shape, sizes, imbalance * sizes / squares)


def spaces(design: Design, context: Context, h2: NDArray) -> tuple[dict[int, Space], NDArray]:
    """The spaces that genes of this h2 (genes,) need, by number, and each gene's number."""
    covariance, number = design.covariance, np.zeros(len(h2), np.intp)
    if covariance is not None and covariance.related:
        logs = np.log(covariance.variances(_H2))
        steps = logs.std(axis=1) / (_COARSE_STEP if _families(covariance)[1] else _FINE_STEP)
        steps = np.maximum.accumulate(np.maximum(steps, logs.max(axis=1) / _LARGEST_STEP))
        wanted = np.rint(np.interp(h2, _H2, steps))
        number = np.where(wanted > 0, np.minimum(np.searchsorted(steps, wanted), len(_H2) - 1), 0)
    needed = np.unique(number).tolist()
    return {k: Space(design.basis, context, covariance, _H2[k]) for k in needed}, number


@lru_cache(maxsize=4)
def _families(covariance: ErrorCovariance) -> tuple[NDArray[np.intp], bool]:
    """Each sample's cluster (samples,), and whether all close relatives share one.

    A small block is a cluster. A large one is cut at the loosest ties that leave small pieces.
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
    """The blocks of `covariance.whiten`."""
    scale, root = covariance.variances(h2) ** -0.5, np.sqrt(covariance.weights)
    return [
        Stack(members, (u * scale[members][:, None]) @ u.mT / root[members][:, :, None])
        for members, u in covariance.rotations
    ]
