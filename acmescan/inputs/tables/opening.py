"""The one table reader: delimited text, Parquet and filematrix, told apart by their content."""

import re
from pathlib import Path

from acmescan.inputs.tables.columnar import MatrixTable, ParquetTable
from acmescan.inputs.tables.delimited import TextTable
from acmescan.inputs.tables.filematrix import FileMatrix, is_filematrix
from acmescan.inputs.tables.table import HeaderRule, Table
from acmescan.inputs.tables.text import signature
from acmescan.remarks import Remarks

_PARQUET = re.compile(rb"PAR1(?![\t -~]{4})")  # Text may start with PLINK's region PAR1.


def open_table(path: Path, remarks: Remarks | None = None, *, header: HeaderRule = True) -> Table:
    """Open a table, whose format is told from its content.

    `header` says whether text starts with column names, or is a function that tells from the
    first row's cells. A first row marked with "#", or one cell short as R writes it, always is a
    header. A filematrix appears transposed: one row for each of its columns, led by its name.
    """
    if is_filematrix(path):
        return MatrixTable(FileMatrix.open(path))
    if _PARQUET.match(signature(path)):
        return ParquetTable(path)
    return TextTable(path, remarks, header)
