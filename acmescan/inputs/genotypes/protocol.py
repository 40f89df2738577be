"""What every genotype format provides."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.genome import Region
from acmescan.remarks import CodedWarning

MISSING = -9

# First and last bases of some ranges, (ranges,) each, in order of their first.
Spans = tuple[NDArray[np.int64], NDArray[np.int64]]


@dataclass(frozen=True)
class Batch:
    """Variants of one chromosome in order of position, one for each ALT allele of a site."""

    chrom: str  # as the file spells it
    pos: NDArray[np.int32]  # (variants,)
    ids: pa.Array  # strings, never null: a variant without an ID has chrom_pos_ref_alt
    ref: pa.Array  # strings, null where the input names no alleles
    alt: pa.Array
    # (variants, samples), C order: ALT counts as int8, or dosages in [0, 2] as float32; or MISSING
    values: NDArray
    sites: int  # how many of the file's records these variants come from
    # (variants,): the last base of each, which is `pos` unless it is structural; None if none is
    end: NDArray[np.int32] | None = None
    # Those of the keys in flags.py that hold for any variant, each to (variants,)
    flags: dict[str, NDArray[np.bool_]] = field(default_factory=dict)
    # (variants,): imputation quality, if the source was opened with `quality`
    quality: NDArray[np.float32] | None = None


def join_batches(batches: Sequence[Batch]) -> Batch:
    """One after the other, under the first one's `chrom`."""
    if len(batches) == 1:
        return batches[0]
    ends = [each.pos if each.end is None else each.end for each in batches]
    flags = {
        key: np.concatenate(
            [each.flags.get(key, np.zeros(len(each.pos), bool)) for each in batches]
        )
        for key in dict.fromkeys(key for each in batches for key in each.flags)
    }
    qualities = [each.quality for each in batches if each.quality is not None]
    return Batch(
        chrom=batches[0].chrom,
        pos=np.concatenate([each.pos for each in batches]),
        ids=pa.concat_arrays([each.ids for each in batches]),
        ref=pa.concat_arrays([each.ref for each in batches]),
        alt=pa.concat_arrays([each.alt for each in batches]),
        values=np.concatenate([each.values for each in batches]),
        sites=sum(each.sites for each in batches),
        end=np.concatenate(ends) if any(each.end is not None for each in batches) else None,
        flags=flags,
        quality=np.concatenate(qualities) if qualities else None,
    )


class GenotypeSource(Protocol):
    """An open genotype file, or several that act as one. Chromosomes are named by `chrom_key`."""

    samples: list[str]
    chromosomes: dict[str, str]  # key to the file's spelling, in file order; those with variants
    sites: int | None  # the number of records, unless only reading them all would tell
    builds: dict[Path, str]  # the genome build of each file whose header names one

    def positions(self, chrom: str) -> NDArray[np.int32] | None:
        """The sorted positions of a chromosome's sites, or None where only an index is at hand."""

    def long_variants(self, chrom: str) -> Spans:
        """Ranges such that each structural variant of a chromosome lies wholly within one.

        They tell how far before a window `read` has to start. They are the variants' own spans,
        except for an indexed VCF or BCF file: to spare reading it, they are the wider ranges that
        its index implies, most of which hold no such variant. `Batch.end` is exact in either case.
        """

    def read(self, region: Region, samples: NDArray[np.intp], size: int) -> Iterator[Batch]:
        """Yield the variants whose position lies in `region`, about `size` at a time.

        `samples` indexes `self.samples`; it never decreases and may repeat an index. No batch is
        empty. Threads may call this at once, and are fastest when they ask in file order.
        """


FAILED_FILTER = "failed_filter"  # the record's FILTER names a test that it failed
UNKNOWN_QUALITY = "unknown_quality"  # imputation quality was asked for, of hard calls without any
UNKNOWN_PLOIDY = "unknown_ploidy"  # dosages on X, of which the file does not say who is haploid


def flag_warnings(counts: Mapping[str, int], variants: int) -> list[CodedWarning]:
    """The warnings for a scan that tested `variants`, of which `counts` have each flag."""
    warnings = []
    if failed := counts.get(FAILED_FILTER):
        warnings.append(
            CodedWarning(
                FAILED_FILTER,
                f"Variants that fail their file's FILTER were tested: {failed:,} of {variants:,}. "
                "Bad calls can make false eQTLs; --failed-filter drop leaves them out.",
            )
        )
    if counts.get(UNKNOWN_QUALITY, 0) == variants > 0:
        warnings.append(
            CodedWarning(
                UNKNOWN_QUALITY,
                "--min-imputation-quality could not judge any tested variant: they are hard calls "
                "with no R2, DR2 or INFO. If the file has dosages too, give --genotype-field DS.",
            )
        )
    return warnings
