"""The fit of dosages over the samples, for what the series leaves in doubt.

Only carriers are visited, because f is zero for the others. With f1 and f2 the first and second
derivatives of f in phi, the searches of `search_kernels` need

    gain      = 2 f'r - f'Pf
    SSE' / 2  = f1'Pf - f1'r
    SSE'' / 2 = f1'P f1 + f2'Pf - f2'r

The code calls f1 `share`, since it is the share of a sample's expression that the term in e^phi
supplies, and calls f2 `bend`. With independent errors P = I - QQ'. With correlated errors P_V is
applied as errors/grams_kernels.py derives, to the three columns f, f1 and f2.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.elementary import clip, log
from acmescan.jit.simd import Vec, fma, load, splat, store, total, where
from acmescan.model import layouts as at
from acmescan.model.acme.dosage_sums_kernels import scaled
from acmescan.model.acme.search_kernels import Evaluate, refine, search
from acmescan.model.layouts import OK

Gather = Callable[[Any, int, int], Any]  # Collects the data of one variant and one gene.


class Samples(NamedTuple):
    """What every fit over the samples reads. The first four are those of `dosage_sums.Carriers`."""

    scale: NDArray
    starts: NDArray
    samples: NDArray
    listed: NDArray
    covariates: NDArray  # Panels of Q, or with correlated errors of `Projection.summed_rows`.
    panels: NDArray  # The traits' residuals r.
    work: NDArray  # (WORK_ROWS, samples): scratch for one pair


class Errors(NamedTuple):
    """What correlated errors add: `Shapes`, `Blocks` and `Levels` of errors/grams.py."""

    shapes: NDArray
    places: NDArray  # Empty if the rotation is dense.
    vectors: NDArray
    mix: NDArray
    factors: NDArray
    mean_weights: NDArray
    level: NDArray  # (genes,): each gene's index in the three arrays above
    q: NDArray  # (3, summed rows): scratch for the sums of f and its derivatives
    t: NDArray  # (samples, 3): scratch for their rotation within blocks


@jit
def _fill_curves(
    phi: float, work: NDArray, count: int, called: float
) -> tuple[float, float, float]:
    """Compute f, f1 and f2 in `work` from its w, and return their means over the called samples."""
    growth = math.exp(phi)
    mean0, mean1, mean2 = splat(0.0), splat(0.0), splat(0.0)
    for j in range(0, count, LANES):
        # A missing dosage has w = -1. It counts as 0 here, and gets the means below.
        w = clip(load(work, (at.W, j)), 0.0, 1.0)
        level = fma(w, growth, 1.0 - w)
        f, share = log(level), w * growth / level
        bend = share * (1.0 - w) / level
        store(work, (at.F, j), f)
        store(work, (at.F_SLOPE, j), share)
        store(work, (at.F_BEND, j), bend)
        mean0, mean1, mean2 = mean0 + f, mean1 + share, mean2 + bend
    means = total(mean0) / called, total(mean1) / called, total(mean2) / called
    for j in range(0, count, LANES):
        missing = load(work, (at.W, j)) < 0.0
        for k, term in enumerate((at.F, at.F_SLOPE, at.F_BEND)):
            store(work, (term, j), where(missing, means[k], load(work, (term, j))))
    return means


@jit
def _sum_curves(
    work: NDArray, samples: NDArray, count: int, panels: NDArray, b: int
) -> tuple[Vec, Vec, Vec]:
    """The sums of f, f1 and f2 against panel b."""
    q0, q1, q2 = splat(0.0), splat(0.0), splat(0.0)
    for j in range(count):
        row = load(panels, (b, samples[j], 0))
        q0, q1 = fma(work[at.F, j], row, q0), fma(work[at.F_SLOPE, j], row, q1)
        q2 = fma(work[at.F_BEND, j], row, q2)
    return q0, q1, q2


@jit
def _evaluate(phi: float, data: tuple) -> tuple[float, float, float, float, float]:
    """One pair's fit at phi with independent errors, as `search_kernels` takes it."""
    work, samples, count, called, covariates = data
    means = _fill_curves(phi, work, count, called)
    gain, slope, curvature = splat(0.0), splat(0.0), splat(0.0)
    for j in range(0, count, LANES):
        r = load(work, (at.R, j))
        f, share = load(work, (at.F, j)), load(work, (at.F_SLOPE, j))
        bend = load(work, (at.F_BEND, j))
        gain = fma(f, r + r - f, gain)
        slope = fma(share, f - r, slope)
        curvature += share * share + bend * (f - r)
    # So far P was taken to be I. Now subtract QQ'.
    for b in range(len(covariates)):
        q0, q1, q2 = _sum_curves(work, samples, count, covariates, b)
        gain = fma(q0, q0, gain)
        slope -= q0 * q1
        curvature -= q1 * q1 + q0 * q2
    return total(gain), total(slope), total(curvature), means[0], means[1]


