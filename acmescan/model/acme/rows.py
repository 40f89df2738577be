"""Bookkeeping over a batch's pairs."""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, expect, expect_within, padded
from acmescan.jit.loader import run
from acmescan.model.layouts import (
    FIRST,
    FIRST_SLOT,
    INDEX_ROWS,
    PATH_ROWS,
    PATH_SHARES,
    RANGE_COLUMNS,
    STOP,
    TALLY_COLUMNS,
)


def span(first: NDArray, stop: NDArray) -> NDArray[np.int32]:
    """(2, pairs): each gene g with the variants from first[g] up to stop[g]."""
    expect(first, np.int64, ANY)
    expect(stop, np.int64, len(first))
    expect_within(stop - first, 2**31)
    pairs = np.empty((2, (stop - first).sum()), np.int32)
    run(__name__, "span", first=first, stop=stop, pairs=pairs)
    return pairs


def place(
    gene: NDArray, variant: NDArray, pattern: NDArray, genes: int, free: int, index: NDArray
) -> tuple[NDArray[np.int64], int]:
    """Give slots, from `free` on, to the pairs whose variant's `pattern` is not -1.

    gene and variant are (pairs,), in order of gene. Those pairs' columns of `index` (INDEX_ROWS,
    padded pairs) are filled. Returns the ranges (genes, RANGE_COLUMNS) and the next free slot.
    """
    expect(gene, np.int32, ANY)
    expect(variant, np.int32, len(gene))
    expect(pattern, np.int32, ANY)
    expect(index, np.int32, INDEX_ROWS, padded(len(gene)))
    expect_within(np.concatenate([gene[:1], gene[-1:]]), genes)
    ranges, cursor = np.zeros((genes, RANGE_COLUMNS), np.int64), np.array([free], np.int64)
    given = {"gene": gene, "variant": variant, "pattern": pattern}
    run(__name__, "place", **given, free=cursor, ranges=ranges, index=index)
    return ranges, int(cursor[0])


def expect_ranges(ranges: NDArray, genes: int, patterns: int, slots: int) -> None:
    """Check that ranges (genes, RANGE_COLUMNS) are whole vectors of the patterns and the slots."""
    expect(ranges, np.int64, genes, RANGE_COLUMNS)
    expect_within(ranges[:, [FIRST, STOP]], patterns + 1)
    expect_within(ranges[:, FIRST_SLOT] + ranges[:, STOP] - ranges[:, FIRST], slots + 1)
    if (ranges % LANES).any():
        raise ValueError(f"a kernel needs ranges in multiples of {LANES}")


def expect_levels(level: NDArray, genes: int, levels: int) -> None:
    """Check each gene's place among some levels of h2."""
    expect(level, np.int64, genes)
    expect_within(level, levels)


def expect_path(
    path: NDArray, pattern: NDArray, patterns: int, phi: NDArray, allowance: NDArray
) -> dict[str, NDArray]:
    """Check what the kernels that trace share: a pattern or -1, phi and an allowance a gene."""
    expect(pattern, np.int32, ANY)
    expect_within(pattern, patterns, -1)
    expect(phi, np.float64, len(pattern))
    expect(allowance, np.float64, len(pattern))
    expect(path, np.float64, PATH_ROWS, len(pattern), 2 * len(PATH_SHARES))
    return {"pattern": pattern, "phi": phi, "allowance": allowance, "path": path}


def distances(pos: NDArray, variant: NDArray, tss: NDArray, gene: NDArray) -> NDArray[np.int32]:
    """pos[variant] - tss[gene], several times as fast. Every index must be in range."""
    for values in (pos, variant, tss):
        expect(values, np.int32, ANY)
    expect(gene, np.int32, len(variant))
    out = np.empty(len(gene), np.int32)
    run(__name__, "distances", pos=pos, variant=variant, tss=tss, gene=gene, out=out)
    return out


def tally(gene: NDArray, strength: NDArray, cauchy: NDArray, totals: NDArray) -> NDArray[np.int64]:
    """Add pairs, each array (pairs,), to the running totals (genes, TALLY_COLUMNS).

    `strength` is NaN without a test. Returns (genes,): the first pair that is stronger than any
    before, or -1.
    """
    expect(gene, np.int32, ANY)
    expect(strength, np.float64, len(gene))
    expect(cauchy, np.float64, len(gene))
    expect(totals, np.float64, ANY, TALLY_COLUMNS)
    best = np.full(len(totals), -1, np.int64)
    run(__name__, "tally", gene=gene, strength=strength, cauchy=cauchy, totals=totals, best=best)
    return best
