"""Bookkeeping over a batch's rows, each in one pass where NumPy would need several."""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import LANES
from acmescan.model.runtime.compiler import jit


@jit
def span(first: NDArray, stop: NDArray, pairs: NDArray) -> None:
    """pairs (2, rows) gets each gene g with the variants from first[g] up to stop[g]."""
    at = 0
    for g in range(len(first)):
        for k in range(np.uint64(stop[g] - first[g])):
            pairs[0, np.uint64(at) + k], pairs[1, np.uint64(at) + k] = g, np.uint64(first[g]) + k
        at += stop[g] - first[g]


@jit
def place(
    gene: NDArray, variant: NDArray, pattern: NDArray, free: NDArray, ranges: NDArray, rows: NDArray
) -> None:
    """Give slots, from free[0] on, to the pairs whose variant has a pattern that is not -1.

    ranges (genes, 3) gets the run of patterns that a gene needs and its first slot, and rows
    (3, pairs) each pair's gene, variant and slot.
    """
    start = np.uint64(0)
    while start < len(gene):
        g, stop, low, high = gene[start], start, 1 << 30, -1
        while stop < len(gene) and gene[stop] == g:
            own = pattern[np.uint32(variant[stop])]
            low, high = min(low, own if own >= 0 else low), max(high, own)
            stop += np.uint64(1)
        if high >= 0:
            low, high = low // LANES * LANES, (high + LANES) // LANES * LANES
            ranges[g, 0], ranges[g, 1], ranges[g, 2] = low, high, free[0]
            shift = free[0] - low
            free[0] += high - low
            for i in range(start, stop):
                own = pattern[np.uint32(variant[i])]
                if own >= 0:
                    rows[0, i], rows[1, i], rows[2, i] = g, variant[i], shift + own
        start = stop


@jit
def spread(values: NDArray, index: NDArray, out: NDArray) -> None:
    """out (k, rows) = values[:, index]."""
    for k in range(len(values)):
        for i in range(len(index)):
            out[k, i] = values[k, np.uint32(index[i])]


@jit
def tally(gene: NDArray, f_stat: NDArray, cauchy: NDArray, totals: NDArray, best: NDArray) -> None:
    """Update each gene's running totals (genes, 4): rows, tests, Cauchy sum and largest F.

    best (genes,) gets the first row that beats the largest F so far.
    """
    i = np.uint64(0)
    while i < len(gene):
        g, first = gene[i], i
        tested, added, largest = 0, totals[g, 2], totals[g, 3]
        while i < len(gene) and gene[i] == g:
            if f_stat[i] >= 0:
                tested += 1
                added += cauchy[i]
                if f_stat[i] > largest:
                    largest, best[g] = f_stat[i], i
            i += np.uint64(1)
        totals[g, 0] += i - first
        totals[g, 1] += tested
        totals[g, 2], totals[g, 3] = added, largest
