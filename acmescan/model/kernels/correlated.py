"""B'P_V B for correlated errors, and the fit of dosages over the samples.

B holds a variant's columns: the two classes of a hard call, or the TERMS of a dosage. With t the
rotated columns and q their sums against Z'V^-1 for each shape (`acmescan.model.projection`),

    B'P_V B = sum over shapes of mix t' diag(shape) t  -  |factor (sum over shapes of mix q)|^2

A vector holds LANES variants. Shapes and the rows of a factor are taken GROUP at a time, and are
padded with zeros to suit.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import CHUNK, GROUP, LANES, TERMS
from acmescan.model.kernels import layouts as at
from acmescan.model.kernels.dosages import fill_curves, gather, needs_finishing, redo, sum_curves
from acmescan.model.kernels.search import follow
from acmescan.model.runtime.compiler import jit
from acmescan.model.runtime.simd import bits, fma, load, load_down, splat, store, take, total, where


@jit
def _add_squares(t: NDArray, count: int, shapes: NDArray, first: int, out: NDArray, v: int) -> None:
    """Add t (columns, CHUNK, LANES), which holds `count` coordinates from `first` on."""
    for a in range(len(t)):
        for b in range(a + 1):
            for r in range(0, len(shapes), GROUP):
                s0 = s1 = s2 = s3 = splat(0.0)
                for j in range(np.uint64(count)):
                    product, e = load(t, (a, j, 0)) * load(t, (b, j, 0)), np.uint64(first) + j
                    s0, s1 = fma(shapes[r, e], product, s0), fma(shapes[r + 1, e], product, s1)
                    s2, s3 = fma(shapes[r + 2, e], product, s2), fma(shapes[r + 3, e], product, s3)
                for k, added in enumerate((s0, s1, s2, s3)):
                    store(out, (r + k, a, b, v), added + load(out, (r + k, a, b, v)))


@jit
def dense_squares(sums: NDArray, shapes: NDArray, t: NDArray, out: NDArray) -> None:
    """The sums are the rotated columns themselves. out is zero on entry."""
    for v in range(0, len(sums), LANES):
        for first in range(0, shapes.shape[1], CHUNK):
            count = min(CHUNK, shapes.shape[1] - first)
            for a in range(len(t)):
                for j in range(count):
                    store(t, (a, j, 0), load_down(sums, (v, a, first + j)))
            _add_squares(t, count, shapes, first, out, v)


@jit
def block_squares(
    values: NDArray,
    offsets: NDArray,
    scale: NDArray,
    means: NDArray,
    members: NDArray,
    places: NDArray,
    vectors: NDArray,
    shapes: NDArray,
    columns: NDArray,
    t: NDArray,
    out: NDArray,
) -> None:
    """Rotate a block at a time. Each variant starts at its offset in the flat values.

    columns (columns, largest block, LANES) is scratch, and out is zero on entry.
    """
    for v in range(0, len(scale), LANES):
        zero, top = load_down(scale, (v, at.ZERO)), load_down(scale, (v, at.RANGE))
        per_top = 1.0 / top
        start = count = 0
        while start < len(members):
            size, corner = places[members[start], at.SIZE], places[members[start], at.OFFSET]
            for i in range(size):
                s = take(values[members[start + i] :], offsets, v)
                minor = abs(s - zero)
                if len(t) == TERMS:
                    minus_x = fma(-2.0 * per_top, minor, 1.0)
                    before, current = splat(1.0), minus_x
                    for a in range(TERMS):
                        store(columns, (a, i, 0), (1.0 - current) * (2 / (a + 1)))
                        before, current = current, fma(minus_x + minus_x, current, -before)
                else:
                    middle = (minor > 0.0) & (minor < top)
                    store(columns, (at.MIDDLE, i, 0), where(middle, 1.0, 0.0))
                    store(columns, (at.TOP, i, 0), where(minor < top, 0.0, 1.0))
                for a in range(len(t) if bits(s < 0.0) else 0):
                    filled = where(s < 0.0, load_down(means, (v, a)), load(columns, (a, i, 0)))
                    store(columns, (a, i, 0), filled)
            for e in range(size):
                for a in range(0, len(t), 2):
                    first = second = splat(0.0)
                    for i in range(size):
                        weight = vectors[np.uint64(corner + i * size + e)]
                        first = fma(weight, load(columns, (a, i, 0)), first)
                        second = fma(weight, load(columns, (a + 1, i, 0)), second)
                    store(t, (a, count, 0), first)
                    store(t, (a + 1, count, 0), second)
                count += 1
                if count == CHUNK or start + e + 1 == len(members):
                    _add_squares(t, count, shapes, start + e + 1 - count, out, v)
                    count = 0
            start += size


@jit
def combine(
    squares: NDArray,
    sums: NDArray,
    mix: NDArray,
    factors: NDArray,
    q: NDArray,
    mixed: NDArray,
    z: NDArray,
    out: NDArray,
) -> None:
    """out (levels, columns, columns, variants) = B'P_V B. q, mixed and z are scratch."""
    rank = factors.shape[2]
    for v in range(0, out.shape[3], LANES):
        for a in range(len(q)):
            for j in range(q.shape[1]):
                store(q, (a, j, 0), load_down(sums, (v, a, j)))
        for level in range(len(out)):
            for a in range(len(q)):
                for j in range(rank):
                    added = splat(0.0)
                    for r in range(mix.shape[1]):
                        added = fma(mix[level, r], load(q, (a, r * rank + j, 0)), added)
                    store(mixed, (j, 0), added)
                _multiply_triangle(factors[level], mixed, z[a])
                for b in range(a + 1):
                    added = splat(0.0)
                    for r in range(mix.shape[1]):
                        added = fma(mix[level, r], load(squares, (r, a, b, v)), added)
                    for j in range(rank):
                        added -= load(z, (a, j, 0)) * load(z, (b, j, 0))
                    store(out, (level, a, b, v), added)
                    store(out, (level, b, a, v), added)


