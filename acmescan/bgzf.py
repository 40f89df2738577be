"""Writes BGZF files and their tabix index, as the SAM and tabix specifications lay them out.

BGZF, which bgzip writes, is gzip in independent blocks of at most 64 kB. An index can therefore
point into the middle of a file. Reading is in inputs/genotypes/common/stream.py.
"""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

# Bytes of text in a block. Even text that does not compress then fits the limit of 64 kB.
_BLOCK_TEXT = 0xFF00
_BLOCK_HEADER = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0"
# The smallest bins of a tabix index cover 2**14 bases each, and are numbered from 4681 on.
_WINDOW_BITS = 14
_FIRST_LEAF_BIN = 4681
_VCF_FORMAT = (2, 1, 2, 0, ord("#"), 0)  # preset, three column numbers, comment mark, lines to skip

END_OF_FILE = _BLOCK_HEADER + b"\x1b\0\x03\0" + bytes(8)  # an empty block


def bgzipped(text: bytes | bytearray) -> bytes:
    """Compress text into whole BGZF blocks.

    Blocks are independent, so threads can compress the parts of a file separately. A file is the
    parts one after another, followed by `END_OF_FILE`.
    """
    pieces: list[bytes] = []
    for start in range(0, len(text), _BLOCK_TEXT):
        block = memoryview(text)[start : start + _BLOCK_TEXT]
        packed = isal_zlib.compress(block, level=1, wbits=-15)  # several times as fast as zlib
        check = struct.pack("<II", isal_zlib.crc32(block), len(block))
        # The header ends with the block's size less one, and header and checksum take 26 bytes.
        pieces += [_BLOCK_HEADER, struct.pack("<H", len(packed) + 25), packed, check]
    return b"".join(pieces)


class BgzfWriter:
    """Writes a BGZF file. Use it in a `with` statement, which writes the last block.

    Every block but the last holds the same amount of text, so a place in the text gives its block.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.written = 0
        self._file = path.open("wb")
        self._pending = bytearray()
        self._block_starts = [0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._file:
            if self._pending:
                self._write_block()
            self._file.write(END_OF_FILE)

    def write(self, text: bytes) -> None:
        self.written += len(text)
        self._pending += text
        while len(self._pending) >= _BLOCK_TEXT:
            self._write_block()

    def virtual_offset(self, place: int) -> int:
        """The address that an index gives to byte `place` of the text.

        The address is the block's start in the file, shifted by 16 bits, plus the place within the
        block. All earlier blocks must have been written.
        """
        block, within = divmod(place, _BLOCK_TEXT)
        return self._block_starts[block] << 16 | within

    def _write_block(self) -> None:
        self._file.write(bgzipped(self._pending[:_BLOCK_TEXT]))
        del self._pending[:_BLOCK_TEXT]
        self._block_starts.append(self._file.tell())


class VcfWriter(BgzfWriter):
    """Writes a sorted VCF of single-base variants, and on closing its .tbi index.

    A single base never crosses the border of a window, so the index needs only its smallest bins.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        # By chromosome and window: the window's first byte in the text, and the byte after its
        # last.
        self._windows: dict[str, dict[int, list[int]]] = {}

    def write_records(self, chrom: str, positions: NDArray, lines: Sequence[bytes]) -> None:
        """Append one line for each of the 1-based `positions`."""
        windows = self._windows.setdefault(chrom, {})
        for window, line in zip(((positions - 1) >> _WINDOW_BITS).tolist(), lines, strict=True):
            span = windows.setdefault(window, [self.written, 0])
            self.write(line)
            span[1] = self.written

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        names = "".join(f"{chrom}\0" for chrom in self._windows).encode()
        with BgzfWriter(self.path.with_name(f"{self.path.name}.tbi")) as index:
            index.write(
                struct.pack("<4s8i", b"TBI\1", len(self._windows), *_VCF_FORMAT, len(names))
            )
            index.write(names)
            for windows in self._windows.values():
                spans = [[self.virtual_offset(at) for at in span] for span in windows.values()]
                index.write(struct.pack("<i", len(windows)))
                for window, span in zip(windows, spans, strict=True):
                    index.write(struct.pack("<IiQQ", _FIRST_LEAF_BIN + window, 1, *span))
                # The linear index has an entry for every window. An empty window points to the next
                # one that has records.
                next_filled = np.searchsorted(list(windows), np.arange(max(windows) + 1))
                index.write(struct.pack("<i", len(next_filled)))
                index.write(np.array(spans, "<u8")[next_filled, 0].tobytes())
