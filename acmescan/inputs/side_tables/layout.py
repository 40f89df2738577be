"""Finds the cells of a side table: below its titles and header, and in either orientation.

The general table reader tells a header from data by the numbers below it. A side table may hold
nothing but text, or nothing but numbers, so here the study's own IDs show where the data begin.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import takewhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.side_tables.ids import Lookup
from acmescan.inputs.side_tables.roles import is_heading
from acmescan.inputs.tables.delimited import TextTable, words
from acmescan.inputs.tables.numbers import is_missing, is_number
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import Rows, column_text, is_index_name
from acmescan.inputs.tables.text import read_chunks, signature
from acmescan.remarks import Remarks

_TOP_ROWS = 24  # how many rows are looked at to find the header
_HEADER_CELLS = 60  # and how many cells of each
_MOST_TITLES = 6
_FAM_NAMES = ("FID", "IID", "PAT", "MAT", "SEX", "PHENO")
SEARCHED_COLUMNS = 30  # how many leading columns are searched for IDs, whatever their names


@dataclass(eq=False)
class SideColumn:
    """One column of a side table, or one row of a table that has its samples in the header.

    The cells are converted only when asked for, since a table of covariates can be large.
    """

    name: str  # "" if the table has no header
    place: str  # where it is in the file, as in "column 3"
    read_cells: Callable[[], list[str]]
    read_numbers: Callable[[], NDArray[np.float64]]  # NaN where missing; text is an InputError
    top: Sequence[str] = ()  # the first few cells, where they are at hand

    @cached_property
    def cells(self) -> list[str]:
        """The cells as text."""
        return self.read_cells()

    def __str__(self) -> str:
        return f"{self.place} ({self.name})" if self.name else self.place


@dataclass
class SideLayout:
    """A side table's columns, all of one length."""

    columns: list[SideColumn]
    has_header: bool
    place: Callable[[int], str]  # where the cells at an index are in the file, as in "line 7"
    transposed: bool = False  # If so, the first column is the file's header, and holds the IDs.


def read_layout(
    path: Path, lookup: Lookup, remarks: Remarks, either_way: bool = False
) -> SideLayout:
    """Read a table with a row for each sample or gene.

    Args:
        path: The file, in any form that `open_table` takes.
        lookup: Recognises the study's IDs.
        remarks: Told of doubts about the file's encoding.
        either_way: Whether the IDs may stand in the header instead, with a row for each variable.
    """
    table = open_table(
        path, remarks, header=lambda cells: False, is_title=partial(_is_title, lookup=lookup)
    )
    blocks = list(table.blocks())
    top = [blocks[0].cells(row) for row in range(min(len(blocks[0]), _TOP_ROWS))] if blocks else []
    width = len(table.names)
    rows = [table.names, *top] if table.has_header else top
    corner = [row[:_HEADER_CELLS] for row in rows]
    start, has_header = _find_header(corner, lookup, table.has_header)
    if isinstance(table, TextTable):
        table.parser.look_ahead([cell for row in corner[start:] for cell in row])
    # A header of IDs was taken for a title, for the header or for the first row of data.
    near = range(min(start + 1, len(rows) - 1) if either_way else 0)
    header = max(near, key=lambda at: _hits(lookup, corner[at]), default=None)
    if header is not None and _ids_run_across(rows[header], blocks, lookup, path):
        table.names = rows[header]
        return _transposed(_from_row(blocks, header + 1 - table.has_header), table.names, lookup)
    table.names = rows[start - 1] if has_header else [""] * width
    blocks = _from_row(blocks, start - table.has_header)

    def numbers(column: int) -> NDArray[np.float64]:
        return np.concatenate([np.empty(0), *(each.numbers([column])[:, 0] for each in blocks)])

    def place(row: int) -> str:
        return f"{blocks[0].unit} {np.concatenate([each.lines for each in blocks])[row]}"

    columns = [
        SideColumn(
            name,
            f"column {at + 1}",
            partial(column_text, blocks, at),
            partial(numbers, at),
            [row[at] for row in rows[start:]],
        )
        for at, name in enumerate(table.names)
    ]
    return SideLayout(columns, has_header, place)


