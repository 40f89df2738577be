"""Cuts a VCF or BCF file into its header and *chunks*, which are runs of whole records.

A chunk has a few megabytes and is parsed at once, so Python's overhead is paid once a chunk.
"""

import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from acmescan.errors import InputError
from acmescan.inputs.genotypes.common.stream import ByteStream, Mark
from acmescan.inputs.genotypes.common.values import RESTORE
from acmescan.inputs.genotypes.vcf.bcf import BinaryHeader
from acmescan.inputs.genotypes.vcf.records import Records
from acmescan.inputs.genotypes.vcf.text import TextHeader
from acmescan.remarks import Remarks

CHUNK = 1 << 22  # bytes of content parsed at once
# A longer record is taken for damage. Without a limit it could fill the memory.
LONGEST_RECORD = 1 << 28


class Chunk(NamedTuple):
    """Whole records, with the marks of the places before and after them."""

    start: Mark
    records: Records
    end: Mark


class RecordFile:
    """The header and the records of one file. Any number of threads may read it at once."""

    def __init__(self, path: Path, remarks: Remarks) -> None:
        self.path, self.remarks = path, remarks
        self._warned: set[str] = set()
        self._lock = threading.Lock()
        self.stream = ByteStream(path)
        self.stream.check_whole()
        binary = self.stream.first(3) == b"BCF"
        self.header = BinaryHeader(self.stream) if binary else TextHeader(self.stream)
        self.start = Mark(0, self.header.length)

    def first_records(self) -> Records | None:
        """Enough records to tell which fields the file has."""
        return self.peek(self.start, CHUNK // 16)

    def warn_once(self, code: str, message: str) -> None:
        """Warn about this file, unless some thread has given the same warning already."""
        with self._lock:
            if message not in self._warned:
                self._warned.add(message)
                self.remarks.warn(code, f"{self.path.name}: {message}")

    def chunks(self, mark: Mark, size: int | None = None) -> Iterator[Chunk]:
        """Yield the records from `mark` on, in chunks of about `size` or else `CHUNK` bytes."""
        # The pieces of content that have been read, but not yet parsed as whole records.
        held: list[tuple[Mark, bytes]] = []
        pieces, total, ended = self.stream.pieces(mark), 0, False
        while not ended:
            # Doubling keeps the work linear where one record is longer than a chunk.
            goal, ended = max(size or CHUNK, 2 * total), True
            for piece in pieces:
                held.append(piece)
                total += len(piece[1])
                if total >= goal:
                    ended = False
                    break
            records = self.header.records(b"".join([data for _, data in held]))
            total -= records.consumed
            whole, held = held, _without(held, records.consumed)
            if len(records.pos):
                after = held[0][0] if held else whole[-1][0].plus(len(whole[-1][1]))
                yield Chunk(whole[0][0], records, after)
            if total > LONGEST_RECORD:
                cause = f"a record is longer than {LONGEST_RECORD >> 20} MB."
                raise InputError(cause, RESTORE, path=self.path)
        rest = b"".join([data for _, data in held])
        if rest.strip(b" \t\r\x1a"):
            records = self.header.records(self.header.finish(rest))
            self.warn_once(
                "no_line_end", "the last line has no line end. Check that the file is complete."
            )
            if len(records.pos):
                yield Chunk(held[0][0], records, held[-1][0].plus(len(held[-1][1])))

    def peek(self, mark: Mark, size: int = 1) -> Records | None:
        """The first few records from `mark` on, or None at the end of the file."""
        return next((chunk.records for chunk in self.chunks(mark, size)), None)


def _without(pieces: list[tuple[Mark, bytes]], count: int) -> list[tuple[Mark, bytes]]:
    """What is left of the pieces after their first `count` bytes."""
    for i, (mark, data) in enumerate(pieces):
        if count < len(data):
            return [(mark.plus(count), data[count:]), *pieces[i + 1 :]]
        count -= len(data)
    return []
