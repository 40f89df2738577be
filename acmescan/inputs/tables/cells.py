"""A chunk of text cut into cells without copying it."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.arrow import to_numpy
from acmescan.inputs.decoding import decimals, split
from acmescan.inputs.tables.strings import cut, null_where


@dataclass(frozen=True)
class Cells:
    """Cell i is `chunk[edges[2 i] : edges[2 i + 1]]`."""

    chunk: bytes
    edges: NDArray[np.int32]  # (2 cells + 1,)

    @classmethod
    def split(cls, chunk: bytes, separator: str) -> tuple["Cells", NDArray[np.int64]]:
        """The cells of whole lines, and (lines + 1,) the index of each line's first cell.

        A space as the separator stands for any run of blanks. Every line has at least one cell.
        """
        text = np.frombuffer(chunk, np.uint8)
        if separator != " ":
            edges, bounds = split(text, separator)
            return cls(chunk, edges), bounds
        cuts = text == ord("\n")
        blank = (text == ord(" ")) | (text == ord("\t"))
        starts, ends = np.flatnonzero(np.diff(blank | cuts, prepend=True)).reshape(-1, 2).T
        breaks = np.flatnonzero(cuts)
        after = np.searchsorted(starts, breaks)
        empty = np.diff(after, prepend=0) == 0
        starts, ends = (np.insert(x, after[empty], breaks[empty]) for x in (starts, ends))
        edges = np.full(2 * len(ends) + 1, len(chunk), np.int32)
        edges[:-1:2], edges[1::2] = starts, ends
        return cls(chunk, edges), np.concatenate([[0], after + np.cumsum(empty)])

    def __len__(self) -> int:
        return len(self.edges) // 2

    def _spans(self, cells: NDArray[np.int64]) -> tuple[NDArray, NDArray, NDArray]:
        """The text, and where some cells start and end in it."""
        starts, ends = self.edges[:-1].reshape(-1, 2).take(cells, axis=0).T
        return np.frombuffer(self.chunk, np.uint8), starts, ends

    def take(self, cells: NDArray[np.int64]) -> pa.Array:
        """Some cells as Arrow strings."""
        return cut(*self._spans(cells))

    def filled(self) -> NDArray[np.bool_]:
        """(cells,): which ones hold more than blanks."""
        if b" " in self.chunk:
            trimmed = pc.ascii_trim_whitespace(self.take(np.arange(len(self))))
            return to_numpy(pc.binary_length(trimmed)) > 0
        return self.edges[1::2] > self.edges[:-1:2]

    def plain_numbers(self, cells: NDArray[np.int64]) -> NDArray[np.float64] | None:
        """The values of some cells if each is a plain number, empty or NA; otherwise None."""
        values = decimals(*self._spans(cells))
        if len(odd := np.flatnonzero(np.isnan(values))):  # gaps, exponents and many digits
            try:
                others = null_where(self.take(cells[odd]), "", "NA").cast(pa.float64())
            except pa.ArrowInvalid:
                return None
            values[odd] = to_numpy(others)
        return values
