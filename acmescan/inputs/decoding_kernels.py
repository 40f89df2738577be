"""The compiled loops that cut text into cells and read calls and numbers from them.

They read only the plain spellings that make up nearly all of a file, and mark any other cell for
slower Python code. To find separators they compare 64 bytes at once, which gives a word with one
bit a byte, and then visit the bits that are set. decoding.py describes the arguments.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.simd import count_bits, load, lowest_bit, match, store

TAB, NEWLINE, COLON, POINT, MINUS, SLASH, BAR, ZERO = b"\t\n:.-/|0"
# A whole number of this many digits is exact as a double, and so is its power of ten. Their
# quotient is then rounded only once, and so correctly.
MOST_DIGITS = 15
POWERS_OF_TEN = np.array([float(10**k) for k in range(MOST_DIGITS + 1)])


@jit
def _byte(text: NDArray, at: int) -> np.int64:
    """One byte of the text. The index is unsigned so that Numba does not test it for a minus."""
    return np.int64(text[np.uint64(at)])


@jit
def _either(text: NDArray, at: int, end: int, one: int, other: int) -> int:
    """A word whose bit i is set if byte `at + i` lies before `end` and equals `one` or `other`."""
    word = 0
    if at + 64 <= len(text):
        word = match(text, (at,), one) | match(text, (at,), other)
    else:
        # A vector load would run past the end of the text.
        for i in range(len(text) - at):
            word |= (1 if _byte(text, at + i) in (one, other) else 0) << i
    return word if end - at >= 64 else word & ((1 << (end - at)) - 1)


@jit
def count(text: NDArray, separator: int, counts: NDArray) -> None:
    """Count the lines and the cells that `split` will find."""
    lines = cells = 0
    for at in range(0, len(text), 64):
        lines += count_bits(_either(text, at, len(text), NEWLINE, NEWLINE))
        cells += count_bits(_either(text, at, len(text), separator, NEWLINE))
    counts[0], counts[1] = lines, cells


@jit
def split(text: NDArray, separator: int, edges: NDArray, bounds: NDArray) -> None:
    """Note where each cell starts and ends, and the number of each line's first cell.

    Every cell writes the bound of the next line, which saves a branch. Cells after the last line
    end write one too, so `bounds` needs a spare place.
    """
    cell, line = 0, 0
    edges[0], bounds[0] = 0, 0
    for at in range(0, len(text), 64):
        word = _either(text, at, len(text), separator, NEWLINE)
        while word:
            stop = at + lowest_bit(word)
            word &= word - 1
            cell += 1
            edges[np.uint64(2 * cell - 1)], edges[np.uint64(2 * cell)] = stop, stop + 1
            bounds[np.uint64(line + 1)] = cell
            line += 1 if _byte(text, stop) == NEWLINE else 0


@jit
def gather(text: NDArray, starts: NDArray, ends: NDArray, joined: NDArray, edges: NDArray) -> None:
    """Copy the cells into `joined`, a whole vector at a time.

    The next cell overwrites what was copied in excess, and `joined` has a vector's room to spare.
    """
    edges[0] = done = np.int64(0)
    for cell in range(len(starts)):
        start, length = np.int64(starts[cell]), np.int64(ends[cell] - starts[cell])
        if start + length + LANES <= len(text):
            for i in range(0, length, LANES):
                store(joined, (done + i,), load(text, (start + i,)))
        else:
            for i in range(length):
                joined[done + i] = text[start + i]
        done += length
        edges[cell + 1] = done


@jit
def _same(text: NDArray, edges: NDArray, one: int, other: int) -> bool:
    """Whether the cells numbered `one` and `other` hold the same bytes."""
    start, other_start = np.int64(edges[one]), np.int64(edges[other])
    if edges[one + 1] - start != edges[other + 1] - other_start:
        return False
    difference = np.int64(0)
    for i in range(edges[one + 1] - start):
        difference |= _byte(text, start + i) ^ _byte(text, other_start + i)
    return bool(difference == 0)


@jit
def distinct(
    text: NDArray, edges: NDArray, table: NDArray, codes: NDArray, firsts: NDArray
) -> None:
    """Number the distinct values with a hash table that is probed linearly.

    `table` starts as all -1. Its length is a power of two above the number of cells, so a free
    place always remains.
    """
    used = 0
    for cell in range(len(codes)):
        digest = np.int64(0)
        for at in range(edges[cell], edges[cell + 1]):
            digest = 257 * digest + _byte(text, at)
        place = (((digest ^ (digest >> 31)) * 0x2545F4914F6CDD1D) >> 32) & (len(table) - 1)
        while table[place] >= 0 and not _same(text, edges, firsts[table[place]], cell):
            place = (place + 1) & (len(table) - 1)
        if table[place] < 0:
            table[place], firsts[used] = used, cell
            used += 1
        codes[cell] = table[place]


@jit
def first_tabs(text: NDArray, starts: NDArray, ends: NDArray, tabs: NDArray) -> None:
    """Find each line's first tabs, and read no further in the line than that takes."""
    for line in range(len(starts)):
        found, at = 0, starts[line]
        while found < tabs.shape[1] and at < ends[line]:
            word = _either(text, at, ends[line], TAB, TAB)
            while word and found < tabs.shape[1]:
                tabs[line, found] = at + lowest_bit(word)
                word &= word - 1
                found += 1
            at += 64
        for lacking in range(found, tabs.shape[1]):
            tabs[line, lacking] = ends[line]


