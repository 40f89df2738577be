"""Reads delimited text as people save it, with any separator, titles, comments and quotes.

The layout is found from the first lines, and the rest is streamed. A block's cells lie in one flat
array, so that a wide table costs no more than a long one.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import dropwhile, pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.arrow import to_numpy
from acmescan.errors import InputError
from acmescan.inputs.tables.numbers import NumberParser, is_missing, is_number
from acmescan.inputs.tables.strings import Cells
from acmescan.inputs.tables.table import HeaderRule, Rows, RowTest, Table, check_width
from acmescan.inputs.tables.text import read_chunks
from acmescan.remarks import Remarks

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "spaces", "|": "bars"}
_WORD = re.compile(r'[^\s,;|"]+')
_QUOTED = re.compile(r'"[^"]*"')
_OPEN_QUOTE = re.compile(r'(^|[\t;,| ])"([^"]|"")*$')
_CLOSING_QUOTE = re.compile(r'([^"]|"")*"($|[\t;,| ])')
# Two numbers with only spaces between them, unless the space may group thousands, as in 1 000.
_SIDE_BY_SIDE = re.compile(r"\d +(?!\d{3}\b)[-+]?\d")
_TOP_LINES = 24  # how many lines decide the layout


def _split(line: str, separator: str) -> list[str]:
    """One line's cells. A space as the separator stands for any run of blanks."""
    if separator == " ":
        line = line.replace("\t", " ").strip()
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            return [cell.strip() for cell in cells]
        except csv.Error:
            pass
    return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]


def _lines(chunk: bytes) -> list[str]:
    """A chunk's lines, with a quoted cell that spans lines joined onto its first line.

    The lines that it continued on are left blank, so that line numbers stay right.
    """
    lines = chunk[:-1].decode().split("\n")
    for at, line in enumerate(lines):
        if line.count('"') % 2 and _OPEN_QUOTE.search(line) and not _is_comment(line):
            following = range(at + 1, min(at + _TOP_LINES, len(lines)))
            last = next((later for later in following if '"' in lines[later]), at)
            if last > at and _CLOSING_QUOTE.match(lines[last]):
                lines[at : last + 1] = [" ".join(lines[at : last + 1])] + [""] * (last - at)
    return lines


