"""Reads what a file says of its records, apart from their positions and their genotypes.

The *descriptions* of some records are an Arrow record batch with the columns below. The first three
are always there. The others are left out where no record needs them.

    id, ref, alt    strings, missing for none; several ALTs are separated by commas
    failed          true where FILTER names a failed test
    END, SVLEN      the text of these INFO keys, for records with a symbolic ALT
    quality         the text of the INFO key that gives imputation quality

VCF, BCF and .pvar files all pass through here, so FILTER and INFO mean the same in each.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.arrow import from_numpy, letters_of, offsets, to_numpy
from acmescan.genome import MAX_POSITION
from acmescan.inputs.genotypes.protocol import Spans
from acmescan.inputs.tables.strings import as_text, coded

# Given an INFO key and some record numbers, returns the values as text, missing where absent.
InfoReader = Callable[[str, NDArray[np.intp]], pa.Array]

_QUALITY_KEYS = ("R2", "DR2", "INFO")  # of Minimac, Beagle and IMPUTE
# Values of FILTER that name no failure. Minimac uses the column to mark the genotyped sites.
_PASSING = {"", ".", "PASS", "GENOTYPED", "GENOTYPED_ONLY"}
# A longer REF makes a structural variant. 50 bases is the usual border.
_LONGEST_INDEL = 50
# An ALT such as <DEL>. <*> and <NON_REF> do not count: they stand for any allele not listed.
_SYMBOLIC = re.compile(r"<(?!\*>|NON_REF>)")
# Insertions and breakends, whose END or SVLEN is not a stretch of this chromosome.
_AT_A_POINT = ("<INS", "<BND", "<TRA", "<CTX")


def fails(filters: str) -> bool:
    """Whether the text of FILTER names a failed test."""
    return not _PASSING.issuperset(filters.upper().split(";"))


def failed_in_text(filters: pa.Array) -> NDArray[np.bool_]:
    """For each cell of a FILTER column, whether it names a failed test."""
    texts, which = coded(filters)
    return np.array([fails(as_text(text)) for text in texts], bool)[which]


def info_in_text(info: pa.Array, key: str) -> pa.Array:
    """One key's numeric values in an INFO column, as text. They are missing where it is absent."""
    pattern = rf"(?:^|;) *{key}=(?P<value>[-+.,0-9eE]+) *(?:;|$)"
    return pc.extract_regex(info.view(pa.binary()), pattern).flatten()[0].view(pa.string())


def _symbolic(alt: pa.Array) -> NDArray[np.bool_]:
    """A mask of the records that have a symbolic ALT, such as <DEL>."""
    text, edges = letters_of(alt)
    # Most files have none, which one look at the bytes shows.
    if ord("<") not in text[edges[0] : edges[-1]]:
        return np.zeros(len(alt), bool)
    listed = pc.replace_substring_regex(alt, r"<(\*|NON_REF)>", "")
    return to_numpy(pc.match_substring(listed, "<"))


def describe(
    names: Sequence[pa.Array],
    failed: NDArray[np.bool_] | None = None,
    info: InfoReader | None = None,
    quality: bool = False,
) -> pa.RecordBatch:
    """Assemble the descriptions of some records.

    Args:
        names: The columns ID, REF and ALT.
        failed: (records,) where FILTER names a failed test, if the format has FILTER.
        info: Reads INFO, if the format has it. INFO is slow to parse, so only the keys and the
            records that are needed are asked for.
        quality: Whether to read imputation quality.
    """
    columns = dict(zip(("id", "ref", "alt"), names, strict=True))
    if failed is not None and failed.any():
        columns["failed"] = from_numpy(failed)
    if info and (symbolic := _symbolic(columns["alt"])).any():
        places = from_numpy(np.cumsum(symbolic) - 1, valid=symbolic)
        for key in ("END", "SVLEN"):
            columns[key] = info(key, np.flatnonzero(symbolic)).take(places)
    if info and quality:
        everything = np.arange(len(columns["alt"]))
        columns["quality"] = pc.coalesce(*(info(key, everything) for key in _QUALITY_KEYS))
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


def concatenate(pieces: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    """Join descriptions. A column that a piece lacks is missing for that piece's records."""
    if len(pieces) == 1:
        return pieces[0]
    kinds = {field.name: field.type for piece in pieces for field in piece.schema}

    def column(piece: pa.RecordBatch, name: str) -> pa.Array:
        return piece[name] if name in piece.schema.names else pa.nulls(len(piece), kinds[name])

    columns = [pa.concat_arrays([column(piece, name) for piece in pieces]) for name in kinds]
    return pa.RecordBatch.from_arrays(columns, list(kinds))


class StructuralVariant(NamedTuple):
    """A variant that has a symbolic ALT, or a REF of more than 50 bases."""

    record: int
    alt: int  # Which of the record's ALT alleles it is, counted from 0.
    end: int  # The last base that it covers on the reference.
    suffix: str  # Ends a made-up ID, so that two <DEL>s at one position get different IDs.


def structural_variants(pos: NDArray, records: pa.RecordBatch) -> Iterator[StructuralVariant]:
    """Find the structural variants among some records, and how far each one reaches.

    Args:
        pos: (records,) the positions.
        records: The records' descriptions.

    Yields:
        The structural variants, in the order of their records.
    """
    long_ref = np.diff(offsets(records["ref"])) > _LONGEST_INDEL
    rows = np.flatnonzero(long_ref | _symbolic(records["alt"]))
    if not len(rows):
        return
    for row, record in zip(rows.tolist(), records.take(from_numpy(rows)).to_pylist(), strict=True):
        start, alts = int(pos[row]), (record["alt"] or "").split(",")
        ends, lengths = _whole_numbers(record.get("END")), _whole_numbers(record.get("SVLEN"))
        for number, alt in enumerate(alts):
            end, suffix = start + len(record["ref"] or "N") - 1, ""
            length = lengths[number] if len(lengths) == len(alts) else 0
            if not _SYMBOLIC.match(alt):
                if not long_ref[row]:
                    continue
            elif alt.startswith(_AT_A_POINT):
                suffix = f"_{length or ends[0]}" if length or ends[0] else ""
            elif length or ends[0]:
                # END belongs to the longest ALT, so among several ALTs each goes by its own SVLEN.
                by_length = length and (len(alts) > 1 or not ends[0])
                end = max(end, start + length if by_length else ends[0])
                suffix = f"_{end}"
            yield StructuralVariant(row, number, min(end, MAX_POSITION), suffix)


def _whole_numbers(text: str | None) -> list[int]:
    """Comma-separated whole numbers without their signs, with 0 for one that is missing."""
    items = [item.lstrip("+-") for item in (text or "").split(",")]
    return [int(item) if item.isdecimal() else 0 for item in items]


def as_spans(ranges: Sequence[tuple[int, int]]) -> Spans:
    """Sort pairs of a first and a last base into `Spans`."""
    first, last = np.array(sorted(ranges), np.int64).reshape(-1, 2).T
    return first, last
