"""Finds the records of a region in a VCF or BCF file.

A file's *outline* gives, for each contig (chromosome or scaffold), places from which reading can
start. It comes from the index if there is one, and otherwise from one pass over the file at
opening. An index is checked against the file, because a stale one would lose variants silently.
"""

import shlex
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.genome import Region, chrom_key
from acmescan.inputs.genotypes.common.descriptions import as_spans, structural_variants
from acmescan.inputs.genotypes.common.reader import thread_handle
from acmescan.inputs.genotypes.common.stream import Mark
from acmescan.inputs.genotypes.vcf.chunks import Chunk, RecordFile
from acmescan.inputs.genotypes.vcf.records import Records, descriptions
from acmescan.inputs.genotypes.vcf.tabix import Contig, find_index, read_index, stale_index
from acmescan.inputs.genotypes.vcf.text import TextHeader

# An assembly may have thousands of scaffolds. The further ones are checked when they are read.
_CONTIGS_CHECKED_AT_OPENING = 50
_CHUNKS_SEARCHED_FOR_DAMAGE = 256  # Reading this many takes a few seconds.


class Outline:
    """Where the contigs of one file lie."""

    def __init__(self, file: RecordFile, first: Records | None) -> None:
        """Read the index or pass over the file. `first` holds its first records, if it has any."""
        self._file, self._token = file, object()
        self.index = find_index(file.path) if file.stream.bgzf and first else None
        self.contigs: dict[str, Contig] = {}  # by `chrom_key`
        for contig in (
            self._from_index(self.index, first) if self.index and first else self._from_one_pass()
        ):
            if (other := self.contigs.setdefault(chrom_key(contig.name), contig)) is not contig:
                raise InputError(
                    f"{other.name} and {contig.name} are one chromosome under two names.",
                    "Rename one with `bcftools annotate --rename-chrs`, then sort the file.",
                    path=file.path,
                )

    def _from_index(self, index: Path, first: Records) -> list[Contig]:
        """The contigs that an index lists, once the file is seen to agree with it.

        No record may follow the index's end, the file must start with the index's first record, and
        each contig must start where the index says.
        """
        contigs, end = read_index(index, self._file.header.contigs)
        unplaced = []
        try:
            fits = bool(contigs) and self._file.peek(end) is None
            for contig in islice(contigs, _CONTIGS_CHECKED_AT_OPENING if fits else 0):
                found = self._file.peek(contig.marks[0])
                if found is None or found.contigs[found.contig[0]] != contig.name:
                    fits = False
                    break
                if contig is contigs[0]:
                    fits = (contig.name, found.pos[0]) == _first_site(first)
                if found.pos[0] < 1:
                    unplaced.append(contig)
        except InputError:
            fits = False
        if not fits:
            raise self._index_error(index)
        for contig in unplaced:
            self._drop_unplaced(contig)
        return [contig for contig in contigs if contig.sites != 0]

    def _drop_unplaced(self, contig: Contig) -> None:
        """Count as dropped the records at position 0, with which an indexed contig starts."""
        count = 0
        for _, records, _ in self._file.chunks(contig.marks[0]):
            ours = records.contig == records.contig_numbers.get(contig.name, -1)
            zero = ours & (records.pos < 1)
            count += int(zero.sum())
            if not zero.all():
                break
        self._file.remarks.drop("variants", "no_position", [f"{contig.name}:0"] * count)
        contig.sites = contig.sites and contig.sites - count

    def _index_error(self, index: Path) -> InputError:
        """The error for an index that pointed to a wrong place.

        The file itself may be the damaged one. So its start is read first, which then raises the
        file's own error instead.
        """
        for _ in islice(self._file.chunks(self._file.start), _CHUNKS_SEARCHED_FOR_DAMAGE):
            pass
        return stale_index(index)

    def _from_one_pass(self) -> list[Contig]:
        """Read a whole file that has no index, for its contigs and positions. It must be sorted."""
        # For each contig, the mark and the positions of every chunk in which it has records.
        found: dict[str, list[tuple[Mark, NDArray[np.int32]]]] = {}
        spans: dict[str, list[tuple[int, int]]] = {}
        name, last, unplaced = None, 0, []
        for mark, records, _ in self._file.chunks(self._file.start):
            edges = np.flatnonzero(records.contig[1:] != records.contig[:-1]) + 1
            for start, pos in zip([0, *edges], np.split(records.pos, edges), strict=True):
                previous, name = name, records.contigs[records.contig[start]]
                if name != previous and name in found:
                    raise self._unsorted(f"{name}:{pos[0]}", f"{previous}:{last}")
                self._check_order(name, last if name == previous else pos[0], pos)
                found.setdefault(name, []).append((mark, pos))
                last = int(pos[-1])
            described = descriptions(records, np.arange(len(records.pos)), quality=False)
            for row, _, end, _ in structural_variants(records.pos, described):
                own = spans.setdefault(records.contigs[records.contig[row]], [])
                own.append((int(records.pos[row]), end))
        contigs = []
        for name, runs in found.items():
            pos = np.concatenate([run for _, run in runs])
            skipped = int(np.searchsorted(pos, 1))
            unplaced += [f"{name}:0"] * skipped
            bounds = np.array([run[-1] for _, run in runs[:-1]], np.int64)
            if len(pos := pos[skipped:]):
                marks, long_variants = [mark for mark, _ in runs], as_spans(spans.get(name, []))
                contigs.append(Contig(name, marks, bounds, len(pos), long_variants, pos))
        self._file.remarks.drop("variants", "no_position", unplaced)
        return contigs

    def _unsorted(self, here: str, before: str) -> InputError:
        """The error for a variant that is out of order, with a command that sorts the file."""
        name = shlex.quote(str(self._file.path))
        remedy = f"Sort them: bcftools sort -Oz -o sorted.vcf.gz {name}"
        if isinstance(self._file.header, TextHeader):  # bcftools needs contigs and fields declared
            remedy += (
                f"\nOr, whatever its header: (zgrep '^#' {name}; "
                f"zgrep -v '^#' {name} | sort -k1,1 -k2,2n) > sorted.vcf"
            )
        return InputError(
            f"the variants are not sorted: this one comes after {before}.",
            remedy,
            path=self._file.path,
            place=f"variant {here}",
        )

    def _check_order(self, name: str, last: int, pos: NDArray[np.int32]) -> None:
        """Refuse positions that decrease. `last` is the position of the record before them."""
        before = np.concatenate([[last], pos[:-1]])
        if (back := pos < before).any():
            raise self._unsorted(f"{name}:{pos[back.argmax()]}", f"{name}:{before[back.argmax()]}")

    def find(self, contig: Contig, region: Region) -> Iterator[tuple[Records, NDArray[np.intp]]]:
        """Yield the records of each chunk that the region needs, with the rows in the region."""
        start, last = max(region.start, 1), np.iinfo(np.int32).min
        # A thread keeps the chunk that it parsed last. The next region often starts in it, above
        # all where one chunk holds thousands of scaffolds.
        with thread_handle(self._token, list[Chunk]) as kept:
            if kept and _leads_into(kept[0].records, contig.name, start):
                chunks: Iterator[Chunk] = chain([kept[0]], self._file.chunks(kept[0].end))
            else:
                chunks = self._file.chunks(self._seek(contig, start))
            for chunk in chunks:
                kept[:], records = [chunk], chunk.records
                if not len(rows := _rows_on(records, contig.name)):
                    return
                pos = records.pos[rows]
                self._check_order(contig.name, last, pos)
                last = int(pos[-1])
                yield records, rows[(start <= pos) & (pos <= region.end)]
                if last > region.end or rows[-1] + 1 < len(records.pos):
                    return

    def _seek(self, contig: Contig, start: int) -> Mark:
        """The mark from which to read, so as to miss no record of the contig from `start` on."""
        step = contig.seek(start)
        if self.index:
            # Check the index. The file is sorted, so if the mark leads to a record before the
            # region, nothing in the region was skipped.
            try:
                found = self._file.peek(contig.marks[step])
            except InputError:
                found = None
            name, first = _first_site(found) if found else ("", 0)
            if name != contig.name or (step and first >= start):
                raise self._index_error(self.index)
        return contig.marks[step]


def _rows_on(records: Records, contig: str) -> NDArray[np.intp]:
    return np.flatnonzero(records.contig == records.contig_numbers.get(contig, -1))


def _leads_into(records: Records, contig: str, start: int) -> bool:
    """Whether reading from position `start` of a contig can begin with these records.

    They must begin before that position, and either reach it or go on to another contig.
    """
    if not len(rows := _rows_on(records, contig)):
        return False
    begins_before = rows[0] > 0 or records.pos[0] < start
    return bool(begins_before and (rows[-1] + 1 < len(records.pos) or records.pos[-1] >= start))


def _first_site(records: Records) -> tuple[str, int]:
    return records.contigs[records.contig[0]], int(records.pos[0])
