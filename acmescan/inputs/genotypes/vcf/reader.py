"""The reader of a VCF or BCF file, which chooses the FORMAT field and makes the batches."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.arrow import from_numpy, to_numpy
from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.inputs.genotypes.common.batches import alt_counts, flag_unknown_ploidy, make_batch
from acmescan.inputs.genotypes.common.descriptions import as_spans, concatenate
from acmescan.inputs.genotypes.common.reader import FIELDS, ReaderOptions, check_samples
from acmescan.inputs.genotypes.common.values import CellError, renumbering_errors, take_samples
from acmescan.inputs.genotypes.files import Fileset
from acmescan.inputs.genotypes.protocol import MISSING, Batch, Spans
from acmescan.inputs.genotypes.vcf.chunks import RecordFile
from acmescan.inputs.genotypes.vcf.outline import Outline
from acmescan.inputs.genotypes.vcf.records import Records, descriptions, field_values

# A chunk with this many contigs is decoded whole, as a `_ScaffoldChunk`.
_MANY_CONTIGS = 32


class _Decoded(NamedTuple):
    """Some records of one chunk, with their genotypes decoded."""

    pos: NDArray[np.int32]  # (records,)
    descriptions: pa.RecordBatch
    values: NDArray  # (variants, samples)
    unknown_ploidy: NDArray[np.bool_]  # (variants,) true where DS is the only genotype field


class _ScaffoldChunk:
    """A chunk that holds many small scaffolds, decoded once for all of them.

    Decoding each scaffold by itself would cost far more in Python's overhead than in work.
    """

    def __init__(self, samples: NDArray, decoded: _Decoded | None) -> None:
        self.samples, self.decoded = samples, decoded
        if decoded is not None:
            self._first_alt = np.append(0, np.cumsum(alt_counts(decoded.descriptions["alt"])))

    def part(self, rows: NDArray[np.intp]) -> _Decoded | None:
        """The consecutive records `rows`, or None if the chunk could not be decoded whole."""
        if self.decoded is None:
            return None
        pos, described, values, unknown_ploidy = self.decoded
        alts = slice(self._first_alt[rows[0]], self._first_alt[rows[-1] + 1])
        return _Decoded(
            pos[rows], described.take(from_numpy(rows)), values[alts].copy(), unknown_ploidy[alts]
        )


def open_all(filesets: Sequence[Fileset], options: ReaderOptions) -> list["VcfReader"]:
    """Open a reader for each VCF or BCF file."""
    return [VcfReader(fileset.data, options) for fileset in filesets]


class VcfReader:
    """The `GenotypeSource` of one VCF or BCF file."""

    def __init__(self, path: Path, options: ReaderOptions) -> None:
        self.path, self._quality = path, options.quality
        self._scaffold_chunks: WeakKeyDictionary[Records, _ScaffoldChunk] = WeakKeyDictionary()
        self._file = RecordFile(path, options.remarks)
        header = self._file.header
        self.samples = check_samples(header.samples, path)
        if not header.utf8:
            self._file.warn_once(
                "not_utf8", "the sample IDs are not UTF-8 and were read as Windows-1252."
            )
        self.builds = {path: header.build} if header.build else {}
        first = self._file.first_records()
        self._field = self._choose_field(first, options.field)
        self._outline = Outline(self._file, first)
        self._contigs = self._outline.contigs
        self.chromosomes = {key: contig.name for key, contig in self._contigs.items()}
        counts = [contig.sites for contig in self._contigs.values()]
        self.sites = None if None in counts else sum(filter(None, counts))
        indexed = "indexed" if self._outline.index else "no index"
        self.description = f"{header.kind} ({indexed}), field {self._field}"
        self.has_dosages = self._field != "GT"

    def _choose_field(self, first: Records | None, wanted: str | None) -> str:
        """The field to read: the one `wanted`, or else the best that the first records have."""
        if first is None:
            return wanted or FIELDS[0]
        present = [field for field in FIELDS if first.has(field).any()]
        if wanted and (wanted in present or wanted in self._file.header.fields):
            return wanted
        if wanted or not present:
            raise InputError(
                f"the records have no {wanted or 'GT, DS or GP'} field.",
                f"Choose {' or '.join(present)} with --genotype-field."
                if present
                else "Give a file with genotype calls, dosages or probabilities.",
                path=self.path,
            )
        # A file of dosages may have GT only as a placeholder, with every call missing.
        if present[0] == "GT" and len(present) > 1:
            everything = np.arange(len(first.pos)), np.arange(len(self.samples))
            if (self._decode(first, *everything, "GT").values == MISSING).all():
                return present[1]
        return present[0]

    def positions(self, chrom: str) -> NDArray[np.int32] | None:
        return self._contigs[chrom].positions if chrom in self._contigs else np.empty(0, np.int32)

    def long_variants(self, chrom: str) -> Spans:
        return self._contigs[chrom].long_variants if chrom in self._contigs else as_spans([])

    def read(
        self, region: Region, samples: NDArray[np.intp], size: int, at: NDArray | None = None
    ) -> Iterator[Batch]:
        if (contig := self._contigs.get(region.chrom)) is None:
            return
        decoded, room = [], size
        regions = [region] if at is None else [Region(region.chrom, p, p) for p in at.tolist()]
        for records, rows in (
            found for cut in regions for found in self._outline.find(contig, cut)
        ):
            while len(rows):
                now, rows = rows[:room], rows[room:]
                part = self._from_scaffold_chunk(records, now, samples)
                decoded.append(part or self._decode(records, now, samples, self._field))
                room -= len(now)
                if not room:
                    yield self._batch(region.chrom, decoded)
                    decoded, room = [], size
        if decoded:
            yield self._batch(region.chrom, decoded)

    def _from_scaffold_chunk(
        self, records: Records, rows: NDArray, samples: NDArray
    ) -> _Decoded | None:
        """The records `rows` from their chunk decoded whole, or None to decode them alone."""
        chunk = self._scaffold_chunks.get(records)
        if chunk is None or not np.array_equal(chunk.samples, samples):
            if np.count_nonzero(np.diff(records.contig)) < _MANY_CONTIGS:
                return None
            try:
                whole = self._decode(records, np.arange(len(records.pos)), samples, self._field)
            except InputError:  # The fault may lie on a scaffold that nobody asks for.
                whole = None
            chunk = self._scaffold_chunks[records] = _ScaffoldChunk(samples, whole)
        return chunk.part(rows)

    def _batch(self, chrom: str, decoded: list[_Decoded]) -> Batch:
        """Join decoded records, which may come from several chunks, into one batch."""
        pos, described, values, unknown_ploidy = zip(*decoded, strict=True)
        joined = values[0] if len(values) == 1 else np.concatenate(values)
        name = self.chromosomes[chrom]
        batch = make_batch(name, np.concatenate(pos), concatenate(described), joined, self._quality)
        return flag_unknown_ploidy(batch, np.concatenate(unknown_ploidy))

    def _decode(self, records: Records, rows: NDArray, samples: NDArray, field: str) -> _Decoded:
        """Decode `field` of the records `rows`, or the best other field where one lacks it."""
        described = descriptions(records, rows, self._quality)
        alts = alt_counts(described["alt"])
        has_alt = to_numpy(described["alt"].is_valid())
        first = np.cumsum(alts) - alts
        shape, kind = (alts.sum(), len(samples)), np.int8 if field == "GT" else np.float32
        values: NDArray = np.full(shape, MISSING, kind)
        left, unknown_ploidy = np.ones(len(rows), bool), np.zeros(len(rows), bool)
        for used in dict.fromkeys([field, *FIELDS]):
            chosen = left & records.has(used)[rows] & (has_alt | (used == "GT"))
            if used != field and (chosen & has_alt).any():
                self._file.warn_once(
                    "field_absent", f"some records have no {field}; their {used} is used."
                )
                values = values.astype(np.float32, copy=False)
            if used == "DS":
                others = [records.has(other)[rows] for other in FIELDS if other != "DS"]
                unknown_ploidy = chosen & ~np.any(others, axis=0)
            # Records with the same number of ALT alleles have the same shape, and go together.
            for count in np.flatnonzero(np.bincount(alts[chosen])).tolist():
                group = np.flatnonzero(chosen & (alts == count))
                decoded = self._values(records, rows[group], count, used)
                for alt in range(count):
                    values[first[group] + alt] = take_samples(decoded[..., alt], samples)
            left &= ~chosen
            if not left.any():
                break
        if (left & has_alt).any():
            self._file.warn_once(
                "no_genotype_field",
                "some records have no GT, DS or GP; their calls count as missing.",
            )
        return _Decoded(records.pos[rows], described, values, np.repeat(unknown_ploidy, alts))

    def _values(self, records: Records, rows: NDArray, alts: int, field: str) -> NDArray:
        """Call `field_values`, and report a bad value by its variant and sample."""
        try:
            with renumbering_errors(rows):
                return field_values(records, rows, alts, field)
        except CellError as error:
            site = f"{records.contigs[records.contig[error.row]]}:{records.pos[error.row]}"
            raise error.located(self.path, site, self.samples) from None
