"""Passes over the bytes of input files.

`text` is (bytes,), and under 2 GB. Lines and cells are given as `text[start:end]`.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, expect, expect_within
from acmescan.jit.loader import run

Text = NDArray[np.uint8]
Places = NDArray[np.int32]


def _spans(text: Text, starts: NDArray, ends: NDArray) -> dict[str, NDArray]:
    """A kernel's first three arguments, checked."""
    expect(text, np.uint8, ANY)
    expect(ends, ends.dtype, *starts.shape)
    starts, ends = (np.ascontiguousarray(each, np.int32).ravel() for each in (starts, ends))
    if len(starts) and (starts.min() < 0 or (ends < starts).any() or ends.max() > len(text)):
        raise ValueError(f"a kernel needs stretches of a text of {len(text)} bytes")
    return {"text": text, "starts": starts, "ends": ends}


def count(text: Text, separator: str) -> tuple[int, int]:
    """The whole lines, and the cells that end in a separator or with a line."""
    expect(text, np.uint8, ANY)
    counts = np.empty(2, np.int64)
    run(__name__, "count", text=text, separator=ord(separator), counts=counts)
    return int(counts[0]), int(counts[1])


def split(text: Text, separator: str) -> tuple[Places, NDArray[np.int64]]:
    """Cut whole lines into cells. With a line end as the separator, each line is one cell.

    Returns the start and the end of each cell in turn, and where a further one would start,
    (2 cells + 1,); and (lines + 1,) the index of each line's first cell.
    """
    lines, cells = count(text, separator)
    edges, bounds = np.empty(2 * cells + 1, np.int32), np.empty(lines + 2, np.int64)
    run(__name__, "split", text=text, separator=ord(separator), edges=edges, bounds=bounds)
    return edges, bounds[:-1]


def gather(text: Text, starts: NDArray, ends: NDArray) -> tuple[Text, Places]:
    """Some cells one after another, and (cells + 1,) where each starts and the last one ends."""
    spans = _spans(text, starts, ends)
    size = int((spans["ends"] - spans["starts"]).sum())
    joined, edges = np.empty(size + LANES, np.uint8), np.empty(starts.size + 1, np.int32)
    run(__name__, "gather", **spans, joined=joined, edges=edges)
    return joined[:size], edges


def distinct(text: Text, edges: NDArray) -> tuple[Places, Places]:
    """Number the kinds among cells that lie as `gather` leaves them, in the order of appearance.

    Returns each cell's kind, and each kind's first cell. Arrow takes several times as long.
    """
    expect(edges, np.int32, ANY)
    cells = len(_spans(text, edges[:-1], edges[1:])["starts"])
    table = np.full(2 << cells.bit_length(), -1, np.int32)
    codes, firsts = np.empty((2, cells), np.int32)
    run(__name__, "distinct", text=text, edges=edges, table=table, codes=codes, firsts=firsts)
    return codes, firsts[: codes.max(initial=-1) + 1]


def first_tabs(text: Text, starts: NDArray, ends: NDArray, width: int) -> Places:
    """(lines, width): where each line's first tabs are, and its end for those that it lacks."""
    tabs = np.empty((starts.size, width), np.int32)
    run(__name__, "first_tabs", **_spans(text, starts, ends), tabs=tabs)
    return tabs


def fields(
    text: Text, starts: NDArray, ends: NDArray, slots: NDArray, width: int
) -> tuple[Places, NDArray[np.int64]]:
    """Find field `slots[line]` of each cell, where tabs part the cells and colons their fields.

    Returns (2, lines, width), the field's starts and ends, which are both the cell's end if that
    stops short; and (lines,) how many cells there are. Past that many, the places are 0.
    """
    expect(slots, np.int64, starts.size)
    spans, cells = np.zeros((2, starts.size, width), np.int32), np.empty(starts.size, np.int64)
    run(__name__, "fields", **_spans(text, starts, ends), slots=slots, spans=spans, cells=cells)
    return spans, cells


def even_calls(text: Text, starts: NDArray, samples: int) -> NDArray[np.int8]:
    """(lines, samples): `calls`, of lines with three bytes a sample and a tab between two."""
    expect_within(np.array([samples]), len(text), least=1)
    starts = _spans(text, starts, starts + (4 * samples - 1))["starts"]
    counts = np.empty((len(starts), samples), np.int8)
    run(__name__, "even_calls", text=text, starts=starts, counts=counts)
    return counts


def calls(text: Text, starts: NDArray, ends: NDArray) -> NDArray[np.int8]:
    """The ALT count of each cell that is a diploid call of 0 and 1, as 0|1 or 1/1; or else -1."""
    counts = np.empty(starts.size, np.int8)
    run(__name__, "calls", **_spans(text, starts, ends), counts=counts)
    return counts.reshape(starts.shape)


def decimals(text: Text, starts: NDArray, ends: NDArray) -> NDArray[np.float64]:
    """The correctly rounded value of each cell such as 7 or -0.25, of up to 15 digits; or NaN."""
    values = np.empty(starts.size)
    run(__name__, "decimals", **_spans(text, starts, ends), values=values)
    return values.reshape(starts.shape)
