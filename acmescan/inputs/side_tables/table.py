"""Chooses the columns of a side table, by the same rules for every option that takes one.

1. Row numbers are passed over.
2. A column's name counts for more than how many IDs it happens to match. Where IDs are numbers,
   almost any column of small whole numbers matches some.
3. Where two columns would do and they disagree, the table is refused, and both are named.
4. The columns that were taken are logged, and so kept in the manifest.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.side_tables.ids import GeneIds, SampleIds
from acmescan.inputs.side_tables.layout import (
    SEARCHED_COLUMNS,
    SideColumn,
    read_layout,
    read_list_layout,
)
from acmescan.inputs.side_tables.roles import DONOR, Role, names_ids, names_values
from acmescan.inputs.spellings import respell
from acmescan.inputs.tables.numbers import is_missing, is_number
from acmescan.inputs.tables.table import check_unique, is_index_name, name_key
from acmescan.remarks import Remarks, examples

_ROW_NUMBER_NAMES = re.compile(r"(row|line)(num|number|names?)?|nr|no")
_WHOLE = re.compile(r"\d+(\.0)?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_PLINK_LABELS = ("fid", "iid", "sid", "pat", "mat")


@dataclass(eq=False)
class _Candidate:
    """A column that holds some of the IDs that are sought."""

    column: SideColumn
    found: Sequence[str | None]  # what each cell stands for
    hits: int  # how many different cells are IDs
    numeric: bool  # whether those cells are all numbers, and so may match by chance


class SideTable:
    """A side table, from which the reader of an option takes one column after another.

    Args:
        path: The file.
        ids: The study's samples or genes, of which the table should name some.
        key: The role of the column that names them.
        remarks: Told which columns were taken, by `report`.
        width: How many columns the option reads, the key included, or None for any number.
        either_way: Whether the IDs may stand in the header instead of in a column.

    Attributes:
        key: The column that names the samples or genes, or None if no column names any.
        columns: The columns that have not been taken, without the row numbers.
    """

    def __init__(
        self,
        path: Path,
        ids: SampleIds | GeneIds,
        key: Role,
        remarks: Remarks,
        width: int | None = 2,
        either_way: bool = False,
    ) -> None:
        self.path, self._ids, self._remarks, self._width = path, ids, remarks, width
        if width == 1:
            self.layout = read_list_layout(path, ids, remarks)
        else:
            self.layout = read_layout(path, ids, remarks, either_way)
        self.columns = list(self.layout.columns)
        self._taken: list[str] = []
        self._row_numbers: list[SideColumn] = []
        self.key: SideColumn | None
        if self.layout.transposed:
            self.key = self._take(self.columns[0], key)
            return
        # A table that was saved, read and saved again has two columns of row numbers.
        while len(self.columns) > (width or 2) and self._starts_with_row_numbers(key):
            self._row_numbers.append(self.columns.pop(0))
        self.key = self.take_ids(key, ids)

    def _starts_with_row_numbers(self, key: Role) -> bool:
        """Whether the first column numbers the rows.

        R and pandas save row labels in the same way, and those may be the table's numeric IDs. So
        the column counts as row numbers only if another column can name the samples or genes.
        """
        first, *others = self.columns
        named = is_index_name(first.name) or _ROW_NUMBER_NAMES.fullmatch(name_key(first.name))
        if not (named and first.cells and all(map(str.isdecimal, first.cells))):
            return False
        counts = _counts_rows(first)
        # Sorting or filtering a data frame leaves its row numbers in any order.
        if not (counts or self.layout.has_header):
            return False
        fills_table = len(others) == self._width
        for column in others[:SEARCHED_COLUMNS]:
            if key.rank(column.name) is None and not _may_hold_ids(column, self._ids):
                continue
            can_be_key = key.repeats or _is_mostly_distinct(column)
            if key.rank(column.name) is not None and (counts or can_be_key):
                return True
            if names_values(column.name) or not can_be_key:
                continue
            if fills_table and column is others[0] and not _has_fractions(column.cells):
                return True
            mostly_ids = 2 * sum(map(bool, self._ids(column.cells))) > len(first.cells)
            if (counts or fills_table) and mostly_ids:
                return True
        return False

    def take_ids(self, role: Role, ids: SampleIds | GeneIds) -> SideColumn | None:
        """Take the column that holds `ids` in some role, or return None if no column holds any."""
        searched = [
            column
            for at, column in enumerate(self.columns)
            if role.rank(column.name) is not None
            or (at < SEARCHED_COLUMNS and _may_hold_ids(column, ids))
        ]
        candidates = [each for column in searched if (each := _candidate(column, ids)).hits]
        if not candidates:
            return None
        best, *rivals = self._best_named(candidates, role) or self._best_unnamed(candidates, role)
        named = [column for column in searched if role.rank(column.name) == 0]
        if named and best.numeric and not names_ids(best.column.name):
            cause = (
                f"{named[0]} is named as the {role.word}, but its IDs "
                f"({examples(named[0].cells)}) are not the study's ({examples(ids.names)}). "
                f"The numbers in {best.column} match, perhaps by chance."
            )
            self._refuse(role, cause)
        may_be_batch = best.numeric and not _is_mostly_distinct(best.column)
        if role is DONOR and may_be_batch and not self.layout.has_header:
            # Without a header, what looked like row numbers may be IDs that count from 1.
            rivals += [
                each for c in self._row_numbers if (each := _candidate(c, ids)).hits > best.hits
            ]
        for rival in rivals:
            pairs = enumerate(zip(best.found, rival.found, strict=True))
            self._refuse_if_differing(
                role, best.column, rival.column, [at for at, (a, b) in pairs if a and b and a != b]
            )
        return self._take(best.column, role)

    def _best_named(self, candidates: list[_Candidate], role: Role) -> list[_Candidate]:
        """The candidates whose names best announce the role, the best first, and their rivals."""
        if not role.repeats:
            # A table of samples may have a column of donors, who repeat. That is not its key.
            unique = [c for c in candidates if len(set(c.column.cells)) == len(c.column.cells)]
            own = [c for c in candidates if c not in unique and role.rank(c.column.name) == 0]
            candidates = unique + own if unique else candidates
        ranks = [role.rank(each.column.name) for each in candidates]
        if not (known := [rank for rank in ranks if rank is not None]):
            return []
        named = [each for each, rank in zip(candidates, ranks, strict=True) if rank == min(known)]
        named.sort(key=lambda each: -each.hits)
        # Text does not match by chance, so a column with far more matches cannot be ignored.
        # Nor can one with as many, if the name is only a second choice, as "donor" is for a sample.
        fewest = 2 * named[0].hits + 1 if min(known) == 0 else named[0].hits
        richer = [
            c
            for c in candidates
            if not c.numeric and c.hits >= fewest and not names_ids(c.column.name)
        ]
        return [*richer, *named]

    def _best_unnamed(self, candidates: list[_Candidate], role: Role) -> list[_Candidate]:
        """The candidates that would do, the best first, where no name announces the role."""
        candidates = [
            c for c in candidates if not (names_values(c.column.name) or names_ids(c.column.name))
        ] or candidates
        # The order settles a table of two columns, such as a map that undoes a swap of samples. It
        # also settles one that starts with a column "id", unless that may be the rows' numbers.
        first = candidates[0]
        called_id = name_key(first.column.name) == "id" and not _counts_rows(first.column)
        in_order = called_id or len(self.columns) + len(self._taken) == self._width == 2
        if in_order and first is max(candidates, key=lambda each: sum(map(bool, each.found))):
            return [first]
        if not role.repeats:
            candidates = [
                each for each in candidates if _is_mostly_distinct(each.column)
            ] or candidates
        candidates = sorted(candidates, key=lambda each: -each.hits)
        # A column of donors who have several samples each matches fewer IDs than a decoy may.
        fewest = candidates[0].hits / (5 if role.repeats else 2)
        return [each for each in candidates if each.hits > fewest]

    def take_values(self, role: Role, *, optional: bool = False) -> SideColumn | None:
        """Take the column that is named for a role, or else the only one that is left.

        Args:
            role: What the column is wanted for.
            optional: Whether only a column that is named for the role will do.

        Returns:
            The column, or None if there is none. Several that would do are refused.
        """
        ranks = {c: rank for c in self.columns if (rank := role.rank(c.name)) is not None}
        fitting = [column for column, rank in ranks.items() if rank == min(ranks.values())]
        if not fitting and not optional:
            fitting = self.variables()
            fitting = [c for c in fitting if not names_ids(c.name)] or fitting
            if role.repeats:  # The cells are IDs, which fractions such as p-values are not.
                fitting = [c for c in fitting if not _has_fractions(c.cells)] or fitting
                if not self.layout.has_header:
                    fitting = fitting[:1]
        if not fitting:
            return None
        best, *rivals = fitting
        for rival in rivals:
            pairs = enumerate(zip(best.cells, rival.cells, strict=True))
            self._refuse_if_differing(role, best, rival, [at for at, (a, b) in pairs if a != b])
        return self._take(best, role)

    def variables(self) -> list[SideColumn]:
        """The columns that are left, without those that only label rows, as PLINK's FID does."""
        if self.layout.transposed or self.key is None:
            return self.columns
        everything = self.layout.columns
        before_key = everything[: everything.index(self.key)]

        def is_label(column: SideColumn) -> bool:
            if name_key(column.name) in _PLINK_LABELS:
                return self._is_plink or column is everything[0]
            if column in before_key:
                return is_index_name(column.name)
            return column is self._repeated_key or not (column.name or any(column.cells))

        unlabelled = [column for column in self.columns if not is_label(column)]
        return unlabelled or self.columns * (len(everything) == self._width)

    @property
    def _repeated_key(self) -> SideColumn | None:
        """The second column if it repeats the first, as IID does in families of one person."""
        first, *others = self.layout.columns
        repeats = len(others) > 1 and not self.layout.has_header and first.cells == others[0].cells
        return others[0] if repeats else None

    @property
    def _is_plink(self) -> bool:
        """Whether the table has PLINK's layout: a column IID, or no header and the IDs second."""
        columns = self.layout.columns
        if self.layout.has_header:
            return any(name_key(column.name) == "iid" for column in columns)
        return self._repeated_key is not None or self.key in columns[1:2]

    def numbers(self, column: SideColumn) -> NDArray[np.float64]:
        """A column as numbers, NaN where missing. A cell that is no number is an InputError."""
        values = column.read_numbers()
        if (row := _grouped_thousands(column, values)) is not None:
            cause = f"{column.cells[row]!r} seems to have a point between its thousands."
            error = self.error(row, column, cause, "Save the file without thousands separators.")
            self._remarks.refuse("thousands_separator", error)
        lowest = np.fmin.reduce(values, initial=0)
        if lowest == -9 and not ((values < 0) & (values > -9)).any() and self._is_plink:
            values[values == -9] = np.nan
            message = f"In {self.path.name}, -9 is taken for a missing value, as PLINK takes it."
            if message not in self._remarks.decisions:
                self._remarks.decide(message)
        return values

    def samples(self) -> list[str]:
        """The ID of each row, spelled as the study spells it. An ID that repeats is refused."""
        ids = respell(self.required_key().cells, self._ids.names, self.path.name, self._remarks)
        check_unique(ids, "sample", self.path, self.layout.place)
        return ids

    def listed(self) -> list[str]:
        """The IDs of a list, without repeats. It is no error if none of them is in the study."""
        ids = self.key or next((c for c in self.columns if names_ids(c.name)), self.columns[0])
        if self.key:
            self.report()
        return list(dict.fromkeys(filter(None, ids.cells)))

    def required_key(self) -> SideColumn:
        """The column that names the samples or genes. A table without one is refused."""
        if self.key is not None:
            return self.key
        kind = "genes" if isinstance(self._ids, GeneIds) else "samples"
        lines = [f"  {c}: {examples(c.cells, 4) or 'no cells'}" for c in self.columns[:3]]
        raise InputError(
            "\n".join(
                [
                    f"none of its {kind} is in the study.",
                    *lines,
                    f"  the study: {examples(self._ids.names, 4)}",
                ]
            ),
            f"List the {kind} under the IDs that the expression file uses.",
            path=self.path,
        )

    def error(self, row: int, column: SideColumn, cause: str, remedy: str) -> InputError:
        """Build an error that names the file and the place of a cell."""
        return InputError(
            cause, remedy, path=self.path, place=f"{self.layout.place(row)}, {column}"
        )

    def report(self) -> None:
        """Log the columns that were taken. A list of one column leaves nothing to say."""
        if len(self.layout.columns) > 1:
            passed = "; row numbers are passed over" if self._row_numbers else ""
            taken = " and ".join(filter(None, [", ".join(self._taken[:-1]), self._taken[-1]]))
            self._remarks.decide(f"In {self.path.name}, {taken}{passed}.")

    def _take(self, column: SideColumn, role: Role) -> SideColumn:
        self.columns = [each for each in self.columns if each is not column]
        verb = "s are in" if self.layout.transposed else " is"
        self._taken.append(f"the {role.word}{verb} {column}")
        return column

    def _refuse_if_differing(
        self, role: Role, one: SideColumn, other: SideColumn, rows: list[int]
    ) -> None:
        """Refuse two columns that would both do for a role, if there are `rows` that differ."""
        if rows:
            cause = (
                f"both {one} and {other} could be the {role.word}, and they disagree: "
                f"{self.layout.place(rows[0])} has {one.cells[rows[0]]!r} "
                f"and {other.cells[rows[0]]!r}."
            )
            self._refuse(role, cause)

    def _refuse(self, role: Role, cause: str) -> None:
        """Refuse a table that leaves a doubt about which column has a role."""
        remedy = f"Name the right column {role.heading} in a header, or remove the others."
        self._remarks.refuse("unclear_column", InputError(cause, remedy, path=self.path))


