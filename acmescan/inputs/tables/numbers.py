"""Turns cells into correctly rounded numbers, in the spellings of other programs and locales.

The hard case is 1,234, which is a thousand in one country and about one in another. It is read only
if another cell or the file's separator shows which is meant.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.arrow import from_numpy, from_strings, to_numpy

MISSING_WORDS = frozenset(
    {"", ".", "-", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "\\n"}
    | {"#na"}  # as GWAS-SSF writes it
)
MARKS = ("-", ".", "?")  # These are missing among numbers, but may mean something among text.
_MISSING = from_strings(sorted(MISSING_WORDS))
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_PLAIN = r"^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_TRIAL_CELLS = 256  # how many cells are tried before a whole array is cast
_OTHER_MARK = {".": ",", ",": "."}


class BadNumberError(Exception):
    """The cell at `index` cannot be read. The caller knows where that is in the file."""

    def __init__(self, index: int, cause: str, remedy: str) -> None:
        self.index, self.cause, self.remedy = index, cause, remedy


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or spells NA."""
    return cell.lower() in MISSING_WORDS


def is_missing_text(cell: str) -> bool:
    """Whether a cell in a column of text is missing.

    A mark or "none" is not: a receptor's status is + or -, and a treatment is a drug or none.
    """
    return is_missing(cell) and cell.lower() not in (*MARKS, "none")


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def _matches(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    return to_numpy(pc.match_substring_regex(cells, pattern))


def _has(cells: pa.Array, text: str) -> NDArray[np.bool_]:
    return to_numpy(pc.match_substring(cells, text))


def _may_group_thousands(cells: pa.Array, mark: str) -> NDArray[np.bool_]:
    """Which cells could have `mark` between their thousands."""
    return _matches(cells, rf"^[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{_OTHER_MARK[mark]}]\d+)?$")


def _shows_decimal_mark(cells: pa.Array, mark: str) -> NDArray[np.bool_]:
    """Which cells have `mark` where it can only be a decimal mark."""
    return _matches(cells, rf"^[^.,]*[{mark}]\d+([eE].*)?$") & ~_may_group_thousands(cells, mark)


class NumberParser:
    """Parses one file's numbers, and remembers which decimal mark they have shown."""

    def __init__(self, likely_mark: str | None = None) -> None:
        """`likely_mark` is the decimal mark to assume for 1,234 if no other cell settles it."""
        self._likely_mark = likely_mark
        self._mark: str | None = None

    def parse(self, cells: pa.Array, *, whole: bool = False) -> NDArray[np.float64]:
        """Read cells as numbers.

        Args:
            cells: Arrow strings.
            whole: Whether the numbers must be whole, as positions are, so that 1,234 is 1234.

        Returns:
            (cells,) values, NaN where missing.

        Raises:
            BadNumberError: For the first cell that is no number, or is ambiguous.
        """
        if (plain := self._parse_plain(cells)) is not None:
            return plain
        cells = pc.ascii_lower(pc.ascii_trim_whitespace(cells))
        present = ~to_numpy(pc.is_in(cells, value_set=_MISSING)) & to_numpy(cells.is_valid())
        values = np.full(len(cells), np.nan)
        try:
            values[present] = self._parse_any(cells.filter(from_numpy(present)), whole)
        except BadNumberError as error:
            error.index = int(np.flatnonzero(present)[error.index])
            raise
        return values

    def look_ahead(self, cells: list[str]) -> None:
        """Settle the decimal mark from some of the file's `cells`, if those that show one agree.

        Where columns are parsed one by one, a later column may show what 1.234 means in the first.
        """
        numbers = from_strings([cell for cell in cells if is_number(cell)])
        shown = [mark for mark in _OTHER_MARK if _shows_decimal_mark(numbers, mark).any()]
        if len(shown) == 1:
            self._mark = shown[0]

    def takes_points(self, sample: pa.Array) -> bool:
        """Whether a point is a decimal point in this file, as a `sample` of cells may settle."""
        if not (self._mark or self._likely_mark) and _shows_decimal_mark(sample, ".").any():
            self._mark = "."
        return self._mark != "," and not _has(sample, ",").any()

    def _parse_plain(self, cells: pa.Array) -> NDArray[np.float64] | None:
        """The values if every cell is a number with at most a decimal point; otherwise None."""
        try:
            # A cast is slow in proportion to its failures, so a few cells are tried first.
            cells[:_TRIAL_CELLS].cast(pa.float64())
            if self.takes_points(cells[:_TRIAL_CELLS]) or not _has(cells, ".").any():
                return to_numpy(cells.cast(pa.float64()))
        except pa.ArrowInvalid:
            pass
        return None

    def _parse_any(self, cells: pa.Array, whole: bool) -> NDArray[np.float64]:
        """Parse cells of which none is missing, with either decimal mark and grouped thousands."""
        if (plain := self._parse_plain(cells)) is not None:
            return plain
        cells = pc.replace_substring(cells, "\u2212", "-")
        spaced = r"^[-+]?\d{1,3}([ '\x{202f}\x{2019}]\d{3})+([.,]\d+)?$"
        if (has_spaces := _matches(cells, spaced)).any():
            joined = pc.replace_substring_regex(cells, r"[ '\x{202f}\x{2019}]", "")
            cells = pc.if_else(from_numpy(has_spaces), joined, cells)
        mark = self._decimal_mark(cells, whole)
        other = _OTHER_MARK[mark]
        stray = _has(cells, other)
        if stray.any():
            stray &= ~_may_group_thousands(cells, other)
        cells = pc.replace_substring(pc.replace_substring(cells, other, ""), ",", ".")
        bad = stray | ~_matches(cells, _PLAIN)
        if bad.any():
            remedy = "Write plain numbers with one kind of decimal mark, and NA for a missing one."
            raise BadNumberError(int(bad.argmax()), "is not a number", remedy)
        return to_numpy(cells.cast(pa.float64()))

    def _decimal_mark(self, cells: pa.Array, whole: bool) -> str:
        """The decimal mark that most cells show. The first one found holds for the whole file."""
        if self._mark is not None and not whole:
            return self._mark
        commas, points = _has(cells, ","), _has(cells, ".")
        # A mark is shown to be decimal where it cannot group thousands, or the other mark must.
        votes = {
            mark: _shows_decimal_mark(cells, mark).sum()
            + _matches(cells, rf"\d[{other}]\d{{3}}[.,]\d").sum()
            for mark, other in _OTHER_MARK.items()
        }
        if any(votes.values()):
            mark = max(votes, key=votes.__getitem__)
            if not whole:
                self._mark = mark
            return mark
        if whole or not commas.any():
            return "."
        if self._likely_mark is None or points.any():
            remedy = "Save the file with decimal points and without thousands separators."
            cause = "may have a decimal comma or a thousands separator"
            raise BadNumberError(int(commas.argmax()), cause, remedy)
        return self._likely_mark
