"""VCF and BCF files, read by region through their index or an outline made at opening."""

import shlex
import threading
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.arrow import to_numpy
from acmescan.errors import InputError
from acmescan.genome import Region, chrom_key
from acmescan.inputs.genotypes.common.batches import alt_counts, make_batch
from acmescan.inputs.genotypes.common.probabilities import expected_counts
from acmescan.inputs.genotypes.common.reader import FIELDS, ReaderOptions, check_samples
from acmescan.inputs.genotypes.common.values import RESTORE, CellError, columns, rows_of
from acmescan.inputs.genotypes.files import Fileset
from acmescan.inputs.genotypes.protocol import MISSING, Batch
from acmescan.inputs.genotypes.vcf.bcf import BinaryHeader
from acmescan.inputs.genotypes.vcf.records import Records, dosages
from acmescan.inputs.genotypes.vcf.stream import ByteStream, Mark
from acmescan.inputs.genotypes.vcf.tabix import Contig, find_index, read_index, unfit
from acmescan.inputs.genotypes.vcf.text import TextHeader

CHUNK = 1 << 21  # bytes of content parsed at once
LONGEST_RECORD = 1 << 28
_CONTIGS_CHECKED_AT_OPENING = 50  # the others are checked when they are read
_CHUNKS_SEARCHED_FOR_DAMAGE = 256  # a few seconds

Decoded = tuple[NDArray[np.int32], list[pa.Array], NDArray]  # positions, names and values


def open_all(filesets: Sequence[Fileset], options: ReaderOptions) -> list["VcfReader"]:
    """A reader for each file."""
    return [VcfReader(fileset.data, options) for fileset in filesets]


