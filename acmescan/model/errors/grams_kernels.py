"""The loops that compute B'P_V B for each variant when the errors are correlated.

B holds a variant's columns: the two genotype classes of a hard call, or the TERMS columns of a
dosage. By the definition of P_V in `projection`,

    B'P_V B = B'V^-1 B - (Z'V^-1 B)' (Z'V^-1 Z)^-1 (Z'V^-1 B)

In rotated coordinates V^-1 is the sum over the shapes of mix x diag(shape). Let t be the rotated
columns, and q = Z' diag(shape) t their sums against the rotated covariates for one shape. Then

    B'P_V B = sum over shapes of mix t' diag(shape) t  -  |factor (sum over shapes of mix q)|^2

Only `mix` and `factor` depend on h2, so the pass over the samples is made once.

A vector holds LANES variants. Shapes, covariates and the rows of a factor are taken GROUP at a
time, so that each loaded vector feeds several sums, and are padded with zeros to suit.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.simd import Vec, bits, fma, load, load_down, splat, store, take, where
from acmescan.model import layouts as at
from acmescan.model.layouts import CHUNK, GROUP, TERMS


@jit
def dense_squares(sums: NDArray, shapes: NDArray, t: NDArray, out: NDArray) -> None:
    """Add t' diag(shape) t to `out`, which starts as zeros. `sums` holds the rotated columns."""
    for v in range(len(out)):
        for first in range(0, shapes.shape[1], CHUNK):
            count = min(CHUNK, shapes.shape[1] - first)
            for a in range(len(t)):
                # The scratch t gets a chunk of coordinates, transposed so that a lane is a variant.
                for j in range(count):
                    store(t, (a, j, 0), load_down(sums, (v * LANES, a, first + j)))
            for a in range(len(t)):
                for b in range(a + 1):
                    _add_products(t[a], t[b], count, shapes, first, out[v, a, b])


@jit
def _add_group(out: NDArray, row: int, added: tuple[Vec, Vec, Vec, Vec]) -> None:
    """Add GROUP vectors to the rows of `out` from `row` on."""
    store(out, (row, 0), added[0] + load(out, (row, 0)))
    store(out, (row + 1, 0), added[1] + load(out, (row + 1, 0)))
    store(out, (row + 2, 0), added[2] + load(out, (row + 2, 0)))
    store(out, (row + 3, 0), added[3] + load(out, (row + 3, 0)))


@jit
def _add_products(
    x: NDArray, y: NDArray, count: int, shapes: NDArray, first: int, out: NDArray
) -> None:
    """Add x' diag(shape) y to out (shapes, LANES), over `count` coordinates from `first` on."""
    for r in range(0, len(shapes), GROUP):
        s0 = s1 = s2 = s3 = splat(0.0)
        for j in range(np.uint64(count)):
            product, e = load(x, (j, 0)) * load(y, (j, 0)), np.uint64(first) + j
            s0, s1 = fma(shapes[r, e], product, s0), fma(shapes[r + 1, e], product, s1)
            s2, s3 = fma(shapes[r + 2, e], product, s2), fma(shapes[r + 3, e], product, s3)
        _add_group(out, r, (s0, s1, s2, s3))


@jit
def _put_columns(s: Vec, zero: Vec, top: Vec, means: NDArray, v: int, out: NDArray) -> None:
    """Fill out (columns, LANES) with one sample's row of B, for the variants from v on."""
    minor = abs(s - zero)
    if len(out) == TERMS:
        # Dosages have the Chebyshev columns of acme/series_kernels.py.
        minus_x = 1.0 - 2.0 * minor / top
        before, current = splat(1.0), minus_x
        for a in range(TERMS):
            store(out, (a, 0), (1.0 - current) * (2 / (a + 1)))
            before, current = current, fma(minus_x + minus_x, current, -before)
    else:
        store(out, (at.MIDDLE, 0), where((minor > 0.0) & (minor < top), 1.0, 0.0))
        store(out, (at.TOP, 0), where(minor < top, 0.0, 1.0))
    # A missing genotype takes each column's mean.
    if bits(s < 0.0):
        for a in range(len(out)):
            store(out, (a, 0), where(s < 0.0, load_down(means, (v, a)), load(out, (a, 0))))


@jit
def _rotate_block(vectors: NDArray, columns: NDArray, size: int, out: NDArray) -> None:
    """Rotate the columns of a block of `size` samples into out (coordinates, columns, LANES)."""
    for e in range(np.uint64(size)):
        for a in range(0, columns.shape[1], 2):
            first = second = splat(0.0)
            for i in range(np.uint64(size)):
                weight = vectors[i * np.uint64(size) + e]
                first = fma(weight, load(columns, (i, a, 0)), first)
                second = fma(weight, load(columns, (i, a + 1, 0)), second)
            store(out, (e, a, 0), first)
            store(out, (e, a + 1, 0), second)


@jit
def _add_sums(t: NDArray, count: int, covariates: NDArray, out: NDArray) -> None:
    """Add the covariates' products with the first `count` coordinates of t to `out`."""
    for a in range(0, t.shape[1], 2):
        for c in range(0, covariates.shape[1], GROUP):
            x0 = x1 = x2 = x3 = y0 = y1 = y2 = y3 = splat(0.0)
            for j in range(np.uint64(count)):
                x, y = load(t, (j, a, 0)), load(t, (j, a + 1, 0))
                z0, z1 = covariates[j, np.uint64(c)], covariates[j, np.uint64(c + 1)]
                z2, z3 = covariates[j, np.uint64(c + 2)], covariates[j, np.uint64(c + 3)]
                x0, x1, x2, x3 = fma(z0, x, x0), fma(z1, x, x1), fma(z2, x, x2), fma(z3, x, x3)
                y0, y1, y2, y3 = fma(z0, y, y0), fma(z1, y, y1), fma(z2, y, y2), fma(z3, y, y3)
            _add_group(out[a], c, (x0, x1, x2, x3))
            _add_group(out[a + 1], c, (y0, y1, y2, y3))


