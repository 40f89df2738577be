"""The interface to parsed records that VCF text and BCF share, and what their fields mean.

Four FORMAT fields can give genotypes: GT (calls), DS (dosages), GP (genotype probabilities) and HDS
(a dosage for each haplotype). `field_values` turns any of them into ALT counts from 0 to 2. A
haploid sample is doubled, since its one copy makes all of its expression.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.arrow import offsets
from acmescan.inputs.decoding import decimals
from acmescan.inputs.genotypes.common.descriptions import describe
from acmescan.inputs.genotypes.common.values import (
    MEND,
    RESCALE,
    CellError,
    Numbers,
    check_dosages,
    expected_counts,
    refuse_numbers,
    renumbering_errors,
    to_width,
)
from acmescan.inputs.genotypes.protocol import MISSING
from acmescan.inputs.tables.strings import as_bytes, as_text, cast, cut, null_where


class Records(Protocol):
    """The whole records at the start of some bytes.

    In every method, `rows` is an increasing selection of the records.

    Attributes:
        consumed: How many of the bytes the records take.
        samples: The number of samples.
        contigs: The names of chromosomes and scaffolds.
        contig_numbers: From each of those names to its index in `contigs`.
        contig: (records,) each record's index into `contigs`.
        pos: (records,) the positions, counted from 1.
    """

    consumed: int
    samples: int
    contigs: Sequence[str]
    contig_numbers: Mapping[str, int]
    contig: NDArray[np.integer]
    pos: NDArray[np.int32]

    def names(self, rows: NDArray[np.intp]) -> list[pa.Array]:
        """The columns ID, REF and ALT, missing for a dot. Commas separate several ALT alleles."""

    def failed(self, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        """For each of the rows, whether FILTER names a failed test."""

    def info(self, key: str, rows: NDArray[np.intp]) -> pa.Array:
        """The numbers of an INFO key as comma-separated text, missing where a record has none."""

    def has(self, field: str) -> NDArray[np.bool_]:
        """A mask, over all the records, of those that have a FORMAT field."""

    def calls(self, rows: NDArray[np.intp], alts: int) -> NDArray[np.int8]:
        """GT as (rows, samples, alts) counts. Each of the rows must have `alts` ALT alleles."""

    def numbers(self, field: str, rows: NDArray[np.intp]) -> Numbers:
        """The numbers in the field DS, GP or HDS."""

    def ploidy(self, rows: NDArray[np.intp]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """What GT shows of the ploidy, as two (rows, samples) masks.

        The first is true where GT has a single entry, as in "1" or ".". The second is true where
        GT's first entry is an allele and not a dot.
        """


def descriptions(records: Records, rows: NDArray[np.intp], quality: bool) -> pa.RecordBatch:
    """The descriptions of the records `rows`, with imputation quality if `quality` is set."""

    def info(key: str, among: NDArray[np.intp]) -> pa.Array:
        return records.info(key, rows[among])

    return describe(records.names(rows), records.failed(rows), info, quality)


def parse_numbers(text: NDArray[np.uint8], starts: NDArray, ends: NDArray, field: str) -> Numbers:
    """Read comma-separated numbers from the cells `text[start:end]`.

    `starts` and `ends` are (records, samples). `field` names the field in an error message.
    """
    values = decimals(text, starts, ends).astype(np.float32)[..., None]
    counts = np.ones(starts.shape, np.int32)
    # The kernel leaves lists, missing values and exponents as NaN, and Arrow parses those cells.
    if not len(odd := np.flatnonzero(np.isnan(values))):
        return Numbers(values, counts)
    cells = cut(text, starts.take(odd), ends.take(odd))
    lists = pc.split_pattern(cells, ",")
    edges = offsets(lists)
    flat = cast(null_where(lists.flatten(), "", ".", "NA"), pa.float32())
    # `cast` has returned the index of an item that is no number.
    if isinstance(flat, int):
        bad = int(np.searchsorted(edges, flat, "right")) - 1
        shown = as_text(as_bytes(cells[bad : bad + 1])[0][:40])
        at = divmod(odd[bad], starts.shape[1])
        raise CellError(at, f"{field} is {shown!r}, not a number.", MEND)
    counts.ravel()[odd] = lengths = np.diff(edges)
    values = to_width(values, width := int(lengths.max()))
    values.ravel()[np.repeat(odd * width - edges[:-1], lengths) + np.arange(len(flat))] = flat
    return Numbers(values, counts)


def count_alleles(first: NDArray, second: NDArray, alts: int) -> NDArray[np.int8]:
    """Count each ALT allele, as (..., alts), given the first and the second allele of calls.

    A negative allele is a missing one, and makes the whole call missing.
    """
    counts = np.stack(
        [(first == alt).view(np.int8) + (second == alt) for alt in range(1, alts + 1)], axis=-1
    )
    counts[np.minimum(first, second) < 0] = MISSING
    return counts


def bad_call(at: Sequence[int], call: str, alts: int) -> CellError:
    """The error for a GT that cannot be counted."""
    polyploid = len(re.findall(r"[/|]", call)) > 1
    return CellError(
        at,
        f"GT is {call}, which is no haploid or diploid call of this site's {alts + 1} alleles.",
        RESCALE if polyploid else MEND,
    )


def field_values(records: Records, rows: NDArray[np.intp], alts: int, field: str) -> NDArray:
    """Read one FORMAT field as ALT counts on the scale of 0 to 2.

    Args:
        records: The parsed chunk.
        rows: The records to read. Each has the field, and has `alts` ALT alleles.
        alts: The number of ALT alleles.
        field: GT, DS, GP or HDS.

    Returns:
        (rows, samples, alts) values, as int8 from GT and as float32 from the other fields. A sample
        without a value is `MISSING`.
    """
    if field == "GT":
        return records.calls(rows, alts)
    if field == "DS":
        values = _dosages(records, rows, alts)
    elif field == "HDS":
        values = _haplotype_sums(records.numbers(field, rows), alts)
    else:
        values = expected_counts(records.numbers(field, rows), alts)
    # plink2 leaves out a sample's HDS where DS says it all, and its DS where GT does. So a gap is
    # filled from the plainer field.
    for plainer in ("DS", "GT") if field == "HDS" else ("GT",):
        absent = values == MISSING
        if len(gaps := np.flatnonzero(absent.any(axis=(1, 2)) & records.has(plainer)[rows])):
            with renumbering_errors(gaps):
                others = field_values(records, rows[gaps], alts, plainer)
            values[gaps] = np.where(absent[gaps], others, values[gaps])
    return values


def _haplotype_sums(numbers: Numbers, alts: int) -> NDArray[np.float32]:
    """(records, samples, 1) dosages from HDS: the sum of two haplotypes, or twice a lone one."""
    first, second = np.moveaxis(to_width(numbers.values, 2), 2, 0)
    wrong = ((numbers.counts > 2) | (alts > 1)) & ~np.isnan(first)
    refuse_numbers(wrong, numbers, "HDS", "one or two numbers, at a site with one ALT")
    return check_dosages((first + np.where(numbers.counts == 1, first, second))[..., None])


def _dosages(records: Records, rows: NDArray[np.intp], alts: int) -> NDArray[np.float32]:
    """DS as (rows, samples, alts), with the dosages of haploid samples doubled."""
    numbers = records.numbers("DS", rows)
    wrong = (numbers.counts != alts) & ~np.isnan(numbers.values[..., 0])
    refuse_numbers(wrong, numbers, "DS", f"one number for each of the {alts} ALT alleles")
    values = check_dosages(to_width(numbers.values, alts))
    single, called = _ploidy(records, rows, alts)
    for row in np.flatnonzero(single.any(axis=1)):
        site = values[row]
        # A GT such as "1" proves that a sample is haploid. A lone dot does not, since it also
        # stands for a missing diploid call. But if the record also has "./." with a dosage, its
        # writer tells the two apart: that is how plink2 writes uncertain males.
        proof = single[row] & called[row]
        if not proof.any() and (site[~single[row] & ~called[row]] != MISSING).any():
            proof = single[row]
        if proof.any() and site[proof].max() <= 1:  # some programs have doubled them already
            site[single[row, :, None] & (site > 0) & (site <= 1)] *= 2
    return values


def _ploidy(
    records: Records, rows: NDArray[np.intp], alts: int
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The masks of `Records.ploidy`, also for records that have no call in GT.

    In such a record, the number of a sample's values in HDS or GP shows its ploidy.
    """
    single, called = np.zeros((2, len(rows), records.samples), bool)
    if len(typed := np.flatnonzero(records.has("GT")[rows])):
        single[typed], called[typed] = records.ploidy(rows[typed])
    for field, haploid_count in (("HDS", alts), ("GP", alts + 1)):
        if len(untold := np.flatnonzero(~called.any(axis=1) & records.has(field)[rows])):
            with renumbering_errors(untold):
                numbers = records.numbers(field, rows[untold])
            called[untold] = ~np.isnan(numbers.values[..., 0])
            single[untold] = called[untold] & (numbers.counts == haploid_count)
    return single, called
