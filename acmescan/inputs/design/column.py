"""A file that gives each sample one value. It is read as a file of one covariate would be."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.phenotypes.covariates import Covariate, read_covariates
from acmescan.inputs.samples import MatchedSamples
from acmescan.inputs.tables.numbers import is_number
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import name_key
from acmescan.remarks import Remarks, examples


class _RenamedRemarks(Remarks):
    """Passes remarks on, with the file called by what it holds."""

    def __init__(self, remarks: Remarks, holds: str) -> None:
        super().__init__(remarks.decisions, remarks.warnings, remarks.dropped)
        self._holds = holds

    def drop(self, kind: str, reason: str, names: Sequence[object]) -> None:
        super().drop(kind, reason.replace("covariates", self._holds), names)


def read_column(path: Path, matched: MatchedSamples, remarks: Remarks, holds: str) -> Covariate:
    """The values of the matched samples, from which those without one are dropped.

    `holds` names the values in messages and in the reasons for drops, as "weight" does. Of
    several columns, the one with that name is taken.
    """
    remedy = f"Give two columns: the sample's ID and its {holds}, with a row for each sample."
    table = open_table(path, remarks)
    if len(table.names) < 2 or next(table.blocks(), None) is None:
        raise InputError(f"the file gives no {holds} for the samples.", remedy, path=path)
    file = read_covariates(path, matched.known, _RenamedRemarks(remarks, f"{holds}_file"))
    columns = [column for column in file.columns if name_key(column.name) == holds] or file.columns
    if len(columns) > 1:
        names = examples(column.name for column in file.columns)
        cause = f"the file has {len(file.columns):,} values for each sample ({names})."
        raise InputError(cause, remedy, path=path)
    (column,) = columns
    rows = matched.find(file.samples)
    matched.keep(rows >= 0, f"not_in_{holds}_file")
    values = column.values[rows[rows >= 0]]
    present = ~np.isnan(values)
    matched.keep(present, f"missing_{holds}")
    return replace(column, values=values[present])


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
