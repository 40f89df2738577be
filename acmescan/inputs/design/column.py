"""Reads the files that give each sample one value: weights, and the context of an interaction.

Such a file is read as a file of one covariate would be, so it may have either orientation.
"""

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


def read_column(path: Path, matched: MatchedSamples, remarks: Remarks, holds: str) -> Covariate:
    """Read one value for each sample.

    Args:
        path: The file.
        matched: The study's samples. Those without a value are dropped from it.
        remarks: Told what was dropped.
        holds: What the values are, such as "weight", for messages and for the reasons for drops. Of
            several columns, the one with this name is taken.

    Returns:
        The values of the samples that are left.
    """
    remedy = f"Give two columns: the sample's ID and its {holds}, with a row for each sample."
    table = open_table(path, remarks)
    if len(table.names) < 2 or next(table.blocks(), None) is None:
        raise InputError(f"the file gives no {holds} for the samples.", remedy, path=path)
    file = read_covariates(path, matched.known, remarks, f"{holds}_file")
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
    """Read a positive weight for each sample, and drop the samples without one from `matched`.

    A sample's error variance is in inverse proportion to its weight. The weights are not rescaled.
    """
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
