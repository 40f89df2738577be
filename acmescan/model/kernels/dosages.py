"""The sums over the samples that the fit in `series` takes: those of its columns B_k.

B_k = 2 U_k / k, where U_k = 1 - T_k(1 - 2 w) and T_k are the Chebyshev polynomials. It is zero for
non-carriers, who are skipped. Most imputed values are whole, and the samples with exactly one
minor allele, or two, share their B_k: they are added up once, and only the others TERMS times.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import (
    BLOCK,
    LANE_NUMBERS,
    LANES,
    TERMS,
)
from acmescan.model.kernels import layouts as at
from acmescan.model.kernels.samples import list_samples, mark
from acmescan.model.runtime.compiler import jit
from acmescan.model.runtime.simd import (
    Vec,
    fma,
    lane,
    load,
    load_down,
    splat,
    store,
    take,
    total,
    where,
)


@jit
def scaled(values: NDArray, scale: NDArray, samples: NDArray, j: int, count: int) -> Vec:
    """w of the listed samples from j on: -1 where missing, and 0 past the count."""
    s = take(values[int(scale[at.ROW])], samples, j)
    w = where(s < 0.0, -1.0, abs(s - scale[at.ZERO]) / scale[at.RANGE])
    return where(load(LANE_NUMBERS, (0,)) < count - j, w, 0.0)


@jit
def list_padded(plane: NDArray, start: int, stop: int, samples: NDArray) -> int:
    """`list_samples`, followed by a vector of valid samples."""
    count = list_samples(plane, start, stop, samples)
    store(samples, (count,), splat(0.0))
    return count


@jit
def prepare(
    values: NDArray,
    scale: NDArray,
    samples: NDArray,
    moments: NDArray,
    planes: NDArray,
    wholes: NDArray,
    means: NDArray,
    gram: NDArray,
) -> None:
    """Sort each variant's samples into planes, and describe its columns B.

    wholes (variants, 2, TERMS) gets B at one minor allele and at two, means (variants, TERMS) their
    means, and gram (TERMS, TERMS, variants) the lower half of B'B. That needs only the sums of U_0
    to U_(2 TERMS), as U_a U_b = U_a + U_b - (U_(a+b) + U_(a-b)) / 2. They go in the scratch
    `moments` (2 TERMS + 1, LANES), whose row 0 is zero.
    """
    n = values.shape[1]
    for v in range(len(scale)):
        row, zero, called = int(scale[v, at.ROW]), scale[v, at.ZERO], scale[v, at.COUNT_CALLED]
        ones = mark(values, row, 1, False, planes[v, at.ONE])
        twos = mark(values, row, 2 - zero, False, planes[v, at.TWO])
        mark(values, row, zero, True, planes[v, at.OTHER])
        for k in range(planes.shape[2]):
            planes[v, at.OTHER, k] ^= planes[v, at.ONE, k] | planes[v, at.TWO, k]

        lanes = load(LANE_NUMBERS, (0,))  # The first two start from the whole values.
        weights = where(lanes < 1.0, ones, where(lanes < 2.0, twos, 0.0))
        x = where(weights > 0.0, 1.0 - 2.0 * (lanes + 1.0) / scale[v, at.RANGE], 1.0)
        before, current = splat(1.0), x
        for k in range(1, 2 * TERMS + 1):
            store(moments, (k, 0), weights * (1.0 - current))
            for kind in range(2 if k <= TERMS else 0):
                wholes[v, kind, k - 1] = lane(1.0 - current, kind) * (2 / k)
            before, current = current, fma(x + x, current, -before)
        count = list_padded(planes[v, at.OTHER], 0, 64 * planes.shape[2], samples)
        for j in range(0, count, LANES):
            w = scaled(values, scale[v], samples, j, count)
            x = where(w < 0.0, 1.0, fma(-2.0, w, 1.0))
            before, current = splat(1.0), x
            for k in range(1, 2 * TERMS + 1):
                store(moments, (k, 0), load(moments, (k, 0)) + (1.0 - current))
                before, current = current, fma(x + x, current, -before)
        for k in range(1, 2 * TERMS + 1):
            moments[k, 0] = total(load(moments, (k, 0)))

        u = moments[:, 0]
        for a in range(1, TERMS + 1):
            means[v, a - 1] = u[a] * (2 / a) * (1 / called)
            for b in range(1, a + 1):
                product = (u[a] + u[b] - 0.5 * (u[a + b] + u[a - b])) * (4 / (a * b))
                gram[a - 1, b - 1, v] = product + (n - called) * means[v, a - 1] * means[v, b - 1]


@jit
def _expand(
    values: NDArray, scale: NDArray, fill: NDArray, samples: NDArray, count: int, basis: NDArray
) -> None:
    """basis[k, j] = B_(k+1) of the j-th listed sample, or fill[k] where it is missing."""
    for j in range(0, count, LANES):
        w = scaled(values, scale, samples, j, count)
        x = fma(-2.0, w, 1.0)
        before, current = splat(1.0), x
        for k in range(TERMS):
            store(basis, (k, j), where(w < 0.0, fill[k], (1.0 - current) * (2 / (k + 1))))
            before, current = current, fma(x + x, current, -before)


@jit
def _add_rows(panel: NDArray, samples: NDArray, count: int) -> Vec:
    added = splat(0.0)
    for j in range(np.uint64(count)):
        added += load(panel, (np.uint32(samples[j]), 0))
    return added


@jit
def sums(
    values: NDArray,
    scale: NDArray,
    planes: NDArray,
    wholes: NDArray,
    means: NDArray,
    panels: NDArray,
    spans: NDArray,
    samples: NDArray,
    basis: NDArray,
    out: NDArray,
) -> None:
    """out (variants, TERMS, columns) = B' panels. Panel b serves the variants in spans[b] only.

    samples (KINDS, BLOCK + LANES) and basis (TERMS, BLOCK + LANES) are scratch.
    """
    others = samples[at.OTHER]
    for start in range(0, panels.shape[1], BLOCK):
        for v in range(len(scale)):
            ones = list_samples(planes[v, at.ONE], start, start + BLOCK, samples[at.ONE])
            twos = list_samples(planes[v, at.TWO], start, start + BLOCK, samples[at.TWO])
            count = list_padded(planes[v, at.OTHER], start, start + BLOCK, others)
            _expand(values, scale[v], means[v], others, count, basis)
            for b in range(len(panels)):
                if not spans[b, 0] <= v < spans[b, 1]:
                    continue
                panel = panels[b]
                one = _add_rows(panel, samples[at.ONE], ones)
                two = _add_rows(panel, samples[at.TWO], twos)
                s0 = s1 = s2 = s3 = s4 = s5 = splat(0.0)  # TERMS of them, held in registers
                for j in range(np.uint64(count)):
                    row = load(panel, (np.uint32(others[j]), 0))
                    s0, s1 = fma(basis[0, j], row, s0), fma(basis[1, j], row, s1)
                    s2, s3 = fma(basis[2, j], row, s2), fma(basis[3, j], row, s3)
                    s4, s5 = fma(basis[4, j], row, s4), fma(basis[5, j], row, s5)
                for k, added in enumerate((s0, s1, s2, s3, s4, s5)):
                    added = fma(wholes[v, at.ONE, k], one, fma(wholes[v, at.TWO, k], two, added))
                    place = (v, k, b * LANES)
                    store(out, place, added + load(out, place) if start else added)


@jit
def linear(
    values: NDArray,
    scale: NDArray,
    means: NDArray,
    panels: NDArray,
    ranges: NDArray,
    w: NDArray,
    sums: NDArray,
    out: NDArray,
) -> None:
    """Fill just the row LINEAR. With one column a variant, a plain product beats listing carriers.

    w (LANES, samples) and sums (LANES, LANES) are scratch.
    """
    n = values.shape[1]
    for v in range(0, len(scale), LANES):
        for j in range(LANES):
            row, zero = int(scale[v + j, at.ROW]), scale[v + j, at.ZERO]
            weight, fill = 1 / scale[v + j, at.RANGE], means[v + j, 0] / 4  # B_1 = 4 w
            for i in range(n):
                s = values[row, np.uint64(i)]
                w[j, np.uint64(i)] = fill if s < 0 else abs(s - zero) * weight
        for b in range(len(panels)):
            first, stop = b * LANES, min(len(ranges), (b + 1) * LANES)
            wanted = False
            for g in range(first, stop):
                wanted |= ranges[g, at.FIRST] <= v < ranges[g, at.STOP]
            if wanted:
                for j in range(0, LANES, 4):
                    _multiply_four(w, j, panels, b, sums)
                for g in range(first, stop):
                    if ranges[g, at.FIRST] <= v < ranges[g, at.STOP]:
                        slot = ranges[g, at.FIRST_SLOT] + v - ranges[g, at.FIRST]
                        store(out, (at.LINEAR, slot), load_down(sums, (0, g - first)))


@jit
def _multiply_four(w: NDArray, j: int, panels: NDArray, b: int, sums: NDArray) -> None:
    """Rows j to j + 3 of sums = w panels[b]."""
    s0 = s1 = s2 = s3 = splat(0.0)
    for i in range(np.uint64(panels.shape[1])):
        row = load(panels, (b, i, 0))
        s0, s1 = fma(w[j, i], row, s0), fma(w[j + 1, i], row, s1)
        s2, s3 = fma(w[j + 2, i], row, s2), fma(w[j + 3, i], row, s3)
    for k, added in enumerate((s0, s1, s2, s3)):
        store(sums, (j + k, 0), added)


@jit
def subtract_projection(sums: NDArray, gram: NDArray) -> None:
    """Turn B'B into B'PB. sums (variants, k, columns) is B'Q and gram is (k, k, variants)."""
    for v in range(len(sums)):
        for j in range(len(gram)):
            for k in range(j + 1):
                product = splat(0.0)
                for column in range(0, sums.shape[2], LANES):
                    product = fma(load(sums, (v, j, column)), load(sums, (v, k, column)), product)
                gram[j, k, v] -= total(product)
                gram[k, j, v] = gram[j, k, v]
