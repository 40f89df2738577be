"""The loops of `samples`, and the handling of bit planes that hard calls and dosages share.

A plane is a set of samples, stored as one bit for each sample in 64-bit words.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.simd import count_bits, fma, load, lowest_bit, match, splat, store, total, where
from acmescan.model import layouts as at

# The bits of the least and the largest genotype, read as integers.
_ZERO, _TWO = np.array([0, 2], np.float32).view(np.int32)


@jit
def summarise(values: NDArray, plane: NDArray, out: NDArray) -> None:
    """Fill out (SUMMARY_ROWS, variants). Any value that is not at least 0 is missing."""
    for v in range(values.shape[0]):
        if not (values.itemsize == 1 and _count_calls(values, v, plane, out)):
            _survey(values, v, out)
            out[at.TOTAL, v] = _added(values, v)


@jit
def _survey(values: NDArray, v: int, out: NDArray) -> None:
    """Fill in all of variant v's summaries but its total, for values of any type."""
    # Floats from 0 up are ordered as their bits are. The range is found on the bits, because LLVM
    # vectorises a minimum of integers but not of floats.
    called, fractional = np.int32(0), False
    low, high = _TWO, _ZERO
    for i in range(values.shape[1]):
        s = np.float32(values[v, i])
        present, word = s >= np.float32(0), np.float32(abs(s)).view(np.int32)
        called = np.int32(called + present)
        fractional |= present & (s != np.rint(s))
        low, high = min(low, word if present else _TWO), max(high, word if present else _ZERO)
    out[at.CALLED, v], out[at.FRACTIONAL, v] = called, fractional
    out[at.LOW, v] = np.int32(low).view(np.float32)
    out[at.HIGH, v] = np.int32(high).view(np.float32)


@jit
def _added(values: NDArray, v: int) -> float:
    """The sum of variant v's called values."""
    n = values.shape[1]
    lanes, rest = splat(0.0), 0.0
    for i in range(0, n - LANES + 1, LANES):
        s = load(values, (v, i))
        lanes += where(s > 0.0, s, 0.0)
    for i in range(n - n % LANES, n):
        rest += values[v, i] if values[v, i] > 0 else 0
    return float(total(lanes)) + rest


@jit
def _count_calls(values: NDArray, v: int, plane: NDArray, out: NDArray) -> bool:
    """Summarise a row by counting bits, which is far quicker than `_survey`.

    Returns whether the summary is right, which needs every value to be 0, 1, 2 or -9.
    """
    none, one = mark(values, v, 0, False, plane), mark(values, v, 1, False, plane)
    two = mark(values, v, 2, False, plane)
    out[at.CALLED, v], out[at.TOTAL, v], out[at.FRACTIONAL, v] = none + one + two, one + 2 * two, 0
    out[at.LOW, v], out[at.HIGH, v] = 0 if none else 1 if one else 2, 2 if two else 1 if one else 0
    left = values.shape[1] - (none + one + two)
    return left == 0 or left == mark(values, v, -9, False, plane)


@jit
def mark(values: NDArray, v: int, wanted: int, invert: bool, plane: NDArray) -> int:
    """Mark in `plane` the samples of row v that equal `wanted`, or with `invert` the others.

    Returns how many samples are marked.
    """
    n = values.shape[1]
    count = 0
    for k in range(len(plane)):
        width = min(64, n - 64 * k)
        # `match` reads 64 values. It may run into the next row, but not past the end of the array.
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
    """List the plane's samples from `start` to `stop`, both multiples of 64, and count them.

    `samples` needs LANES places to spare, because places past the count may be written too.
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
    """Subtract from each panel its projection on the basis. `weights` is scratch."""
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
