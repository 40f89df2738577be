"""The list of a file's records, kept compact enough for tens of millions of them.

Chromosomes and positions are NumPy arrays. IDs and alleles, which take most of the memory, stay in
the *pieces* in which they were read. A piece may even stay on disk until a scan needs it.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.arrow import from_numpy
from acmescan.inputs.genotypes.common.batches import further_alts
from acmescan.inputs.genotypes.common.descriptions import concatenate, describe, structural_variants
from acmescan.inputs.tables.strings import coded, null_where

if TYPE_CHECKING:
    from acmescan.inputs.tables.table import Rows

# How many of the pieces that stay on disk each process keeps in memory once it has read them.
_PIECES_HELD = 8

PieceReader = Callable[[], pa.RecordBatch]


class Piece(NamedTuple):
    """Consecutive records of a file, from which `Sites.collect` makes the list.

    If `reread` is given, the list keeps that function instead of the descriptions.
    """

    chrom: pa.Array
    pos: NDArray[np.integer]
    descriptions: pa.RecordBatch
    reread: PieceReader | None = None


@lru_cache(_PIECES_HELD)
def _read_again(read: PieceReader) -> pa.RecordBatch:
    """Read a piece from disk, unless it is among the last few that were read."""
    return read()


class SiteColumns(NamedTuple):
    """The numbers of the columns that describe a table's variants, with None for an absent one."""

    chrom: int
    pos: int
    id: int | None
    ref: int | None
    alt: int | None

    def piece(self, rows: "Rows") -> Piece:
        """The records in a block of the table's rows."""
        names = [
            pa.nulls(len(rows), pa.string()) if i is None else null_where(rows.text(i), "", ".")
            for i in (self.id, self.ref, self.alt)
        ]
        return Piece(
            rows.text(self.chrom), rows.positions(self.pos, optional=True), describe(names)
        )


@dataclass
class Sites:
    """The records of a genotype file, in the file's order.

    Attributes:
        contigs: The chromosome names that occur. Several may spell the same chromosome, and "",
            ".", "0" and "NA" stand for none.
        contig: (sites,) each record's index into `contigs`.
        pos: (sites,) the positions, with 0 or less for a record that has none.
        names: The descriptions of each piece, or a function that reads them. The pieces are never
            joined, because that would copy them.
        starts: (pieces + 1,) the first record of each piece, and then the number of records.
        structural: (structural variants, 2) the record and the last base of each.
        allele_offsets: (sites + 1,) how many alleles come before each record, as pgenlib needs
            them. None if every record has two alleles.
        build: The genome build, if the header names one.
        offsets: (sites + 1,) where each record starts in the file, if the reader needs to know.
    """

    contigs: list[str]
    contig: NDArray[np.integer]
    pos: NDArray[np.int32]
    names: Sequence[pa.RecordBatch | PieceReader]
    starts: NDArray[np.intp]
    structural: NDArray[np.int64]
    allele_offsets: NDArray[np.uintp] | None
    build: str | None = None
    offsets: NDArray[np.int64] | None = None

    @classmethod
    def collect(cls, pieces: Iterable[Piece]) -> "Sites":
        """Make the list from a file's pieces, in their order."""
        numbers: dict[str, int] = {}
        contig: list[NDArray] = [np.empty(0, np.uint8)]
        pos, names, starts, structural, further = [np.empty(0, np.int32)], [], [0], [], []
        for chrom, positions, records, reread in pieces:
            spelled, which = coded(chrom.fill_null("") if chrom.null_count else chrom)
            codes = [numbers.setdefault(name.decode(), len(numbers)) for name in spelled]
            contig.append(np.array(codes, np.min_scalar_type(len(numbers))).take(which))
            pos.append(positions.astype(np.int32))
            names.append(reread or _exact_copy(records))
            found = structural_variants(pos[-1], records)
            structural += [(starts[-1] + variant.record, variant.end) for variant in found]
            further.append(starts[-1] + further_alts(records["alt"]))
            starts.append(starts[-1] + len(records))
        return cls(
            contigs=list(numbers),
            contig=np.concatenate(contig),
            pos=np.concatenate(pos),
            names=names,
            starts=np.array(starts),
            structural=np.array(structural, np.int64).reshape(-1, 2),
            allele_offsets=_allele_offsets(further, starts[-1]),
        )

    def piece(self, number: int) -> pa.RecordBatch:
        """The descriptions of one piece, read from disk if need be."""
        names = self.names[number]
        return _read_again(names) if callable(names) else names

    def hold_names(self) -> None:
        """Keep all descriptions in memory, for a caller that jumps between the pieces."""
        self.names = [_exact_copy(names()) if callable(names) else names for names in self.names]

    def ids(self) -> pa.ChunkedArray:
        """The ID of every record."""
        return pa.chunked_array([self.piece(k)["id"] for k in range(len(self.names))], pa.string())

    def take(self, rows: NDArray[np.integer]) -> pa.RecordBatch:
        """The descriptions of the records `rows`, in that order. There must be at least one."""
        if (np.diff(rows) == 1).all():  # the usual case, which needs no copy within a piece
            start, stop = int(rows[0]), int(rows[-1]) + 1
            first, last = np.searchsorted(self.starts, [start, stop - 1], "right") - 1
            cuts = [
                self.piece(k)[max(0, start - self.starts[k]) : stop - self.starts[k]]
                for k in range(first, last + 1)
            ]
            return concatenate(cuts)
        # Visit each piece once, and then restore the order that was asked for.
        piece = np.searchsorted(self.starts, rows, "right") - 1
        order = np.argsort(piece, kind="stable")
        taken = [
            self.piece(piece[at[0]]).take(from_numpy(rows[at] - self.starts[piece[at[0]]]))
            for at in np.split(order, np.flatnonzero(np.diff(piece[order])) + 1)
        ]
        if len(taken) == 1:
            return taken[0]
        return concatenate(taken).take(from_numpy(np.argsort(order)))

    def label(self, row: int) -> str:
        """The name of a record in a message: its ID, or failing that its position."""
        name = self.take(np.array([row]))["id"][0].as_py()
        return name or f"{self.contigs[self.contig[row]]}:{self.pos[row]}"


def _exact_copy(records: pa.RecordBatch) -> pa.RecordBatch:
    """A copy that takes no more memory than it needs.

    Arrow's builders leave spare room, which Arrow's own allocator would not give back.
    """
    exact = [pa.concat_arrays([each], pa.system_memory_pool()) for each in records.columns]
    return pa.RecordBatch.from_arrays(exact, records.schema.names)


def _allele_offsets(further: list[NDArray[np.intp]], count: int) -> NDArray[np.uintp] | None:
    """Compute `Sites.allele_offsets` for `count` records, from each piece's `further_alts`."""
    if not any(map(len, further)):
        return None
    offsets = np.full(count + 1, 2, np.uintp)
    offsets[0] = 0
    np.add.at(offsets, np.concatenate(further) + 1, 1)
    return np.cumsum(offsets, out=offsets)
