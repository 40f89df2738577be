"""Lists of numbers for each sample, and the dosages that genotype probabilities imply."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.inputs.genotypes.common.values import CellError, check_dosages


class Numbers(NamedTuple):
    """A numeric FORMAT field of some records."""

    values: NDArray[np.float32]  # (records, samples, width), NaN where missing or absent
    counts: NDArray[np.integer]  # (records, samples): how many values are written


def refuse_numbers(bad: NDArray[np.bool_], numbers: Numbers, field: str, should: str) -> None:
    """Raise for the first cell that is `bad` (records, samples), saying what it `should` be."""
    if bad.any():
        at = tuple(np.argwhere(bad)[0])
        shown = ",".join(f"{value:g}" for value in numbers.values[at][: numbers.counts[at]])
        remedy = "Mend the file, or choose another field with --genotype-field."
        raise CellError(at, f"{field} is {shown}, but should be {should}.", remedy)


def to_width(values: NDArray[np.float32], width: int) -> NDArray[np.float32]:
    """The first `width` values of each sample, NaN where there are fewer."""
    if (short := width - values.shape[2]) > 0:
        return np.pad(values, [(0, 0), (0, 0), (0, short)], constant_values=np.nan)
    return values[..., :width]


@np.errstate(all="ignore")  # absurd values are refused below
def expected_counts(numbers: Numbers, alts: int) -> NDArray[np.float32]:
    """(records, samples, alts) dosages from haploid or diploid probabilities in VCF's order."""
    diploid = [(a, b) for b in range(alts + 1) for a in range(b + 1)]
    p = to_width(numbers.values, len(diploid))
    haploid = numbers.counts == alts + 1
    p[haploid, alts + 1 :] = 0
    wrong = ~haploid & (numbers.counts != len(diploid)) & ~np.isnan(p[..., 0])
    ones = np.ones(len(diploid), np.float32)
    total = p @ ones
    if (phred := total > 3).any():  # the scale of GP up to VCF 4.2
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
    return check_dosages(values / np.where(total > 0, total, np.nan)[..., None])
