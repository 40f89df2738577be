"""A list of variant records, compact enough for tens of millions, and its making from a table."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.arrow import from_numpy, to_numpy
from acmescan.inputs.genotypes.common.batches import alt_counts
from acmescan.inputs.genotypes.common.descriptions import concatenate, describe, structural_variants
from acmescan.inputs.tables.strings import null_where

if TYPE_CHECKING:
    from acmescan.inputs.tables.table import Rows

# Some records: their chromosomes, positions, and descriptions.
Piece = tuple[pa.Array, NDArray[np.integer], pa.RecordBatch]


class SiteColumns(NamedTuple):
    """Which columns of a table describe its variants."""

    chrom: int
    pos: int
    id: int | None
    ref: int | None
    alt: int | None

    def piece(self, rows: "Rows") -> Piece:
        names = [
            pa.nulls(len(rows), pa.string()) if i is None else null_where(rows.text(i), "", ".")
            for i in (self.id, self.ref, self.alt)
        ]
        return rows.text(self.chrom), rows.positions(self.pos, optional=True), describe(names)


@dataclass
class Sites:
    """A file's records, in its order."""

    contigs: list[str]  # "", ".", "0" and "NA" stand for none; several may spell one chromosome
    contig: NDArray[np.integer]  # (sites,) indexes `contigs`
    pos: NDArray[np.int32]  # (sites,) 0 or less for none
    names: Sequence[pa.RecordBatch]  # descriptions, in pieces that are never joined: that copies
    build: str | None = None
    offsets: NDArray[np.int64] | None = None  # (sites + 1,): in the file, if its reader needs them

    @cached_property
    def starts(self) -> NDArray[np.intp]:
        """(pieces + 1,): the first record of each piece of `names`, and the number of records."""
        return np.cumsum([0, *map(len, self.names)])

    @cached_property
    def allele_offsets(self) -> NDArray[np.uintp] | None:
        """(sites + 1,): how many alleles come before each record; None if every one has two."""
        if not any((alt_counts(piece["alt"]) > 1).any() for piece in self.names):
            return None
        counts = [np.zeros(1, np.intp), *(alt_counts(piece["alt"]) + 1 for piece in self.names)]
        offsets = np.concatenate(counts, dtype=np.uintp, casting="unsafe")
        return np.cumsum(offsets, out=offsets)

    @classmethod
    def collect(cls, pieces: Iterable[Piece]) -> "Sites":
        """List the pieces one after another."""
        numbers: dict[str, int] = {}
        contig: list[NDArray] = [np.empty(0, np.uint8)]
        pos, names = [np.empty(0, np.int32)], []
        for chrom, positions, records in pieces:
            encoded = chrom.dictionary_encode(null_encoding="encode")
            spelled = encoded.dictionary.to_pylist()
            codes = [numbers.setdefault(name or "", len(numbers)) for name in spelled]
            small = np.array(codes, np.min_scalar_type(len(numbers)))
            contig.append(small[to_numpy(encoded.indices)])
            pos.append(positions.astype(np.int32))
            # Exact copies: Arrow's builders leave slack that its own allocator keeps.
            exact = [pa.concat_arrays([each], pa.system_memory_pool()) for each in records.columns]
            names.append(pa.RecordBatch.from_arrays(exact, records.schema.names))
        return cls(list(numbers), np.concatenate(contig), np.concatenate(pos), names)

    def column(self, name: str) -> pa.ChunkedArray:
        """Every record's id, ref or alt."""
        return pa.chunked_array([piece[name] for piece in self.names], pa.string())

    def take(self, rows: NDArray[np.integer]) -> pa.RecordBatch:
        """The descriptions of one or more records."""
        if (np.diff(rows) == 1).all():  # the usual case, which needs no copy within a piece
            start, stop = int(rows[0]), int(rows[-1]) + 1
            first, last = np.searchsorted(self.starts, [start, stop - 1], "right") - 1
            cuts = [
                self.names[k][max(0, start - self.starts[k]) : stop - self.starts[k]]
                for k in range(first, last + 1)
            ]
            return concatenate(cuts)
        piece = np.searchsorted(self.starts, rows, "right") - 1
        order = np.argsort(piece, kind="stable")
        taken = [
            self.names[piece[at[0]]].take(from_numpy(rows[at] - self.starts[piece[at[0]]]))
            for at in np.split(order, np.flatnonzero(np.diff(piece[order])) + 1)
        ]
        if len(taken) == 1:
            return taken[0]
        return concatenate(taken).take(from_numpy(np.argsort(order)))

    def structural(self) -> Iterator[tuple[int, int]]:
        """The record and the last base of each structural variant."""
        for start, records in zip(self.starts.tolist(), self.names, strict=False):
            for variant in structural_variants(self.pos[start:], records):
                yield start + variant.record, variant.end

    def label(self, row: int) -> str:
        """A record's ID, or failing that its position."""
        name = self.take(np.array([row]))["id"][0].as_py()
        return name or f"{self.contigs[self.contig[row]]}:{self.pos[row]}"