@jit
def _multiply_triangle(factor: NDArray, x: NDArray, out: NDArray) -> None:
    """out = factor x, for a lower triangle."""
    for i in range(0, len(factor), GROUP):
        s0 = s1 = s2 = s3 = splat(0.0)
        for j in range(np.uint64(min(i + GROUP, len(x)))):
            row = load(x, (j, 0))
            s0, s1 = fma(factor[i, j], row, s0), fma(factor[i + 1, j], row, s1)
            s2, s3 = fma(factor[i + 2, j], row, s2), fma(factor[i + 3, j], row, s3)
        for k, added in enumerate((s0, s1, s2, s3)):
            store(out, (i + k, 0), added)


@jit
def _within_blocks(work: NDArray, samples: NDArray, count: int, data: tuple) -> tuple:
    """The part of `_evaluate`'s forms that is V^-1's. t is zero on entry and on return."""
    places, vectors, shapes, mix, t = data
    for j in range(count):
        start, corner = places[samples[j], at.START], places[samples[j], at.OFFSET]
        for e in range(places[samples[j], at.SIZE]):
            for k in range(3):
                t[start + e, k] += vectors[corner + e] * work[k, j]
    square = slope = curvature = 0.0
    for j in range(count):
        start = places[samples[j], at.START]
        for e in range(start, start + places[samples[j], at.SIZE]):
            precision = 0.0
            for r in range(len(mix)):
                precision += mix[r] * shapes[r, e]
            f, share, bend = t[e, at.F], t[e, at.F_SLOPE], t[e, at.F_BEND]
            square += precision * f * f
            slope += precision * f * share
            curvature += precision * (share * share + f * bend)
            t[e, at.F] = t[e, at.F_SLOPE] = t[e, at.F_BEND] = 0.0
    return square, slope, curvature


@jit
def _explained(q: NDArray, mix: NDArray, factor: NDArray) -> tuple:
    """The part of `_evaluate`'s forms that is the covariates'. It overwrites q."""
    rank = factor.shape[1]
    square = slope = curvature = 0.0
    for i in range(rank):
        for k in range(3):
            added = 0.0
            for r in range(len(mix)):
                added += mix[r] * q[k, r * rank + i]
            q[k, i] = added
        f = share = bend = 0.0
        for j in range(i + 1):
            f += factor[i, j] * q[at.F, j]
            share += factor[i, j] * q[at.F_SLOPE, j]
            bend += factor[i, j] * q[at.F_BEND, j]
        square, slope = square + f * f, slope + f * share
        curvature += share * share + f * bend
    return square, slope, curvature


