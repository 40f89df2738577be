"""The fit of dosages over the samples, with correlated errors. `grams` has the formula."""

from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.simd import fma, load, splat, store, total
from acmescan.model import layouts as at
from acmescan.model.acme.exact_kernels import fill_curves, gather, needs_finishing, redo, sum_curves
from acmescan.model.acme.search_kernels import follow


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
    scale: NDArray,
    starts: NDArray,
    samples: NDArray,
    listed: NDArray,
    covariates: NDArray,
    panels: NDArray,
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
    """As `exact.finish`, with each gene at its level."""
    shared = (covariates, shapes, places, vectors, q, t)
    for g in range(len(ranges)):
        for v in range(ranges[g, at.FIRST], ranges[g, at.STOP]):
            slot = ranges[g, at.FIRST_SLOT] + v - ranges[g, at.FIRST]
            if needs_finishing(out, slot, least_gain[g]):
                own = (mix[level[g]], factors[level[g]], mean_weights[level[g]], shared)
                data = (*gather((scale, starts, samples, listed), v, panels, g, work), *own)
                redo(_evaluate, data, out, slot)


@jit
def trace(
    scale: NDArray,
    starts: NDArray,
    samples: NDArray,
    listed: NDArray,
    covariates: NDArray,
    panels: NDArray,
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
    """As `exact.trace`, with each gene at its level."""
    shared = (covariates, shapes, places, vectors, q, t)
    for g in range(len(pattern)):
        v = pattern[g]
        if v >= 0:
            own = (mix[level[g]], factors[level[g]], mean_weights[level[g]], shared)
            data = (*gather((scale, starts, samples, listed), v, panels, g, work), *own)
            follow(_evaluate, data, phi[g], allowance[g], path, g)
