"""Reads a text file as UTF-8 lines, whatever its compression, encoding and line ends."""

import codecs
import unicodedata
from collections.abc import Iterator
from contextlib import AbstractContextManager
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
from isal import igzip

from acmescan.bgzf import END_OF_FILE
from acmescan.errors import InputError
from acmescan.remarks import Remarks

MAX_LINE_BYTES = 64 << 20
_CHUNK_BYTES = 1 << 21
_FIRST_BYTES = 1 << 16  # The first read is small, since finding a layout needs only the top.

_CODECS = {b"\x28\xb5\x2f\xfd": "zstd"}
_CODECS |= {b"BZh%d1AY" % level: "bz2" for level in range(1, 10)}
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x89HDF": "an HDF5 file",
    b"RDX": "an R data file",
    b"X\n\0\0": "an R data file",
}
# What the bytes that are not UTF-8 mean, by the code points that "surrogateescape" gives them.
_WINDOWS_1252 = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}
_SAVE_AS_TEXT = "Save the table as tab-separated text or as Parquet."
_COPY_AGAIN = "Copy or create the file again."


def signature(path: Path) -> bytes:
    """The first bytes of a file, which tell its format. A file that cannot be read is refused."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("this is not a regular file.", "Name a file on disk.", path=path)
        with path.open("rb") as file:
            return file.read(16)
    except OSError as error:
        raise InputError(
            f"cannot read the file: {error.strerror}.", "Check the path.", path=path
        ) from None


def _open(path: Path) -> AbstractContextManager[Any]:
    """Open a file for reading bytes, through the decompressor that its first bytes call for."""
    magic = signature(path)
    if magic.startswith(b"\xfd7zXZ"):
        import lzma

        return lzma.open(path)
    # A bgzip file that is cut between two blocks is valid gzip. Only its end marker shows the loss.
    if magic[:4] == END_OF_FILE[:4] and magic[12:14] == b"BC":
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - len(END_OF_FILE)))
            if file.read() != END_OF_FILE:
                cause = "the file is truncated: bgzip's end marker is missing."
                raise InputError(cause, _COPY_AGAIN, path=path)
    if magic.startswith(b"\x1f\x8b"):
        return igzip.open(path)
    for start, codec in _CODECS.items():
        if magic.startswith(start):
            return pa.CompressedInputStream(path.open("rb"), codec)
    return path.open("rb")


def _decompressed(path: Path) -> Iterator[bytes]:
    with _open(path) as stream:
        size = _FIRST_BYTES
        while True:
            try:
                data = stream.read(size)
            except MemoryError:
                raise
            except Exception as error:  # each decompressor has errors of its own
                cause = f"the file is truncated or corrupt ({error})."
                raise InputError(cause, _COPY_AGAIN, path=path) from None
            if not data:
                return
            yield data
            size = _CHUNK_BYTES


def _wide_encoding(start: bytes) -> str | None:
    """The UTF-16 or UTF-32 encoding that a file's `start` shows, or None for any other."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a byte-order mark, UTF-16 shows by the zero in every other byte of ASCII letters.
    even, odd = start[:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > len(start[:200]) / 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return None


def _ascii_compatible(path: Path) -> Iterator[bytes]:
    """Yield the content in pieces, with UTF-16 and UTF-32 converted to UTF-8."""
    pieces = _decompressed(path)
    start = next(pieces, b"")
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic) and b"\0" in start:
            raise InputError(f"this is {what}, not text.", _SAVE_AS_TEXT, path=path)
    encoding = _wide_encoding(start)
    if encoding is None:
        yield from chain([start], pieces)
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for data in chain([start], pieces, [b""]):
            yield decoder.decode(data, final=not data).encode()
    except UnicodeError:
        cause = f"the {encoding.upper()} text is truncated or corrupt."
        raise InputError(cause, _COPY_AGAIN, path=path) from None


def _whole_lines(path: Path) -> Iterator[bytes]:
    """Yield the content in chunks that each stop at the end of a line."""
    held: list[bytes] = []
    for data in _ascii_compatible(path):
        if b"\0" in data:
            raise InputError("the file is binary or corrupt, not text.", _SAVE_AS_TEXT, path=path)
        # A last \r may be the first half of \r\n, so no chunk ends there.
        cut = data.rfind(b"\n") + 1 or data.rstrip(b"\r").rfind(b"\r") + 1
        if cut:
            yield b"".join([*held, memoryview(data)[:cut]])
            held.clear()
        held.append(data[cut:])
        if sum(map(len, held)) > MAX_LINE_BYTES:
            cause = f"a line is longer than the limit of {MAX_LINE_BYTES >> 20} MB."
            raise InputError(cause, "Check that this is the right file.", path=path)
    if rest := b"".join(held).rstrip(b"\x1a"):  # DOS programs end a file with Ctrl-Z
        yield rest + b"\n"


def read_chunks(path: Path, remarks: Remarks | None = None) -> Iterator[bytes]:
    """Yield a file as valid UTF-8, in chunks of whole lines that each end in LF.

    Args:
        path: The file, which may be compressed.
        remarks: Warned, once, if the encoding had to be guessed.
    """
    for chunk in _whole_lines(path):
        if b"\r" in chunk:
            chunk = chunk.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not chunk.isascii():
            try:
                text = chunk.decode()
            except UnicodeDecodeError:
                text = chunk.decode(errors="surrogateescape").translate(_WINDOWS_1252)
                message = (
                    f"{path} is not UTF-8 and was read as Windows-1252. "
                    "If letters in its names look wrong, save it as UTF-8."
                )
                if remarks is not None and message not in remarks.warnings:
                    remarks.warn("not_utf8", message)
            # Invisible characters and two spellings of one accent would keep equal IDs apart.
            text = text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ")
            chunk = unicodedata.normalize("NFC", text).encode()
        yield chunk
