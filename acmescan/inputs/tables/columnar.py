"""Reads the tables whose values are already stored as numbers: Parquet and filematrix."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from acmescan.arrow import from_numpy, from_strings, to_numpy
from acmescan.errors import InputError
from acmescan.inputs.tables.filematrix import FileMatrix
from acmescan.inputs.tables.numbers import NumberParser
from acmescan.inputs.tables.table import Rows, Table, check_width

_BLOCK_CELLS = 1 << 20
_EMPTY = from_strings([""])[0]


@contextmanager
def _parquet(path: Path) -> Iterator[pq.ParquetFile]:
    """Open a Parquet file, and turn any error in reading it into an InputError."""
    try:
        with pq.ParquetFile(path, pre_buffer=False, page_checksum_verification=True) as file:
            yield file
    except (OSError, UnicodeError, pa.ArrowException) as error:
        cause = f"the Parquet file is truncated or corrupt ({str(error).strip()})."
        raise InputError(cause, "Copy or create the file again.", path=path) from None


class ParquetTable(Table):
    """A Parquet file. A pandas index, which is stored last, comes first as it does on screen."""

    def __init__(self, path: Path) -> None:
        self.path, self.parser = path, NumberParser()
        with _parquet(path) as file:
            schema = file.schema_arrow
        names = schema.names
        check_width(path, len(names))
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        unnamed = {i for i, name in enumerate(names) if re.fullmatch(r"__index_level_\d+__", name)}
        # Unnamed integers beside a column of text are the row numbers left by a filter.
        has_text = not all(map(_is_numeric, schema.types))
        leftover = {i for i in unnamed if has_text and pa.types.is_integer(schema.field(i).type)}
        kept = (i for i in range(len(names)) if i not in leftover)
        self._order = sorted(kept, key=lambda i: names[i] not in index)
        self.names = ["" if i in unnamed else names[i].strip() for i in self._order]
        if not self.names:
            raise InputError("the file has no columns.", "Create it again.", path=path)
        self.names[0] = self.names[0].lstrip("# ")

    def blocks(self) -> Iterator[Rows]:
        """Yield all rows from the top."""
        done = 0
        with _parquet(self.path) as file:
            size = max(256, _BLOCK_CELLS // len(self.names))
            for batch in file.iter_batches(size, use_threads=False):
                if len(batch):
                    lines = done + 1 + np.arange(len(batch))
                    yield ParquetRows(self, lines, batch.select(self._order))
                done += len(batch)


def _is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)


@dataclass
class ParquetRows(Rows):
    """Rows of a Parquet file."""

    table: ParquetTable
    lines: NDArray[np.int64]
    batch: pa.RecordBatch
    unit = "row"

    def text(self, column: int) -> pa.Array:
        """A column as trimmed Arrow strings."""
        cells = self.batch.column(column)
        try:
            return pc.ascii_trim_whitespace(pc.coalesce(cells.cast(pa.string()), _EMPTY))
        except pa.ArrowException:
            cause = f"values of type {cells.type} are neither text nor numbers."
            raise self.error(0, column, cause, "Remove the column.") from None

    def cells(self, row: int) -> list[str]:
        """One row as text."""
        one = self.select(np.array([row]))
        return [one.strings(column)[0] for column in range(self.batch.num_columns)]

    def select(self, rows: NDArray[np.intp]) -> "ParquetRows":
        """Some of the rows."""
        return replace(self, lines=self.lines[rows], batch=self.batch.take(from_numpy(rows)))

    def _values(self, columns: NDArray[np.intp], whole: bool) -> NDArray[np.float64]:
        values = np.empty((len(columns), len(self)))
        for out, column in zip(values, columns.tolist(), strict=True):
            cells = self.batch.column(column)
            if _is_numeric(cells.type):
                flags = pa.types.is_boolean(cells.type)
                out[:] = to_numpy(cells.cast(pa.int8()) if flags else cells)
            else:
                out[:] = self.parse(self.table.parser, self.text(column), [column], whole)
        return np.ascontiguousarray(values.T)


class MatrixTable(Table):
    """A filematrix, transposed so that its samples form the header. Unnamed rows count from 1."""

    def __init__(self, matrix: FileMatrix) -> None:
        self.path, self.matrix = matrix.path, matrix
        count, samples = matrix.columns.shape
        check_width(self.path, samples)
        if matrix.row_names is None:
            raise InputError(
                "the filematrix has no row names, and samples are matched by name only.",
                f"List the sample IDs, one a line, in {self.path.stem}.nmsrow.txt.",
                path=self.path,
            )
        self.names = ["", *matrix.row_names]
        self.labels = matrix.column_names or [str(number + 1) for number in range(count)]

    def blocks(self) -> Iterator[Rows]:
        """Yield all rows from the top."""
        size = max(1, _BLOCK_CELLS // len(self.names))
        for start in range(0, len(self.labels), size):
            yield MatrixRows(self, 1 + np.arange(start, min(start + size, len(self.labels))))


@dataclass
class MatrixRows(Rows):
    """Rows of a `MatrixTable`, which are columns of its filematrix."""

    table: MatrixTable
    lines: NDArray[np.int64]
    unit = "entry"

    def text(self, column: int) -> pa.Array:
        """A column as Arrow strings."""
        if column == 0:
            return from_strings([self.table.labels[line - 1] for line in self.lines])
        return from_numpy(self._values(np.array([column]), False)[:, 0]).cast(pa.string())

    def cells(self, row: int) -> list[str]:
        """One row as text."""
        values = self.table.matrix.numbers(self.lines[[row]] - 1)[0]
        return [self.table.labels[self.lines[row] - 1], *map(repr, values.tolist())]

    def select(self, rows: NDArray[np.intp]) -> "MatrixRows":
        """Some of the rows."""
        return replace(self, lines=self.lines[rows])

    def _values(self, columns: NDArray[np.intp], whole: bool) -> NDArray[np.float64]:
        return self.table.matrix.numbers(self.lines - 1).take(columns - 1, axis=1)
