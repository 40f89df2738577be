"""Reduces the p-values of all pairs to what a figure can show, in a fixed amount of memory.

A genome-wide scan has hundreds of millions of pairs, and a figure has room for some thousands of
points. So the pairs are read a part at a time, and counted into a histogram for the Q-Q plot and a
grid for the Manhattan plot.
"""

import numpy as np
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.results.ahead import Advance, each_part
from acmescan.results.query import chromosome_numbers, chromosomes_of
from acmescan.results.reader import PairsPart, Results

_QQ_BINS = 4096
# The grid's size: its steps of -log10 p, and its filled columns beyond one for each chromosome.
_LEVELS = 256
_MOST_COLUMNS = 2400
_POSITION_BITS = 31


class Thinned:
    """A histogram of -log10 p, and the cells of a grid over the genome that hold any pair.

    The grid's columns start one base wide, and double in width whenever too many are filled.

    Attributes:
        chromosomes: The names of the chromosomes.
        ends: For each chromosome, the position just past its last tested pair, or 0 if it has none.
    """

    def __init__(self, chromosomes: list[str], highest: float) -> None:
        """Start empty. `highest` is the greatest -log10 p, which sets the scale."""
        self.chromosomes = chromosomes
        self.ends = np.zeros(len(chromosomes), np.int64)
        self._highest = max(highest, 1.0)
        # The bins are evenly spaced in the square root, so they are finest near p = 1, where most
        # pairs lie.
        self._counts = np.zeros(_QQ_BINS + 1, np.int64)
        self._shift = 0  # A column is 2**shift bases wide.
        # Each filled cell is one integer, which packs its chromosome, its column and its level.
        self._cells = np.empty(0, np.int64)

    @classmethod
    def read(cls, results: Results, threads: int, advance: Advance) -> "Thinned":
        """Read every pair of a scan, with the p-values of the scan's test."""
        test, parts = results.test, [part for part in results.parts if part.rows]
        names = list(dict.fromkeys(name for part in parts for name in chromosomes_of(part)))
        numbers = {name: number for number, name in enumerate(names)}

        def points(part: PairsPart) -> tuple[NDArray, NDArray, NDArray]:
            own = np.array([numbers[name] for name in chromosomes_of(part)])
            pairs = part.read(["pos", *test.columns, *(["chrom"] if len(own) > 1 else [])])
            chrom = own[chromosome_numbers(part, pairs)]
            return chrom, arrow.to_numpy(pairs["pos"]), test.strength(pairs)

        # The strongest pair is some gene's top pair, so the scale is known before any part is read.
        thinned = cls(names, float(np.nanmax(test.strength(results.genes), initial=0)))
        for _, found in each_part(results, points, threads, advance):
            thinned.add(*found)
        return thinned

    def add(self, chrom: NDArray, pos: NDArray, strength: NDArray[np.float64]) -> None:
        """Count more pairs.

        Args:
            chrom: (pairs,) indices into `chromosomes`.
            pos: (pairs,) the variants' positions.
            strength: (pairs,) -log10 p, or NaN for a pair that was not tested.
        """
        if not (tested := ~np.isnan(strength)).any():
            return
        if not tested.all():
            chrom, pos, strength = chrom[tested], pos[tested], strength[tested]
        # One chromosome is the usual case, and needs no slow `np.maximum.at`.
        if chrom.min() == chrom.max():
            self.ends[chrom[0]] = max(self.ends[chrom[0]], int(pos.max()) + 1)
        else:
            np.maximum.at(self.ends, chrom, pos.astype(np.int64) + 1)
        share = np.minimum(np.multiply(strength, 1 / self._highest, dtype=np.float32), 1)
        self._counts += np.bincount((np.sqrt(share) * _QQ_BINS).astype(int), None, _QQ_BINS + 1)
        column = (chrom.astype(np.int64, copy=False) << _POSITION_BITS | pos) >> self._shift
        added = _distinct(column * _LEVELS + np.rint(share * (_LEVELS - 1)).astype(np.uint8))
        self._cells = _distinct(np.append(self._cells, added))
        most = _MOST_COLUMNS + np.count_nonzero(self.ends)
        while np.count_nonzero(np.diff(self._cells // _LEVELS)) >= most:
            column, level = np.divmod(self._cells, _LEVELS)
            self._cells = _distinct((column >> 1) * _LEVELS + level)
            self._shift += 1

    @property
    def count(self) -> int:
        """The number of pairs that have a p-value."""
        return int(self._counts.sum())

    def ranks(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The points of the Q-Q plot: ranks, counted from the strongest pair, and their -log10 p.

        Each filled bin gives two points, at the first and at the last rank in it.
        """
        filled = np.flatnonzero(self._counts)[::-1]
        last = np.cumsum(self._counts[filled])
        strength = np.minimum((filled + 0.5) / _QQ_BINS, 1) ** 2 * self._highest
        return np.column_stack([last - self._counts[filled] + 1, last]).ravel(), strength.repeat(2)

    def points(self) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]:
        """The points of the Manhattan plot, one for each filled cell.

        Returns:
            Each cell's index into `chromosomes`, its middle position, and its -log10 p.
        """
        column, level = np.divmod(self._cells, _LEVELS)
        chrom, start = np.divmod(column << self._shift, 1 << _POSITION_BITS)
        end = np.minimum(start + (1 << self._shift), self.ends[chrom]) - 1
        return chrom, (start + end) / 2, level * self._highest / (_LEVELS - 1)


def _distinct(cells: NDArray[np.int64]) -> NDArray[np.int64]:
    """The distinct values, sorted. If they lie close together, a mask is quicker than sorting."""
    first, last = cells.min(), cells.max()
    if last - first > 8 * len(cells):
        cells = np.sort(cells)
        return cells[np.append(True, cells[1:] != cells[:-1])]
    seen = np.zeros(last - first + 1, bool)
    seen[cells - first] = True
    return np.flatnonzero(seen) + first