def read_list_layout(path: Path, lookup: Lookup, remarks: Remarks) -> SideLayout:
    """Read a list of IDs: a table, one ID a line, or IDs that run on within lines."""
    if signature(path).startswith(b"PAR1"):
        return read_layout(path, lookup, remarks)
    text = b"".join(read_chunks(path, remarks)).decode()
    lines = [line.strip(' \t,;"') for line in text.split("\n")]
    lines = [line for line in lines if line and not line.startswith("#")]
    # The shape of the list is judged from its first ID on. Above are titles, a header or strangers.
    holds_id = (
        _hits(lookup, [line]) or not _is_title(words(line), lookup) for line in lines[:_TOP_ROWS]
    )
    first = next((at for at, found in enumerate(holds_id) if found), 0)
    above, body = lines[:first], lines[first:]
    run_on = [word for line in body for word in words(line)]
    ragged = len({len(words(line)) for line in body}) > 1 and not set("\t,;") & set("".join(body))
    # Below a header, one line of two numbers is more likely a row number or a family, and an ID.
    one_row = len(body) == 1 and (
        not (above or "#" in text) or _hits(lookup, run_on) > 1 + 2 * all(map(is_number, run_on))
    )
    # IDs may have spaces in them, so whole lines are tried before the words.
    if len(run_on) == len(body) or _hits(lookup, body) > _hits(lookup, run_on):
        ids = lines
    elif ragged or one_row:
        ids = above + run_on
    else:
        return _with_fam_names(read_layout(path, lookup, remarks), lookup)
    start, has_header = _find_header([[name] for name in ids[:_TOP_ROWS]], lookup, False)
    name = ids[start - 1] if has_header else ""
    column = SideColumn(name, "column 1", lambda: ids[start:], lambda: np.empty(0))
    return SideLayout([column], has_header, lambda at: f"entry {at + 1}")


def _with_fam_names(layout: SideLayout, lookup: Lookup) -> SideLayout:
    """Name the columns if the table is PLINK's .fam file, whose parents are samples' IDs too."""
    columns = layout.columns
    if layout.has_header or len(columns) != len(_FAM_NAMES):
        return layout
    if set(columns[4].cells) <= {"0", "1", "2"} and 2 * _hits(lookup, columns[1].cells) > _hits(
        lookup, columns[0].cells
    ):
        for column, name in zip(columns, _FAM_NAMES, strict=True):
            column.name = name
    return layout


def _hits(lookup: Lookup, cells: Sequence[str]) -> int:
    """How many different cells are IDs of the study."""
    return sum(found is not None for found in lookup(list(dict.fromkeys(cells))))


def _is_title(cells: list[str], lookup: Lookup) -> bool:
    """Whether a line may be prose, and not data. A number within prose may match an ID."""
    if not (hits := _hits(lookup, cells)):
        return True
    in_text = _hits(lookup, [cell for cell in cells if not is_number(cell)])
    return not (in_text or is_number(cells[0]) or 2 * hits > len(cells))


def _from_row(blocks: list[Rows], start: int) -> list[Rows]:
    """The blocks without the first `start` rows, which all lie in the first block."""
    if not start:
        return blocks
    first = blocks[0].select(np.arange(start, len(blocks[0])))
    return [first, *blocks[1:]] if len(first) else blocks[1:]


