"""Checks decoded genotype values, and turns genotype probabilities into dosages.

The functions here see only arrays. They report a bad value as a `CellError` with its row and
column, and the reader turns that into an `InputError` that names the variant and the sample.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.genotypes.protocol import MISSING

# Remedies that several error messages share.
MEND = "Mend or remove this record."

RESCALE = (
    "For a polyploid, give dosages rescaled to 0 to 2, as DS or in a matrix: "
    "2 x ALT copies / ploidy."
)
RESTORE = "Copy or download the file again, or write it anew."
# How far a dosage may lie outside 0 to 2. Sums of probabilities with two decimals stray this far.
ROUNDING = 0.0105


class CellError(Exception):
    """A bad value, known only by its row and column in an array."""

    def __init__(self, at: Sequence[int], cause: str, remedy: str) -> None:
        """`at` is the row and, unless the whole row is at fault, the column."""
        self.row, self.column = int(at[0]), int(at[1]) if len(at) > 1 else None
        self.cause, self.remedy = cause, remedy

    def located(self, path: Path, variant: str, samples: Sequence[str]) -> InputError:
        """The error to show the user, given the names of the row's variant and of all samples."""
        sample = "" if self.column is None else f", sample {samples[self.column]}"
        return InputError(self.cause, self.remedy, path=path, place=f"variant {variant}{sample}")


@contextmanager
def renumbering_errors(rows: NDArray[np.integer]) -> Iterator[None]:
    """Wrap work on the selection `rows`, so that a `CellError` gives its row in the whole array."""
    try:
        yield
    except CellError as error:
        error.row = int(rows[error.row])
        raise


def check_dosages(values: NDArray) -> NDArray[np.float32]:
    """Check that dosages lie from 0 to 2, and put them in the form of `Batch.values`.

    Args:
        values: (records, samples, ...) dosages, with NaN for a missing one. The array may be
            overwritten.

    Returns:
        The dosages as float32, clipped to 0 to 2, with `MISSING` in place of NaN.

    Raises:
        CellError: If a dosage lies outside the range by more than rounding explains.
    """
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if low < -ROUNDING or high > 2 + ROUNDING:
        at = tuple(np.argwhere((values < -ROUNDING) | (values > 2 + ROUNDING))[0])
        remedy = "Genotypes must count the ALT allele, from 0 to 2. Mark missing ones as . or NA."
        if values[at] > 2:
            remedy += f" {RESCALE}"
        raise CellError(at, f"the dosage {values[at]:g} lies outside 0 to 2.", remedy)
    values = np.require(values, np.float32, ["C", "W"])
    if low < 0 or high > 2:
        np.clip(values, 0, 2, out=values)
    np.copyto(values, MISSING, where=np.isnan(values))
    return values


def take_samples(values: NDArray, samples: NDArray[np.intp]) -> NDArray:
    """`values[:, samples]` in C order, without a copy if that is every column."""
    everyone = len(samples) == values.shape[1] and (samples == np.arange(len(samples))).all()
    return np.ascontiguousarray(values) if everyone else values.take(samples, axis=1)


class Numbers(NamedTuple):
    """A numeric FORMAT field of some records, in which each sample has a list of numbers."""

    values: NDArray[np.float32]  # (records, samples, width), NaN where missing or absent
    counts: NDArray[np.integer]  # (records, samples): how many values are written


def refuse_numbers(bad: NDArray[np.bool_], numbers: Numbers, field: str, should: str) -> None:
    """Raise `CellError` for the first cell in the mask `bad`, saying what the field `should` be."""
    if bad.any():
        at = tuple(np.argwhere(bad)[0])
        shown = ",".join(f"{value:g}" for value in numbers.values[at][: numbers.counts[at]])
        remedy = "Mend the file, or choose another field with --genotype-field."
        raise CellError(at, f"{field} is {shown}, but should be {should}.", remedy)


def to_width(values: NDArray[np.float32], width: int) -> NDArray[np.float32]:
    """The first `width` values of each sample, padded with NaN where there are fewer."""
    if (short := width - values.shape[2]) > 0:
        return np.pad(values, [(0, 0), (0, 0), (0, short)], constant_values=np.nan)
    return values[..., :width]


@np.errstate(all="ignore")  # absurd values are refused below
def expected_counts(numbers: Numbers, alts: int) -> NDArray[np.float32]:
    """The dosages that genotype probabilities imply.

    Args:
        numbers: The probabilities, in VCF's order of genotypes: 0/0, 0/1, 1/1, 0/2 and so on. A
            sample with just one for each allele is haploid. Phred-scaled values are recognised.
        alts: The number of ALT alleles, which is the same for all the records.

    Returns:
        (records, samples, alts) dosages as `check_dosages` gives them, the haploid ones doubled.

    Raises:
        CellError: If a sample has the wrong number of values, or they are no probabilities.
    """
    diploid = [(a, b) for b in range(alts + 1) for a in range(b + 1)]
    p = to_width(numbers.values, len(diploid))
    haploid = numbers.counts == alts + 1
    p[haploid, alts + 1 :] = 0
    wrong = ~haploid & (numbers.counts != len(diploid)) & ~np.isnan(p[..., 0])
    ones = np.ones(len(diploid), np.float32)
    total = p @ ones
    # Up to VCF 4.2, GP was Phred-scaled. Such values add up to far more than 1.
    if (phred := total > 3).any():
        written = np.arange(len(diploid)) < numbers.counts[phred][:, None]
        p = p.copy()
        p[phred] = 10 ** (-np.abs(p[phred]) / 10) * written
        total = p @ ones
        wrong |= phred & (total < 0.75)
    wrong |= total > np.where(phred, 1.25, 1.1)
    if np.fmin.reduce(p, axis=None) < -0.01:
        wrong |= (p < -0.01).any(axis=2)
    refuse_numbers(wrong, numbers, "GP", f"{len(diploid)} probabilities that add up to 1")
    weights = [[pair.count(alt) for alt in range(1, alts + 1)] for pair in diploid]
    values = p @ np.array(weights, np.float32)
    values[haploid] = 2 * p[haploid, 1 : alts + 1]
    # Dividing by the total undoes rounding. Probabilities that are all 0 mean a missing call.
    return check_dosages(values / np.where(total > 0, total, np.nan)[..., None])
