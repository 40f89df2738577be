"""The quantities that a scan estimates, each set beside its planted truth."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import acmescan
from benchmarks.grid.scanning import row_numbers
from benchmarks.grid.studies import Study

_Z_95 = 1.959964


@dataclass(frozen=True)
class Estimand:
    """A quantity that the grid gives a row, and where the scan reports it."""

    name: str
    truth: Callable[[NDArray], NDArray]  # From Study.log2_afc; NaN for a gene that has none.
    column: str  # In the genes table, beside COLUMN_se and perhaps COLUMN_low and COLUMN_high.
    level: int | None = None  # The element to take, if the column holds lists.
    pvalue: str | None = None  # The column of its test in the pairs table.
    rival_pvalue: str | None = None
    # A gene whose pair has no value in this column was openly left untested, and is not counted.
    tested_if: str | None = None


def _shared_effect(log2_afc: NDArray) -> NDArray:
    """The effect of the genes in which all levels agree. The others have no one fold change."""
    return np.where(np.ptp(log2_afc, axis=1) == 0, log2_afc[:, 0], np.nan)


_FOLD_CHANGE = Estimand(
    "fold change", _shared_effect, "log2_afc", pvalue="pvalue_robust", rival_pvalue="qn_pvalue"
)
_WITH_CONTEXT = (
    Estimand(
        "difference",
        lambda truth: truth[:, 1] - truth[:, 0],
        "int_log2_afc",
        pvalue="int_pvalue",
        tested_if="int_pvalue",
    ),
    # The two levels are alike by design, so they share a name and with it a row.
    Estimand("levels", lambda truth: truth[:, 0], "int_group_log2_afc", 0, tested_if="int_pvalue"),
    Estimand("levels", lambda truth: truth[:, 1], "int_group_log2_afc", 1, tested_if="int_pvalue"),
)


def estimands_of(study: Study) -> tuple[Estimand, ...]:
    """What a scan of this study estimates."""
    return (_FOLD_CHANGE,) if study.cohort.context is None else (_FOLD_CHANGE, *_WITH_CONTEXT)


def estimates(study: Study, results: acmescan.Results, estimand: Estimand) -> pd.DataFrame:
    """Set the scan of a planted study beside the truth.

    Returns:
        A row for each gene that has a truth and was tested: `truth`, `depth`, `frequency`,
        `estimate`, `se`, `low`, `high`, and `pvalue` and `rival_pvalue` if the estimand has them.
        Where the scan reports no interval, the limits are 1.96 SE from the estimate.
    """
    genes, pairs = (
        table.to_pandas().set_index(row_numbers(table["gene_id"])).reindex(range(len(study.depth)))
        for table in (results.genes, results.pairs())
    )

    def reported(suffix: str) -> pd.Series:
        column = genes[estimand.column + suffix]
        if estimand.level is not None:
            column = column.map(lambda levels: levels[estimand.level], na_action="ignore")
        return column.astype(float)

    table = pd.DataFrame({"estimate": reported(""), "se": reported("_se")})
    table = table.assign(
        truth=estimand.truth(study.log2_afc), depth=study.depth, frequency=study.frequency
    )
    for limit, sign in (("low", -1), ("high", 1)):
        has_limit = f"{estimand.column}_{limit}" in genes
        wald = table.estimate + sign * _Z_95 * table.se
        table[limit] = reported(f"_{limit}") if has_limit else wald
    for name, column in (("pvalue", estimand.pvalue), ("rival_pvalue", estimand.rival_pvalue)):
        if column:
            table[name] = pairs[column]
    if estimand.tested_if:
        table = table[pairs[estimand.tested_if].notna()]
    return table[table.truth.notna()]
