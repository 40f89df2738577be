"""B'P_V B for correlated errors."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, PADDED, aligned, expect, expect_within
from acmescan.jit.loader import run
from acmescan.model import layouts as at
from acmescan.model.layouts import CHUNK, GROUP, TERMS


class Blocks(NamedTuple):
    """The rotation within K's blocks. Its coordinates are in the order of the members."""

    members: NDArray[np.int64]  # (samples,), one block after another
    places: NDArray[np.int64]  # (samples, PLACE_COLUMNS), which are taken on trust
    vectors: NDArray[np.float64]  # the blocks of S U, flat


class Knots(NamedTuple):
    """The coordinates that count towards each knot, as runs of entries."""

    knot_shapes: NDArray[np.float64]  # (knots, shapes)
    bounds: NDArray[np.int64]  # (knots + 1,)
    coordinates: NDArray[np.int64]  # (entries,)
    shares: NDArray[np.float64]  # (entries,)
    covariates: NDArray[np.float64]  # (entries, rank in groups): rotated, and times the shares


class ShapeSums(NamedTuple):
    """What serves every level, for each vector of variants."""

    squares: NDArray[np.float64]  # (vectors, columns, columns, shapes or more, LANES), lower half
    sums: NDArray[np.float64]  # (vectors, columns, shapes, rank or more, LANES)


def in_groups(array: NDArray, axis: int) -> NDArray[np.float64]:
    """The array padded with zeros to a multiple of GROUP along an axis."""
    widths = [(0, -length % GROUP if k == axis else 0) for k, length in enumerate(array.shape)]
    return np.pad(array, widths)


def _zeros(*shape: int) -> NDArray[np.float64]:
    out = aligned((*shape, LANES))
    out[:] = 0
    return out


def dense_squares(rotated: NDArray, shapes: NDArray) -> ShapeSums:
    """From rotated (variants, columns, coordinates or more) and shapes (shapes, coordinates)."""
    expect(shapes, np.float64, ANY, ANY)
    expect(rotated[:, :, : shapes.shape[1]], np.float64, PADDED, ANY, shapes.shape[1])
    vectors, columns, groups = len(rotated) // LANES, rotated.shape[1], in_groups(shapes, 0)
    out = _zeros(vectors, columns, columns, len(groups))
    run(__name__, "dense_squares", sums=rotated, shapes=groups, t=_zeros(columns, CHUNK), out=out)
    return ShapeSums(out, _zeros(vectors, columns, len(shapes), 0))


def block_sums(
    values: NDArray, scale: NDArray, means: NDArray, blocks: Blocks, knots: Knots
) -> ShapeSums:
    """For the rows of values (rows, samples) that `scale` names.

    A missing value counts as `means`: (variants, 2) for hard calls, (variants, TERMS) for dosages.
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
    """(levels, columns, columns, variants): B'P_V B of the first `columns`.

    mix is (levels, shapes), and factors (levels, rank, rank) are lower triangles.
    """
    (levels, shapes), rank, vectors = mix.shape, factors.shape[2], len(given.sums)
    expect(mix, np.float64, levels, shapes)
    expect(factors, np.float64, levels, rank, rank)
    expect(given.sums[:, :columns, :, :rank], np.float64, vectors, columns, shapes, rank, LANES)
    used = given.squares[:, :columns, :columns, :shapes]
    expect(used, np.float64, vectors, columns, columns, shapes, LANES)
    factors, out = in_groups(factors, 1), aligned((levels, columns, columns, vectors * LANES))
    scratch = {"mixed": _zeros(rank), "z": _zeros(columns, factors.shape[1])}
    run(__name__, "combine", **given._asdict(), mix=mix, factors=factors, **scratch, out=out)
    return out