@jit
def _evaluate(phi: float, data: tuple) -> tuple[float, float, float, float, float]:
    """The fit over the samples, from the forms f'P_V f and half of its two derivatives."""
    work, samples, count, called, mix, factor, mean_weights, shared = data
    covariates, shapes, places, vectors, q, t = shared
    fill_curves(phi, work, count, called)
    for b in range(len(covariates)):
        for k, added in enumerate(sum_curves(work, samples, count, covariates, b)):
            store(q, (k, b * LANES), added)
    if len(places):
        square, slope, curvature = _within_blocks(
            work, samples, count, (places, vectors, shapes, mix, t)
        )
        less = _explained(q, mix, factor)
        square, slope, curvature = square - less[0], slope - less[1], curvature - less[2]
    else:
        squares = slopes = curvatures = splat(0.0)
        for e in range(0, shapes.shape[1], LANES):
            precision = splat(0.0)
            for r in range(len(mix)):
                precision = fma(mix[r], load(shapes, (r, e)), precision)
            f, share, bend = load(q, (at.F, e)), load(q, (at.F_SLOPE, e)), load(q, (at.F_BEND, e))
            squares, slopes = fma(precision * f, f, squares), fma(precision * f, share, slopes)
            curvatures = fma(precision, fma(share, share, f * bend), curvatures)
        square, slope, curvature = total(squares), total(slopes), total(curvatures)

    gain, mean, mean_slope = -square, 0.0, 0.0
    for j in range(count):
        r, weight = work[at.R, j], mean_weights[samples[j]]
        gain += 2 * r * work[at.F, j]
        slope -= r * work[at.F_SLOPE, j]
        curvature -= r * work[at.F_BEND, j]
        mean += weight * work[at.F, j]
        mean_slope += weight * work[at.F_SLOPE, j]
    return gain, slope, curvature, mean, mean_slope


@jit
def finish(
    values: NDArray,
    scale: NDArray,
    planes: NDArray,
    covariates: NDArray,
    panels: NDArray,
    samples: NDArray,
    work: NDArray,
    shapes: NDArray,
    places: NDArray,
    vectors: NDArray,
    q: NDArray,
    t: NDArray,
    level: NDArray,
    mix: NDArray,
    factors: NDArray,
    mean_weights: NDArray,
    ranges: NDArray,
    least_gain: NDArray,
    out: NDArray,
) -> None:
    """As `dosages.finish`, with each gene at its level."""
    shared = (covariates, shapes, places, vectors, q, t)
    for g in range(len(ranges)):
        for v in range(ranges[g, at.FIRST], ranges[g, at.STOP]):
            slot = ranges[g, at.FIRST_SLOT] + v - ranges[g, at.FIRST]
            if needs_finishing(out, slot, least_gain[g]):
                count = gather(values, scale[v], planes[v], panels, g, samples, work)
                own = (mix[level[g]], factors[level[g]], mean_weights[level[g]], shared)
                data = (work, samples, count, scale[v, at.COUNT_CALLED], *own)
                redo(_evaluate, data, out, slot)


@jit
def trace(
    values: NDArray,
    scale: NDArray,
    planes: NDArray,
    covariates: NDArray,
    panels: NDArray,
    samples: NDArray,
    work: NDArray,
    shapes: NDArray,
    places: NDArray,
    vectors: NDArray,
    q: NDArray,
    t: NDArray,
    level: NDArray,
    mix: NDArray,
    factors: NDArray,
    mean_weights: NDArray,
    pattern: NDArray,
    phi: NDArray,
    allowance: NDArray,
    path: NDArray,
) -> None:
    """As `dosages.trace`, with each gene at its level."""
    shared = (covariates, shapes, places, vectors, q, t)
    for g in range(len(pattern)):
        v = pattern[g]
        if v >= 0:
            count = gather(values, scale[v], planes[v], panels, g, samples, work)
            own = (mix[level[g]], factors[level[g]], mean_weights[level[g]], shared)
            data = (work, samples, count, scale[v, at.COUNT_CALLED], *own)
            follow(_evaluate, data, phi[g], allowance[g], path, g)
