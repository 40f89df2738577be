"""One column of a row group as Parquet's pages, in the encodings that cost next to nothing.

Plain numbers are their own bytes. A dictionary's codes take whole bytes, so that packing them is
a cast. Parquet's "levels" mark the rows that are not null, and are Arrow's bitmap.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.results.thrift import i32, struct, varint

Bytes = bytes | memoryview

PLAIN, RLE, RLE_DICTIONARY = 0, 3, 8  # Parquet's numbers for its encodings
_DATA_PAGE, _DICTIONARY_PAGE = 0, 2


class Page(NamedTuple):
    """Its header and its contents."""

    pieces: list[Bytes]
    stored: int  # their bytes
    uncompressed: int


class ColumnPages(NamedTuple):
    """A column's pages in one row group."""

    dictionary: Page | None
    data: Page


def encode(array: pa.Array, nullable: bool, snappy: bool) -> ColumnPages:
    """Numbers, or a dictionary of numbers or of text.

    A dictionary may have values that repeat or are not used. Only one of text may have nulls.
    """
    dictionary = None
    if isinstance(array, pa.DictionaryArray):
        values, codes, valid = _tidied(array)
        header = {1: i32(len(values)), 2: i32(PLAIN)}
        dictionary = _page(_DICTIONARY_PAGE, header, [_plain(values)], snappy)
        contents = _packed(codes, len(values))
    else:
        numbers, valid = arrow.values_of(array), arrow.validity(array)
        contents = [_bytes(numbers if valid is None else numbers[valid])]
    if nullable:
        contents.insert(0, _levels(len(array), valid))
    elif valid is not None:
        raise ValueError("a required column has nulls")
    encoding = RLE_DICTIONARY if dictionary else PLAIN
    header = {1: i32(len(array)), 2: i32(encoding), 3: i32(RLE), 4: i32(RLE)}
    return ColumnPages(dictionary, _page(_DATA_PAGE, header, contents, snappy))


def _tidied(array: pa.DictionaryArray) -> tuple[pa.Array, NDArray, NDArray[np.bool_] | None]:
    """The dictionary to store, the codes of the rows that are not null, and which those are."""
    values, codes = array.dictionary, arrow.values_of(array.indices)
    if len(codes) < len(values):  # Many are not used.
        used, codes = np.unique(codes, return_inverse=True)
        values = values.take(arrow.from_numpy(used))
    if values.type != pa.string():
        return values, codes, None
    distinct = values.dictionary_encode()  # Readers take a dictionary of text to have no repeats.
    if len(distinct.dictionary) == len(values):
        return values, codes, None
    new_codes = arrow.values_of(distinct.indices).astype(_code_type(len(distinct.dictionary)))
    if (named := arrow.validity(values)) is None or (valid := named.take(codes)).all():
        return distinct.dictionary, new_codes.take(codes), None
    return distinct.dictionary, new_codes.take(codes[valid]), valid


def _code_type(count: int) -> np.dtype:
    return np.min_scalar_type(max(count - 1, 0))


def _packed(codes: NDArray, count: int) -> list[Bytes]:
    """The width in bits, and one run of codes that are under `count`."""
    if count <= 1 or not len(codes):
        return [b"\x08" + varint(len(codes) << 1) + b"\0"]  # a run of zeros
    codes, eights = codes.astype(_code_type(count), copy=False), -(-len(codes) // 8)
    head = bytes([8 * codes.itemsize]) + varint(eights << 1 | 1)
    return [head, _bytes(codes), bytes(-len(codes) % 8 * codes.itemsize)]


def _levels(rows: int, valid: NDArray[np.bool_] | None) -> bytes:
    if valid is None:
        run = varint(rows << 1) + b"\1"
    else:
        bitmap = np.packbits(valid, bitorder="little").tobytes()
        run = varint(len(bitmap) << 1 | 1) + bitmap
    return len(run).to_bytes(4, "little") + run


def _plain(values: pa.Array) -> memoryview:
    """Numbers as they are, or each text after its length. There are no nulls."""
    if values.type != pa.string():
        return _bytes(arrow.values_of(values))
    text, edges = arrow.letters_of(values)
    letters, lengths = text[edges[0] : edges[-1]], np.diff(edges)
    turns = np.column_stack([np.full(len(values), 4), lengths]).ravel()
    is_length = np.repeat(np.arange(len(turns)) % 2 == 0, turns)
    out = np.empty(len(is_length), np.uint8)
    out[is_length], out[~is_length] = lengths.view(np.uint8), letters
    return out.data


def _bytes(numbers: NDArray) -> memoryview:
    return numbers.view(np.uint8).data


def _page(kind: int, header: dict, contents: list[Bytes], snappy: bool) -> Page:
    size = stored = sum(map(len, contents))
    if snappy:
        contents = [pa.compress(b"".join(contents), "snappy", asbytes=True)]
        stored = len(contents[0])
    own = 5 if kind == _DATA_PAGE else 7  # the field for a page of this kind
    _, head = struct({1: i32(kind), 2: i32(size), 3: i32(stored), own: struct(header)})
    return Page([head, *contents], len(head) + stored, len(head) + size)
