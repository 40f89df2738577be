"""Checking decoded values, and telling where in the file a bad one stands."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.genotypes.protocol import MISSING

MEND = "Mend or remove this record."

RESCALE = (
    "For a polyploid, give dosages rescaled to 0 to 2, as DS or in a matrix: "
    "2 x ALT copies / ploidy."
)
RESTORE = "Copy or download the file again, or write it anew."
ROUNDING = 0.0105  # how far past 0 or 2 the sums of probabilities with two decimals may fall


class CellError(Exception):
    """A bad value, found by code that sees only arrays. The reader knows the file and the names."""

    def __init__(self, at: Sequence[int], cause: str, remedy: str) -> None:
        """`at` is the row and, unless the whole row is at fault, the column."""
        self.row, self.column = int(at[0]), int(at[1]) if len(at) > 1 else None
        self.cause, self.remedy = cause, remedy

    def located(self, path: Path, variant: str, samples: Sequence[str]) -> InputError:
        """The error for the user, given the name of the row and those of all columns."""
        sample = "" if self.column is None else f", sample {samples[self.column]}"
        return InputError(self.cause, self.remedy, path=path, place=f"variant {variant}{sample}")


@contextmanager
def rows_of(rows: NDArray[np.integer]) -> Iterator[None]:
    """Around work on a selection of rows: renumber the row of a `CellError` to that of all."""
    try:
        yield
    except CellError as error:
        error.row = int(rows[error.row])
        raise


def check_dosages(values: NDArray) -> NDArray[np.float32]:
    """(records, samples, ...) dosages with NaN for missing, as float32 in [0, 2] or MISSING.

    `values` may be overwritten. One that is out of range by more than rounding raises `CellError`.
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


def columns(values: NDArray, samples: NDArray[np.intp]) -> NDArray:
    """`values[:, samples]` in C order, without a copy if that is every column."""
    everyone = len(samples) == values.shape[1] and (samples == np.arange(len(samples))).all()
    return np.ascontiguousarray(values) if everyone else values.take(samples, axis=1)