@jit
def _within_blocks(
    work: NDArray, samples: NDArray, count: int, errors: Errors, mix: NDArray
) -> tuple:
    """The terms f'Pf, f1'Pf and f1'P f1 + f2'Pf, with V^-1 in the place of P.

    The scratch t is zero on entry and on return.
    """
    places, vectors, shapes, t = errors.places, errors.vectors, errors.shapes, errors.t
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
            # Clearing also keeps a block with several carriers from being counted twice.
            t[e, at.F] = t[e, at.F_SLOPE] = t[e, at.F_BEND] = 0.0
    return square, slope, curvature


@jit
def _explained(q: NDArray, mix: NDArray, factor: NDArray) -> tuple:
    """What the covariates take away from each term of `_within_blocks`. It overwrites q."""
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
def _evaluate_correlated(phi: float, data: tuple) -> tuple[float, float, float, float, float]:
    """One pair's fit at phi with correlated errors, as `search_kernels` takes it."""
    (work, samples, count, called, covariates), errors, level = data
    shapes, places, q, mix = errors.shapes, errors.places, errors.q, errors.mix[level]
    _fill_curves(phi, work, count, called)
    for b in range(len(covariates)):
        for k, added in enumerate(_sum_curves(work, samples, count, covariates, b)):
            store(q, (k, b * LANES), added)
    if len(places):
        square, slope, curvature = _within_blocks(work, samples, count, errors, mix)
        less = _explained(q, mix, errors.factors[level])
        square, slope, curvature = square - less[0], slope - less[1], curvature - less[2]
    else:
        # The dense rotation has removed the covariates, so P_V is diagonal in the coordinates q.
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
        r, weight = work[at.R, j], errors.mean_weights[level, samples[j]]
        gain += 2 * r * work[at.F, j]
        slope -= r * work[at.F_SLOPE, j]
        curvature -= r * work[at.F_BEND, j]
        mean += weight * work[at.F, j]
        mean_slope += weight * work[at.F_SLOPE, j]
    return gain, slope, curvature, mean, mean_slope


@jit
def _gather(given: Samples, v: int, g: int) -> tuple:
    """The data that `_evaluate` takes for variant v and gene g. It fills the scratch `work`."""
    scale, starts, samples, listed, covariates, panels, work = given
    start, stop = starts[v, 0], starts[v, starts.shape[1] - 1]
    for j in range(start, stop, LANES):
        store(work, (at.W, j - start), scaled(listed, scale[v], j, stop))
    for j in range(start, stop):
        work[at.R, j - start] = panels[g // LANES, samples[j], g % LANES]
    # The last vector reads past the carriers, and must find zeros there.
    store(work, (at.R, stop - start), splat(0.0))
    return work, samples[start:stop], stop - start, scale[v, at.COUNT_CALLED], covariates


@jit
def _gather_correlated(both: tuple[Samples, Errors], v: int, g: int) -> tuple:
    """The data that `_evaluate_correlated` takes for variant v and gene g."""
    return _gather(both[0], v, g), both[1], both[1].level[g]


@jit
def _finish_marked(
    evaluate: Evaluate, gather: Gather, given: Any, ranges: NDArray, least: NDArray, out: NDArray
) -> None:
    """Redo each fit that the series marked. `least` is each gene's least gain of interest."""
    for g in range(len(ranges)):
        for v in range(ranges[g, at.FIRST], ranges[g, at.STOP]):
            slot = ranges[g, at.FIRST_SLOT] + v - ranges[g, at.FIRST]
            phi, code = out[at.PHI, slot], out[at.CODE, slot]
            # The series is close at a moderate phi, so refining cannot double its gain.
            hopeless = abs(phi) < 2 and out[at.GAIN, slot] < 0.5 * least[g]
            if code == OK or (code == at.TO_REFINE and hopeless):
                continue
            data = gather(given, v, g)
            if code == at.TO_REFINE:
                out[at.GAIN, slot], out[at.CODE, slot] = -np.inf, at.TO_SEARCH
                refine(evaluate, data, phi, phi - 0.5, phi + 0.5, out, slot)
            # A refinement that fails or nears the end of its bracket shows that the series misled.
            if out[at.CODE, slot] != OK or abs(out[at.PHI, slot] - phi) > 0.4:
                search(evaluate, data, 2, out, slot)


@jit
def finish(given: Samples, ranges: NDArray, least_gain: NDArray, out: NDArray) -> None:
    """Redo the marked fits, with independent errors."""
    _finish_marked(_evaluate, _gather, given, ranges, least_gain, out)


@jit
def finish_correlated(
    given: Samples, errors: Errors, ranges: NDArray, least_gain: NDArray, out: NDArray
) -> None:
    """Redo the marked fits, with each gene at its level of h2."""
    both = given, errors
    _finish_marked(_evaluate_correlated, _gather_correlated, both, ranges, least_gain, out)
