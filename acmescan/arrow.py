"""Zero-copy conversion between NumPy and Arrow.

pyarrow's own converters import pandas wherever it is installed, which takes longer than scanning
a small chromosome. Code on the scan's path uses these instead.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Row = dict[str, Any]  # one row of a table, by column, as `to_pylist` gives it


def _bitmap(mask: NDArray) -> pa.Buffer:
    return pa.py_buffer(np.packbits(mask, bitorder="little"))


@cache
def _dtype(kind: pa.DataType) -> str:
    signed = "i" if pa.types.is_signed_integer(kind) else "u"
    return f"{'f' if pa.types.is_floating(kind) else signed}{kind.byte_width}"


def from_numpy(values: NDArray, valid: NDArray[np.bool_] | None = None) -> pa.Array:
    """A numeric or boolean Arrow array, null where `valid` is false."""
    data = _bitmap(values) if values.dtype == bool else pa.py_buffer(np.ascontiguousarray(values))
    buffers = [None if valid is None else _bitmap(valid), data]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def from_strings(values: Sequence[str | None]) -> pa.Array:
    """An Arrow string array."""
    encoded = [(value or "").encode() for value in values]
    offsets = np.zeros(len(encoded) + 1, np.int32)
    np.cumsum(np.fromiter(map(len, encoded), np.int32, len(encoded)), out=offsets[1:])
    valid = _bitmap(np.array([value is not None for value in values])) if None in values else None
    buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(encoded), buffers)


def from_values(values: Any, kind: pa.DataType) -> pa.Array:
    """Strings or numbers as the given type, with None and NaN as null."""
    if kind == pa.string():
        return from_strings(values)
    has_nulls = values.dtype.kind == "f" and np.isnan(values.max(initial=0))
    with np.errstate(over="ignore", invalid="ignore"):
        return from_numpy(
            values.astype(_dtype(kind), copy=False), values == values if has_nulls else None
        )


def _bits(buffer: pa.Buffer | None, array: pa.Array) -> NDArray[np.bool_]:
    flags = np.unpackbits(np.frombuffer(buffer or b"", np.uint8), bitorder="little")
    return flags[array.offset : array.offset + len(array)].view(bool)


def validity(array: pa.Array) -> NDArray[np.bool_] | None:
    """Where an array is not null; None if that is everywhere."""
    return _bits(array.buffers()[0], array) if array.null_count else None


def values_of(array: pa.Array) -> NDArray:
    """Those of a numeric or boolean array, with anything where it is null. May be read-only."""
    data = array.buffers()[1]
    if pa.types.is_boolean(array.type):
        return _bits(data, array)
    return np.frombuffer(data or b"", _dtype(array.type), array.offset + len(array))[array.offset :]


def offsets(array: pa.Array) -> NDArray[np.int32]:
    """Where each string or list starts in its array's data, and where the last one ends."""
    return np.frombuffer(array.buffers()[1], np.int32, len(array) + 1, 4 * array.offset)


def letters_of(strings: pa.Array) -> tuple[NDArray[np.uint8], NDArray[np.int32]]:
    """A string array's bytes, and (strings + 1,) where in them each starts and the last ends."""
    return np.frombuffer(strings.buffers()[2] or b"", np.uint8), offsets(strings)


def to_numpy(array: pa.Array | pa.ChunkedArray) -> NDArray:
    """The values of a numeric or boolean array; nulls become NaN, or false. May be read-only."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    values, valid = values_of(array), validity(array)
    if valid is None:
        return values
    return values & valid if values.dtype == bool else np.where(valid, values, np.nan)