def _without_empty_end(cells: list[str]) -> list[str]:
    """The cells without the empty ones at the end, which trailing separators leave."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _top_lines(path: Path, remarks: Remarks | None) -> list[tuple[int, str]]:
    """The first lines that are not blank, with their numbers."""
    found: list[tuple[int, str]] = []
    number = rows = size = 0
    for chunk in read_chunks(path, remarks):
        for line in _lines(chunk):
            number += 1
            if line.strip(' \t,;"'):
                found.append((number, line))
                if not _is_comment(line):
                    rows, size = rows + 1, size + len(line)
            if rows >= _TOP_LINES or (rows >= 7 and size > 1 << 15):
                return found
    return found


def _is_comment(line: str) -> bool:
    return line.lstrip('" ').startswith("#")


def _commonest(widths: list[int]) -> int:
    """The commonest width. A tie goes to the later one, since titles come first."""
    return Counter(reversed(widths)).most_common(1)[0][0]


def _find_separator(lines: list[str]) -> str:
    """The separator that gives the most lines the same number of cells."""
    bare = [_QUOTED.sub("q", line) for line in lines]

    def agreement(separator: str) -> int:
        widths = [len(x.split()) if separator == " " else x.count(separator) + 1 for x in bare]
        usual = _commonest(widths)
        if usual == 1:
            return 0
        # R's short header agrees too. A tab is rarely anything but a separator, even if ragged.
        agreeing = widths.count(usual) + (widths[0] == usual - 1 > 1)
        return sum(width > 1 for width in widths) + 1 if separator == "\t" else agreeing

    best = max(_SEPARATORS, key=agreement)
    if best == "\t" and agreement(" ") >= len(bare) - 1:
        # Tabs mixed with spaces: numbers stand side by side in one cell, and not as in 1 000.
        words = [cell.split() for cell in bare[-1].split("\t") if _SIDE_BY_SIDE.search(cell)]
        if any(all(is_number(word) or is_missing(word) for word in cell) for cell in words):
            return " "
    return best if agreement(best) else "\t"


def _has_values(cells: list[str]) -> bool:
    """Whether a row looks like data: a cell after its label is a number or is missing."""
    return any(is_number(cell) or is_missing(cell) for cell in _without_empty_end(cells)[1:])


def _is_preamble(line: str, rows: list[list[str]], width: int) -> bool:
    """Whether a line is a title or comment above the table, and not the table's first row.

    Args:
        line: The line as it stands in the file.
        rows: The cells of the line, followed by those of the next few lines.
        width: The table's usual number of columns.
    """
    cells, below = rows[0], rows[1:]
    if not below:
        return False
    filled = sum(map(bool, cells))
    fits = len(_without_empty_end(cells)) <= width <= len(cells) + 1
    header_below = any(
        len(row) >= width - 1 and not _has_values(row) and _has_values(under)
        for row, under in pairwise(below)
    )
    if _is_comment(line):
        prose = line.startswith("# ") and (header_below or width == 1)
        # BED and PLINK mark their header with "#", so a comment that fits the table may be one.
        return line.startswith("##") or not fits or prose or filled == 1 < width
    # A spreadsheet pads a title with empty cells to the table's width, so a title may fit too.
    if fits and width <= 2:
        return width == 2 and filled == 1 and bool(cells[0]) and header_below
    if fits:
        return 2 * filled <= width and not _has_values(below[0])
    return filled <= min(2, width - 2) or header_below


def _count_titles(lines: list[str], rows: list[list[str]], width: int, is_title: RowTest) -> int:
    """Count the leading lines down to the last title that cannot be a row of the table.

    Args:
        lines: The first lines.
        rows: The cells of each line.
        width: The table's usual number of columns.
        is_title: Whether some cells may be a title.
    """
    count = 0
    for at, (row, below) in enumerate(pairwise(rows)):
        if not is_title(row):
            break
        # A header that R wrote is one cell short, but then the next line is whole.
        from_r = len(row) == width - 1 and len(below) == width and not lines[at].startswith("#")
        # Above many numbers, a line with one cell too many is a header whose rows lack a cell. It
        # is left in place, so that the table is refused.
        excess = len(_without_empty_end(row)) - width
        faulty_header = excess == 1 and width > 3 and _has_values(below)
        if (excess > 0 and not faulty_header) or len(row) < width:
            count = at if from_r else at + 1
    return count


def words(line: str) -> list[str]:
    """Cut a line at every separator that a table may have."""
    return _WORD.findall(line)


class TextTable(Table):
    """A table of delimited text."""

    def __init__(
        self,
        path: Path,
        remarks: Remarks | None,
        header: HeaderRule,
        is_title: RowTest | None = None,
    ) -> None:
        self.path, self._remarks = path, remarks
        top = _top_lines(path, remarks)
        lines = [line for _, line in top]
        body = [line for line in lines if not _is_comment(line)] or lines[-1:]
        if not body:
            raise InputError("the file is empty.", "Check that it was written in full.", path=path)
        if is_title and len(body) < _TOP_LINES // 2:
            # Titles can outvote the rows of a short table, so the layout is found without them.
            body = list(dropwhile(lambda line: is_title(words(line)), body)) or body
        check_width(path, max(body[-1].count(separator) for separator in _SEPARATORS))
        self._separator = _find_separator(body)
        self.parser = NumberParser("," if self._separator == ";" else None)
        rows = [_split(line, self._separator) for line in lines]
        data = [row for row, line in zip(rows, lines, strict=True) if line in body]
        usual = _commonest([len(row) for row in data])
        width = max(len(_without_empty_end(row)) for row in data if len(row) == usual)

        at = _count_titles(lines, rows, width, is_title) if is_title else 0
        while _is_preamble(lines[at], rows[at : at + 6], width):
            at += 1
        self.preamble = lines[:at]
        first, marked = _without_empty_end(rows[at]), _is_comment(lines[at])
        if marked:
            first = first[1:] if first[0] == "#" and len(first) > width else first
            first[0] = first[0].lstrip("# ")
        below = [len(_without_empty_end(row)) for row in rows[at + 1 :]]
        short = len(first) == width - 1 and 2 * below.count(width) > len(below)
        self.has_header = marked or (header(first) if callable(header) else header)
        # R's write.table leaves the row labels out of the header. It quotes a name with a "#".
        may_be_from_r = not marked or lines[at].startswith('"')
        if short and header is not False and len(rows[at]) < usual and may_be_from_r:
            self.has_header, first = True, ["", *first]
        self.names = first if self.has_header else [""] * width
        number = top[at][0]
        self._start = number + 1 if self.has_header else number  # the first line of data
        check_width(path, len(self.names))

    def blocks(self) -> Iterator[Rows]:
        """Yield all rows from the top."""
        line = 1
        for chunk in read_chunks(self.path, self._remarks):
            if line < self._start:
                *above, chunk = chunk.split(b"\n", self._start - line)
                line += len(above)
            if chunk:
                cells, bounds = self._tokenise(chunk)
                rows = self._rows(cells, bounds, line)
                line += len(bounds) - 1
                if len(rows):
                    yield rows

    def _tokenise(self, chunk: bytes) -> tuple[Cells, NDArray[np.int64]]:
        """Cut a chunk into cells, as `Cells.split` does, but heeding quotes."""
        separator = self._separator
        if b'"' in chunk:
            quoted = b'"'.join(chunk.split(b'"')[1::2])
            if separator.encode() in quoted or b"\n" in quoted or b'""' in chunk:
                # Only quotes that protect something need the slow reader. No text holds a NUL.
                lines = ["\0".join(_split(line, separator)) + "\n" for line in _lines(chunk)]
                return Cells.split("".join(lines).encode(), "\0")
            chunk = chunk.replace(b'"', b"")
        return Cells.split(chunk, separator)

    def _rows(self, cells: Cells, bounds: NDArray[np.int64], line: int) -> "TextRows":
        """Leave out blank lines and comments, and refuse a row of the wrong length."""
        width = len(self.names)
        first, counts = bounds[:-1], np.diff(bounds)
        rows = TextRows(self, line + np.arange(len(first)), cells, first)
        leading = rows.text(0)
        keep = np.ones(len(rows), bool)
        wrong = counts != width
        if wrong.any() or not to_numpy(pc.binary_length(leading)).all():
            filled = cells.filled()
            before = np.concatenate([[0], np.cumsum(filled)])
            keep = before[bounds[1:]] > before[first]
            beyond = before[bounds[1:]] - before[first + np.minimum(counts, width)]
            wrong = (counts < width) | (beyond > 0)
        keep &= ~(to_numpy(pc.starts_with(leading, "#")) & (wrong | (width == 1)))
        if (wrong & keep).any():
            row = int((wrong & keep).argmax())
            raise rows.error(
                row,
                None,
                f"the row has {counts[row]:,} cells, but the table has {width:,} columns "
                f"separated by {_SEPARATORS[self._separator]}.",
                "Give every row one cell for each column, with NA for a missing value. "
                "If this is the last line, the file may be truncated.",
            )
        return rows if keep.all() else rows.select(np.flatnonzero(keep))


@dataclass
class TextRows(Rows):
    """Rows of delimited text."""

    table: TextTable
    lines: NDArray[np.int64]
    flat: Cells
    first: NDArray[np.int64]  # (rows,): where each row starts in `flat`

    def text(self, column: int) -> pa.Array:
        """A column as trimmed Arrow strings."""
        return pc.ascii_trim_whitespace(self.flat.take(self.first + column))

    def cells(self, row: int) -> list[str]:
        """One row as text."""
        cells = self.flat.take(self.first[row] + np.arange(len(self.table.names)))
        return pc.ascii_trim_whitespace(cells).to_pylist()

    def select(self, rows: NDArray[np.intp]) -> "TextRows":
        """Some of the rows."""
        return replace(self, lines=self.lines[rows], first=self.first[rows])

    def _values(self, columns: NDArray[np.intp], whole: bool) -> NDArray[np.float64]:
        shape, wanted = (len(self), len(columns)), (self.first[:, None] + columns).ravel()
        parser = self.table.parser
        # The kernel for plain numbers pays off when much of the table is wanted, as in a matrix.
        if 4 * len(wanted) > len(self.flat) and parser.takes_points(self.flat.take(wanted[:256])):
            values = self.flat.plain_numbers(wanted)
            if values is not None:
                return values.reshape(shape)
        return self.parse(parser, self.flat.take(wanted), columns, whole).reshape(shape)
