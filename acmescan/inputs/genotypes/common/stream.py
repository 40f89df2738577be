"""Reads the content of a plain, gzip or BGZF file, from its start or from a place noted earlier.

The *content* is the bytes after decompression, and a `Mark` is a place in it. BGZF can be entered
at any block. Ordinary gzip cannot, so a mark in such a file carries a copy of the decompressor's
state, a checkpoint.
"""

import codecs
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from isal import isal_zlib

from acmescan.bgzf import END_OF_FILE
from acmescan.errors import InputError
from acmescan.inputs.genotypes.common.values import RESTORE

PIECE = 1 << 16
# A checkpoint holds about 40 kB, so a gzip file gets no more than this many.
MOST_CHECKPOINTS = 1000

_GZIP = 31  # zlib's code for a gzip member, whose checksum it verifies
_IsalError: Any = isal_zlib.error  # Its stubs declare an instance.
_BGZF_HEADER = 18
_OTHER_COMPRESSION = {b"BZh": "bzip2", b"\xfd7z": "xz", b"\x28\xb5\x2f": "zstd", b"PK\x03": "zip"}


class Mark(NamedTuple):
    """A place in the content: decode from byte `offset` of the file, and skip `skip` bytes."""

    offset: int = 0
    skip: int = 0
    inflater: Any = None  # In ordinary gzip, the decompressor as it stood at `offset`.

    def plus(self, count: int) -> "Mark":
        """The place `count` bytes further on."""
        return self._replace(skip=self.skip + count)


def _is_bgzf(head: bytes) -> bool:
    """Whether a block starts as BGZF does. The bytes left out hold a time and a system code."""
    return head[:4] == END_OF_FILE[:4] and head[10:16] == END_OF_FILE[10:16]


class ByteStream:
    """The content of one file. No handle is kept, so any number of threads may read at once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            self._head = file.read(_BGZF_HEADER)
            self._size = file.seek(0, os.SEEK_END)
            file.seek(max(self._size - len(END_OF_FILE), 0))
            self._tail = file.read()
        self.bgzf = _is_bgzf(self._head)

    def check_whole(self) -> None:
        """Refuse a BGZF file that is cut short, and any compression other than gzip."""
        if self.bgzf and self._tail != END_OF_FILE:
            cause = "the file is cut short: it lacks the end-of-file block that bgzip writes."
            raise InputError(cause, RESTORE, path=self.path)
        if name := _OTHER_COMPRESSION.get(self._head[:3]):
            remedy = "Unpack it; bgzip compresses it in a way that can be read."
            raise InputError(f"the file is compressed with {name}.", remedy, path=self.path)

    def pieces(self, start: Mark) -> Iterator[tuple[Mark, bytes]]:
        """Yield the content from `start` to the end in pieces, each with the mark of its start."""
        gzip = self._head.startswith(b"\x1f\x8b")
        decode = self._blocks if self.bgzf else self._members if gzip else self._plain
        skip = start.skip
        with self.path.open("rb", buffering=PIECE) as file:
            file.seek(min(start.offset, self._size))
            try:
                for mark, data in decode(file, start._replace(skip=0)):
                    if len(data) > skip:
                        yield (mark.plus(skip), data[skip:]) if skip else (mark, data)
                    skip = max(skip - len(data), 0)
                # The mark lies past the end, so the file is shorter than when the mark was made.
                if skip or start.offset > self._size:
                    raise zlib.error
            except (zlib.error, _IsalError):
                raise InputError(
                    "the compressed data are corrupt or cut short.",
                    RESTORE,
                    path=self.path,
                    place=f"before byte {file.tell():,}",
                ) from None

    def _plain(self, file: BinaryIO, mark: Mark) -> Iterator[tuple[Mark, bytes]]:
        """Read an uncompressed file. UTF-16, which PowerShell writes, is recoded as UTF-8."""
        wide = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        encoding = wide.get(self._head[:2])
        while data := file.read(PIECE):
            yield mark, data.decode(encoding, "replace").encode() if encoding else data
            mark = Mark(mark.offset + len(data))

    def _blocks(self, file: BinaryIO, mark: Mark) -> Iterator[tuple[Mark, bytes]]:
        """Decompress a BGZF file, block by block."""
        offset = mark.offset
        while head := file.read(_BGZF_HEADER):
            size = int.from_bytes(head[16:], "little") + 1
            if not _is_bgzf(head) or size < len(END_OF_FILE):
                raise zlib.error
            block = head + file.read(size - len(head))
            yield Mark(offset), isal_zlib.decompress(block, _GZIP, 1 << 16)
            offset += size

    def _members(self, file: BinaryIO, mark: Mark) -> Iterator[tuple[Mark, bytes]]:
        """Decompress ordinary gzip, which may be several gzip files (members) joined together.

        ISA-L would be faster, but only zlib's decompressor can be copied for a checkpoint.
        """
        spacing = max(PIECE, self._size // MOST_CHECKPOINTS)
        inflater = mark.inflater.copy() if mark.inflater else zlib.decompressobj(_GZIP)
        while data := file.read(PIECE // 4):
            # Zero bytes may pad the end of a member.
            while data := (data.lstrip(b"\0") if inflater.eof else data):
                if inflater.eof:
                    inflater = zlib.decompressobj(_GZIP)
                content = inflater.decompress(data)
                yield mark, content
                mark, data = mark.plus(len(content)), inflater.unused_data
            if file.tell() - mark.offset >= spacing:
                mark = Mark(file.tell(), 0, inflater.copy())
        if not inflater.eof:
            raise zlib.error

    def first(self, count: int) -> bytes:
        """The first `count` bytes of the content, or all that there is."""
        content = bytearray()
        for _, data in self.pieces(Mark()):
            content += data
            if len(content) >= count:
                break
        return bytes(content[:count])
