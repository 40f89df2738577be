"""The genes' cis windows, with quick searches for which genes lie near which variants."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from acmescan.genome import MAX_POSITION, Region, chrom_order
from acmescan.inputs.aligned import Genes
from acmescan.inputs.genotypes.protocol import Spans

POSITION_BITS = 32


class Windows:
    """The cis windows, 1-based and inclusive, of the genes that are analysed.

    A variant pairs with a gene if any base of its span lies in the window. Variants are read by
    their first base, so each gene also has a *reach*: its window, drawn back to the start of the
    structural variants that may extend into it.

    A *place* is a chromosome's number, shifted left by POSITION_BITS, plus a position. So all
    chromosomes lie on one line, and many small ones can be searched at once.

    Args:
        genes: All genes of the inputs. The methods name a gene by its index here.
        window: How many bases a window extends on each side.
        around: "tss" if it extends from the transcription start, or else from the gene's ends.
        genotyped: The chromosomes that have genotypes.
        long_variants: Gives the spans of a chromosome's structural variants. Without it, each
            gene's reach is its window.
    """

    def __init__(
        self,
        genes: Genes,
        window: int,
        around: str,
        genotyped: Collection[str],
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
        self.chromosomes = sorted({*genotyped, *genes.chrom}, key=chrom_order)  # by their numbers
        self.origin = {key: k << POSITION_BITS for k, key in enumerate(self.chromosomes)}
        self._origins = np.array([self.origin[chrom] for chrom in genes.chrom], np.int64)

    def of(self, gene: int) -> Region:
        """One gene's window."""
        return Region(self._chrom[gene], int(self.start[gene]), int(self.end[gene]))

    def reach(self, gene: int) -> Region:
        """Where the variants that pair with one gene may start."""
        return Region(self._chrom[gene], int(self._reach_start[gene]), int(self.end[gene]))

    def near(self, regions: Sequence[Region]) -> NDArray[np.intp]:
        """The genes whose reach overlaps any of the regions, which are in genome order."""
        none = np.empty(0, np.intp)
        chromosomes = dict.fromkeys(region.chrom for region in regions)
        genes = np.concatenate([none, *(self.genes.get(chrom, none) for chrom in chromosomes)])
        starts = np.array([self.origin[each.chrom] + each.start for each in regions], np.int64)
        ends = np.array([self.origin[each.chrom] + each.end for each in regions], np.int64)
        # A gene overlaps a region if more regions start by its end than end before its reach.
        begun = np.searchsorted(starts, self._origins[genes] + self.end[genes], "right")
        return genes[begun > np.searchsorted(ends, self._origins[genes] + self._reach_start[genes])]

    def places(self, chrom: str, positions: NDArray) -> NDArray[np.int64]:
        """The places of some positions on one chromosome."""
        return positions.astype(np.int64) + self.origin[chrom]

    def share_chromosome(self, genes: NDArray, places: NDArray) -> NDArray[np.bool_]:
        """For genes and places of equal length, whether each pair is on one chromosome."""
        return self._origins[genes] >> POSITION_BITS == places >> POSITION_BITS

    def beyond(self, genes: NDArray, places: NDArray, margin: int) -> NDArray[np.bool_]:
        """(genes, places): whether a place lies over `margin` bases outside a gene's window."""
        low = self._origins[genes] + self.start[genes] - margin
        high = self._origins[genes] + self.end[genes] + margin
        return (places < low[:, None]) | (places > high[:, None])

    def spans(self, genes: NDArray, places: NDArray) -> tuple[NDArray, NDArray]:
        """Two (genes,) arrays: where each gene's window starts and stops in the sorted places."""
        origins = self._origins[genes]
        first = np.searchsorted(places, origins + self.start[genes])
        return first, np.searchsorted(places, origins + self.end[genes], "right")

    def depth(self, genes: NDArray, places: NDArray) -> NDArray[np.intp]:
        """(places,): how many of the genes' windows hold each of the sorted places."""
        first, stop = self.spans(genes, places)
        size = len(places) + 1
        opened = np.bincount(first, minlength=size) - np.bincount(stop, minlength=size)
        return np.cumsum(opened)[:-1]

    def entered(self, genes: NDArray, first: NDArray, last: NDArray) -> NDArray[np.bool_]:
        """(genes, variants): whether a variant starts before a gene's window and extends into it.

        `first` and `last` are the places of the variants' first and last bases.
        """
        earliest = (self._origins[genes] + self._reach_start[genes])[:, None]
        start = (self._origins[genes] + self.start[genes])[:, None]
        return (earliest <= first) & (first < start) & (start <= last)

    def covered(self, chrom: str, gap: int) -> list[Region]:
        """The union of the reaches on a chromosome, with gaps up to `gap` bases closed."""
        genes = self.genes[chrom]
        genes = genes[np.argsort(self._reach_start[genes])]
        starts, ends = self._reach_start[genes], np.maximum.accumulate(self.end[genes])
        apart = starts[1:] > ends[:-1] + gap + 1
        spans = starts[np.append(True, apart)].tolist(), ends[np.append(apart, True)].tolist()
        return [Region(chrom, start, end) for start, end in zip(*spans, strict=True)]


def _earliest_starts(spans: Spans, positions: NDArray) -> NDArray:
    """For each position, the start of the earliest span that holds it, or the position itself."""
    first, last = spans
    reaching = np.searchsorted(np.maximum.accumulate(last), positions)
    return np.minimum(np.append(first, MAX_POSITION)[reaching], positions)


def genome_order(region: Region) -> tuple[tuple[int, int, str], int, int]:
    """The key that sorts regions by chromosome, start and end."""
    return chrom_order(region.chrom), region.start, region.end


def merge(regions: list[Region]) -> list[Region]:
    """Put regions in genome order, and join those that overlap or touch."""
    merged: list[Region] = []
    for region in sorted(regions, key=genome_order):
        if merged and merged[-1].chrom == region.chrom and region.start <= merged[-1].end + 1:
            if region.end > merged[-1].end:
                merged[-1] = merged[-1]._replace(end=region.end)
        else:
            merged.append(region)
    return merged
