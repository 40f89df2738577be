"""Reads the context of an interaction: the variable that the fold change may depend on."""

import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.design.column import read_column
from acmescan.inputs.phenotypes.covariates import Covariate
from acmescan.inputs.samples import MatchedSamples
from acmescan.inputs.side_tables.roles import CONTEXT
from acmescan.remarks import Remarks, examples

MAX_LEVELS = 50


@dataclass(frozen=True)
class ContextColumn:
    """Each sample's context, as numbers, as levels, or as both.

    A number that takes only two values is both: it has levels, and effects keep its unit.
    """

    name: str
    values: NDArray[np.float64] | None  # (samples,); None for text
    codes: NDArray[np.intp] | None  # (samples,): indices into `levels`; None without levels
    levels: list[str]  # sorted, text by its characters and numbers by size; each has a sample

    @classmethod
    def of(cls, column: Covariate, path: Path | None = None) -> "ContextColumn":
        """Make a context from a column without missing values. `path` is named in errors."""
        distinct, codes = np.unique(column.values, return_inverse=True)
        if column.levels is None:
            names = [f"{value:.15g}" for value in distinct]
        else:
            names = [column.levels[int(code)] for code in distinct]
        if len(names) < 2:
            cause = f"{column.name} is {names[0]} in every sample that is analysed."
            raise InputError(cause, "An interaction needs a context that varies.", path=path)
        if column.levels is not None:
            _check_levels(column.name, names, path)
            return cls(column.name, None, codes, names)
        if len(names) == 2:
            return cls(column.name, column.values, codes, names)
        return cls(column.name, column.values, None, [])

    def select(self, keep: NDArray[np.bool_]) -> "ContextColumn":
        """The context of the samples that a mask keeps, without the levels that then have none."""
        if self.values is not None:
            return ContextColumn.of(Covariate(self.name, self.values[keep]))
        return ContextColumn.of(
            Covariate(self.name, np.asarray(self.codes, float)[keep], self.levels)
        )


def _check_levels(name: str, levels: list[str], path: Path | None) -> None:
    """Refuse too many levels, and two levels that are likely to be one, such as Male and male."""
    if len(levels) > MAX_LEVELS:
        cause = (
            f"{name} has {len(levels):,} levels ({examples(levels)}); the limit is {MAX_LEVELS}."
        )
        raise InputError(cause, "Give numbers, or merge levels.", path=path)
    spellings: dict[str, str] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().rstrip(".")
        if (other := spellings.setdefault(plain, level)) != level:
            cause = f"the levels {other!r} and {level!r} of {name} differ only in spelling."
            raise InputError(cause, "Spell each level in one way.", path=path)


def read_context(path: Path, matched: MatchedSamples, remarks: Remarks) -> ContextColumn:
    """The context of the matched samples. Samples without one are dropped from `matched`."""
    return ContextColumn.of(read_column(path, matched, remarks, CONTEXT), path)
