"""A list of variant records, compact enough for tens of millions, and its making from a table."""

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

_PIECES_HELD = 8  # of the descriptions that stay on disk, by each process

PieceReader = Callable[[], pa.RecordBatch]


class Piece(NamedTuple):
    """Some records. With a way to `reread` their descriptions, a list does not hold those."""

    chrom: pa.Array
    pos: NDArray[np.integer]
    descriptions: pa.RecordBatch
    reread: PieceReader | None = None


@lru_cache(_PIECES_HELD)
def _read_again(read: PieceReader) -> pa.RecordBatch:
    return read()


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
        return Piece(
            rows.text(self.chrom), rows.positions(self.pos, optional=True), describe(names)
        )


@dataclass
class Sites:
    """A file's records, in its order."""

    contigs: list[str]  # "", ".", "0" and "NA" stand for none; several may spell one chromosome
    contig: NDArray[np.integer]  # (sites,) indexes `contigs`
    pos: NDArray[np.int32]  # (sites,) 0 or less for none
    # Descriptions, in pieces that are never joined: that copies. A piece may stay on disk.
    names: Sequence[pa.RecordBatch | PieceReader]
    starts: NDArray[np.intp]  # (pieces + 1,): the first record of each, and the number of records
    structural: NDArray[np.int64]  # (structural variants, 2): the record and the last base of each
    # (sites + 1,): how many alleles come before each record; None if every one has two
    allele_offsets: NDArray[np.uintp] | None
    build: str | None = None
    offsets: NDArray[np.int64] | None = None  # (sites + 1,): in the file, if its reader needs them

    @classmethod
    def collect(cls, pieces: Iterable[Piece]) -> "Sites":
        """List the pieces one after another."""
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
        """One piece of the descriptions."""
        names = self.names[number]
        return _read_again(names) if callable(names) else names

    def hold_names(self) -> None:
        """Keep all descriptions in memory, for a caller that takes them in no order."""
        self.names = [_exact_copy(names()) if callable(names) else names for names in self.names]

    def column(self, name: str) -> pa.ChunkedArray:
        """Every record's id, ref or alt."""
        return pa.chunked_array([self.piece(k)[name] for k in range(len(self.names))], pa.string())

    def take(self, rows: NDArray[np.integer]) -> pa.RecordBatch:
        """The descriptions of one or more records."""
        if (np.diff(rows) == 1).all():  # the usual case, which needs no copy within a piece
            start, stop = int(rows[0]), int(rows[-1]) + 1
            first, last = np.searchsorted(self.starts, [start, stop - 1], "right") - 1
            cuts = [
                self.piece(k)[max(0, start - self.starts[k]) : stop - self.starts[k]]
                for k in range(first, last + 1)
            ]
            return concatenate(cuts)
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
        """A record's ID, or failing that its position."""
        name = self.take(np.array([row]))["id"][0].as_py()
        return name or f"{self.contigs[self.contig[row]]}:{self.pos[row]}"


def _exact_copy(records: pa.RecordBatch) -> pa.RecordBatch:
    """Arrow's builders leave slack that its own allocator keeps."""
    exact = [pa.concat_arrays([each], pa.system_memory_pool()) for each in records.columns]
    return pa.RecordBatch.from_arrays(exact, records.schema.names)


def _allele_offsets(further: list[NDArray[np.intp]], count: int) -> NDArray[np.uintp] | None:
    """From the record of each ALT that is not its first, in pieces, and the number of records."""
    if not any(map(len, further)):
        return None
    offsets = np.full(count + 1, 2, np.uintp)
    offsets[0] = 0
    np.add.at(offsets, np.concatenate(further) + 1, 1)
    return np.cumsum(offsets, out=offsets)
