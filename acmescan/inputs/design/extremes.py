"""Refuses weights, contexts and covariates that are too extreme to compute with.

The fit would overflow, or rounding would leave pairs untested without a sign of the cause. Each
limit lies well short of where that begins. In each function, `values` has a number for each of the
`samples`, and `path` is the file that they came from.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.remarks import Remarks

_LARGEST = 1e30  # for the size of a variable's values, and for its inverse
_WEIGHT_RATIO = 1e9  # the largest weight over the smallest
_NARROWEST_CONTEXT = 1e-6  # the range of a context
_CONTEXT_DIGITS = 9  # how many leading digits the values of a context may all share
_OUTLIER = 1e4  # a rare value's distance from the other values, over their range
_CODE = "extreme_values"


def check_size(
    name: str, values: NDArray, samples: Sequence[str], path: Path | None, remarks: Remarks
) -> None:
    """Refuse a variable with a huge value, or with only tiny ones."""
    at = int(np.argmax(abs(values)))
    if values[at] and not 1 / _LARGEST <= abs(values[at]) <= _LARGEST:
        cause = f"{name} reaches {values[at]:g}, which is too large to compute with."
        if abs(values[at]) < 1:
            cause = f"{name} reaches only {values[at]:g}, which is too small to compute with."
        remedy = "Give it in another unit, and write NA for a missing value."
        remarks.refuse(_CODE, InputError(cause, remedy, path=path, place=f"sample {samples[at]}"))


def check_weights(values: NDArray, samples: Sequence[str], path: Path, remarks: Remarks) -> None:
    """Refuse positive weights that are too far apart."""
    low, high = int(np.argmin(values)), int(np.argmax(values))
    if values[high] / _WEIGHT_RATIO > values[low]:
        cause = (
            f"the weights run from {values[low]:g} (sample {samples[low]}) to {values[high]:g} "
            f"(sample {samples[high]}), but may differ by a factor of {_WEIGHT_RATIO:g} at most."
        )
        remedy = "Check these weights. To leave a sample out, write NA."
        remarks.refuse(_CODE, InputError(cause, remedy, path=path))
    check_size("the weight", values, samples, path, remarks)


def check_context(
    name: str, values: NDArray, samples: Sequence[str], path: Path | None, remarks: Remarks
) -> None:
    """Refuse a numeric context that hardly varies, or in which one value dwarfs all others.

    The `values` must have passed `check_size`.
    """
    low, high = float(values.min()), float(values.max())
    if high - low < max(_NARROWEST_CONTEXT, max(high, -low) / 10**_CONTEXT_DIGITS):
        cause = f"{name} varies too little to be tested: from {low:.15g} to {high:.15g}."
        remedy = "Subtract a typical value from it, or give it in a smaller unit."
        remarks.refuse(_CODE, InputError(cause, remedy, path=path))
    for end in (low, high):
        is_end = values == end
        others = values[~is_end]
        if is_end.mean() <= 0.1 and 0 < _OUTLIER * np.ptp(others) < abs(others - end).min():
            cause = (
                f"{name} is {end:g} here, and otherwise runs from {others.min():g} to "
                f"{others.max():g}. Beside that value, the other samples would count for nothing."
            )
            remedy = "If it stands for a missing value, write NA. Otherwise give logarithms."
            place = f"sample {samples[int(is_end.argmax())]}"
            remarks.refuse(_CODE, InputError(cause, remedy, path=path, place=place))
