"""The sums over the samples of the columns B_k that series_kernels.py fits to dosages.

B_k = 2 U_k / k, where U_k = 1 - T_k(1 - 2 w). The Chebyshev polynomials follow from T_0 = 1, T_1(x)
= x and T_(k+1) = 2 x T_k - T_(k-1), which the loops step through as `before` and `current`.

B_k is zero for non-carriers, who are skipped. Most imputed values are whole, and all samples with
exactly one minor allele, or exactly two, have the same B_k. Their rows of a panel are therefore
added up once, and only the other carriers' rows are multiplied TERMS times.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANE_NUMBERS, LANES
from acmescan.jit.compiler import jit
from acmescan.jit.simd import (
    VECTORS_IN_REGISTERS,
    Vec,
    fma,
    high_halves,
    lane,
    load,
    low_halves,
    splat,
    store,
    total,
    where,
)
from acmescan.model import layouts as at
from acmescan.model.layouts import BLOCK, TERMS
from acmescan.model.samples_kernels import list_samples, mark


class Summands(NamedTuple):
    """The arguments that `dosage_sums.summands` gives every kernel that sums B against panels."""

    scale: NDArray
    starts: NDArray
    samples: NDArray
    listed: NDArray
    wholes: NDArray
    means: NDArray
    panels: NDArray
    spans: NDArray
    basis: NDArray


@jit
def scaled(listed: NDArray, scale: NDArray, j: int, stop: int) -> Vec:
    """The w of LANES listed dosages from j on: -1 where missing, and 0 from `stop` on."""
    s = load(listed, (j,))
    w = where(s < 0.0, -1.0, abs(s - scale[at.ZERO]) / scale[at.RANGE])
    return where(load(LANE_NUMBERS, (0,)) < stop - j, w, 0.0)


@jit
def mark_carriers(values: NDArray, scale: NDArray, planes: NDArray, counts: NDArray) -> None:
    """Set a bit in planes (variants, KINDS, words) for each carrier, and count them."""
    for v in range(len(scale)):
        row, zero = int(scale[v, at.ROW]), scale[v, at.ZERO]
        # OTHER first marks all carriers, and then loses those with a whole dosage.
        counts[v] = mark(values, row, zero, True, planes[v, at.OTHER])
        mark(values, row, 1, False, planes[v, at.ONE])
        mark(values, row, 2 - zero, False, planes[v, at.TWO])
        for k in range(planes.shape[2]):
            planes[v, at.OTHER, k] ^= planes[v, at.ONE, k] | planes[v, at.TWO, k]


@jit
def list_carriers(
    values: NDArray,
    scale: NDArray,
    planes: NDArray,
    starts: NDArray,
    samples: NDArray,
    listed: NDArray,
) -> None:
    """Fill `starts`, and `samples` with the marked samples and `listed` with their values."""
    end = 0
    for v in range(len(scale)):
        row, starts[v, 0] = int(scale[v, at.ROW]), end
        for k in range(starts.shape[1] - 1):
            first = k // at.KINDS * BLOCK
            end += list_samples(planes[v, k % at.KINDS], first, first + BLOCK, samples[end:])
            starts[v, k + 1] = end
        for j in range(np.uint64(starts[v, 0]), np.uint64(end)):
            listed[j] = values[row, np.uint32(samples[j])]


@jit
def _add_moments(x: Vec, weight: Vec, moments: NDArray) -> None:
    """Add `weight` times U_k to each row k of `moments`, for x = 1 - 2 w."""
    before, current = splat(1.0), x
    for k in range(1, len(moments)):
        store(moments, (k, 0), fma(weight, 1.0 - current, load(moments, (k, 0))))
        before, current = current, fma(x + x, current, -before)


@jit
def describe(
    scale: NDArray,
    starts: NDArray,
    listed: NDArray,
    n: int,
    moments: NDArray,
    wholes: NDArray,
    means: NDArray,
    gram: NDArray,
) -> None:
    """Fill `wholes`, `means` and the lower half of B'B.

    Since U_a U_b = U_a + U_b - (U_(a+b) + U_|a-b|) / 2, all products follow from the sums of U_0 to
    U_(2 TERMS). These sums go in the scratch `moments` (2 TERMS + 1, LANES).
    """
    lanes, u = load(LANE_NUMBERS, (0,)), moments[:, 0]
    for v in range(len(scale)):
        for k in range(len(moments)):
            store(moments, (k, 0), splat(0.0))
        counts = splat(0.0)  # The lanes ONE and TWO count the carriers of those kinds.
        for k in range(0, starts.shape[1] - 1, at.KINDS):
            for kind in (at.ONE, at.TWO):
                size = starts[v, k + kind + 1] - starts[v, k + kind]
                counts += where(abs(lanes - kind) < 0.5, size, 0.0)
            stop = starts[v, k + at.OTHER + 1]
            for j in range(starts[v, k + at.OTHER], stop, LANES):
                w = scaled(listed, scale[v], j, stop)
                _add_moments(where(w < 0.0, 1.0, fma(-2.0, w, 1.0)), splat(1.0), moments)
        # Each whole dosage enters once, weighted by its count. At x = 1 every U_k is 0.
        x = where(counts > 0.0, 1.0 - 2.0 * (lanes + 1.0) / scale[v, at.RANGE], 1.0)
        _add_moments(x, counts, moments)
        for k in range(len(moments)):
            u[k] = total(load(moments, (k, 0)))

        before, current, called = splat(1.0), x, scale[v, at.COUNT_CALLED]
        for a in range(1, TERMS + 1):
            for kind in (at.ONE, at.TWO):
                wholes[v, kind, a - 1] = (1.0 - lane(current, kind)) * (2 / a)
            before, current = current, fma(x + x, current, -before)
            means[v, a - 1] = u[a] * (2 / a) * (1 / called)
            for b in range(1, a + 1):
                product = (u[a] + u[b] - 0.5 * (u[a + b] + u[a - b])) * (4 / (a * b))
                # Each missing dosage adds the product of the columns' means.
                gram[a - 1, b - 1, v] = product + (n - called) * means[v, a - 1] * means[v, b - 1]


@jit
def _expand(
    listed: NDArray, scale: NDArray, fill: NDArray, start: int, stop: int, basis: NDArray
) -> None:
    """Set basis[k, j] to B_(k+1) of listed[start + j], or to fill[k] where that is missing."""
    for j in range(start, stop, LANES):
        w = scaled(listed, scale, j, stop)
        x = fma(-2.0, w, 1.0)
        before, current = splat(1.0), x
        for k in range(len(basis)):
            store(basis, (k, j - start), where(w < 0.0, fill[k], (1.0 - current) * (2 / (k + 1))))
            before, current = current, fma(x + x, current, -before)


@jit
def _add_rows(panel: NDArray, samples: NDArray, start: int, stop: int) -> Vec:
    """The sum of the panel's rows for samples[start:stop]."""
    added = splat(0.0)
    for j in range(np.uint64(start), np.uint64(stop)):
        added += load(panel, (np.uint32(samples[j]), 0))
    return added


