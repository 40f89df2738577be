"""The sums of squares and products of a variant's columns, B'P_V B, with correlated errors.

B holds the columns in which a variant's model is linear: two for hard calls and TERMS for dosages.
`KernelTables` lays a `Projection` out for the kernels. Then `dense_squares` or `block_sums`,
according to the rotation, makes one pass over the samples, and `combine` turns its sums into B'P_V
B at any level of h2. `projection` explains levels, shapes and knots, and grams_kernels.py has the
formula.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, PADDED, aligned, expect, expect_within
from acmescan.jit.loader import run
from acmescan.model import layouts as at
from acmescan.model.errors.projection import Projection
from acmescan.model.layouts import CHUNK, GROUP, TERMS
from acmescan.model.panels import snapped_panels


class Blocks(NamedTuple):
    """The rotation within the kinship's blocks. Its coordinates are in the order of `members`."""

    members: NDArray[np.int64]  # (samples,): the samples, one block after another
    places: NDArray[np.int64]  # (samples, PLACE_COLUMNS); no wrapper checks these values
    vectors: NDArray[np.float64]  # The blocks of S U, flattened one after another.


class Knots(NamedTuple):
    """The coordinates that count towards each knot.

    An entry is one coordinate's share in one knot. A coordinate between two knots has two entries.
    """

    knot_shapes: NDArray[np.float64]  # (knots, shapes)
    bounds: NDArray[np.int64]  # (knots + 1,): where each knot's entries start
    coordinates: NDArray[np.int64]  # (entries,)
    shares: NDArray[np.float64]  # (entries,): the weights of linear interpolation
    covariates: NDArray[np.float64]  # (entries, padded rank): rotated, and times the shares


class Shapes(NamedTuple):
    """What a fit over the samples needs of the projection at every level of h2."""

    panels: NDArray[np.float64]  # (panels, samples, LANES): `Projection.summed_rows`
    shapes: NDArray[np.float64]  # (shapes, coordinates), padded to LANES if the rotation is dense
    blocks: Blocks


class Levels(NamedTuple):
    """What a fit over the samples needs of the projection at some chosen levels of h2."""

    mix: NDArray[np.float64]  # (levels, shapes)
    factors: NDArray[np.float64]  # (levels, rank, rank), lower triangles
    mean_weights: NDArray[np.float64]  # (levels, samples), from `Projection.mean`


class ShapeSums(NamedTuple):
    """The variants' sums for each shape, from which `combine` makes those of any level.

    Attributes:
        squares: The lower half of t' diag(shape) t for the rotated columns t, as (vectors of
            variants, columns, columns, shapes or more, LANES).
        sums: The columns' sums against the covariates, as (vectors of variants, columns, shapes,
            rank or more, LANES).
    """

    squares: NDArray[np.float64]
    sums: NDArray[np.float64]


class KernelTables:
    """A `Projection` laid out for the kernels. Each table is made when it is first needed."""

    def __init__(self, projection: Projection) -> None:
        self._projection = projection

    @cached_property
    def blocks(self) -> Blocks:
        """The rotation within blocks, which is empty if the rotation is dense."""
        if self._projection.dense:
            places = np.empty((0, at.PLACE_COLUMNS), np.int64)
            return Blocks(np.empty(0, np.int64), places, np.empty(0))
        covariance = self._projection.covariance
        members = np.concatenate([own.ravel() for own, _ in covariance.rotations])
        block = covariance.block[members]
        sizes = np.bincount(block)[block]
        places = np.empty((len(block), at.PLACE_COLUMNS), np.int64)
        places[members, at.START] = np.searchsorted(block, block)
        places[members, at.SIZE], places[members, at.OFFSET] = sizes, np.cumsum(sizes) - sizes
        return Blocks(members, places, np.concatenate([u.ravel() for _, u in covariance.rotations]))

    @cached_property
    def knots(self) -> Knots:
        """The coordinates of the rotation within blocks, listed by knot."""
        return self._knots(self._projection.covariates)

    def _knots(self, rotated: NDArray) -> Knots:
        projection, members = self._projection, self.blocks.members
        below, further = np.divmod(projection.position[members], 1)
        knot, shares = np.append(below, below + 1), np.append(1 - further, further)
        # A coordinate that lies on a knot has no share in the next one, and needs no second entry.
        entries = np.flatnonzero(shares)
        entries = entries[np.argsort(knot[entries], kind="stable")]
        shapes, coordinates = projection.knot_shapes.T.copy(), entries % len(members)
        bounds = np.searchsorted(knot[entries], np.arange(len(shapes) + 1))
        covariates = rotated[members[coordinates]] * shares[entries, None]
        return Knots(shapes, bounds, coordinates, shares[entries], _in_groups(covariates, 1))

    @cached_property
    def bare_knots(self) -> Knots:
        """`knots` without the covariates, with which `block_sums` takes only the squares."""
        return self._knots(self._projection.covariates[:, :0])

    @cached_property
    def shapes(self) -> Shapes:
        """The shapes in the kernels' order of coordinates, with the rows to sum against."""
        shapes = self._projection.shapes
        if self._projection.dense:
            shapes = np.pad(shapes, [(0, 0), (0, -shapes.shape[1] % LANES)])
        else:
            shapes = np.ascontiguousarray(shapes[:, self.blocks.members])
        return Shapes(snapped_panels(self._projection.summed_rows()), shapes, self.blocks)

    def levels(self, levels: NDArray) -> Levels:
        """The tables of the given levels of h2."""
        projection = self._projection
        weights = np.array([projection.mean(level)[0] for level in levels.tolist()])
        return Levels(projection.mix[levels], projection.factors[levels], weights)


