"""All pairs' p-values, reduced a part at a time to what a figure can show."""

import numpy as np
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.results.ahead import Advance, each_part
from acmescan.results.query import chromosome_numbers, chromosomes_of
from acmescan.results.reader import PairsPart, Results

_QQ_BINS = 4096
_LEVELS = 256
_MOST_COLUMNS = 2400  # besides the first of each chromosome
_POSITION_BITS = 31


class Thinned:
    """A histogram of -log10 p, and which cells of a grid over the genome hold a pair.

    The grid's columns widen as pairs arrive, so memory does not grow with their number.
    """

    def __init__(self, chromosomes: list[str], highest: float) -> None:
        self.chromosomes = chromosomes
        self.ends = np.zeros(len(chromosomes), np.int64)  # of the last tested pair on each, or 0
        self._highest = max(highest, 1.0)
        self._counts = np.zeros(_QQ_BINS + 1, np.int64)  # even in the root: finest near p = 1
        self._shift = 0
        self._cells = np.empty(0, np.int64)  # (chromosome, column, level)

    @classmethod
    def read(cls, results: Results, threads: int, advance: Advance) -> "Thinned":
        """Go through a scan's parts, by the scan's test."""
        test, parts = results.test, [part for part in results.parts if part.rows]
        names = list(dict.fromkeys(name for part in parts for name in chromosomes_of(part)))
        numbers = {name: number for number, name in enumerate(names)}

        def points(part: PairsPart) -> tuple[NDArray, NDArray, NDArray]:
            own = np.array([numbers[name] for name in chromosomes_of(part)])
            pairs = part.read(["pos", *test.columns, *(["chrom"] if len(own) > 1 else [])])
            chrom = own[chromosome_numbers(part, pairs)]
            return chrom, arrow.to_numpy(pairs["pos"]), test.strength(pairs)

        thinned = cls(names, float(np.nanmax(test.strength(results.genes), initial=0)))
        for _, found in each_part(results, points, threads, advance):
            thinned.add(*found)
        return thinned

    def add(self, chrom: NDArray, pos: NDArray, strength: NDArray[np.float64]) -> None:
        """Take in (pairs,) indices in `chromosomes`, positions and -log10 p, NaN without a test."""
        if not (tested := ~np.isnan(strength)).any():
            return
        if not tested.all():
            chrom, pos, strength = chrom[tested], pos[tested], strength[tested]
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
        """The pairs that have a p-value."""
        return int(self._counts.sum())

    def ranks(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Ranks from the strongest pair, and -log10 p at them: both ends of each filled bin."""
        filled = np.flatnonzero(self._counts)[::-1]
        last = np.cumsum(self._counts[filled])
        strength = np.minimum((filled + 0.5) / _QQ_BINS, 1) ** 2 * self._highest
        return np.column_stack([last - self._counts[filled] + 1, last]).ravel(), strength.repeat(2)

    def points(self) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]:
        """Each filled cell's index in `chromosomes`, middle position and -log10 p."""
        column, level = np.divmod(self._cells, _LEVELS)
        chrom, start = np.divmod(column << self._shift, 1 << _POSITION_BITS)
        end = np.minimum(start + (1 << self._shift), self.ends[chrom]) - 1
        return chrom, (start + end) / 2, level * self._highest / (_LEVELS - 1)


def _distinct(cells: NDArray[np.int64]) -> NDArray[np.int64]:
    """In order. Those that lie close together are ticked off, which is quicker than sorting."""
    first, last = cells.min(), cells.max()
    if last - first > 8 * len(cells):
        cells = np.sort(cells)
        return cells[np.append(True, cells[1:] != cells[:-1])]
    seen = np.zeros(last - first + 1, bool)
    seen[cells - first] = True
    return np.flatnonzero(seen) + first
