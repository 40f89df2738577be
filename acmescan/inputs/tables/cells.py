"""A chunk of text cut into cells without copying it."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.arrow import from_numpy, to_numpy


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
        cuts = text == ord("\n")
        if separator == " ":
            blank = (text == ord(" ")) | (text == ord("\t"))
            starts, ends = np.flatnonzero(np.diff(blank | cuts, prepend=True)).reshape(-1, 2).T
            breaks = np.flatnonzero(cuts)
            after = np.searchsorted(starts, breaks)
            empty = np.diff(after, prepend=0) == 0
            starts, ends = (np.insert(x, after[empty], breaks[empty]) for x in (starts, ends))
            bounds = after + np.cumsum(empty)
        else:
            ends = np.flatnonzero(cuts | (text == ord(separator)))
            starts = np.concatenate([[0], ends + 1])[:-1]
            bounds = np.searchsorted(ends, np.flatnonzero(cuts)) + 1
        edges = np.full(2 * len(ends) + 1, len(chunk), np.int32)
        edges[:-1:2], edges[1::2] = starts, ends
        return cls(chunk, edges), np.concatenate([[0], bounds])

    def __len__(self) -> int:
        return len(self.edges) // 2

    def _strings(self, validity: pa.Buffer | None = None) -> pa.Array:
        buffers = [validity, pa.py_buffer(self.edges), pa.py_buffer(self.chunk)]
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
        text, starts = np.frombuffer(self.chunk, np.uint8), self.edges[:-1:2]
        lengths = self.edges[1::2] - starts
        missing = lengths == 0
        if b"A" in self.chunk:
            short = np.flatnonzero(lengths == 2)
            missing[short] = (text[starts[short]] == ord("N")) & (
                text[starts[short] + 1] == ord("A")
            )
        valid = np.zeros((len(self), 2), bool)
        valid[:, 0][cells] = True
        valid[:, 0] &= ~missing
        try:
            strings = self._strings(pa.py_buffer(np.packbits(valid, bitorder="little")))
            parsed = strings.cast(pa.float64())
        except pa.ArrowInvalid:
            return None
        values = np.frombuffer(parsed.buffers()[1], np.float64, 2 * len(self))[::2][cells]
        if missing.any():
            values[missing[cells]] = np.nan
        return values
