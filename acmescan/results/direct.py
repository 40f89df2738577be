"""A Parquet writer that hands a table's own buffers to the system.

pyarrow's writer copies each value several times, and hashes each code, which made it the largest
cost of a scan. This one takes only what the pairs table has: flat columns of numbers and of coded
text. The field numbers are those of parquet.thrift in the format's specification.
"""

import os
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa

import acmescan.arrow as arrow
from acmescan.results import pages
from acmescan.results.thrift import Value, binary, i32, i64, sequence, struct
from acmescan.version import __version__

_MAGIC = b"PAR1"
_TYPES = {pa.int32(): 1, pa.float32(): 4, pa.float64(): 5, pa.string(): 6}
_ROWS_A_GROUP = 1 << 20  # at most
# Bytes are checksummed and written in slices, which stay in the cache in between. On Linux larger
# writes also take larger pages, and those cost a virtual machine several times as much to fill.
_SLICE = 1 << 18
_PIECES_A_CALL = 1024  # the most that writev takes
_PLAIN = sequence([i32(pages.PLAIN), i32(pages.RLE)])
_CODED = sequence([i32(pages.PLAIN), i32(pages.RLE), i32(pages.RLE_DICTIONARY)])


class DirectWriter:
    """Writes tables whose columns are those of `schema`, each as `pages.encode` takes it.

    The `repeating` columns are compressed. The first column is text, and its range is recorded so
    that readers can skip row groups. `watch` sees every byte before the footer, in order.
    """

    def __init__(
        self,
        path: Path,
        schema: pa.Schema,
        repeating: Collection[str],
        watch: Callable[[pages.Bytes], None],
    ) -> None:
        self._schema, self._repeating, self._watch = schema, repeating, watch
        self._file = path.open("wb", buffering=0)
        self._size = self._rows = 0
        self._groups: list[Value] = []
        self._metadata: dict[str, str] = {}
        self._append([_MAGIC])

    def write_table(self, table: pa.Table) -> None:
        """Append rows."""
        for batch in table.to_batches(_ROWS_A_GROUP):
            self._write_group(batch)

    def add_key_value_metadata(self, metadata: Mapping[str, str]) -> None:
        """For the footer."""
        self._metadata |= metadata

    def close(self) -> None:
        """Write the footer. Closing again does nothing."""
        if not self._file.closed:
            with self._file:
                footer = self._footer()
                self._write([footer, len(footer).to_bytes(4, "little"), _MAGIC])

    def _write_group(self, batch: pa.RecordBatch) -> None:
        pieces: list[pages.Bytes] = []
        columns: list[Value] = []
        start, uncompressed = self._size, 0
        for field, array in zip(self._schema, batch.columns, strict=True):
            if (given := getattr(array.type, "value_type", array.type)) != field.type:
                raise ValueError(f"the column {field.name} is {given}, not {field.type}")
            snappy = field.name in self._repeating
            dictionary, data = pages.encode(array, field.nullable, snappy)
            own = [dictionary, data] if dictionary else [data]
            stored, whole = sum(p.stored for p in own), sum(p.uncompressed for p in own)
            described = {
                1: i32(_TYPES[field.type]),
                2: _CODED if dictionary else _PLAIN,
                3: sequence([binary(field.name)]),
                4: i32(snappy),
                5: i64(len(batch)),
                6: i64(whole),
                7: i64(stored),
                9: i64(start + stored - data.stored),
            }
            if dictionary:
                described[11] = i64(start)
            if not columns:
                described[12] = _statistics(array)
            columns.append(struct({2: i64(0), 3: struct(described)}))
            pieces += (piece for page in own for piece in page.pieces)
            start, uncompressed = start + stored, uncompressed + whole
        group = {1: sequence(columns), 2: i64(uncompressed), 3: i64(len(batch))}
        group |= {5: i64(self._size), 6: i64(start - self._size)}
        self._append(pieces)
        self._groups.append(struct(group))
        self._rows += len(batch)

    def _append(self, pieces: list[pages.Bytes]) -> None:
        held: list[pages.Bytes] = []
        for piece in pieces:
            rest = memoryview(piece)
            while rest:
                room = _SLICE - self._size % _SLICE
                held.append(rest[:room])
                self._watch(held[-1])
                self._size, rest = self._size + len(held[-1]), rest[room:]
                if not self._size % _SLICE:
                    self._write(held)
                    held = []
        self._write(held)

    def _write(self, pieces: list[pages.Bytes]) -> None:
        """The system may take less than it is given."""
        while pieces:
            taken, done = os.writev(self._file.fileno(), pieces[:_PIECES_A_CALL]), 0
            while done < len(pieces) and taken >= len(pieces[done]):
                taken -= len(pieces[done])
                done += 1
            pieces = pieces[done:]
            if taken:
                pieces[0] = pieces[0][taken:]

    def _footer(self) -> bytes:
        root = struct({4: binary("schema"), 5: i32(len(self._schema))})
        entries = [struct({1: binary(k), 2: binary(v)}) for k, v in self._metadata.items()]
        by_type = struct({1: struct({})})  # how a column's values are ordered
        fields = {
            1: i32(2),
            2: sequence([root, *map(_element, self._schema)]),
            3: i64(self._rows),
            4: sequence(self._groups),
            5: sequence(entries),
            6: binary(f"acmescan version {__version__}"),
            7: sequence([by_type] * len(self._schema)),
        }
        return struct(fields)[1]


def _element(field: pa.Field) -> Value:
    """A column in the footer's schema."""
    fields = {1: i32(_TYPES[field.type]), 3: i32(field.nullable), 4: binary(field.name)}
    if field.type == pa.string():  # UTF-8, in the older and in the newer way of saying so
        fields |= {6: i32(0), 10: struct({1: struct({})})}
    return struct(fields)


def _statistics(text: pa.DictionaryArray) -> Value:
    """That it has no nulls, its largest value and its least."""
    codes = arrow.values_of(text.indices)
    runs = np.append(codes[0], codes[1:][codes[1:] != codes[:-1]])
    names = [text.dictionary[code].as_py() for code in set(runs.tolist())]
    return struct({3: i64(0), 5: binary(max(names)), 6: binary(min(names))})
