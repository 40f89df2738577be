"""Thrift's compact protocol, as far as writing Parquet's headers and footer needs it."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

Value = tuple[int, bytes]  # the code of its type, and its encoding

_I32, _I64, _BINARY, _LIST, _STRUCT = 5, 6, 8, 9, 12


def varint(number: int) -> bytes:
    """Encode a number that is not negative in seven bits a byte, the lowest bits first."""
    digits = []
    while number > 127:
        digits.append(number & 127 | 128)
        number >>= 7
    return bytes([*digits, number])


@lru_cache(maxsize=256)
def i32(number: int) -> Value:
    """Encode a 32-bit integer that is not negative, or a member of an enumeration."""
    return _I32, varint(2 * number)


@lru_cache(maxsize=256)
def i64(number: int) -> Value:
    """Encode a 64-bit integer that is not negative."""
    return _I64, varint(2 * number)


@lru_cache(maxsize=256)
def binary(text: str) -> Value:
    """Encode text as its length and its UTF-8."""
    data = text.encode()
    return _BINARY, varint(len(data)) + data


def sequence(values: Sequence[Value]) -> Value:
    """Encode a list of values of one type. An empty list is taken to be of structs."""
    kind, count = values[0][0] if values else _STRUCT, len(values)
    head = bytes([count << 4 | kind]) if count < 15 else bytes([0xF0 | kind]) + varint(count)
    return _LIST, head + b"".join(data for _, data in values)


def struct(fields: Mapping[int, Value]) -> Value:
    """Encode a struct from its fields by number. The numbers must rise in steps of at most 15."""
    out, last = bytearray(), 0
    for number, (kind, data) in fields.items():
        out.append(number - last << 4 | kind)
        out += data
        last = number
    return _STRUCT, bytes(out) + b"\0"
