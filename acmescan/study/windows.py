"""The interval index: which genes lie near which positions."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from acmescan.genome import MAX_POSITION, Region, chrom_order
from acmescan.inputs.aligned import Genes
from acmescan.inputs.genotypes.protocol import Spans


class Windows:
    """The cis windows, 1-based and inclusive, of the genes that are analysed.

    A variant pairs with a gene if any base of its span lies in the window. Variants are read by
    their first base, so each gene also has a *reach*: its window, drawn back to the start of the
    structural variants that may extend into it. Without `long_variants` the two are the same.
    """

    def __init__(
        self,
        genes: Genes,
        window: int,
        around: str,
        long_variants: Callable[[str], Spans] | None = None,
    ) -> None:
        self._chrom = genes.chrom
        self.tss = genes.tss
        first, last = (self.tss, self.tss) if around == "tss" else (genes.start, genes.end)
        self.start = np.clip(first - window, 0, MAX_POSITION)
        self.end = np.clip(last + window, 0, MAX_POSITION)
        members: dict[str, list[int]] = {}
        for gene in np.lexsort((np.array(genes.ids), self.end, self.tss, self.start)).tolist():
            if genes.skipped[gene] is None:
                members.setdefault(genes.chrom[gene], []).append(gene)
        # Each chromosome's genes by the start of their windows, whatever the file's order.
        self.genes = {chrom: np.array(members[chrom]) for chrom in sorted(members, key=chrom_order)}
        self._reach_start = self.start.copy()
        if long_variants:
            for chrom, own in self.genes.items():
                self._reach_start[own] = _earliest_starts(long_variants(chrom), self.start[own])

    def of(self, gene: int) -> Region:
        """One gene's window."""
        return Region(self._chrom[gene], int(self.start[gene]), int(self.end[gene]))

    def reach(self, gene: int) -> Region:
        """Where the variants that pair with one gene may start."""
        return Region(self._chrom[gene], int(self._reach_start[gene]), int(self.end[gene]))

    def near(self, region: Region) -> NDArray[np.intp]:
        """The genes whose reach overlaps the region."""
        genes = self.genes.get(region.chrom, np.empty(0, np.intp))
        return genes[(self._reach_start[genes] <= region.end) & (self.end[genes] >= region.start)]

    def spans(self, genes: NDArray, positions: NDArray) -> tuple[NDArray, NDArray]:
        """Two (genes,) indices into sorted positions: the first in each window, and past it."""
        first = np.searchsorted(positions, self.start[genes].astype(positions.dtype))
        return first, np.searchsorted(positions, self.end[genes].astype(positions.dtype), "right")

    def depth(self, genes: NDArray, positions: NDArray) -> NDArray[np.intp]:
        """(positions,): how many of the genes' windows hold each of the sorted positions."""
        first, stop = self.spans(genes, positions)
        size = len(positions) + 1
        opened = np.bincount(first, minlength=size) - np.bincount(stop, minlength=size)
        return np.cumsum(opened)[:-1]

    def entered(self, genes: NDArray, chrom: str, pos: NDArray, end: NDArray) -> NDArray[np.bool_]:
        """(genes, variants): where a variant starts before the window and extends into it.

        The variants lie on `chrom`, from `pos` to `end`, (variants,) each.
        """
        here = np.array([self._chrom[gene] == chrom for gene in genes.tolist()], bool)
        earliest, start = self._reach_start[genes, None], self.start[genes, None]
        return here[:, None] & (earliest <= pos) & (pos < start) & (start <= end)

    def covered(self, chrom: str, gap: int) -> list[Region]:
        """The union of the reaches on a chromosome, with gaps up to `gap` bases closed."""
        genes = self.genes[chrom]
        return merge([self.reach(gene) for gene in genes.tolist()], gap)


def _earliest_starts(spans: Spans, positions: NDArray) -> NDArray:
    """(positions,): the first base of the earliest span that holds each, or else itself."""
    first, last = spans
    reaching = np.searchsorted(np.maximum.accumulate(last), positions)
    return np.minimum(np.append(first, MAX_POSITION)[reaching], positions)


def merge(regions: list[Region], gap: int = 0) -> list[Region]:
    """Sort regions, and join those that overlap or lie within `gap` bases."""
    merged: list[Region] = []
    for region in sorted(regions):
        if merged and merged[-1].chrom == region.chrom and region.start <= merged[-1].end + gap + 1:
            if region.end > merged[-1].end:
                merged[-1] = merged[-1]._replace(end=region.end)
        else:
            merged.append(region)
    return merged
