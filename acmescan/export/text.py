"""Turns Arrow tables into tab-separated text, with every number in full and NA for missing."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import acmescan.arrow as arrow
from acmescan.bgzf import END_OF_FILE, bgzipped

_ROWS_AT_A_TIME = 50_000
_ESCAPES = {"\t": r"\t", "\n": r"\n", "\r": r"\r"}


def joined(columns: Sequence[pa.Array | pa.ChunkedArray | str], separator: str) -> pa.Array:
    """Join columns row by row into one of text. A string stands for a constant column."""
    parts = [
        arrow.from_strings([part])[0] if isinstance(part, str) else part.cast(pa.string())
        for part in (*columns, separator)
    ]
    text = pc.binary_join_element_wise(*parts, null_handling="replace", null_replacement="NA")
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def cells(columns: Sequence[pa.Array | pa.ChunkedArray | str]) -> pa.Array:
    """Join columns row by row with tabs, after escaping any tab or line break in their text."""
    return joined([c if isinstance(c, str) else _escaped(c) for c in columns], "\t")


def header(names: Sequence[str]) -> bytes:
    """The header line of a table with these column names."""
    return ("\t".join(name.translate(str.maketrans(_ESCAPES)) for name in names) + "\n").encode()


def lines(table: pa.Table) -> Iterator[bytes]:
    """Yield the lines in large pieces. A number has the fewest digits that read back exactly."""
    for batch in table.to_batches(_ROWS_AT_A_TIME):
        if len(batch):
            yield as_bytes(joined([cells(batch.columns), ""], "\n"))


def write(path: Path, names: Sequence[str], tables: Iterable[pa.Table], zipped: bool) -> None:
    """Write a header of `names` and then the tables' rows, as plain or as bgzipped text."""
    pieces = chain([header(names)], chain.from_iterable(map(lines, tables)))
    with path.open("wb") as file:
        file.writelines(chain(map(bgzipped, pieces), [END_OF_FILE]) if zipped else pieces)


def as_bytes(text: pa.Array) -> bytes:
    """All the strings of an array, end to end."""
    return _bytes(text).tobytes()


def _bytes(text: pa.Array) -> np.ndarray:
    """A view of the bytes of an array's strings."""
    letters, offsets = arrow.letters_of(text)
    return letters[offsets[0] : offsets[-1]]


def _escaped(text: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Escape tabs and line breaks, which an ID from a binary file may hold. Numbers are kept."""
    if text.type != pa.string():
        return text
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    if _bytes(text).min(initial=255) < ord(" "):
        for character, escape in _ESCAPES.items():
            text = pc.replace_substring(text, character, escape)
    return text
