"""The interface that every kind of table provides: a `Table`, read in blocks of `Rows`.

Rows know their place in the file, so that an error about a cell can name its line and column.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.genome import MAX_POSITION
from acmescan.inputs.tables.numbers import BadNumberError, NumberParser

MAX_SAMPLES = 1_000_000
MAX_COLUMNS = MAX_SAMPLES + 100  # The rest is room for annotation.
_PUNCTUATION = re.compile(r"[\W_]+")
_INDEX = re.compile(r"|x|unnamed0\d?|index|level0")
_THOUSANDS = re.compile(r"[1-9]\d*\.000")

Columns = Sequence[int] | NDArray[np.intp]
RowTest = Callable[[list[str]], bool]  # tells something from a row's cells
# Whether text starts with column names, or a function that tells this from the first row's cells.
HeaderRule = bool | RowTest


def name_key(name: str) -> str:
    """The spelling under which column names are compared: "#Gene ID" is "geneid"."""
    return _PUNCTUATION.sub("", name.lower())


def is_index_name(name: str) -> bool:
    """Whether `name` is one that R or pandas gives to saved row labels, such as "", X or index."""
    return _INDEX.fullmatch(name_key(name)) is not None


class Table(ABC):
    """An open table. It holds no file handle, so several threads may iterate over it at once."""

    path: Path
    names: list[str]  # one a column, without a leading "#"; "" for a column that has none
    has_header: bool = True
    preamble: Sequence[str] = ()  # the titles and comments above the header

    @abstractmethod
    def blocks(self) -> Iterator["Rows"]:
        """Yield all rows from the top, a block at a time. No block is empty."""

    def find(self, *names: str) -> int | None:
        """The index of the column called by the first of `names` that occurs, or None.

        Letter case and punctuation are ignored.
        """
        return next((self.keys[key] for key in map(name_key, names) if key in self.keys), None)

    @cached_property
    def keys(self) -> dict[str, int]:
        """The index of the first column with each name, by the name's `name_key`."""
        return {name_key(name): at for at, name in reversed(list(enumerate(self.names)))}

    def strings(self, *columns: int) -> list[list[str]]:
        """Whole columns as text, one list a column."""
        found: list[list[str]] = [[] for _ in columns]
        for rows in self.blocks():
            for cells, column in zip(found, columns, strict=True):
                cells += rows.strings(column)
        return found


class Rows(ABC):
    """Consecutive rows of a table."""

    table: Table
    lines: NDArray[np.int64]  # (rows,): each row's number in the file, from 1
    unit = "line"  # what `lines` counts

    def __len__(self) -> int:
        return len(self.lines)

    @abstractmethod
    def text(self, column: int) -> pa.Array:
        """A column as trimmed Arrow strings. An empty cell is "", never Arrow's null."""

    @abstractmethod
    def cells(self, row: int) -> list[str]:
        """One row as text."""

    @abstractmethod
    def select(self, rows: NDArray[np.intp]) -> "Rows":
        """Some of the rows, by their index in this block."""

    @abstractmethod
    def _values(self, columns: NDArray[np.intp], whole: bool) -> NDArray[np.float64]:
        """The (rows, columns) numbers, NaN where missing. For `whole`, see `NumberParser`."""

    def strings(self, column: int) -> list[str]:
        """A column as a list of text."""
        return self.text(column).to_pylist()

    def is_numbered(self) -> bool:
        """Whether the first column may be merely the row numbers of R or pandas."""
        return is_index_name(self.table.names[0]) and all(map(str.isdecimal, self.strings(0)))

    def numbers(self, columns: Columns, *, infinite: bool = False) -> NDArray[np.float64]:
        """Read some columns as numbers. An infinite one is refused, unless `infinite` allows it.

        Returns:
            (rows, columns) values in C order, NaN where missing. The array may be read-only.
        """
        values = self._values(np.asarray(columns, np.intp), whole=False)
        if not infinite and np.isinf(values).any():
            row, index = np.argwhere(np.isinf(values))[0]
            remedy = "Write NA for a missing value. Add a pseudocount before taking logarithms."
            raise self.error(row, columns[index], "the value is infinite.", remedy)
        return values

    def positions(self, column: int, *, optional: bool = False) -> NDArray[np.int64]:
        """Read a column of genome positions. A missing one is -1 if `optional`, else an error."""
        values = self._values(np.array([column]), whole=True)[:, 0]
        good = (values >= 0) & (values <= MAX_POSITION) & (values == np.floor(values))
        if not (values >= 1000).any():  # Among such small positions, 1.000 may mean a thousand.
            good &= [_THOUSANDS.fullmatch(cell) is None for cell in self.strings(column)]
        bad = ~good & ~np.isnan(values) if optional else ~good
        if bad.any():
            row = int(bad.argmax())
            cause = f"{self.cells(row)[column]!r} is not a position."
            raise self.error(row, column, cause, f"Write a whole number up to {MAX_POSITION:,}.")
        return np.where(good, values, -1).astype(np.int64)

    def parse(
        self, parser: NumberParser, cells: pa.Array, columns: Columns, whole: bool
    ) -> NDArray[np.float64]:
        """Parse the `cells` of `columns`, given row after row, and name the place of a bad one."""
        try:
            return parser.parse(cells, whole=whole)
        except BadNumberError as bad:
            row, index = divmod(bad.index, len(columns))
            cause = f"{cells[bad.index].as_py()[:40]!r} {bad.cause}."
            raise self.error(row, columns[index], cause, bad.remedy) from None

    def error(self, row: int, column: int | None, cause: str, remedy: str) -> InputError:
        """Build an error that names the file and the place of a cell, or of a row if no column."""
        place = f"{self.unit} {self.lines[row]}"
        if column is not None:
            place += f", column {self.table.names[column] or column + 1}"
        return InputError(cause, remedy, path=self.table.path, place=place)


def column_text(blocks: Sequence[Rows], column: int) -> list[str]:
    """A whole column as text, from blocks that are already in memory."""
    return [cell for rows in blocks for cell in rows.strings(column)]


def check_width(path: Path, columns: int) -> None:
    """Refuse a table with more columns than any study has."""
    if columns > MAX_COLUMNS:
        cause = f"the table has {columns:,} columns; the limit is {MAX_SAMPLES:,} samples."
        raise InputError(cause, "Check the file's line ends and its orientation.", path=path)


def check_unique(ids: Sequence[str], kind: str, path: Path, place: Callable[[int], str]) -> None:
    """Refuse an empty or repeated ID.

    Args:
        ids: The IDs, in the file's order.
        kind: What the IDs name, such as "gene".
        path: The file.
        place: Tells where the ID at an index stands in the file, such as "line 7".
    """
    seen: dict[str, int] = {}
    for at, name in enumerate(ids):
        if not name or seen.setdefault(name, at) != at:
            cause = f"the {kind} has no ID."
            if name:
                cause = f"the {kind} ID {name!r} is a duplicate of that at {place(seen[name])}."
            remedy = f"Give each {kind} an ID of its own, or remove it."
            raise InputError(cause, remedy, path=path, place=place(at))
