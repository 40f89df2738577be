"""All pairs' p-values, reduced a part at a time to what a figure can show."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.results.reader import Results

_QQ_BINS = 4096
_LEVELS = 256
_MOST_COLUMNS = 2400
_POSITION_BITS = 31


class Thinned:
    """A histogram of -log10 p, and which cells of a grid over the genome hold a pair.

    The grid's columns widen as pairs arrive, so memory does not grow with their number.
    """

    def __init__(self, highest: float) -> None:
        self.chromosomes: list[str] = []
        self._highest = max(highest, 1.0)
        self._counts = np.zeros(_QQ_BINS + 1, np.int64)  # even in the root: finest near p = 1
        self._shift = 0
        self._cells = np.empty(0, np.int64)  # (chromosome, first base of the column, level)

    @classmethod
    def read(cls, results: Results, advance: Callable[[int], object]) -> "Thinned":
        """Go through a scan's parts."""
        thinned = cls(float(np.nanmax(arrow.to_numpy(results.genes["neg_log10_p"]), initial=0)))
        for part in results.parts:
            if part.rows:
                pairs = part.read(["pos", "neg_log10_p"])
                thinned.add(part.region.chrom, *map(arrow.to_numpy, pairs.columns))
                advance(part.rows)
        return thinned

    def add(self, chrom: str, pos: NDArray, strength: NDArray[np.float64]) -> None:
        """Take in the positions and -log10 p of some pairs, NaN where there is no test."""
        if not (tested := ~np.isnan(strength)).any():
            return
        if chrom not in self.chromosomes:
            self.chromosomes.append(chrom)
        share = np.clip(strength[tested] / self._highest, 0, 1)
        self._counts += np.bincount((np.sqrt(share) * _QQ_BINS).astype(int), None, _QQ_BINS + 1)
        place = pos[tested].astype(np.int64) | self.chromosomes.index(chrom) << _POSITION_BITS
        level = np.rint(share * (_LEVELS - 1)).astype(np.int64)
        place, level = (
            np.append(self._cells // _LEVELS, place),
            np.append(self._cells % _LEVELS, level),
        )
        while True:
            cells = np.sort((place >> self._shift << self._shift) * _LEVELS + level)
            self._cells = cells[np.append(True, cells[1:] != cells[:-1])]
            place, level = np.divmod(self._cells, _LEVELS)
            if np.count_nonzero(np.diff(place)) < _MOST_COLUMNS or self._shift == _POSITION_BITS:
                return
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

    def points(self) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float64]]:
        """Each filled cell's index in `chromosomes`, position and -log10 p."""
        place, level = np.divmod(self._cells, _LEVELS)
        chrom, pos = np.divmod(place, 1 << _POSITION_BITS)
        return chrom, pos + (1 << self._shift) // 2, level * self._highest / (_LEVELS - 1)
