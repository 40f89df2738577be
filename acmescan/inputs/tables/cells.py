"""A chunk of text cut into cells without copying it."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.arrow import from_numpy, to_numpy
from acmescan.inputs.tables.strings import null_where
from acmescan.model.wrappers.text import decimals, split


@dataclass(frozen=True)
class Cells:
    """Cell i is `chunk[edges[2 i] : edges[2 i + 1]]`.

    To Arrow the edges are the offsets of strings in which cells alternate with separators.
    """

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

    def _strings(self) -> pa.Array:
        buffers = [None, pa.py_buffer(self.edges), pa.py_buffer(self.chunk)]
        return pa.Array.from_buffers(pa.string(), 2 * len(self), buffers)

    def take(self, cells: NDArray[np.int64]) -> pa.Array:
        """Some cells as Arrow strings."""
        return self._strings().take(from_numpy(2 * cells))

    def filled(self) -> NDArray[np.bool_]:
        """(cells,): which ones hold more than blanks."""
        if b" " in self.chunk:
            return to_numpy(pc.binary_length(pc.ascii_trim_whitespace(self._strings())))[::2] > 0
        return self.edges[1::2] > self.edges[:-1:2]

    def plain_numbers(self, cells: NDArray[np.int64]) -> NDArray[np.float64] | None:
        """The values of some cells if each is a plain number, empty or NA; otherwise None."""
        starts, ends = self.edges.take(2 * cells), self.edges[1:].take(2 * cells)
        values = decimals(np.frombuffer(self.chunk, np.uint8), starts, ends)
        if len(odd := np.flatnonzero(np.isnan(values))):  # gaps, exponents and many digits
            try:
                others = null_where(self.take(cells[odd]), "", "NA").cast(pa.float64())
            except pa.ArrowInvalid:
                return None
            values[odd] = to_numpy(others)
        return values
