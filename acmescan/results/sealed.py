"""Parquet files that vouch for themselves.

The footer holds a JSON note and a checksum of the whole file. So one rename publishes the rows, the
record that they are finished and the means to notice damage, and no second file can disagree.
"""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from acmescan.results.folder import Record, draft

_NOTE_KEY = "acmescan"
_SEAL = b"acmescan-checksum:"
_BLANK = b"00000000"
_BLOCK, _BLOCKS_AT_A_TIME = 4096, 512
_LONGEST_FOOTER = 1 << 28


class Writer:
    """Takes tables, one row group each, and a note."""

    def __init__(self, parquet: pq.ParquetWriter) -> None:
        self._parquet = parquet
        self.schema: pa.Schema = parquet.schema
        self.note: Record = {"rows": 0}

    def write(self, table: pa.Table) -> None:
        """Append rows."""
        if len(table):
            self._parquet.write_table(table)
            self.note["rows"] += len(table)


@contextmanager
def write(
    target: Path, schema: pa.Schema, drafts: Path | None = None, **options: Any
) -> Iterator[Writer]:
    """Write `target` under a temporary name. `options` go to pyarrow's ParquetWriter."""
    with draft(target, drafts) as path:
        # Without the Arrow schema, dictionary columns read back as the plain strings they are.
        parquet = pq.ParquetWriter(os.fspath(path), schema, store_schema=False, **options)
        try:
            writer = Writer(parquet)
            yield writer
            note = json.dumps(writer.note, separators=(",", ":"))
            parquet.add_key_value_metadata({_NOTE_KEY: note + "\n" + (_SEAL + _BLANK).decode()})
            parquet.close()
        finally:
            with suppress(OSError):  # A second complaint about a full disk would hide the first.
                parquet.close()
            parquet.is_open = False
        with path.open("rb+", buffering=0) as file:
            place, checksum, _ = _checksum(file.fileno())
            os.pwrite(file.fileno(), checksum, place)


def write_table(target: Path, table: pa.Table) -> None:
    """Write a small table."""
    with write(target, table.schema) as writer:
        writer.write(table)


def read_note(path: Path) -> Record | None:
    """The note of a sound file; None if it is missing, damaged or not ours."""
    try:
        with path.open("rb") as file:
            _, expected, stored = _checksum(file.fileno())
            if expected != stored:
                return None
            return dict(
                json.loads(pq.read_metadata(file).metadata[_NOTE_KEY.encode()].split(b"\n")[0])
            )
    except (FileNotFoundError, ValueError):
        return None


def _checksum(descriptor: int) -> tuple[int, bytes, bytes]:
    """Where the checksum stands, what it should be, and what stands there.

    It is the CRC-32 of the 64-bit sums of each 4 KiB block before the footer's first, and then of
    all the remaining bytes but its own. Summing first makes it as fast as reading.
    """
    size = os.fstat(descriptor).st_size
    if size < 12:
        raise ValueError("no footer")
    footer = int.from_bytes(os.pread(descriptor, 4, size - 8), "little")
    start = max(0, size - 8 - footer) // _BLOCK * _BLOCK
    rest = os.pread(descriptor, min(size - start, _LONGEST_FOOTER), start)
    place = rest.rindex(_SEAL) + len(_SEAL)
    crc, words = 0, np.empty((_BLOCKS_AT_A_TIME, _BLOCK // 8), "<u8")
    for offset in range(0, start, words.nbytes):
        blocks = words[: (start - offset) // _BLOCK]
        os.preadv(descriptor, [blocks.data], offset)
        crc = zlib.crc32(blocks.sum(axis=1).data, crc)
    end = place + len(_BLANK)
    return start + place, b"%08x" % zlib.crc32(rest[:place] + rest[end:], crc), rest[place:end]
