"""Warns of genotype codings that are valid and yet distort a fold change.

The model takes a value of 2 to mean that all of a sample's copies carry ALT. Inbred lines coded
0/1, and males coded 0 to 1 on X, break that rule without being malformed. They show as an absence
of values above 1 where Hardy-Weinberg proportions predict many.

The checks read a fixed selection of variants before the scan. So the warnings come early, and do
not depend on how the work is divided among threads and tasks.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.genome import HUMAN_CODES, Region
from acmescan.inputs.genotypes.common.values import ROUNDING
from acmescan.inputs.genotypes.protocol import MISSING, UNKNOWN_PLOIDY, Batch, GenotypeSource
from acmescan.remarks import Remarks, examples

_BATCH = 64  # variants read at a time
_MOST_BATCHES = 32
# If this many ALT homozygotes are expected, the chance of seeing none is under 1e-4.
_MIN_EXPECTED = 10
# Where to sample X. These places avoid the human pseudoautosomal regions, where males are diploid.
_X_PLACES = range(5_000_000, 150_000_000, 7_000_000)


def warn_of_codings(
    source: GenotypeSource,
    columns: NDArray[np.intp],
    chromosomes: Collection[str],
    remarks: Remarks,
) -> None:
    """Warn if the autosomes seem coded 0/1, or the males on X seem coded 0 to 1.

    Args:
        source: The open genotypes.
        columns: The samples of the study, as indices into `source.samples`.
        chromosomes: The keys of the chromosomes that will be scanned.
        remarks: Receives the warnings.
    """
    # Take each donor once. np.unique would do the same, but its first call is slow.
    columns = np.flatnonzero(np.bincount(columns))
    scanned = [key for key in source.chromosomes if key in chromosomes]
    autosomes = [key for key in scanned if key not in (*HUMAN_CODES, *HUMAN_CODES.values())]
    with suppress(InputError):  # a bad record is reported if the scan needs it
        if _never_above_one(_first_batches(source, columns, autosomes)):
            remarks.warn(
                "coded_0_to_1",
                "No genotype that was looked at exceeds 1, though many ALT homozygotes are "
                "expected. If these are inbred lines or haploids coded 0/1, fold changes will be "
                "overstated: double the values (in a VCF, write 1/1). A backcross needs no change.",
            )
        # Chromosome 23 stands for X, unless there is also an X or a chromosome 27.
        x = "X" if "X" in source.chromosomes or "27" in source.chromosomes else "23"
        if x in scanned:
            _check_x(source, columns, x, remarks)


def _first_batches(
    source: GenotypeSource, columns: NDArray[np.intp], chromosomes: Sequence[str]
) -> Iterator[Batch]:
    """The first few batches of these chromosomes."""
    batches = (b for key in chromosomes for b in source.read(Region(key), columns, _BATCH))
    return islice(batches, _MOST_BATCHES)


def _frequencies(values: NDArray) -> NDArray[np.float64]:
    """The ALT frequency of each row of (variants, samples), or 0 if the row does not vary."""
    called = values != MISSING
    total = np.sum(values, axis=1, where=called, dtype=np.float64)
    varies = values.max(axis=1) > np.min(values, axis=1, where=called, initial=2)
    return np.where(varies, total / (2 * np.maximum(called.sum(axis=1), 1)), 0)


def _never_above_one(batches: Iterator[Batch]) -> bool:
    """Whether no value exceeds 1, although enough ALT homozygotes are expected."""
    expected = 0.0
    for batch in batches:
        if batch.values.max() > 1 + ROUNDING:
            return False
        homozygotes = (batch.values != MISSING).sum(axis=1) * _frequencies(batch.values) ** 2
        # Only common variants count, since many rare ones may well have no homozygote at all.
        expected += homozygotes[homozygotes >= 0.5].sum()
    return expected >= _MIN_EXPECTED


def _spread_batches(source: GenotypeSource, columns: NDArray[np.intp], x: str) -> list[Batch]:
    """Batches from all along X. Neighbouring variants are in LD, so they add little evidence."""
    batches: list[Batch] = []
    for start in _X_PLACES:
        if not batches or batches[-1].pos[-1] < start:
            if not (more := list(islice(source.read(Region(x, start), columns, _BATCH), 2))):
                break
            batches += more
    return batches or list(_first_batches(source, columns, [x]))


def _check_x(source: GenotypeSource, columns: NDArray[np.intp], x: str, remarks: Remarks) -> None:
    """Warn if many samples never exceed 1 on X, or if too few variants are there to tell."""
    if not (batches := _spread_batches(source, columns, x)):
        return
    values = np.concatenate([batch.values for batch in batches])
    frequency = _frequencies(values)
    # For each sample, the number of sites at which it should be an ALT homozygote.
    expected = np.einsum("v,vs->s", frequency**2, values != MISSING)
    reaches_two = values.max(axis=0) > 1 + ROUNDING
    judged = expected >= _MIN_EXPECTED
    capped = np.flatnonzero(judged & ~reaches_two)
    remedy = (
        "Fold changes on X need males as 0 to 2: double their values, or give a file that tells "
        "the ploidy (a VCF with GT or HDS; from plink2, the .pgen itself)."
    )
    if len(capped) >= max(2, 0.1 * len(columns)):
        names = examples(source.samples[column] for column in columns[capped])
        remarks.warn(
            "males_coded_0_to_1",
            f"On chromosome X, {len(capped):,} of {len(columns):,} samples ({names}) never exceed "
            f"1 at the variants looked at, like males coded 0 to 1. {remedy}",
        )
    elif np.mean(judged | reaches_two) < 0.9 and any(UNKNOWN_PLOIDY in b.flags for b in batches):
        remarks.warn(
            "unknown_ploidy",
            "The dosages on chromosome X are taken as written: the file does not say who is "
            f"haploid, and has too few variants to show it. {remedy}",
        )
