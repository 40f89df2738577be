"""The loops of `rows`. Each makes one pass over the pairs, where NumPy would need several."""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.model import layouts as at


@jit
def span(first: NDArray, stop: NDArray, pairs: NDArray) -> None:
    """Fill pairs (2, pairs) with each gene g and the variants from first[g] up to stop[g]."""
    done = 0
    for g in range(len(first)):
        for k in range(np.uint64(stop[g] - first[g])):
            pairs[0, np.uint64(done) + k] = g
            pairs[1, np.uint64(done) + k] = np.uint64(first[g]) + k
        done += stop[g] - first[g]


@jit
def place(
    gene: NDArray,
    variant: NDArray,
    pattern: NDArray,
    free: NDArray,
    ranges: NDArray,
    index: NDArray,
) -> None:
    """Give each gene a slot for each pattern from its lowest to its highest, in whole vectors."""
    start = np.uint64(0)
    while start < len(gene):
        # Find where this gene's pairs stop, and their lowest and highest pattern.
        g, stop, low, high = gene[start], start, 1 << 30, -1
        while stop < len(gene) and gene[stop] == g:
            own = pattern[np.uint32(variant[stop])]
            low, high = min(low, own if own >= 0 else low), max(high, own)
            stop += np.uint64(1)
        if high >= 0:
            low, high = low // LANES * LANES, (high + LANES) // LANES * LANES
            ranges[g, at.FIRST], ranges[g, at.STOP], ranges[g, at.FIRST_SLOT] = low, high, free[0]
            shift = free[0] - low
            free[0] += high - low
            for i in range(start, stop):
                own = pattern[np.uint32(variant[i])]
                if own >= 0:
                    index[at.GENE, i], index[at.VARIANT, i] = g, variant[i]
                    index[at.SLOT, i] = shift + own
        start = stop


@jit
def distances(pos: NDArray, variant: NDArray, tss: NDArray, gene: NDArray, out: NDArray) -> None:
    """Fill `out` with pos[variant] - tss[gene]."""
    for i in range(len(out)):
        out[i] = pos[np.uint32(variant[i])] - tss[np.uint32(gene[i])]


@jit
def tally(
    gene: NDArray, strength: NDArray, cauchy: NDArray, totals: NDArray, best: NDArray
) -> None:
    """Add up each gene's run of pairs in their order, so that batches do not change the sum."""
    i = np.uint64(0)
    while i < len(gene):
        g, first = gene[i], i
        tested, added, largest = 0, totals[g, at.CAUCHY_SUM], totals[g, at.LARGEST]
        while i < len(gene) and gene[i] == g:
            if strength[i] >= 0:  # NaN, for a pair without a test, fails this comparison.
                tested += 1
                added += cauchy[i]
                if strength[i] > largest:
                    largest, best[g] = strength[i], i
            i += np.uint64(1)
        totals[g, at.ROWS_SEEN] += i - first
        totals[g, at.TESTS_SEEN] += tested
        totals[g, at.CAUCHY_SUM], totals[g, at.LARGEST] = added, largest
