"""Typed wrappers of the kernels that cut text into cells and read calls and numbers from them.

The readers of VCF files and of tables share these functions. Each one checks its arguments and runs
the kernel of the same name in decoding_kernels.py.

`text` is always an array of bytes, of under 2 GB so that a place in it fits 32 bits. `starts` and
`ends` give lines or cells as `text[start:end]`.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, expect, expect_within
from acmescan.jit.loader import run

Text = NDArray[np.uint8]
Places = NDArray[np.int32]


def _spans(text: Text, starts: NDArray, ends: NDArray) -> dict[str, NDArray]:
    """Check that the lines or cells lie within the text, and return them as kernel arguments."""
    expect(text, np.uint8, ANY)
    expect(ends, ends.dtype, *starts.shape)
    starts, ends = (np.ascontiguousarray(each, np.int32).ravel() for each in (starts, ends))
    if len(starts) and (starts.min() < 0 or (ends < starts).any() or ends.max() > len(text)):
        raise ValueError(f"a kernel needs stretches of a text of {len(text)} bytes")
    return {"text": text, "starts": starts, "ends": ends}


def count(text: Text, separator: str) -> tuple[int, int]:
    """Count the whole lines, and the cells that end in a separator or in a line end."""
    expect(text, np.uint8, ANY)
    counts = np.empty(2, np.int64)
    run(__name__, "count", text=text, separator=ord(separator), counts=counts)
    return int(counts[0]), int(counts[1])


def split(text: Text, separator: str) -> tuple[Places, NDArray[np.int64]]:
    """Cut the whole lines of a text into cells.

    Args:
        text: The bytes. Whatever follows the last line end belongs to no line.
        separator: One character. If it is the line end, each line is one cell.

    Returns:
        Two arrays. The first, (2 cells + 1,), has the start and the end of each cell in turn, and
        then where a further cell would start. The second, (lines + 1,), has the number of each
        line's first cell.
    """
    lines, cells = count(text, separator)
    edges, bounds = np.empty(2 * cells + 1, np.int32), np.empty(lines + 2, np.int64)
    run(__name__, "split", text=text, separator=ord(separator), edges=edges, bounds=bounds)
    return edges, bounds[:-1]


def gather(text: Text, starts: NDArray, ends: NDArray) -> tuple[Text, Places]:
    """Copy cells one after another, which is how Arrow stores strings.

    Returns:
        The joined bytes, and (cells + 1,) where each cell starts and the last one ends.
    """
    spans = _spans(text, starts, ends)
    size = int((spans["ends"] - spans["starts"]).sum())
    joined, edges = np.empty(size + LANES, np.uint8), np.empty(starts.size + 1, np.int32)
    run(__name__, "gather", **spans, joined=joined, edges=edges)
    return joined[:size], edges


def distinct(text: Text, edges: NDArray) -> tuple[Places, Places]:
    """Number the distinct values among cells, in order of first appearance.

    Arrow's dictionary encoding does the same, but takes several times as long.

    Args:
        text: The cells one after another, as `gather` returns them.
        edges: (cells + 1,) where each cell starts and the last one ends.

    Returns:
        (cells,) the number of each cell's value, and (values,) the first cell with each value.
    """
    expect(edges, np.int32, ANY)
    cells = len(_spans(text, edges[:-1], edges[1:])["starts"])
    table = np.full(2 << cells.bit_length(), -1, np.int32)
    codes, firsts = np.empty((2, cells), np.int32)
    run(__name__, "distinct", text=text, edges=edges, table=table, codes=codes, firsts=firsts)
    return codes, firsts[: codes.max(initial=-1) + 1]


def first_tabs(text: Text, starts: NDArray, ends: NDArray, width: int) -> Places:
    """The places of each line's first `width` tabs, as (lines, width).

    For a tab that a line lacks, the place is the line's end.
    """
    tabs = np.empty((starts.size, width), np.int32)
    run(__name__, "first_tabs", **_spans(text, starts, ends), tabs=tabs)
    return tabs


def fields(
    text: Text, starts: NDArray, ends: NDArray, slots: NDArray, width: int
) -> tuple[Places, NDArray[np.int64]]:
    """Find one FORMAT field in every sample of some VCF lines.

    Tabs separate the cells of the samples, and colons the fields within a cell.

    Args:
        text: The bytes of the lines.
        starts: (lines,) where each line's first sample starts.
        ends: (lines,) where each line ends.
        slots: (lines,) which field of a cell is wanted, counted from 0.
        width: The number of cells that a line should have.

    Returns:
        (2, lines, width) the starts and the ends of the field, and (lines,) how many cells each
        line really has. In a cell with too few fields, start and end are both the cell's end. For a
        cell that the line lacks, both are 0.
    """
    expect(slots, np.int64, starts.size)
    spans, cells = np.zeros((2, starts.size, width), np.int32), np.empty(starts.size, np.int64)
    run(__name__, "fields", **_spans(text, starts, ends), slots=slots, spans=spans, cells=cells)
    return spans, cells


def even_calls(text: Text, starts: NDArray, samples: int) -> NDArray[np.int8]:
    """A faster `calls` for evenly spaced lines: three bytes a sample, with tabs between them.

    Returns:
        (lines, samples) ALT counts, with -1 for a cell that is no plain call or lacks its tab.
    """
    expect_within(np.array([samples]), len(text), least=1)
    starts = _spans(text, starts, starts + (4 * samples - 1))["starts"]
    counts = np.empty((len(starts), samples), np.int8)
    run(__name__, "even_calls", text=text, starts=starts, counts=counts)
    return counts


def calls(text: Text, starts: NDArray, ends: NDArray) -> NDArray[np.int8]:
    """The ALT count of each plain call, and -1 for any other cell.

    A plain call is diploid and has only the alleles 0 and 1, such as 0|1 or 1/1.
    """
    counts = np.empty(starts.size, np.int8)
    run(__name__, "calls", **_spans(text, starts, ends), counts=counts)
    return counts.reshape(starts.shape)


def decimals(text: Text, starts: NDArray, ends: NDArray) -> NDArray[np.float64]:
    """The correctly rounded value of each plain decimal, and NaN for any other cell.

    A plain decimal, such as 7 or -0.25, has at most 15 digits and no exponent.
    """
    values = np.empty(starts.size)
    run(__name__, "decimals", **_spans(text, starts, ends), values=values)
    return values.reshape(starts.shape)
