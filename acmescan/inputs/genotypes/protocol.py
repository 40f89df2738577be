"""The contract between the genotype readers and the rest of acmescan.

A reader is a `GenotypeSource`, which gives the variants of a region a `Batch` at a time. A *site*,
or *record*, is one entry of a file. A *variant* is one ALT allele of a site, so a site with two ALT
alleles gives two variants. A reader also *flags* variants that deserve caution.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.genome import Region
from acmescan.remarks import CodedWarning

# The value of a missing call or dosage. pgenlib uses the same, so its arrays need no recoding.
MISSING = -9

# The keys of `Batch.flags`.
FAILED_FILTER = "failed_filter"  # The record's FILTER names a test that it failed.
UNKNOWN_QUALITY = "unknown_quality"  # Imputation quality is wanted, but these hard calls have none.
UNKNOWN_PLOIDY = "unknown_ploidy"  # These are dosages on X, and the file does not say who is male.
# Ranges on a chromosome: their first bases and their last bases, (ranges,) each, sorted by the
# first base.
Spans = tuple[NDArray[np.int64], NDArray[np.int64]]


@dataclass(frozen=True)
class Batch:
    """Variants of one chromosome, in order of position, with their genotypes.

    Attributes:
        chrom: The chromosome, as the file spells it.
        pos: (variants,) positions, counted from 1.
        ids: The variants' IDs. A variant that has none in the file is named chrom_pos_ref_alt.
        ref: The REF alleles, which are missing where the file names no alleles.
        alt: The ALT alleles, likewise.
        values: (variants, samples) in C order. They are ALT counts as int8, or dosages from 0 to 2
            as float32. A missing one is `MISSING`. A haploid call counts as 0 or 2.
        sites: How many of the file's records these variants come from.
        end: (variants,) the last base of each variant, which equals `pos` unless the variant is
            structural. None if the batch has no structural variant.
        flags: For each flag that holds for any variant of the batch, a (variants,) mask.
        quality: (variants,) imputation quality, if the source was opened with `quality`.
    """

    chrom: str
    pos: NDArray[np.int32]
    ids: pa.Array
    ref: pa.Array
    alt: pa.Array
    values: NDArray
    sites: int
    end: NDArray[np.int32] | None = None
    flags: dict[str, NDArray[np.bool_]] = field(default_factory=dict)
    quality: NDArray[np.float32] | None = None


def join_batches(batches: Sequence[Batch]) -> Batch:
    """Concatenate batches in the order given, under the first one's `chrom`."""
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
    """An open genotype file, or several that act as one.

    Every method names a chromosome by its key, as `genome.chrom_key` gives it.

    Attributes:
        samples: The sample IDs, in the file's order.
        chromosomes: From the key of each chromosome that has variants to the file's spelling, in
            the file's order.
        sites: The number of records, or None if only reading them all would tell.
        builds: The genome build of each file whose header names one.
        has_dosages: Whether the values may be fractions.
    """

    samples: list[str]
    chromosomes: dict[str, str]
    sites: int | None
    builds: dict[Path, str]
    has_dosages: bool

    def positions(self, chrom: str) -> NDArray[np.int32] | None:
        """The sorted positions of a chromosome's sites, or None if only its index has been read."""

    def long_variants(self, chrom: str) -> Spans:
        """Ranges such that each structural variant of a chromosome lies wholly within one.

        A long variant can start before a gene's window and reach into it. These ranges tell how far
        before the window `read` has to start.

        For most files the ranges are the variants' own spans. An indexed VCF or BCF file is not
        read at opening, so it gives the wider ranges that its index implies, most of which hold no
        structural variant. `Batch.end` is exact in either case.
        """

    def read(
        self, region: Region, samples: NDArray[np.intp], size: int, at: NDArray | None = None
    ) -> Iterator[Batch]:
        """Read the variants whose position lies in a region.

        Several threads may call this at once. They are fastest when they ask in the file's order.

        Args:
            region: The chromosome and the range of positions.
            samples: The columns wanted, as indices into `self.samples`. They never decrease, but
                one may repeat, as it does for a donor with several expression samples.
            size: About how many variants a batch should have.
            at: Sorted, distinct positions within the region. If they are given, only the variants
                there are read, which is far quicker than asking for each by itself.

        Yields:
            Batches in order of position, none of them empty.
        """


def flag_warnings(counts: Mapping[str, int], variants: int) -> list[CodedWarning]:
    """The warnings that the flags of a whole scan call for.

    Args:
        counts: For each flag, how many of the tested variants have it.
        variants: How many variants the scan tested.
    """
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
