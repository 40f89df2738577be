"""Passes over the samples that hard calls and dosages share."""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import LANE_NUMBERS, LANES
from acmescan.model.kernels import layouts as at
from acmescan.model.kernels.elementary import nearest
from acmescan.model.runtime.compiler import jit
from acmescan.model.runtime.simd import (
    count_bits,
    fma,
    lane,
    load,
    lowest_bit,
    match,
    splat,
    store,
    total,
    where,
)


@jit
def summarise(values: NDArray, spare: NDArray, plane: NDArray, out: NDArray) -> None:
    """A vector may reach into the next row. Where it would leave the array, `spare` stands in."""
    n = values.shape[1]
    for v in range(values.shape[0]):
        if values.itemsize == 1 and _count_calls(values, v, plane, out):
            continue
        called, added, fraction = splat(0.0), splat(0.0), splat(0.0)
        low, high = splat(2.0), splat(0.0)
        for i in range(0, n, LANES):
            if v * n + i + LANES <= values.size:
                s = load(values, (v, i))
            else:
                for j in range(n - i):
                    spare[j] = values[v, i + j]
                s = load(spare, (0,))
            present = (s >= 0.0) & (load(LANE_NUMBERS, (0,)) < n - i)
            low = where(present & (s < low), s, low)
            s = where(present, s, 0.0)
            high = where(s > high, s, high)
            called += where(present, 1.0, 0.0)
            added += s
            fraction += abs(s - nearest(s))
        least, most = 2.0, 0.0
        for j in range(LANES):
            least, most = min(least, lane(low, j)), max(most, lane(high, j))
        out[at.CALLED, v], out[at.TOTAL, v] = total(called), total(added)
        out[at.LOW, v], out[at.HIGH, v], out[at.FRACTION, v] = least, most, total(fraction)


@jit
def _count_calls(values: NDArray, v: int, plane: NDArray, out: NDArray) -> bool:
    """Summarise a row far more quickly, if it has only 0, 1, 2 and -9. Returns whether it has."""
    none, one = mark(values, v, 0, False, plane), mark(values, v, 1, False, plane)
    two = mark(values, v, 2, False, plane)
    out[at.CALLED, v], out[at.TOTAL, v], out[at.FRACTION, v] = none + one + two, one + 2 * two, 0
    out[at.LOW, v], out[at.HIGH, v] = 0 if none else 1 if one else 2, 2 if two else 1 if one else 0
    left = values.shape[1] - (none + one + two)
    return left == 0 or left == mark(values, v, -9, False, plane)


@jit
def mark(values: NDArray, v: int, wanted: int, invert: bool, plane: NDArray) -> int:
    """Set a bit in `plane` for each sample whose value is `wanted`, or is not. Returns how many."""
    n = values.shape[1]
    count = 0
    for k in range(len(plane)):
        width = min(64, n - 64 * k)
        if v * n + 64 * k + 64 <= values.size:
            word = match(values, (v, 64 * k), wanted)
        else:
            word = 0
            for j in range(width):
                word |= (1 if values[v, 64 * k + j] == wanted else 0) << j
        word = ~word if invert else word
        plane[k] = word if width == 64 else word & ((1 << width) - 1)
        count += count_bits(plane[k])
    return count


@jit
def list_samples(plane: NDArray, start: int, stop: int, samples: NDArray) -> int:
    """List the marked samples from `start` to `stop`, multiples of 64. Returns how many.

    `samples` needs LANES places to spare. What lies past the count is a valid sample or stale.
    """
    count = 0
    for k in range(start // 64, min(stop // 64, len(plane))):
        word = plane[k]
        end = count + count_bits(word)
        while count < end:  # Eight at a time, overshooting, is quicker than a branch for each.
            for j in range(8):
                samples[np.uint64(count + j)] = 64 * k + (lowest_bit(word) & 63)
                word &= word - 1
            count += 8
        count = end
    return count


@jit
def residualise(basis: NDArray, panels: NDArray, weights: NDArray, sst: NDArray) -> None:
    """Find each panel's weights on the basis, and subtract what they fit."""
    n, rank = basis.shape
    for b in range(len(panels)):
        for k in range(rank):
            store(weights, (k, 0), splat(0.0))
        for i in range(n):
            row = load(panels, (b, i, 0))
            for k in range(rank):
                store(weights, (k, 0), fma(basis[i, k], row, load(weights, (k, 0))))
        squares = splat(0.0)
        for i in range(n):
            fitted = splat(0.0)
            for k in range(rank):
                fitted = fma(basis[i, k], load(weights, (k, 0)), fitted)
            residual = load(panels, (b, i, 0)) - fitted
            store(panels, (b, i, 0), residual)
            squares = fma(residual, residual, squares)
        store(sst, (b, 0), squares)
