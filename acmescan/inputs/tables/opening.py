"""Opens a table of any format: delimited text, Parquet or filematrix."""

import re
from pathlib import Path

from acmescan.inputs.tables.columnar import MatrixTable, ParquetTable
from acmescan.inputs.tables.delimited import TextTable
from acmescan.inputs.tables.filematrix import FileMatrix, is_filematrix
from acmescan.inputs.tables.table import HeaderRule, RowTest, Table
from acmescan.inputs.tables.text import signature
from acmescan.remarks import Remarks

_PARQUET = re.compile(rb"PAR1(?![\t -~]{4})")  # Text may start with PLINK's region PAR1.


def open_table(
    path: Path,
    remarks: Remarks | None = None,
    *,
    header: HeaderRule = True,
    is_title: RowTest | None = None,
) -> Table:
    """Open a table, whose format is told from its content and not from its name.

    Args:
        path: The file. A filematrix appears transposed, with one row for each of its columns, led
            by that column's name.
        remarks: Warned if the text's encoding had to be guessed.
        header: Whether text starts with column names, or a function that tells this from the first
            row's cells. A first row that is marked with "#" is always a header. So is one that is a
            cell short, as R writes it, unless `header` is False.
        is_title: Tells from its cells whether a leading line of text that does not fit the table is
            a title. Without it, only the titles of tables of numbers are sure to be passed over.
    """
    if is_filematrix(path):
        return MatrixTable(FileMatrix.open(path))
    if _PARQUET.match(signature(path)):
        return ParquetTable(path)
    return TextTable(path, remarks, header, is_title)