class VcfReader:
    """One VCF or BCF file."""

    def __init__(self, path: Path, options: ReaderOptions) -> None:
        self.path, self._remarks = path, options.remarks
        self._warned: set[str] = set()
        self._lock = threading.Lock()
        self._stream = ByteStream(path)
        self._stream.check_whole()
        binary = self._stream.first(3) == b"BCF"
        self._header = BinaryHeader(self._stream) if binary else TextHeader(self._stream)
        self.samples = check_samples(self._header.samples, path)
        if not self._header.utf8:
            self._warn_once("the sample IDs are not UTF-8 and were read as Windows-1252.")
        self._start = Mark(0, self._header.length)
        first = self._peek(self._start, CHUNK // 8)
        self._field = self._choose_field(first, options.field)
        self._index = find_index(path) if self._stream.bgzf and first else None
        contigs = self._load(self._index, first) if self._index and first else self._survey()
        self._contigs: dict[str, Contig] = {}
        for contig in contigs:
            if (other := self._contigs.setdefault(chrom_key(contig.name), contig)) is not contig:
                raise InputError(
                    f"{other.name} and {contig.name} are one chromosome under two names.",
                    "Rename one with `bcftools annotate --rename-chrs`, then sort the file.",
                    path=path,
                )
        self.chromosomes = {key: contig.name for key, contig in self._contigs.items()}
        counts = [contig.sites for contig in contigs]
        self.sites = None if None in counts else sum(filter(None, counts))
        indexed = "indexed" if self._index else "no index"
        self.description = f"{self._header.kind} ({indexed}), field {self._field}"

    def _warn_once(self, message: str) -> None:
        with self._lock:
            if message not in self._warned:
                self._warned.add(message)
                self._remarks.warn(f"{self.path.name}: {message}")

    def _chunks(self, mark: Mark, size: int) -> Iterator[tuple[Mark, Records]]:
        """The records from `mark` on, in stretches of about `size` bytes, each with its start."""
        held: list[tuple[Mark, bytes]] = []
        pieces, total, ended = self._stream.pieces(mark), 0, False
        while not ended:
            goal, ended = max(size, 2 * total), True
            for piece in pieces:
                held.append(piece)
                total += len(piece[1])
                if total >= goal:
                    ended = False
                    break
            records = self._header.records(b"".join([data for _, data in held]))
            if len(records.pos):
                yield held[0][0], records
            total -= records.consumed
            held = _without(held, records.consumed)
            if total > LONGEST_RECORD:
                cause = f"a record is longer than {LONGEST_RECORD >> 20} MB."
                raise InputError(cause, RESTORE, path=self.path)
        rest = b"".join([data for _, data in held])
        if rest.strip(b" \t\r\x1a"):
            records = self._header.records(self._header.finish(rest))
            self._warn_once("the last line has no line end. Check that the file is complete.")
            if len(records.pos):
                yield held[0][0], records

    def _peek(self, mark: Mark, size: int = 1) -> Records | None:
        """The first few records from `mark` on."""
        return next((records for _, records in self._chunks(mark, size)), None)

    def _choose_field(self, first: Records | None, wanted: str | None) -> str:
        if first is None:
            return wanted or FIELDS[0]
        present = [field for field in FIELDS if first.has(field).any()]
        if wanted and (wanted in present or wanted in self._header.fields):
            return wanted
        if wanted or not present:
            raise InputError(
                f"the records have no {wanted or 'GT, DS or GP'} field.",
                f"Choose {' or '.join(present)} with --genotype-field."
                if present
                else "Give a file with genotype calls, dosages or probabilities.",
                path=self.path,
            )
        if present[0] == "GT" and len(present) > 1:  # dosage files may hold GT as a placeholder
            everything = np.arange(len(first.pos)), np.arange(len(self.samples))
            if (self._decode(first, *everything, "GT")[2] == MISSING).all():
                return present[1]
        return present[0]

    def _load(self, index: Path, first: Records) -> list[Contig]:
        """Read an index, and hold it against the file: its start, its end and its contigs."""
        contigs, end = read_index(index, self._header.contigs)
        unplaced = []
        try:
            fits = bool(contigs) and self._peek(end) is None
            for contig in islice(contigs, _CONTIGS_CHECKED_AT_OPENING if fits else 0):
                found = self._peek(contig.marks[0])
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
        for _, records in self._chunks(contig.marks[0], CHUNK):
            ours = np.array([name == contig.name for name in records.contigs])[records.contig]
            zero = ours & (records.pos < 1)
            count += int(zero.sum())
            if not zero.all():
                break
        self._remarks.drop("variants", "no_position", [f"{contig.name}:0"] * count)
        contig.sites = contig.sites and contig.sites - count

    def _blame(self, index: Path) -> InputError:
        """Reading from a place that the index gave has failed: raise if the file is at fault."""
        for _ in islice(self._chunks(self._start, CHUNK), _CHUNKS_SEARCHED_FOR_DAMAGE):
            pass
        return unfit(index)

    def _survey(self) -> list[Contig]:
        """Pass over a file without an index once, for its contigs, positions and soundness."""
        found: dict[str, list[tuple[Mark, NDArray[np.int32]]]] = {}
        name, last, unplaced = None, 0, []
        for mark, records in self._chunks(self._start, CHUNK):
            edges = np.flatnonzero(records.contig[1:] != records.contig[:-1]) + 1
            for start, pos in zip([0, *edges], np.split(records.pos, edges), strict=True):
                previous, name = name, records.contigs[records.contig[start]]
                if name != previous and name in found:
                    raise self._unsorted(f"{name}:{pos[0]}", f"{previous}:{last}")
                self._check_order(name, last if name == previous else pos[0], pos)
                found.setdefault(name, []).append((mark, pos))
                last = int(pos[-1])
        contigs = []
        for name, runs in found.items():
            pos = np.concatenate([run for _, run in runs])
            skipped = int(np.searchsorted(pos, 1))
            unplaced += [f"{name}:0"] * skipped
            bounds = np.array([run[-1] for _, run in runs[:-1]], np.int64)
            if len(pos := pos[skipped:]):
                contigs.append(Contig(name, [mark for mark, _ in runs], bounds, len(pos), pos))
        self._remarks.drop("variants", "no_position", unplaced)
        return contigs

    def _unsorted(self, here: str, before: str) -> InputError:
        name = shlex.quote(str(self.path))
        remedy = f"Sort them: bcftools sort -Oz -o sorted.vcf.gz {name}"
        if isinstance(self._header, TextHeader):  # bcftools needs contigs and fields declared
            remedy += (
                f"\nOr, whatever its header: (zgrep '^#' {name}; "
                f"zgrep -v '^#' {name} | sort -k1,1 -k2,2n) > sorted.vcf"
            )
        return InputError(
            f"the variants are not sorted: this one comes after {before}.",
            remedy,
            path=self.path,
            place=f"variant {here}",
        )

    def _check_order(self, name: str, last: int, pos: NDArray[np.int32]) -> None:
        before = np.concatenate([[last], pos[:-1]])
        if (back := pos < before).any():
            raise self._unsorted(f"{name}:{pos[back.argmax()]}", f"{name}:{before[back.argmax()]}")

    def positions(self, chrom: str) -> NDArray[np.int32] | None:
        return self._contigs[chrom].positions if chrom in self._contigs else np.empty(0, np.int32)

    def _find(self, contig: Contig, region: Region) -> Iterator[tuple[Records, NDArray[np.intp]]]:
        """Stretches of records, each with the rows of it that lie in the region."""
        start = max(region.start, 1)
        step = contig.seek(start)
        chunks = (records for _, records in self._chunks(contig.marks[step], CHUNK))
        if self._index:
            # In a sorted file, to start on a record before the region is proof enough.
            try:
                found = self._peek(contig.marks[step])
            except InputError:
                found = None
            name, first = _first_site(found) if found else ("", 0)
            if name != contig.name or (step and first >= start):
                raise self._blame(self._index)
        last = np.iinfo(np.int32).min
        for records in chunks:
            if contig.name not in records.contigs:
                return
            rows = np.flatnonzero(records.contig == records.contigs.index(contig.name))
            if not len(rows):
                return
            pos = records.pos[rows]
            self._check_order(contig.name, last, pos)
            last = int(pos[-1])
            yield records, rows[(start <= pos) & (pos <= region.end)]
            if last > region.end or rows[-1] + 1 < len(records.pos):
                return

    def read(self, region: Region, samples: NDArray[np.intp], size: int) -> Iterator[Batch]:
        if (contig := self._contigs.get(region.chrom)) is None:
            return
        decoded, room = [], size
        for records, rows in self._find(contig, region):
            while len(rows):
                now, rows = rows[:room], rows[room:]
                decoded.append(self._decode(records, now, samples, self._field))
                room -= len(now)
                if not room:
                    yield _join(contig.name, decoded)
                    decoded, room = [], size
        if decoded:
            yield _join(contig.name, decoded)

    def _decode(self, records: Records, rows: NDArray, samples: NDArray, field: str) -> Decoded:
        """Decode `field`, or the best other one where a record lacks it."""
        names = records.names(rows)
        alts = alt_counts(names[2])
        has_alt = to_numpy(names[2].is_valid())
        first = np.cumsum(alts) - alts
        shape, kind = (alts.sum(), len(samples)), np.int8 if field == "GT" else np.float32
        values: NDArray = np.full(shape, MISSING, kind)
        left = np.ones(len(rows), bool)
        for used in dict.fromkeys([field, *FIELDS]):
            chosen = left & records.has(used)[rows] & (has_alt | (used == "GT"))
            if used != field and (chosen & has_alt).any():
                self._warn_once(f"some records have no {field}; their {used} is used.")
                values = values.astype(np.float32, copy=False)
            for count in np.flatnonzero(np.bincount(alts[chosen])).tolist():
                group = np.flatnonzero(chosen & (alts == count))
                decoded = self._values(records, rows[group], count, used)
                for alt in range(count):
                    values[first[group] + alt] = columns(decoded[..., alt], samples)
            left &= ~chosen
            if not left.any():
                break
        if (left & has_alt).any():
            self._warn_once("some records have no GT, DS or GP; their calls count as missing.")
        return records.pos[rows], names, values

    def _values(self, records: Records, rows: NDArray, alts: int, field: str) -> NDArray:
        """(rows, all samples, alts)."""
        try:
            with rows_of(rows):
                if field == "GT":
                    return records.calls(rows, alts)
                if field == "DS":
                    values = dosages(records, rows, alts)
                else:
                    values = expected_counts(records.numbers(field, rows), alts)
                # plink2 writes DS and GP only for the samples whose GT does not say it all.
                absent = values == MISSING
                if len(gaps := np.flatnonzero(absent.any(axis=(1, 2)) & records.has("GT")[rows])):
                    with rows_of(gaps):
                        calls = records.calls(rows[gaps], alts)
                    values[gaps] = np.where(absent[gaps], calls, values[gaps])
                return values
        except CellError as error:
            site = f"{records.contigs[records.contig[error.row]]}:{records.pos[error.row]}"
            raise error.located(self.path, site, self.samples) from None


def _first_site(records: Records) -> tuple[str, int]:
    return records.contigs[records.contig[0]], int(records.pos[0])


def _without(pieces: list[tuple[Mark, bytes]], count: int) -> list[tuple[Mark, bytes]]:
    """What is left of the pieces after their first `count` bytes."""
    for i, (mark, data) in enumerate(pieces):
        if count < len(data):
            return [(mark.plus(count), data[count:]), *pieces[i + 1 :]]
        count -= len(data)
    return []


def _join(chrom: str, decoded: list[Decoded]) -> Batch:
    if len(decoded) == 1:
        return make_batch(chrom, *decoded[0])
    pos, names, values = zip(*decoded, strict=True)
    joined = [pa.concat_arrays(column) for column in zip(*names, strict=True)]
    return make_batch(chrom, np.concatenate(pos), joined, np.concatenate(values))