@jit
def _hand_over(own: NDArray, shapes: NDArray, out: NDArray) -> None:
    """Add a knot's sums `own`, times each shape's value there, to `out`, and set `own` to zero."""
    for j in range(out.shape[1]):
        added = load(own, (j, 0))
        store(own, (j, 0), splat(0.0))
        for r in range(len(shapes)):
            store(out, (r, j, 0), fma(shapes[r], added, load(out, (r, j, 0))))


@jit
def block_sums(
    values: NDArray,
    offsets: NDArray,
    scale: NDArray,
    means: NDArray,
    members: NDArray,
    places: NDArray,
    vectors: NDArray,
    knot_shapes: NDArray,
    bounds: NDArray,
    coordinates: NDArray,
    shares: NDArray,
    covariates: NDArray,
    columns: NDArray,
    rotated: NDArray,
    t: NDArray,
    own_squares: NDArray,
    own_sums: NDArray,
    squares: NDArray,
    sums: NDArray,
) -> None:
    """Rotate block by block, and then add up knot by knot.

    A variant's genotypes start at its offset in the flat `values`. The arguments from `columns` on
    are scratch and outputs, and the last four must start as zeros.
    """
    width = t.shape[1]
    for v in range(len(sums)):
        zero = load_down(scale, (v * LANES, at.ZERO))
        top = load_down(scale, (v * LANES, at.RANGE))
        # Rotate the columns of LANES variants, one block of relatives at a time.
        start = 0
        while start < len(members):
            size, corner = places[members[start], at.SIZE], places[members[start], at.OFFSET]
            for i in range(size):
                s = take(values[members[start + i] :], offsets, v * LANES)
                _put_columns(s, zero, top, means, v * LANES, columns[i])
            _rotate_block(vectors[corner:], columns, size, rotated[start:])
            start += size
        # Sum each knot's entries once, and only then spread the sums over the shapes.
        for knot, shapes in enumerate(knot_shapes):
            for first in range(bounds[knot], bounds[knot + 1], CHUNK):
                count = min(CHUNK, bounds[knot + 1] - first)
                for j in range(count):
                    for a in range(width):
                        store(t, (j, a, 0), load(rotated, (coordinates[first + j], a, 0)))
                _add_sums(t, count, covariates[first:], own_sums)
                for a in range(width):
                    for b in range(a + 1):
                        added = load(own_squares, (a, b, 0))
                        for j in range(np.uint64(count)):
                            product = load(t, (j, a, 0)) * load(t, (j, b, 0))
                            added = fma(shares[np.uint64(first) + j], product, added)
                        store(own_squares, (a, b, 0), added)
            for a in range(width):
                _hand_over(own_sums[a], shapes, sums[v, a])
                for b in range(a + 1):
                    added = load(own_squares, (a, b, 0))
                    store(own_squares, (a, b, 0), splat(0.0))
                    for r in range(len(shapes)):
                        place = (v, a, b, r, 0)
                        store(squares, place, fma(shapes[r], added, load(squares, place)))


@jit
def combine(
    squares: NDArray,
    sums: NDArray,
    mix: NDArray,
    factors: NDArray,
    mixed: NDArray,
    z: NDArray,
    out: NDArray,
) -> None:
    """Fill out (levels, columns, columns, variants) with B'P_V B. `mixed` and z are scratch."""
    for v in range(len(sums)):
        for level in range(len(out)):
            for a in range(len(z)):
                # z[a] is factor x (the mix of q) for column a, so z'z is what the covariates
                # explain.
                for j in range(len(mixed)):
                    added = splat(0.0)
                    for r in range(mix.shape[1]):
                        added = fma(mix[level, r], load(sums, (v, a, r, j, 0)), added)
                    store(mixed, (j, 0), added)
                _multiply_triangle(factors[level], mixed, z[a])
                for b in range(a + 1):
                    added = splat(0.0)
                    for r in range(mix.shape[1]):
                        added = fma(mix[level, r], load(squares, (v, a, b, r, 0)), added)
                    for j in range(len(mixed)):
                        added -= load(z, (a, j, 0)) * load(z, (b, j, 0))
                    store(out, (level, a, b, v * LANES), added)
                    store(out, (level, b, a, v * LANES), added)


@jit
def _multiply_triangle(factor: NDArray, x: NDArray, out: NDArray) -> None:
    """Fill `out` with factor x, where `factor` is a lower triangle."""
    for i in range(0, len(factor), GROUP):
        s0 = s1 = s2 = s3 = splat(0.0)
        for j in range(np.uint64(min(i + GROUP, len(x)))):
            row = load(x, (j, 0))
            s0, s1 = fma(factor[i, j], row, s0), fma(factor[i + 1, j], row, s1)
            s2, s3 = fma(factor[i + 2, j], row, s2), fma(factor[i + 3, j], row, s3)
        for k, added in enumerate((s0, s1, s2, s3)):
            store(out, (i + k, 0), added)
