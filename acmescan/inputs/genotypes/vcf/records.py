"""What VCF text and BCF have in common: a stretch of records, and the meaning of GT, DS and GP."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.inputs.genotypes.common.probabilities import Numbers, refuse_numbers, to_width
from acmescan.inputs.genotypes.common.strings import as_bytes, as_text, cast, null_where, offsets
from acmescan.inputs.genotypes.common.values import MEND, CellError, check_dosages
from acmescan.inputs.genotypes.protocol import MISSING


class Records(Protocol):
    """The whole records at the start of some bytes. `rows` is always an increasing selection."""

    consumed: int  # how many of the bytes they take
    contigs: Sequence[str]
    contig: NDArray[np.integer]  # (records,) indexes `contigs`
    pos: NDArray[np.int32]

    def names(self, rows: NDArray[np.intp]) -> list[pa.Array]:
        """ID, REF and comma-separated ALT; null for none."""

    def has(self, field: str) -> NDArray[np.bool_]:
        """Which records have a FORMAT field."""

    def calls(self, rows: NDArray[np.intp], alts: int) -> NDArray[np.int8]:
        """GT as (rows, samples, alts) counts, of records that have that many ALT alleles."""

    def numbers(self, field: str, rows: NDArray[np.intp]) -> Numbers:
        """DS or GP."""

    def ploidy(self, rows: NDArray[np.intp]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """(rows, samples): where GT has a single place, and where its first place has an allele."""


def parse_numbers(cells: pa.Array, samples: int, field: str) -> Numbers:
    """Read comma-separated numbers from the strings of (records, samples), row after row."""
    text = np.frombuffer(cells.buffers()[2] or b"", np.uint8)
    if (text == ord(",")).any():
        lists = pc.split_pattern(cells, ",")
        items, edges = lists.flatten(), offsets(lists)
    else:
        items, edges = cells, np.arange(len(cells) + 1, dtype=np.int32)
    flat = cast(null_where(items, "", ".", "NA"), pa.float32())
    if isinstance(flat, int):
        cell = int(np.searchsorted(edges, flat, "right")) - 1
        shown = as_text(as_bytes(cells[cell : cell + 1])[0][:40])
        raise CellError(divmod(cell, samples), f"{field} is {shown!r}, not a number.", MEND)
    counts = np.diff(edges)
    width = int(counts.max())
    if len(flat) == len(cells) * width:
        values = flat.astype(np.float32)
    else:
        values = np.full((len(cells), width), np.nan, np.float32)
        values[np.arange(width) < counts[:, None]] = flat
    return Numbers(values.reshape(-1, samples, width), counts.reshape(-1, samples))


def count_alleles(first: NDArray, second: NDArray, alts: int) -> NDArray[np.int8]:
    """(..., alts) counts from the two alleles of calls; a negative allele is a missing one."""
    counts = np.stack(
        [(first == alt).view(np.int8) + (second == alt) for alt in range(1, alts + 1)], axis=-1
    )
    counts[np.minimum(first, second) < 0] = MISSING
    return counts


def bad_call(at: Sequence[int], call: str, alts: int) -> CellError:
    """The error for a GT that cannot be counted."""
    return CellError(
        at,
        f"GT is {call}, which is no haploid or diploid call of this site's {alts + 1} alleles.",
        MEND,
    )


def dosages(records: Records, rows: NDArray[np.intp], alts: int) -> NDArray[np.float32]:
    """DS as (rows, samples, alts), on the diploid scale."""
    numbers = records.numbers("DS", rows)
    wrong = (numbers.counts != alts) & ~np.isnan(numbers.values[..., 0])
    refuse_numbers(wrong, numbers, "DS", f"one number for each of the {alts} ALT alleles")
    values = check_dosages(to_width(numbers.values, alts))
    typed = np.flatnonzero(records.has("GT")[rows])
    if len(typed):
        single, called = records.ploidy(rows[typed])
        for i in np.flatnonzero(single.any(axis=1)):
            site = values[typed[i]]
            # A single dot also stands for a missing diploid call, so alone it proves nothing.
            # Beside ./. with a dosage it does: that is how plink2 writes uncertain males.
            proof = single[i] & called[i]
            if not proof.any() and (site[~single[i] & ~called[i]] != MISSING).any():
                proof = single[i]
            if proof.any() and site[proof].max() <= 1:  # some programs have doubled them already
                site[single[i, :, None] & (site > 0) & (site <= 1)] *= 2
    return values
