"""Writes and checks sealed files: Parquet files that show whether they are whole.

The footer holds a JSON note and a checksum of the whole file. One rename therefore publishes the
rows, the record that they are finished and the means to notice damage. No second file is needed,
which could disagree with the first.
"""

import json
import os
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from acmescan.results.direct import DirectWriter
from acmescan.results.folder import draft
from acmescan.results.records import Shape, conforms

_NOTE_KEY = "acmescan"
_SEAL, _BLANK = b"\nacmescan-xxh3:", b"0" * 16
_OLD_SEAL, _OLD_DIGITS = b"\nacmescan-checksum:", 8  # as the files of format 1 have it
_BLOCK = 4096
_CHUNK = 64 * _BLOCK
_LONGEST_FOOTER = 1 << 28


class SealedNote(TypedDict):
    """The keys that the note of every sealed file has."""

    rows: int


class SealedWriter:
    """Takes tables, one row group each. `note` may be set to more JSON values for the footer."""

    def __init__(self, parquet: pq.ParquetWriter | DirectWriter) -> None:
        self._parquet = parquet
        self.rows = 0
        self.note: Mapping[str, object] = {}

    def write(self, table: pa.Table) -> None:
        """Append rows."""
        if len(table):
            self._parquet.write_table(table)
            self.rows += len(table)


class _Hash:
    """The running hash of a file's first `size` bytes."""

    def __init__(self) -> None:
        self.state, self.size = xxhash.xxh3_64(), 0

    def add(self, data: bytes | memoryview) -> None:
        self.state.update(data)
        self.size += len(data)


@contextmanager
def write(
    target: Path,
    schema: pa.Schema,
    drafts: Path | None = None,
    repeating: Collection[str] | None = None,
    **options: Any,
) -> Iterator[SealedWriter]:
    """Write a sealed file, which appears under its name only once it is complete.

    Args:
        target: The file to make.
        schema: Its columns.
        drafts: The folder for the temporary file. By default that lies beside the target.
        repeating: If this is given, the faster `DirectWriter` is used, and compresses these
            columns alone.
        **options: Otherwise these go to pyarrow's `ParquetWriter`.

    Yields:
        The writer, which takes the rows and the note.
    """
    with draft(target, drafts) as path:
        hashed = _Hash()
        parquet: pq.ParquetWriter = (
            pq.ParquetWriter(os.fspath(path), schema, store_schema=False, **options)
            if repeating is None
            else DirectWriter(path, schema, repeating, hashed.add)
        )
        try:
            writer = SealedWriter(parquet)
            yield writer
            note = json.dumps({"rows": writer.rows, **writer.note}, separators=(",", ":"))
            parquet.add_key_value_metadata({_NOTE_KEY: note + (_SEAL + _BLANK).decode()})
            parquet.close()
        finally:
            with suppress(OSError):  # A second complaint about a full disk would hide the first.
                parquet.close()
            parquet.is_open = False  # Otherwise pyarrow tries to close it again when it is freed.
        with path.open("rb+", buffering=0) as file:
            checksum = _checksum(file.fileno(), hashed)
            os.pwrite(file.fileno(), checksum.computed, checksum.offset)


def write_table(target: Path, table: pa.Table) -> None:
    """Write a table that fits in memory as a sealed file."""
    with write(target, table.schema) as writer:
        writer.write(table)


def read_note(path: Path, shape: type[Shape], verify: bool = True) -> Shape | None:
    """Read a sealed file's note, which must conform to the TypedDict `shape`.

    Returns None if the file is missing, damaged or not sealed, or if its note has another shape.
    Without `verify` only the footer is read, which will do for a file that was just written.
    """
    try:
        with path.open("rb") as file:
            if verify and (checksum := _checksum(file.fileno())).computed != checksum.stored:
                return None
            note = json.loads(pq.read_metadata(file).metadata[_NOTE_KEY.encode()].split(b"\n")[0])
    except (FileNotFoundError, ValueError):
        return None
    return note if conforms(note, shape) else None


def is_sound(path: Path) -> bool:
    """Whether this is a sealed file, and undamaged."""
    return read_note(path, SealedNote) is not None


class _Checksum(NamedTuple):
    offset: int  # where it stands in the file
    stored: bytes
    computed: bytes


def _checksum(descriptor: int, hashed: _Hash | None = None) -> _Checksum:
    """The XXH3 hash, in 16 hex digits, of all of a file's bytes but those digits.

    Bytes that are `hashed` already are not read again. A file without a seal raises ValueError.
    """
    size = os.fstat(descriptor).st_size
    if size < 12:
        raise ValueError("no footer")
    start = max(0, size - 8 - int.from_bytes(os.pread(descriptor, 4, size - 8), "little"))
    tail = os.pread(descriptor, min(size - start, _LONGEST_FOOTER), start)
    if tail.rfind(_SEAL) <= tail.rfind(_OLD_SEAL):
        return _old_checksum(descriptor, start, tail)
    first = tail.rindex(_SEAL) + len(_SEAL)
    end, hashed = first + len(_BLANK), hashed or _Hash()
    for chunk in _chunks(descriptor, hashed.size, start):
        hashed.add(chunk)
    hashed.add(tail[:first] + tail[end:])
    return _Checksum(start + first, tail[first:end], hashed.state.hexdigest().encode())


def _old_checksum(descriptor: int, start: int, tail: bytes) -> _Checksum:
    """Format 1's CRC-32, in which each whole block before the footer counts by its words' sum."""
    first = tail.rindex(_OLD_SEAL) + len(_OLD_SEAL)
    end, rest, crc = first + _OLD_DIGITS, start % _BLOCK, 0
    for chunk in _chunks(descriptor, 0, start - rest):
        crc = zlib.crc32(np.frombuffer(chunk, "<u8").reshape(-1, _BLOCK // 8).sum(axis=1).data, crc)
    crc = zlib.crc32(os.pread(descriptor, rest, start - rest) + tail[:first] + tail[end:], crc)
    return _Checksum(start + first, tail[first:end], b"%08x" % crc)


def _chunks(descriptor: int, start: int, stop: int) -> Iterator[bytes]:
    return (os.pread(descriptor, min(_CHUNK, stop - at), at) for at in range(start, stop, _CHUNK))
