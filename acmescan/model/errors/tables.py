"""A `Projection` laid out for the kernels."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.model import layouts as at
from acmescan.model.acme.correlated import Levels, Shapes
from acmescan.model.errors.grams import Blocks, Knots, in_groups
from acmescan.model.errors.projection import Projection
from acmescan.model.panels import snapped_panels


class KernelTables:
    """Each is made when it is first needed."""

    def __init__(self, projection: Projection) -> None:
        self._projection = projection

    @cached_property
    def blocks(self) -> Blocks:
        """Empty if the rotation is dense."""
        if self._projection.dense:
            places = np.empty((0, at.PLACE_COLUMNS), np.int64)
            return Blocks(np.empty(0, np.int64), places, np.empty(0))
        covariance = self._projection.covariance
        members = np.concatenate([own.ravel() for own, _ in covariance.rotations])
        block = covariance.block[members]
        sizes, places = (
            np.bincount(block)[block],
            np.empty((len(block), at.PLACE_COLUMNS), np.int64),
        )
        places[members, at.START] = np.searchsorted(block, block)
        places[members, at.SIZE], places[members, at.OFFSET] = sizes, np.cumsum(sizes) - sizes
        return Blocks(members, places, np.concatenate([u.ravel() for _, u in covariance.rotations]))

    @cached_property
    def knots(self) -> Knots:
        """For the rotation within blocks."""
        projection, members = self._projection, self.blocks.members
        below, further = np.divmod(projection.position[members], 1)
        knot, shares = np.append(below, below + 1), np.append(1 - further, further)
        entries = np.flatnonzero(shares)
        entries = entries[np.argsort(knot[entries], kind="stable")]
        shapes, coordinates = projection.knot_shapes.T.copy(), entries % len(members)
        bounds = np.searchsorted(knot[entries], np.arange(len(shapes) + 1))
        covariates = projection.covariates[members[coordinates]] * shares[entries, None]
        return Knots(shapes, bounds, coordinates, shares[entries], in_groups(covariates, 1))

    @cached_property
    def shapes(self) -> Shapes:
        """With the panels of `Projection.summed_rows`."""
        shapes = self._projection.shapes
        if self._projection.dense:
            shapes = np.pad(shapes, [(0, 0), (0, -shapes.shape[1] % LANES)])
        else:
            shapes = np.ascontiguousarray(shapes[:, self.blocks.members])
        return Shapes(snapped_panels(self._projection.summed_rows()), shapes, self.blocks)

    def levels(self, levels: NDArray) -> Levels:
        """Of some levels (levels,) of h2."""
        projection = self._projection
        weights = np.array([projection.mean(level)[0] for level in levels.tolist()])
        return Levels(projection.mix[levels], projection.factors[levels], weights)
