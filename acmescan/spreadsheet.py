"""Keeps the text of a table as text when a spreadsheet opens it.

A spreadsheet runs a cell such as =1+1 as a formula, and IDs come from files that others wrote. So
every table that is meant for a spreadsheet puts an apostrophe in front of such a cell, with
`as_text` or `with_text_cells`. Layouts that another program reads must keep their IDs as they are.
The report's button that saves its table follows the same rule, in report/page.js.
"""

import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyarrow as pa

# How a formula starts. A quotation mark counts too, because spreadsheets strip it before they look.
# A lone + or - is a strand, which spreadsheets leave alone.
_FORMULA = r'^(\s*(["=@]|[+-].))'


def as_text(cell: str) -> str:
    """The text of a cell, with an apostrophe in front if a spreadsheet would run it."""
    return re.sub(_FORMULA, r"'\1", cell)


def without_apostrophe(cell: str) -> str:
    """Undo `as_text`, for a cell that is read back from such a table."""
    return cell[1:] if as_text(cell[1:]) == cell != cell[1:] else cell


def with_text_cells(table: "pa.Table") -> "pa.Table":
    """The table with `as_text` applied to its column names and to all its columns of text."""
    import pyarrow as pa
    import pyarrow.compute as pc

    def protected(column: pa.ChunkedArray) -> pa.ChunkedArray:
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if kind not in (pa.string(), pa.large_string()):
            return column
        return pc.replace_substring_regex(column.cast(pa.string()), _FORMULA, r"'\1")

    return pa.table(list(map(protected, table.columns)), list(map(as_text, table.column_names)))
