"""Tables as tab-separated text, with every number in full."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import acmescan.arrow as arrow

_ROWS_AT_A_TIME = 50_000
_ESCAPES = {"\t": r"\t", "\n": r"\n", "\r": r"\r"}


def joined(columns: Sequence[pa.Array | pa.ChunkedArray | str], separator: str) -> pa.Array:
    """Row by row, the values as text with NA for null. A string is the same in every row."""
    parts = [
        arrow.from_strings([part])[0] if isinstance(part, str) else part.cast(pa.string())
        for part in (*columns, separator)
    ]
    text = pc.binary_join_element_wise(*parts, null_handling="replace", null_replacement="NA")
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def cells(columns: Sequence[pa.Array | pa.ChunkedArray | str]) -> pa.Array:
    """Row by row, some neighbouring cells of a line."""
    return joined([c if isinstance(c, str) else _escaped(c) for c in columns], "\t")


def header(names: Sequence[str]) -> bytes:
    """The first line."""
    return ("\t".join(name.translate(str.maketrans(_ESCAPES)) for name in names) + "\n").encode()


def lines(table: pa.Table) -> Iterator[bytes]:
    """The rows, many at a time. Each number has the fewest digits that read back exactly."""
    for batch in table.to_batches(_ROWS_AT_A_TIME):
        if len(batch):
            yield as_bytes(joined([cells(batch.columns), ""], "\n"))


def as_bytes(text: pa.Array) -> bytes:
    """All the strings, end to end."""
    return _bytes(text).tobytes()


def _bytes(text: pa.Array) -> np.ndarray:
    _, offsets, data = text.buffers()
    start, stop = np.frombuffer(offsets, np.int32)[[text.offset, text.offset + len(text)]]
    return np.frombuffer(data or b"", np.uint8)[start:stop]


def _escaped(text: pa.Array | pa.ChunkedArray) -> pa.Array:
    """An ID from a binary file may hold a tab or a line break. Numbers stay as they are."""
    if text.type != pa.string():
        return text
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    if _bytes(text).min(initial=255) < ord(" "):
        for character, escape in _ESCAPES.items():
            text = pc.replace_substring(text, character, escape)
    return text