def _in_groups(array: NDArray, axis: int) -> NDArray[np.float64]:
    """Pad an axis with zeros to a multiple of GROUP."""
    widths = [(0, -length % GROUP if k == axis else 0) for k, length in enumerate(array.shape)]
    return np.pad(array, widths)


def _zeros(*shape: int) -> NDArray[np.float64]:
    """An aligned array of zeros, with a last axis of LANES after `shape`."""
    out = aligned((*shape, LANES))
    out[:] = 0
    return out


def dense_squares(rotated: NDArray, shapes: NDArray) -> ShapeSums:
    """Take the variants' sums for each shape, after the dense rotation.

    Args:
        rotated: The variants' rotated columns, (variants, columns, coordinates or more).
        shapes: The shapes, (shapes, coordinates).

    Returns:
        The sums. Those against the covariates are empty, because this rotation has removed them.
    """
    expect(shapes, np.float64, ANY, ANY)
    expect(rotated[:, :, : shapes.shape[1]], np.float64, PADDED, ANY, shapes.shape[1])
    vectors, columns, groups = len(rotated) // LANES, rotated.shape[1], _in_groups(shapes, 0)
    out = _zeros(vectors, columns, columns, len(groups))
    run(__name__, "dense_squares", sums=rotated, shapes=groups, t=_zeros(columns, CHUNK), out=out)
    return ShapeSums(out, _zeros(vectors, columns, len(shapes), 0))


def block_sums(
    values: NDArray, scale: NDArray, means: NDArray, blocks: Blocks, knots: Knots
) -> ShapeSums:
    """Rotate the variants within blocks, and take their sums for each shape.

    Args:
        values: The genotypes, (rows, samples), negative where missing.
        scale: The rows to use, and how each becomes w, (variants, SCALE_COLUMNS).
        means: The columns' means, which stand in for a missing genotype: (variants, 2) for hard
            calls, and (variants, TERMS) for dosages.
        blocks: The rotation.
        knots: The rotated coordinates, listed by knot.
    """
    columns, n = TERMS if means.shape[1] == TERMS else 2, len(blocks.members)
    (entries, rank), (count, shapes) = knots.covariates.shape, knots.knot_shapes.shape
    expect(values, values.dtype, ANY, n)
    expect(scale, np.float64, PADDED, at.SCALE_COLUMNS)
    expect(means, np.float64, len(scale), columns)
    expect_within(scale[:, at.ROW], len(values))
    expect(blocks.places, np.int64, n, at.PLACE_COLUMNS)
    expect(knots.covariates, np.float64, len(knots.shares), rank // GROUP * GROUP)
    expect(knots.bounds, np.int64, count + 1)
    expect(knots.coordinates, np.int64, entries)
    expect_within(knots.bounds, entries + 1)
    expect_within(knots.coordinates, n)
    vectors = len(scale) // LANES
    out = ShapeSums(
        _zeros(vectors, columns, columns, shapes), _zeros(vectors, columns, shapes, rank)
    )
    run(
        __name__,
        "block_sums",
        values=values.ravel(),
        offsets=scale[:, at.ROW].astype(np.int64) * n,
        scale=scale,
        means=means,
        **blocks._asdict(),
        **knots._asdict(),
        columns=aligned((int(blocks.places[:, at.SIZE].max()), columns, LANES)),
        rotated=aligned((n, columns, LANES)),
        t=aligned((CHUNK, columns, LANES)),
        own_squares=_zeros(columns, columns),
        own_sums=_zeros(columns, rank),
        **out._asdict(),
    )
    return out


def combine(given: ShapeSums, mix: NDArray, factors: NDArray, columns: int) -> NDArray[np.float64]:
    """Mix the sums for each shape into B'P_V B at some levels of h2.

    Args:
        given: The sums from `dense_squares` or `block_sums`.
        mix: The levels' rows of `Projection.mix`, (levels, shapes).
        factors: The levels' `Projection.factors`, (levels, rank, rank).
        columns: How many of B's first columns are wanted.

    Returns:
        B'P_V B as (levels, columns, columns, variants).
    """
    (levels, shapes), rank, vectors = mix.shape, factors.shape[2], len(given.sums)
    expect(mix, np.float64, levels, shapes)
    expect(factors, np.float64, levels, rank, rank)
    expect(given.sums[:, :columns, :, :rank], np.float64, vectors, columns, shapes, rank, LANES)
    used = given.squares[:, :columns, :columns, :shapes]
    expect(used, np.float64, vectors, columns, columns, shapes, LANES)
    factors, out = _in_groups(factors, 1), aligned((levels, columns, columns, vectors * LANES))
    scratch = {"mixed": _zeros(rank), "z": _zeros(columns, factors.shape[1])}
    run(__name__, "combine", **given._asdict(), mix=mix, factors=factors, **scratch, out=out)
    return out
