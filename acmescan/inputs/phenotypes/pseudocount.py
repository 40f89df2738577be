"""The pseudocount c in y = ln(c + x), which logged input holds without saying so."""

import math

import numpy as np
from numpy.typing import NDArray

from acmescan.inputs.phenotypes.standardised import is_centred, standardisation
from acmescan.remarks import Remarks
from acmescan.settings import LOG_SCALES

_ROUNDING = 0.01  # how far a logarithm that was written with two decimals may be off


def value_of_zero(scale: str, pseudocount: float) -> float:
    """What the file holds for a gene that is not expressed at all; -inf if that has no value."""
    if scale not in LOG_SCALES:
        return 0.0
    if pseudocount == 0:
        return -math.inf
    return math.log2(pseudocount) if scale == "log2" else math.log(pseudocount)


def detection_limit(scale: str, pseudocount: float) -> float:
    """The value in the file above which a gene counts as detected."""
    zero = value_of_zero(scale, pseudocount)
    return zero if zero == 0 else zero + _ROUNDING


def logged_pseudocount(
    values: NDArray[np.float64], scale: str, declared: float | None, remarks: Remarks
) -> float:
    """The c inside (genes, samples) logarithms: as declared if they can hold it, else 1 or 0."""
    if declared == 0:
        return 0.0
    low = float(np.fmin.reduce(values, axis=None))
    if standardisation(values) or is_centred(values):
        if declared:
            remarks.warn(
                "pseudocount_ignored",
                f"--pseudocount {declared:g} is not used: rank-normalised or centred values have "
                "lost theirs.",
            )
        return 0.0
    if declared:
        if low >= value_of_zero(scale, declared) - _ROUNDING:
            return declared
        remarks.warn(
            "pseudocount_ignored",
            f"--pseudocount {declared:g} is not used: the values go down to {low:g}, and "
            f"{scale}({declared:g} + x) cannot. Give the one that was added before taking logs.",
        )
    if low == 0:
        remarks.decide(
            f"The values are taken for {scale}(1 + x), since none is negative and some are exactly "
            "0. If another pseudocount was added, give it as --pseudocount."
        )
        return 1.0
    remarks.decide(
        f"The values are taken to hold no pseudocount. If they are {scale}(c + x), give "
        "--pseudocount c, or the fold changes of weakly expressed genes will be too small."
    )
    return 0.0