def _find_header(rows: list[list[str]], lookup: Lookup, marked: bool) -> tuple[int, bool]:
    """Find where the data start among a table's first rows.

    Args:
        rows: The first rows.
        lookup: Recognises the study's IDs.
        marked: Whether the file itself marks its first row as no data, as a leading "#" does.

    Returns:
        The index of the first row of data, and whether the row above it is a header.
    """
    if not rows:
        return 0, False
    columns = list(zip(*rows, strict=True))[:SEARCHED_COLUMNS]
    found = np.array([[each is not None for each in lookup(cells)] for cells in columns])
    # Only the columns that are richest in IDs count, since a header's 1, 2, 3 may match IDs too.
    has_id = found[2 * found.sum(axis=1) >= found.sum(axis=1).max()].any(axis=0)
    for at, row in enumerate(rows):
        if not found[0, at] and (is_heading(row[0]) or _heads_row_numbers(rows[at:])):
            has_id[at] = False
    has_id[0] &= not marked
    above = int(np.argmax(has_id)) if has_id.any() else len(rows)

    if above == len(rows):  # With no IDs in sight, only the first row is compared with the rest.
        headings = [sum(map(is_heading, row)) for row in rows[:_MOST_TITLES]]
        above = int(np.argmax(headings)) + 1

    def likeness(at: int) -> tuple[int, int, int]:
        """How much a row looks like the header. The last of equals wins, as titles come first."""
        row = rows[at]
        if len(row) > 1 and not any(row[1:]):  # A spreadsheet's title fills only one cell.
            return 0, 0, at
        familiar = sum(map(is_heading, row)) + _heads_row_numbers(rows[at:])
        return familiar, _contrast(row, rows[above:]) or (marked and at == 0), at

    familiar, contrast, header = max(map(likeness, range(above)), default=(0, 0, 0))
    if familiar or contrast:
        return header + 1, True
    titles = takewhile(lambda row: len(row) > 1 and not any(row[1:]), rows[:above])
    return len(list(titles)), False


def _heads_row_numbers(rows: list[list[str]]) -> bool:
    """Whether the first row is a header that R or pandas wrote above a column of row numbers."""
    name, *labels = (row[0] for row in rows)
    numbered = all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels) > 0
    return is_index_name(name) and numbered


def _kind(cell: str) -> tuple[bool, ...]:
    """The look of a cell, which the cells of one column tend to share."""
    return is_number(cell), cell.isdecimal(), any(map(str.isdecimal, cell)), " " in cell


def _contrast(row: list[str], data: list[list[str]]) -> int:
    """In how many cells a row differs from the `data` in the way that names differ from values."""
    count = 0
    for name, *cells in zip(row, *data, strict=True):
        cells = [cell for cell in cells if not is_missing(cell)]
        if cells and not is_missing(name) and (name.isdecimal() or not is_number(name)):
            among_levels = 2 * len(set(cells)) <= len(cells) and not is_number(name)
            count += _kind(name) not in map(_kind, cells) or (among_levels and name not in cells)
    return count


def _ids_run_across(header: list[str], blocks: list[Rows], lookup: Lookup, path: Path) -> bool:
    """Whether the `header` names more of the study's IDs than any column does."""
    if (across := _hits(lookup, header)) < 2:
        return False
    width = min(len(header), SEARCHED_COLUMNS)
    down = max(_hits(lookup, column_text(blocks, column)) for column in range(width))
    if across == down and not any(map(is_number, header)):
        raise InputError(
            "both the header and a column look like sample IDs.",
            "Give the variables names that differ from the samples'.",
            path=path,
        )
    return across > down


def _transposed(blocks: list[Rows], header: list[str], lookup: Lookup) -> SideLayout:
    """Make a `SideColumn` of each row of a table whose `header` holds the IDs."""
    known = np.array([found is not None for found in lookup(header)])
    # The variables' names come first, or after row numbers. PEER's matrices have no names.
    first = int(not known[0])
    if first and is_index_name(header[0]) and not known[1] and is_heading(header[1]):
        first = 2

    # The cells of samples that are not in the study are left unread, so they cannot be at fault.
    def numbers(row: Rows) -> NDArray[np.float64]:
        values = np.full(len(header), np.nan)
        values[known] = row.numbers(np.flatnonzero(known))[0]
        return values[first:]

    def cells(row: Rows) -> list[str]:
        return np.where(known, row.cells(0), "")[first:].tolist()

    columns = [SideColumn("", "the header", lambda: header[first:], lambda: np.empty(0))]
    for rows in blocks:
        for at, name in enumerate(rows.strings(first - 1) if first else [""] * len(rows)):
            row, place = rows.select(np.array([at])), f"{rows.unit} {rows.lines[at]}"
            columns.append(SideColumn(name, place, partial(cells, row), partial(numbers, row)))
    return SideLayout(columns, True, lambda at: f"header, column {at + first + 1}", transposed=True)
