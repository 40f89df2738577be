"""B'P_V B for correlated errors, and the fit of dosages over the samples."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import CHUNK, GROUP, LANES, TERMS
from acmescan.model.kernels import layouts as at
from acmescan.model.runtime.buffers import ANY, PADDED, aligned, expect, expect_within
from acmescan.model.runtime.loader import run
from acmescan.model.wrappers.dosages import Prepared, over_the_samples
from acmescan.model.wrappers.rows import expect_levels, expect_path, expect_ranges


class Rotation(NamedTuple):
    """A `Projection` as the kernels take it. Without members, the panels are the rotation."""

    panels: NDArray[np.float64]  # (panels, samples, LANES), of the summed rows
    shapes: NDArray[np.float64]  # (shapes, coordinates), padded; in the order of the members
    members: NDArray[np.int64]  # (samples,), one block after another
    places: NDArray[np.int64]  # (samples, PLACE_COLUMNS)
    vectors: NDArray[np.float64]  # the blocks of S U, flat


class Levels(NamedTuple):
    """What differs between some values of h2."""

    mix: NDArray[np.float64]  # (levels, shapes)
    factors: NDArray[np.float64]  # (levels, rank, rank), lower triangles
    mean_weights: NDArray[np.float64]  # (levels, samples)


def in_groups(array: NDArray, axis: int) -> NDArray[np.float64]:
    """The array padded with zeros to a multiple of GROUP along an axis."""
    widths = [(0, -length % GROUP if k == axis else 0) for k, length in enumerate(array.shape)]
    return np.pad(array, widths)


def _expect_shapes(rotation: Rotation, samples: int) -> None:
    """The places are taken on trust: `Design` makes them, and checking would take a pass."""
    panels, shapes, members, places, _ = rotation
    expect(panels, np.float64, ANY, samples, LANES)
    groups = len(shapes) // GROUP * GROUP
    expect(shapes, np.float64, groups, samples if len(members) else len(panels) * LANES)
    expect(places, np.int64, samples if len(members) else 0, at.PLACE_COLUMNS)


def dense_squares(sums: NDArray, rotation: Rotation) -> NDArray[np.float64]:
    """(shapes, columns, columns, variants), the lower half, from B' panels."""
    _expect_shapes(rotation, rotation.panels.shape[1])
    expect(sums, np.float64, PADDED, ANY, rotation.shapes.shape[1])
    variants, columns, _ = sums.shape
    out = np.zeros((len(rotation.shapes), columns, columns, variants))
    t = aligned((columns, CHUNK, LANES))
    run("correlated.dense_squares", sums=sums, shapes=rotation.shapes, t=t, out=out)
    return out


def block_squares(
    values: NDArray, scale: NDArray, means: NDArray, rotation: Rotation
) -> NDArray[np.float64]:
    """As `dense_squares`, for the rows of values (rows, samples) that `scale` names.

    A missing value counts as `means`: (variants, 2) for hard calls, (variants, TERMS) for dosages.
    """
    columns, n = TERMS if means.shape[1] == TERMS else 2, len(rotation.members)
    _expect_shapes(rotation, n)
    expect(values, values.dtype, ANY, n)
    expect(scale, np.float64, PADDED, at.SCALE_COLUMNS)
    expect(means, np.float64, len(scale), columns)
    expect_within(scale[:, at.ROW], len(values))
    out = np.zeros((len(rotation.shapes), columns, columns, len(scale)))
    run(
        "correlated.block_squares",
        values=values.ravel(),
        offsets=scale[:, at.ROW].astype(np.int64) * n,
        scale=scale,
        means=means,
        members=rotation.members,
        places=rotation.places,
        vectors=rotation.vectors,
        shapes=rotation.shapes,
        columns=aligned((columns, int(rotation.places[:, at.SIZE].max()), LANES)),
        t=aligned((columns, CHUNK, LANES)),
        out=out,
    )
    return out


def combine(
    squares: NDArray, sums: NDArray, mix: NDArray, factors: NDArray, columns: int
) -> NDArray[np.float64]:
    """(levels, columns, columns, variants): B'P_V B of the first `columns`, as in `Levels`."""
    (levels, shapes), rank, variants = mix.shape, factors.shape[2], len(sums)
    expect(mix, np.float64, levels, shapes)
    expect(factors, np.float64, levels, rank, rank)
    expect(sums[:, :columns, : shapes * rank], np.float64, PADDED, columns, shapes * rank)
    expect(squares[:shapes, :columns, :columns], np.float64, shapes, columns, columns, variants)
    factors, out = in_groups(factors, 1), aligned((levels, columns, columns, variants))
    scratch = {"q": aligned((columns, shapes * rank, LANES)), "mixed": aligned((rank, LANES))}
    scratch["z"] = aligned((columns, factors.shape[1], LANES))
    given = {"squares": squares, "sums": sums, "mix": mix, "factors": factors}
    run("correlated.combine", **given, **scratch, out=out)
    return out


def finish(
    prepared: Prepared,
    rotation: Rotation,
    levels: Levels,
    level: NDArray,
    panels: NDArray,
    ranges: NDArray,
    least_gain: NDArray,
    out: NDArray,
) -> None:
    """As `dosages.finish`. level (genes,) is each gene's place in `levels`."""
    expect(least_gain, np.float64, len(level))
    expect(out, np.float64, at.RAW_ROWS, ANY)
    expect_ranges(ranges, len(level), len(prepared.scale), out.shape[1])
    given = _over_the_samples(prepared, rotation, levels, level, panels)
    run("correlated.finish", **given, ranges=ranges, least_gain=least_gain, out=out)


def trace(
    prepared: Prepared,
    rotation: Rotation,
    levels: Levels,
    level: NDArray,
    panels: NDArray,
    pattern: NDArray,
    phi: NDArray,
    allowance: NDArray,
    path: NDArray,
) -> None:
    """As `dosages.trace`, with the arguments of `finish`."""
    expect(pattern, np.int32, len(level))
    given = _over_the_samples(prepared, rotation, levels, level, panels)
    given |= expect_path(path, pattern, len(prepared.scale), phi, allowance)
    run("correlated.trace", **given)


def _over_the_samples(
    prepared: Prepared, rotation: Rotation, levels: Levels, level: NDArray, panels: NDArray
) -> dict[str, NDArray]:
    n, (count, shapes), rank = prepared.values.shape[1], levels.mix.shape, levels.factors.shape[2]
    _expect_shapes(rotation, n)
    expect_levels(level, len(level), count)
    expect(rotation.shapes[:shapes], np.float64, shapes, ANY)
    expect(levels.factors, np.float64, count, rank, rank)
    expect(levels.mean_weights, np.float64, count, n)
    q = aligned((3, len(rotation.panels) * LANES))
    expect(q[:, : shapes * rank], np.float64, 3, shapes * rank)
    given = over_the_samples(prepared, rotation.panels, panels, len(level)) | levels._asdict()
    given |= {"shapes": rotation.shapes, "places": rotation.places, "vectors": rotation.vectors}
    return given | {"level": level, "q": q, "t": np.zeros((len(rotation.members), 3))}
