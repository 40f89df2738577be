"""Reads the files that give each sample one value: weights, and the context of an interaction."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.phenotypes.covariates import Covariate, parse_variable
from acmescan.inputs.samples import MatchedSamples
from acmescan.inputs.side_tables.ids import SampleIds
from acmescan.inputs.side_tables.roles import SAMPLE, WEIGHT, Role
from acmescan.inputs.side_tables.table import SideTable
from acmescan.inputs.tables.numbers import is_number
from acmescan.remarks import Remarks, examples


def read_column(path: Path, matched: MatchedSamples, remarks: Remarks, role: Role) -> Covariate:
    """Read one value for each sample.

    Args:
        path: The file.
        matched: The study's samples. Those without a value are dropped from it.
        remarks: Told which columns were taken, and what was dropped.
        role: What the values are, which chooses among several columns.

    Returns:
        The values of the samples that are left.
    """
    table = SideTable(path, SampleIds(matched.known), SAMPLE, remarks, either_way=True)
    holds = role.word
    samples = table.samples() if table.columns and table.columns[0].cells else []
    if not samples or (taken := table.take_values(role)) is None:
        remedy = f"Give two columns: the sample's ID and its {holds}, with a row for each sample."
        raise InputError(f"the file gives no {holds} for the samples.", remedy, path=path)
    column = parse_variable(table, taken, holds)
    table.report()
    strangers = [name for name in samples if name not in matched.known]
    remarks.drop("samples", f"only_in_{holds}_file", strangers)
    rows = matched.find(samples)
    matched.keep(rows >= 0, f"not_in_{holds}_file")
    values = column.values[rows[rows >= 0]]
    present = ~np.isnan(values)
    matched.keep(present, f"missing_{holds}")
    return replace(column, values=values[present])


def read_weights(path: Path, matched: MatchedSamples, remarks: Remarks) -> NDArray[np.float64]:
    """Read a positive weight for each sample, and drop the samples without one from `matched`.

    A sample's error variance is in inverse proportion to its weight. The weights are not rescaled.
    """
    column = read_column(path, matched, remarks, WEIGHT)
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