@jit
def fields(
    text: NDArray, starts: NDArray, ends: NDArray, slots: NDArray, spans: NDArray, cells: NDArray
) -> None:
    """Find one field of every cell. A line's end closes its last cell as a tab would."""
    for line in range(len(starts)):
        cell, field, begin, end, slot = 0, 0, np.int64(starts[line]), ends[line], slots[line]
        for at in range(begin, end + 1, 64):
            word = _either(text, at, end, TAB, COLON)
            if end - at < 64:
                word |= 1 << (end - at)
            while word:
                stop = at + lowest_bit(word)
                word &= word - 1
                # An earlier field leaves an empty span, which stays if the cell stops short.
                if field <= slot and cell < spans.shape[2]:
                    spans[0, line, np.uint64(cell)] = begin if field == slot else stop
                    spans[1, line, np.uint64(cell)] = stop
                closed = stop == end or _byte(text, stop) == TAB
                cell, field, begin = cell + closed, 0 if closed else field + 1, stop + 1
        cells[line] = cell


@jit
def _alt_count(text: NDArray, at: int, whole: bool) -> int:
    """The ALT count of three bytes such as 0|1, or -1 if they are no plain call.

    `whole` says whether the cell ends after these three bytes.
    """
    first, between, second = _byte(text, at), _byte(text, at + 1), _byte(text, at + 2)
    # The characters 0 and 1 differ only in their lowest bit.
    alleles = ((first & ~1) == ZERO) & ((second & ~1) == ZERO)
    plain = whole & alleles & ((between == BAR) | (between == SLASH))
    return (first & 1) + (second & 1) if plain else -1


@jit
def even_calls(text: NDArray, starts: NDArray, counts: NDArray) -> None:
    """Read calls that lie four bytes apart. The inner loop has no branch, so LLVM vectorises it."""
    last = counts.shape[1] - 1
    for line in range(len(starts)):
        start = np.int64(starts[line])
        for sample in range(last):
            at = start + 4 * sample
            counts[line, sample] = _alt_count(text, at, _byte(text, at + 3) == TAB)
        counts[line, last] = _alt_count(text, start + 4 * last, True)


@jit
def calls(text: NDArray, starts: NDArray, ends: NDArray, counts: NDArray) -> None:
    """Read the cells of three bytes as calls, and mark all other cells with -1."""
    for cell in range(len(starts)):
        three = ends[cell] - starts[cell] == 3
        counts[cell] = _alt_count(text, starts[cell], True) if three else -1


@jit
def _digits(text: NDArray, at: int, end: int, number: int) -> tuple[int, int]:
    """Append the digits from `at` on to `number`. Returns where they stop, and the new number."""
    while at < end and ZERO <= _byte(text, at) <= ZERO + 9:
        number = 10 * number + (_byte(text, at) - ZERO)
        at += 1
    return at, number


@jit
def decimals(text: NDArray, starts: NDArray, ends: NDArray, values: NDArray) -> None:
    """Read each cell's digits as one whole number, and divide it by a power of ten."""
    for cell in range(len(starts)):
        start, end = np.int64(starts[cell]), np.int64(ends[cell])
        values[cell] = np.nan
        # Beside its digits, a cell may have a minus and a point.
        if not 0 < end - start <= MOST_DIGITS + 2:
            continue
        negative = _byte(text, start) == MINUS
        point, number = _digits(text, start + negative, end, 0)
        stop, places = point, 0
        if point < end and _byte(text, point) == POINT:
            stop, number = _digits(text, point + 1, end, number)
            places = stop - point - 1
        if stop == end and 0 < point - start - negative + places <= MOST_DIGITS:
            size = number / POWERS_OF_TEN[np.uint64(places)]
            values[cell] = -size if negative else size