@jit
def sum_run(given: Summands, offset: int, out: NDArray) -> None:
    """Fill out (run, TERMS or 1, lanes) with B' panels, for a run of variants from `offset` on.

    Panel b serves only the variants in spans[b]. `basis` (TERMS or 1, BLOCK) is scratch.
    """
    scale, starts, samples, listed, wholes, means, panels, spans, basis = given
    # The whole run takes one BLOCK of samples before the next, so that its rows stay in the cache.
    for first in range(0, starts.shape[1] - 1, at.KINDS):
        for v in range(offset, min(offset + len(out), len(scale))):
            ones, twos = starts[v, first + at.ONE], starts[v, first + at.TWO]
            start, stop = starts[v, first + at.OTHER], starts[v, first + at.KINDS]
            _expand(listed, scale[v], means[v], start, stop, basis)
            for b in range(len(panels)):
                if not spans[b, 0] <= v < spans[b, 1]:
                    continue
                one = _add_rows(panels[b], samples, ones, twos)
                two = _add_rows(panels[b], samples, twos, start)
                others = _multiply_rows(panels[b], samples[start:stop], basis)
                for k, added in enumerate(others):
                    if k < len(basis):
                        added = fma(wholes[v, at.ONE, k], one, added)
                        added = fma(wholes[v, at.TWO, k], two, added)
                        place = (v - offset, k, b * LANES)
                        store(out, place, added + load(out, place) if first else added)


