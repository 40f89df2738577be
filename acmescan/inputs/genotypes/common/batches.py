"""Turns a file's records into a batch of variants, by the same rules for every format.

Here a record with several ALT alleles becomes several variants, and each variant gets its ID, its
span, its flags and its imputation quality.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.arrow import from_numpy, from_strings, letters_of, offsets, to_numpy
from acmescan.genome import X_KEYS, chrom_key
from acmescan.inputs.genotypes.common.descriptions import structural_variants
from acmescan.inputs.genotypes.protocol import (
    FAILED_FILTER,
    MISSING,
    UNKNOWN_PLOIDY,
    UNKNOWN_QUALITY,
    Batch,
)
from acmescan.inputs.tables.strings import null_where

_DOT, _UNDERSCORE, _NOTHING = from_strings([".", "_", ""])
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def further_alts(alt: pa.Array) -> NDArray[np.intp]:
    """For each ALT allele after a record's first, the number of its record."""
    text, edges = letters_of(alt)
    commas = np.flatnonzero(text[edges[0] : edges[-1]] == ord(",")) + edges[0]
    return np.searchsorted(edges, commas.astype(np.int32), "right") - 1


def alt_counts(alt: pa.Array) -> NDArray[np.intp]:
    """How many variants each record gives: one for each of its ALT alleles, and at least one."""
    return np.bincount(further_alts(alt), minlength=len(alt)) + 1


def make_batch(
    chrom: str, pos: NDArray[np.int32], records: pa.RecordBatch, values: NDArray, quality: bool
) -> Batch:
    """Make a batch with one variant for each ALT allele of some records.

    Args:
        chrom: The chromosome, as the file spells it.
        pos: (records,) the positions.
        records: The records' descriptions, as descriptions.py defines them.
        values: (variants, samples), with a row for each ALT allele.
        quality: Whether the batch should carry imputation quality.
    """
    ids, ref, alt = records["id"], records["ref"], records["alt"]
    site = np.arange(len(pos))  # each variant's record
    if len(values) > len(pos):
        site = np.repeat(site, alt_counts(alt))
        ids, ref = ids.take(from_numpy(site)), ref.take(from_numpy(site))
        alt = pc.split_pattern(pc.coalesce(alt, _DOT), ",").flatten()
    # PLINK 1 writes 0 for an allele that nobody has, and other formats inherit that.
    ref, alt = null_where(ref, ".", "0"), null_where(alt, ".", "0")

    end, suffixes = None, {}
    for variant in structural_variants(pos, records):
        if end is None:
            end = pos[site]
        first, stop = np.searchsorted(site, [variant.record, variant.record + 1])
        row = min(first + variant.alt, stop - 1)  # a matrix has one row, however many ALTs
        end[row], suffixes[row] = variant.end, variant.suffix
    if ids.null_count:
        ids = pc.coalesce(ids, _made_up_ids(chrom, pos[site], ref, alt, suffixes))

    flags, qualities = {}, None
    if "failed" in records.schema.names:
        flags[FAILED_FILTER] = to_numpy(records["failed"])[site]
    if quality:
        qualities, flags[UNKNOWN_QUALITY] = _quality(records, site, values)
    flags = {key: holds for key, holds in flags.items() if holds.any()}
    return Batch(chrom, pos[site], ids, ref, alt, values, len(pos), end, flags, qualities)


def _made_up_ids(
    chrom: str, pos: NDArray[np.int32], ref: pa.Array, alt: pa.Array, suffixes: dict[int, str]
) -> pa.Array:
    """IDs of the form chrom_pos_ref_alt. `suffixes` tells apart structural variants, by row."""
    words = [from_strings([chrom])[0], from_numpy(pos).cast(pa.string()), ref, alt, _UNDERSCORE]
    made = pc.binary_join_element_wise(*words, null_handling="replace", null_replacement=".")
    if not suffixes:
        return made
    endings = from_strings([suffixes.get(row, "") for row in range(len(pos))])
    return pc.binary_join_element_wise(made, endings, _NOTHING)


def _quality(
    records: pa.RecordBatch, site: NDArray[np.intp], values: NDArray
) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
    """The imputation quality of each variant.

    The quality is the one that INFO states. Failing that, it is the variance of the dosages over 2
    p (1 - p), the variance that the true genotypes would have (Li et al. 2010). Hard calls give no
    such estimate, so they get a quality of 1 and count as unknown.

    Args:
        records: The records' descriptions.
        site: (variants,) the record of each variant.
        values: (variants, samples) calls or dosages.

    Returns:
        (variants,) the qualities, and (variants,) a mask of those that are unknown.
    """
    quality = np.full(len(site), np.nan, np.float32)
    if "quality" in records.schema.names:
        lists = pc.split_pattern(pc.coalesce(records["quality"], _DOT), ",")
        items, edges = lists.flatten(), offsets(lists)
        valid = to_numpy(pc.match_substring_regex(items, _NUMBER))
        stated = np.full(len(items), np.nan, np.float32)
        stated[valid] = to_numpy(items.filter(from_numpy(valid)).cast(pa.float32()))
        # Beagle states a quality for each ALT allele. Other programs state one for the record.
        alt = np.arange(len(site)) - np.searchsorted(site, site)
        quality = stated[np.minimum(edges[site] + alt, edges[site + 1] - 1)]
    unknown = np.isnan(quality)
    quality[unknown] = 1
    if values.dtype.kind == "f":
        rows = np.flatnonzero(unknown & (values != np.floor(values)).any(axis=1))
        dosages = values[rows]
        called = dosages != MISSING
        mean = np.mean(dosages, axis=1, where=called, dtype=np.float64)
        variance = np.var(dosages, axis=1, where=called, dtype=np.float64)
        # The mean is 2 p, so the denominator is 2 p (1 - p).
        quality[rows] = np.minimum(variance / (mean * (1 - mean / 2)), 1)
        unknown[rows] = False
    return quality, unknown


def flag_unknown_ploidy(batch: Batch, unknown: NDArray[np.bool_]) -> Batch:
    """Flag the variants in the mask `unknown`, if the batch lies on X, where ploidy differs."""
    if chrom_key(batch.chrom) in X_KEYS and unknown.any():
        return replace(batch, flags=batch.flags | {UNKNOWN_PLOIDY: unknown})
    return batch
