"""Sample weights: a sample's error variance is in inverse proportion to its weight."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.design.column import read_column
from acmescan.inputs.samples import MatchedSamples
from acmescan.inputs.tables.numbers import is_number
from acmescan.remarks import Remarks, examples


def read_weights(path: Path, matched: MatchedSamples, remarks: Remarks) -> NDArray[np.float64]:
    """(samples,): positive weights, as written. Samples without one are dropped from `matched`."""
    column = read_column(path, matched, remarks, "weight")
    if column.levels is not None:
        words = examples(repr(level) for level in column.levels if not is_number(level))
        remedy = "Write a positive number for each sample, or NA to leave it out."
        raise InputError(f"some weights are not numbers: {words}.", remedy, path=path)
    if (column.values <= 0).any():
        at = int(np.argmax(column.values <= 0))
        raise InputError(
            f"the weight {column.values[at]:g} is not positive.",
            "Write a positive number, such as the count of cells, or NA to leave the sample out.",
            path=path,
            place=f"sample {matched.samples[at]}",
        )
    return column.values