def _candidate(column: SideColumn, ids: SampleIds | GeneIds) -> _Candidate:
    """Look up a column's cells among the study's IDs."""
    found = ids(column.cells)
    hits = {cell for cell, name in zip(column.cells, found, strict=True) if name is not None}
    return _Candidate(column, found, len(hits), all(map(is_number, hits)))


def _grouped_thousands(column: SideColumn, values: NDArray[np.float64]) -> int | None:
    """The first row of a column of counts in which 1.234 stands for 1234, or None for any other.

    Such a column has whole numbers up to 999, and far smaller ones with exactly three decimals.
    """
    rows, whole = np.flatnonzero(values % 1 > 0), values[values % 1 == 0]
    if not len(rows) or len(set(whole.tolist())) < 3 or whole.max() > 999:
        return None
    grouped = all(_THOUSANDS.fullmatch(column.cells[row]) for row in rows)
    return int(rows[0]) if grouped and 4 * values[rows].mean() < whole.mean() else None


def _counts_rows(column: SideColumn) -> bool:
    """Whether a column runs 1, 2, 3 as R's row numbers do, or 0, 1, 2 as those of pandas do."""
    counted = [str(number) for number in range(len(column.cells) + 1)]
    return column.cells in (counted[1:], counted[:-1])


def _is_mostly_distinct(column: SideColumn) -> bool:
    """Whether a column could identify its rows, but for a few mistakes."""
    cells = [cell for cell in column.cells if not is_missing(cell)]
    return len(set(cells)) >= 0.9 * len(cells) > 0


def _may_hold_ids(column: SideColumn, ids: SampleIds | GeneIds) -> bool:
    """Rule out a column of measurements by its first cells, which spares converting the rest."""
    return not _has_fractions(column.top) or any(ids(column.top))


def _has_fractions(cells: Sequence[str]) -> bool:
    """Whether the cells hold only numbers, of which some are not whole."""
    cells = [cell for cell in cells if not is_missing(cell)]
    return all(map(is_number, cells)) and not all(map(_WHOLE.fullmatch, cells))
