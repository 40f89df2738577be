"""Keeps track of a batch's pairs, which become the rows of the pairs table.

These are small loops that list the pairs, give each a slot for its fit, and add the results up by
gene. The `expect_` functions check the arguments that the wrappers of several fits share.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, expect, expect_within, padded
from acmescan.jit.loader import run
from acmescan.model import layouts as at


def span(first: NDArray, stop: NDArray) -> NDArray[np.int32]:
    """List each gene g with the variants from first[g] up to stop[g], as (genes, variants)."""
    expect(first, np.int64, ANY)
    expect(stop, np.int64, len(first))
    expect_within(stop - first, 2**31)
    pairs = np.empty((2, (stop - first).sum()), np.int32)
    run(__name__, "span", first=first, stop=stop, pairs=pairs)
    return pairs


def place(
    gene: NDArray, variant: NDArray, pattern: NDArray, genes: int, free: int, index: NDArray
) -> tuple[NDArray[np.int64], int]:
    """Give slots for raw fits to the pairs that one engine fits.

    A gene gets a slot for every pattern from its lowest to its highest, rounded out to whole
    vectors, because the kernels fit LANES neighbouring patterns at once.

    Args:
        gene: Each pair's gene, in ascending order.
        variant: Each pair's variant.
        pattern: Each variant's pattern in the engine, or -1 if the other engine fits the variant.
        genes: The number of genes.
        free: The first slot that is not taken yet.
        index: Receives the gene, variant and slot of this engine's pairs, (INDEX_ROWS, padded
            pairs).

    Returns:
        The genes' ranges, (genes, RANGE_COLUMNS), and the next free slot.
    """
    expect(gene, np.int32, ANY)
    expect(variant, np.int32, len(gene))
    expect(pattern, np.int32, ANY)
    expect(index, np.int32, at.INDEX_ROWS, padded(len(gene)))
    expect_within(np.concatenate([gene[:1], gene[-1:]]), genes)
    # A kernel returns nothing, so the next free slot comes back in an array.
    ranges, cursor = np.zeros((genes, at.RANGE_COLUMNS), np.int64), np.array([free], np.int64)
    given = {"gene": gene, "variant": variant, "pattern": pattern}
    run(__name__, "place", **given, free=cursor, ranges=ranges, index=index)
    return ranges, int(cursor[0])


def expect_ranges(ranges: NDArray, genes: int, patterns: int, slots: int) -> None:
    """Check that ranges (genes, RANGE_COLUMNS) are whole vectors of the patterns and the slots."""
    expect(ranges, np.int64, genes, at.RANGE_COLUMNS)
    expect_within(ranges[:, [at.FIRST, at.STOP]], patterns + 1)
    expect_within(ranges[:, at.FIRST_SLOT] + ranges[:, at.STOP] - ranges[:, at.FIRST], slots + 1)
    if (ranges % LANES).any():
        raise ValueError(f"a kernel needs ranges in multiples of {LANES}")


def expect_levels(level: NDArray, genes: int, levels: int) -> None:
    """Check that `level` gives each gene an index below `levels`."""
    expect(level, np.int64, genes)
    expect_within(level, levels)


def distances(pos: NDArray, variant: NDArray, tss: NDArray, gene: NDArray) -> NDArray[np.int32]:
    """Each pair's pos[variant] - tss[gene], faster than in NumPy. Indices are not checked."""
    for values in (pos, variant, tss):
        expect(values, np.int32, ANY)
    expect(gene, np.int32, len(variant))
    out = np.empty(len(gene), np.int32)
    run(__name__, "distances", pos=pos, variant=variant, tss=tss, gene=gene, out=out)
    return out


def tally(gene: NDArray, strength: NDArray, cauchy: NDArray, totals: NDArray) -> NDArray[np.int64]:
    """Add some pairs to their genes' running totals.

    Args:
        gene: Each pair's gene, as a row of `totals`.
        strength: Each pair's test statistic, which is at least 0, or NaN if it has no test.
        cauchy: Each pair's cot(pi p).
        totals: The running totals, (genes, TALLY_COLUMNS), which are changed in place.

    Returns:
        For each gene, the index of its strongest pair here if that beats all its earlier pairs, and
        otherwise -1. At a tie the first pair wins.
    """
    expect(gene, np.int32, ANY)
    expect(strength, np.float64, len(gene))
    expect(cauchy, np.float64, len(gene))
    expect(totals, np.float64, ANY, at.TALLY_COLUMNS)
    best = np.full(len(totals), -1, np.int64)
    run(__name__, "tally", gene=gene, strength=strength, cauchy=cauchy, totals=totals, best=best)
    return best
