"""Stores a step's opened inputs in one file, so that an array's tasks need not each read them.

The contents are JSON values, NumPy arrays, and `Pieces`, of which a task reads only those that it
needs. The file holds the arrays and pieces, then the JSON, and last the JSON's position. Each has a
checksum. The file is only a short cut: without a sound one of its own job, a task reads the inputs.
"""

import io
import json
import os
import struct
import time
import weakref
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xxhash
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.remarks import log
from acmescan.version import __version__

SHARED = "inputs.bin"  # in the step's work folder

Shared = dict[str, Any]

_Extent = tuple[int, int, int]  # the offset, length and checksum of some bytes in the file
_LAST = struct.Struct("<3Q")  # the extent of the JSON
_ARRAY, _PIECES = "$array", "$pieces"
_ABANDONED = 300  # seconds without a write, after which a draft's writer is taken for dead


@dataclass(frozen=True)
class Pieces:
    """Buffers to store. They come back as `StoredPieces`."""

    buffers: Iterable[Any]


class _File:
    """The stored file. It is held open, so that removing it does not disturb running tasks."""

    def __init__(self, path: Path) -> None:
        self._path, self._descriptor = path, os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        self._size = os.fstat(self._descriptor).st_size

    def contents(self) -> Any:
        last = os.pread(self._descriptor, _LAST.size, max(0, self._size - _LAST.size))
        text = self.read(*_LAST.unpack(last.ljust(_LAST.size)))
        return json.loads(text, object_hook=self._restore)

    def _restore(self, value: dict[str, Any]) -> object:
        if _ARRAY in value:
            return np.load(io.BytesIO(self.read(*value[_ARRAY])), allow_pickle=False)
        return StoredPieces(self, value[_PIECES]) if _PIECES in value else value

    def read(self, offset: int, length: int, checksum: int) -> bytes:
        if offset + length <= self._size:
            data = os.pread(self._descriptor, length, offset)
            if xxhash.xxh3_64_intdigest(data) == checksum:
                return data
        self._path.unlink(missing_ok=True)
        raise InputError(
            "this copy of the inputs was damaged, and has been removed.",
            "Run the same command again; finished work is kept.",
            path=self._path,
        )


class StoredPieces:
    """Stored buffers. Each is read and checked when asked for, on any thread or forked process."""

    def __init__(self, file: _File, extents: NDArray[np.uint64]) -> None:
        self._file, self._extents = file, extents

    def __len__(self) -> int:
        return len(self._extents)

    def __getitem__(self, index: int) -> bytes:
        return self._file.read(*self._extents[index].tolist())


def read_shared(work: Path, job: str) -> Shared | None:
    """The contents that this version of acmescan stored for a job, or None if none are sound."""
    with suppress(OSError, InputError):
        owner, contents = _File(work / SHARED).contents()
        if owner == [job, __version__]:
            return contents
    return None


def write_shared(work: Path, job: str, contents: Shared) -> None:
    """Store the contents, unless another task is doing so or there is no room.

    All tasks use one draft, so those that start together do not fill the disk with copies. If a
    writer that was taken for dead wakes up and publishes its successor's draft, no harm is done:
    the file fails its checksum until it is complete.
    """
    draft = work / f".{SHARED}.tmp"
    with suppress(FileNotFoundError):
        if time.time() - draft.stat().st_mtime > _ABANDONED:
            draft.unlink()
    try:
        file = draft.open("xb")
    except OSError:
        return
    try:
        with file:
            text = json.dumps([[job, __version__], contents], default=partial(_set_aside, file))
            file.write(_LAST.pack(*_append(file, text.encode())))
        draft.replace(work / SHARED)
    except FileNotFoundError:  # The step has been finished, and our draft swept up.
        pass
    except OSError as error:
        log.warning(f"The inputs cannot be stored ({error.strerror}), so each task will read them.")
    finally:
        draft.unlink(missing_ok=True)


def _set_aside(file: BinaryIO, value: NDArray | Pieces) -> dict[str, object]:
    """Write a value that JSON cannot hold, and return the JSON that says where it lies."""
    if isinstance(value, Pieces):
        return {_PIECES: np.array([_append(file, each) for each in value.buffers], np.uint64)}
    np.save(saved := io.BytesIO(), value, allow_pickle=False)
    return {_ARRAY: _append(file, saved.getbuffer())}


def _append(file: BinaryIO, data: Any) -> _Extent:
    return file.tell(), file.write(data), xxhash.xxh3_64_intdigest(data)