@jit
def _multiply_rows(panel: NDArray, samples: NDArray, basis: NDArray) -> tuple:
    """Multiply `basis` by the samples' rows of the panel, giving TERMS sums."""
    # The sums are separate variables so that they stay in registers.
    s0 = s1 = s2 = s3 = s4 = s5 = splat(0.0)
    if len(basis) == 1:
        for j in range(np.uint64(len(samples))):
            s0 = fma(basis[0, j], load(panel, (np.uint32(samples[j]), 0)), s0)
    elif VECTORS_IN_REGISTERS > TERMS:
        for j in range(np.uint64(len(samples))):
            row = load(panel, (np.uint32(samples[j]), 0))
            s0, s1 = fma(basis[0, j], row, s0), fma(basis[1, j], row, s1)
            s2, s3 = fma(basis[2, j], row, s2), fma(basis[3, j], row, s3)
            s4, s5 = fma(basis[4, j], row, s4), fma(basis[5, j], row, s5)
    else:
        # This CPU has too few registers for six vectors, so it takes half of the lanes at a time.
        low = _multiply_halves(panel, samples, basis, False)
        high = _multiply_halves(panel, samples, basis, True)
        s0, s1 = low_halves(low[0], high[0]), high_halves(low[0], high[0])
        s2, s3 = low_halves(low[1], high[1]), high_halves(low[1], high[1])
        s4, s5 = low_halves(low[2], high[2]), high_halves(low[2], high[2])
    return s0, s1, s2, s3, s4, s5


@jit
def _multiply_halves(panel: NDArray, samples: NDArray, basis: NDArray, high: bool) -> tuple:
    """Do `_multiply_rows` for one half of the lanes, with two sums packed in each vector."""
    s01 = s23 = s45 = splat(0.0)
    for j in range(np.uint64(len(samples))):
        row = load(panel, (np.uint32(samples[j]), 0))
        twice = high_halves(row, row) if high else low_halves(row, row)
        s01 = fma(low_halves(basis[0, j], basis[1, j]), twice, s01)
        s23 = fma(low_halves(basis[2, j], basis[3, j]), twice, s23)
        s45 = fma(low_halves(basis[4, j], basis[5, j]), twice, s45)
    return s01, s23, s45


@jit
def sums(given: Summands, out: NDArray) -> None:
    """Fill `out` with B' panels for all the variants, as one run."""
    sum_run(given, 0, out)


@jit
def subtract_projection(given: Summands, q: NDArray, gram: NDArray) -> None:
    """Turn the lower half of B'B into all of B'PB = B'B - (B'Q)(B'Q)'. q is scratch for B'Q."""
    for run in range(-(-len(given.scale) // len(q))):
        offset = run * len(q)
        sum_run(given, offset, q)
        for i in range(min(len(q), len(given.scale) - offset)):
            for j in range(TERMS):
                for k in range(j + 1):
                    product = splat(0.0)
                    for column in range(0, len(given.panels) * LANES, LANES):
                        product = fma(load(q, (i, j, column)), load(q, (i, k, column)), product)
                    gram[j, k, offset + i] -= total(product)
                    gram[k, j, offset + i] = gram[j, k, offset + i]
