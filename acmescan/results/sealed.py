"""Parquet files that vouch for themselves.

The footer holds a JSON note and a checksum of the whole file. So one rename publishes the rows, the
record that they are finished and the means to notice damage, and no second file can disagree.
"""

import json
import mmap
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
_BLOCK = 4096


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

    It is the CRC-32 of the 64-bit sums of each 4 KiB block before the seal's block, and then of
    all the remaining bytes but its own. Summing first makes it as fast as reading.
    """
    with mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ) as data:
        if (found := data.rfind(_SEAL)) < 0:
            raise ValueError("no seal")
        place = found + len(_SEAL)
        end, blocks = place + len(_BLANK), place // _BLOCK
        sums = np.frombuffer(data, "<u8", blocks * _BLOCK // 8).reshape(blocks, _BLOCK // 8).sum(1)
        crc = zlib.crc32(data[blocks * _BLOCK : place] + data[end:], zlib.crc32(sums))
        return place, b"%08x" % crc, data[place:end]
