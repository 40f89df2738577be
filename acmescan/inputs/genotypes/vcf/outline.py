"""Finding a region in a VCF or BCF file, through its index or by one pass at opening."""

import shlex
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.genome import Region, chrom_key
from acmescan.inputs.genotypes.common.descriptions import as_spans, structural_variants
from acmescan.inputs.genotypes.common.reader import borrow
from acmescan.inputs.genotypes.common.stream import Mark
from acmescan.inputs.genotypes.vcf.chunks import Chunk, RecordFile
from acmescan.inputs.genotypes.vcf.records import Records, descriptions
from acmescan.inputs.genotypes.vcf.tabix import Contig, find_index, read_index, unfit
from acmescan.inputs.genotypes.vcf.text import TextHeader

_CONTIGS_CHECKED_AT_OPENING = 50  # the others are checked when they are read
_CHUNKS_SEARCHED_FOR_DAMAGE = 256  # a few seconds


class Outline:
    """Where a file's contigs lie. `first` are its first records, if it has any."""

    def __init__(self, file: RecordFile, first: Records | None) -> None:
        self._file, self._token = file, object()
        self.index = find_index(file.path) if file.stream.bgzf and first else None
        self.contigs: dict[str, Contig] = {}  # by `chrom_key`
        for contig in self._load(self.index, first) if self.index and first else self._survey():
            if (other := self.contigs.setdefault(chrom_key(contig.name), contig)) is not contig:
                raise InputError(
                    f"{other.name} and {contig.name} are one chromosome under two names.",
                    "Rename one with `bcftools annotate --rename-chrs`, then sort the file.",
                    path=file.path,
                )

    def _load(self, index: Path, first: Records) -> list[Contig]:
        """Read an index, and hold it against the file: its start, its end and its contigs."""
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
            raise self._blame(index)
        for contig in unplaced:
            self._drop_unplaced(contig)
        return [contig for contig in contigs if contig.sites != 0]

    def _drop_unplaced(self, contig: Contig) -> None:
        """Count the records at position 0, with which an indexed contig starts."""
        count = 0
        for _, records, _ in self._file.chunks(contig.marks[0]):
            ours = records.contig == records.contig_numbers.get(contig.name, -1)
            zero = ours & (records.pos < 1)
            count += int(zero.sum())
            if not zero.all():
                break
        self._file.remarks.drop("variants", "no_position", [f"{contig.name}:0"] * count)
        contig.sites = contig.sites and contig.sites - count

    def _blame(self, index: Path) -> InputError:
        """Reading from a place that the index gave has failed: raise if the file is at fault."""
        for _ in islice(self._file.chunks(self._file.start), _CHUNKS_SEARCHED_FOR_DAMAGE):
            pass
        return unfit(index)

    def _survey(self) -> list[Contig]:
        """Pass over a file without an index once, for its contigs, positions and soundness."""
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
        before = np.concatenate([[last], pos[:-1]])
        if (back := pos < before).any():
            raise self._unsorted(f"{name}:{pos[back.argmax()]}", f"{name}:{before[back.argmax()]}")

    def find(self, contig: Contig, region: Region) -> Iterator[tuple[Records, NDArray[np.intp]]]:
        """Stretches of records, each with the rows of it that lie in the region."""
        start, last = max(region.start, 1), np.iinfo(np.int32).min
        # A thread keeps the chunk that it parsed last, which may hold thousands of scaffolds.
        with borrow(self._token, list[Chunk]) as kept:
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
        """A place before the contig's first record at `start` or later."""
        step = contig.seek(start)
        if self.index:
            # In a sorted file, to start on a record before the region is proof enough.
            try:
                found = self._file.peek(contig.marks[step])
            except InputError:
                found = None
            name, first = _first_site(found) if found else ("", 0)
            if name != contig.name or (step and first >= start):
                raise self._blame(self.index)
        return contig.marks[step]


def _rows_on(records: Records, contig: str) -> NDArray[np.intp]:
    return np.flatnonzero(records.contig == records.contig_numbers.get(contig, -1))


def _leads_into(records: Records, contig: str, start: int) -> bool:
    """Whether the records start before the contig's position `start`, and reach it or pass on."""
    if not len(rows := _rows_on(records, contig)):
        return False
    begins_before = rows[0] > 0 or records.pos[0] < start
    return bool(begins_before and (rows[-1] + 1 < len(records.pos) or records.pos[-1] >= start))


def _first_site(records: Records) -> tuple[str, int]:
    return records.contigs[records.contig[0]], int(records.pos[0])
