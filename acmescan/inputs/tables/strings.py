"""Handles many short strings at once: cuts them out of bytes, cleans them and converts them.

A genotype or expression file has millions of cells, so nothing here loops over them in Python.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.arrow import from_numpy, from_strings, letters_of, to_numpy
from acmescan.inputs.decoding import decimals, distinct, gather, split


def windows(data: NDArray[np.uint8], starts: NDArray, width: int) -> NDArray[np.uint8]:
    """A (starts, width) copy of the bytes from each start on, with zeros past the end."""
    if (short := int(starts.max(initial=0)) + width - len(data)) > 0:
        data = np.concatenate([data, np.zeros(short, np.uint8)])
    return np.ndarray((len(data) - width + 1, width), np.uint8, data, strides=(1, 1))[starts]


def cut(data: NDArray[np.uint8], starts: NDArray, ends: NDArray) -> pa.Array:
    """The Arrow strings `data[start:end]`, one for each start and end."""
    joined, edges = gather(data, starts, ends)
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(joined)]
    return pa.Array.from_buffers(pa.string(), starts.size, buffers)


def cast(strings: pa.Array, kind: pa.DataType) -> NDArray | int:
    """The strings as numbers of type `kind`, or else the index of the first that is no number."""
    try:
        return to_numpy(strings.cast(kind))
    except pa.ArrowInvalid:
        if len(strings) == 1:
            return 0
    # Arrow does not say which string failed, so it is found by bisection.
    half = len(strings) // 2
    first = cast(strings[:half], kind)
    return first if isinstance(first, int) else half + int(cast(strings[half:], kind))


def as_text(raw: bytes) -> str:
    """Decode bytes as UTF-8, or as Windows-1252 if they are not valid UTF-8."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def as_bytes(strings: pa.Array) -> list[bytes]:
    """Arrow strings as a list of bytes, which works whatever their encoding."""
    return strings.view(pa.binary()).to_pylist()


def coded(strings: pa.Array) -> tuple[list[bytes], NDArray[np.int32]]:
    """The distinct strings, and each string's index among them. No string may be missing."""
    codes, firsts = distinct(*letters_of(strings))
    return as_bytes(strings.take(from_numpy(firsts))), codes


def as_names(strings: pa.Array) -> pa.Array:
    """IDs or alleles as valid UTF-8, missing where the file has nothing or a dot."""
    if letters_of(strings)[0].max(initial=0) > 127:
        strings = from_strings([as_text(name) for name in as_bytes(strings)])
    return null_where(strings, "", ".")


def null_where(strings: pa.Array, *words: str) -> pa.Array:
    """Mark the strings that equal one of the short `words` as missing, without copying the text."""
    text, edges = letters_of(strings)
    lengths = edges[1:] - edges[:-1]
    valid = to_numpy(strings.is_valid()) if strings.null_count else np.ones(len(strings), bool)
    for word in words:
        if word and not (text == ord(word[0])).any():
            continue
        rows = np.flatnonzero(lengths == len(word))
        for i, byte in enumerate(word.encode()):
            rows = rows[text[edges[rows] + i] == byte]
        valid[rows] = False
    if np.count_nonzero(valid) == len(strings) - strings.null_count:
        return strings
    buffers = [from_numpy(valid).buffers()[1], pa.py_buffer(edges), strings.buffers()[2]]
    return pa.Array.from_buffers(pa.string(), len(strings), buffers)


@dataclass(frozen=True)
class Cells:
    """A chunk of text, cut into cells without copying it.

    Cell i is `chunk[edges[2 * i] : edges[2 * i + 1]]`.
    """

    chunk: bytes
    edges: NDArray[np.int32]  # (2 cells + 1,)

    @classmethod
    def split(cls, chunk: bytes, separator: str) -> tuple["Cells", NDArray[np.int64]]:
        """Cut whole lines into cells. Every line gets at least one cell.

        Args:
            chunk: Lines that each end in LF.
            separator: One character. A space stands for any run of blanks.

        Returns:
            The cells, and (lines + 1,) the index of each line's first cell.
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
        """A (cells,) mask of the cells that hold more than blanks."""
        if b" " in self.chunk:
            trimmed = pc.ascii_trim_whitespace(self.take(np.arange(len(self))))
            return to_numpy(pc.binary_length(trimmed)) > 0
        return self.edges[1::2] > self.edges[:-1:2]

    def plain_numbers(self, cells: NDArray[np.int64]) -> NDArray[np.float64] | None:
        """The values of some cells if each is a plain number, empty or NA; otherwise None.

        A kernel reads the short decimals. Arrow reads exponents and numbers with many digits.
        """
        values = decimals(*self._spans(cells))
        if len(odd := np.flatnonzero(np.isnan(values))):  # The kernel leaves these to Arrow.
            try:
                others = null_where(self.take(cells[odd]), "", "NA").cast(pa.float64())
            except pa.ArrowInvalid:
                return None
            values[odd] = to_numpy(others)
        return values
