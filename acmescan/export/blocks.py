"""BGZF blocks that are made apart and joined. ISA-L deflates several times as fast as zlib."""

import struct

from isal import isal_zlib

_BLOCK_TEXT = 0xFF00
_HEADER = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0"
END_OF_FILE = _HEADER + b"\x1b\0\x03\0" + bytes(8)


def bgzipped(text: bytes) -> bytes:
    """Whole blocks. A file is any number of them, and END_OF_FILE."""
    pieces: list[bytes] = []
    for start in range(0, len(text), _BLOCK_TEXT):
        block = memoryview(text)[start : start + _BLOCK_TEXT]
        packed = isal_zlib.compress(block, level=1, wbits=-15)
        check = struct.pack("<II", isal_zlib.crc32(block), len(block))
        pieces += [_HEADER, struct.pack("<H", len(packed) + 25), packed, check]
    return b"".join(pieces)
