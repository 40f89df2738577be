"""Reads covariates in either orientation, codes them as numbers, and drops redundant ones.

The steps are `read_covariates`, `usable`, `encode` and `full_rank`. They are separate because other
files drop samples in between, and levels and rank depend on the samples that are left.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.side_tables.ids import SampleIds
from acmescan.inputs.side_tables.layout import SideColumn
from acmescan.inputs.side_tables.roles import DONOR, SAMPLE
from acmescan.inputs.side_tables.table import SideTable
from acmescan.inputs.tables.numbers import MARKS, is_missing_text, is_number
from acmescan.remarks import Remarks, examples

MAX_COVARIATES = 1000
# A number, perhaps with a sign or a unit attached, as in >89 or 5%.
_QUANTITY = re.compile(r"[^\w]{0,3}(\d[\d.,]*(e[-+]?\d+)?|inf|infinity)[^\w]{0,2}", re.IGNORECASE)
_REDUNDANT = 1e-7  # A column is redundant if earlier ones leave less than this share of its length.


@dataclass(frozen=True)
class Covariate:
    """One covariate over the file's samples. A categorical one holds indices into `levels`."""

    name: str
    values: NDArray[np.float64]  # (samples,): NaN where missing
    levels: list[str] | None = None


@dataclass(frozen=True)
class Covariates:
    """A covariate file: the samples that it names, and each covariate's values for them."""

    path: Path
    samples: list[str]
    columns: list[Covariate]
    donor_columns: list[str]  # the names of those that hold the donors' IDs, and were left out


def _check_count(count: int, what: str) -> None:
    if count > MAX_COVARIATES:
        remedy = "Keep only the covariates that the model should adjust for."
        raise InputError(f"{what}; the limit is {MAX_COVARIATES:,}.", remedy)


def parse_variable(table: SideTable, column: SideColumn, name: str) -> Covariate:
    """Read a column as numbers or else as levels, but refuse numbers with typing errors.

    Args:
        table: The table that the column is from.
        column: The column.
        name: What to call the variable if the column has no name.
    """
    name = column.name or name
    try:
        return Covariate(name, table.numbers(column))
    except InputError:
        text = [None if is_missing_text(cell) else cell for cell in column.cells]
        levels = sorted(set(filter(None, text)))
        words = [level for level in levels if level not in MARKS]
        numeric = list(filter(_QUANTITY.fullmatch, words))
        # Text among mostly numbers is a typing error, unless they are a few codes: 1, 2+ and 2b.
        whole = all(each.removesuffix("+").isdecimal() for each in numeric)
        codes = whole and len(numeric) <= min(10, len(text) // 2)
        if 2 * len(numeric) > len(words) and not codes:
            raise
    index = {level: float(at) for at, level in enumerate(levels)}
    return Covariate(name, np.array([index[x] if x else np.nan for x in text]), levels)


def read_covariates(path: Path, known: Mapping[str, str], remarks: Remarks) -> Covariates:
    """Read a file of covariates, whose orientation shows from where the sample IDs stand.

    Args:
        path: The file.
        known: Every ID of the study's samples and donors, with the donor that it stands for.
        remarks: Told which column names the samples, and of samples that are only in this file.
    """
    ids = SampleIds(known)
    table = SideTable(path, ids, SAMPLE, remarks, width=None, either_way=True)
    columns = table.variables()
    if not columns or not columns[0].cells:
        raise InputError("the file has no covariates.", "Leave out --covariates.", path=path)
    samples = table.samples()
    table.report()
    remarks.drop("samples", "only_in_covariates", [name for name in samples if name not in known])
    # Earlier releases fitted a column of donors, so their scans must be reopened with it.
    people = ids(samples)
    donors = [c for c in columns if _holds_donors(c, people) and not remarks.lenient]
    columns = [column for column in columns if column not in donors]
    _check_count(len(columns), f"{path} has {len(columns):,} covariates")

    def parse(column: SideColumn) -> Covariate:
        return parse_variable(table, column, column.place.replace(" ", "_"))

    parsed: dict[SideColumn, Covariate] = {}
    for column in columns:
        with suppress(InputError):  # A later covariate may show which decimal mark the file has.
            parsed[column] = parse(column)
    covariates = [parsed.get(column) or parse(column) for column in columns]
    return Covariates(path, samples, covariates, [c.name or c.place for c in donors])


def _holds_donors(column: SideColumn, donors: Sequence[str | None]) -> bool:
    """Whether a column gives each row's donor. `donors` has None for a row outside the study.

    Numbers count only under a name such as "donor", since a true covariate may run 1, 2, 3 too.
    """
    may_be_ids = DONOR.rank(column.name) is not None or not all(map(is_number, column.top))
    return may_be_ids and all(
        donor in (None, cell, cell.removesuffix(".0"))
        for cell, donor in zip(column.cells, donors, strict=True)
    )


def usable(covariates: Covariates, rows: NDArray[np.intp], remarks: Remarks) -> list[Covariate]:
    """The covariates on `rows` of the file, less those that are empty or merely label the rows."""
    kept = []
    for covariate in covariates.columns:
        values = covariate.values[rows]
        # Marks are left out, since a column of tube labels or notes may have several.
        words = [at for at, level in enumerate(covariate.levels or ()) if level not in MARKS]
        if np.isnan(values).all():
            remarks.drop("covariates", "all_missing", [covariate.name])
        elif len(words) > 2 and len(words) == np.isin(covariate.values, words).sum():
            remarks.drop("covariates", "different_text_for_every_sample", [covariate.name])
        else:
            kept.append(Covariate(covariate.name, values, covariate.levels))
    return kept


def encode(
    covariates: Sequence[Covariate], keep: NDArray[np.bool_], remarks: Remarks
) -> list[tuple[str, NDArray[np.float64]]]:
    """Code the covariates as numbers.

    Args:
        covariates: The covariates, without missing values.
        keep: A mask of the samples to use. A level that none of them has gets no column.
        remarks: Told which covariates are categorical.

    Returns:
        Named columns. A categorical covariate has an indicator, NAME=LEVEL, for each level but the
        first.
    """
    columns: list[tuple[str, NDArray[np.float64]]] = []
    for covariate in covariates:
        values = covariate.values[keep]
        if covariate.levels is None or len(codes := sorted(set(values.tolist()))) < 2:
            columns.append((covariate.name, values))
            continue
        levels = [covariate.levels[int(code)] for code in codes]
        total = len(columns) + len(levels) - 1
        _check_count(total, f"the levels of {covariate.name} make {total:,} covariates")
        remarks.decide(
            f"The covariate {covariate.name} is categorical, "
            f"with {len(levels):,} levels ({examples(levels, 6)})."
        )
        _warn_of_lookalikes(covariate.name, levels, remarks)
        for level, code in zip(levels[1:], codes[1:], strict=True):
            columns.append((f"{covariate.name}={level}", (values == code).astype(np.float64)))
    return columns


def _warn_of_lookalikes(name: str, levels: Sequence[str], remarks: Remarks) -> None:
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault("".join(level.casefold().split()), []).append(level)
    if alike := [" and ".join(map(repr, same)) for same in spellings.values() if len(same) > 1]:
        remarks.warn(
            "levels_spelt_alike",
            f"Levels of the covariate {name} differ only in case or spaces: {examples(alike)}. "
            "They are fitted apart; if they mean the same, spell them alike.",
        )


def full_rank(
    columns: Sequence[tuple[str, NDArray[np.float64]]], n: int, remarks: Remarks
) -> tuple[list[str], NDArray[np.float64]]:
    """Drop the columns that are constant, or are combinations of an intercept and earlier columns.

    Args:
        columns: Named (n,) columns, in order of preference.
        n: The number of samples.
        remarks: Counts the dropped columns.

    Returns:
        The names of the p columns that are kept, and their (n, p) values as given.
    """
    basis = np.empty((min(len(columns), n), n))
    kept: list[tuple[str, NDArray[np.float64]]] = []
    constant, redundant = [], []
    for name, values in columns:
        size = abs(values).max()
        if np.ptp(values) <= 1e-12 * size:
            constant.append(name)
            continue
        rest = values / size - np.mean(values / size)
        rest /= np.sqrt(np.square(rest).sum())
        known = basis[: len(kept)]
        # Gram-Schmidt. A second pass removes what rounding left. Unlike @, einsum starts no thread.
        for _ in range(2):
            rest -= np.einsum("k,kn", np.einsum("kn,n", known, rest), known)
        if (length := np.sqrt(np.square(rest).sum())) < _REDUNDANT:
            redundant.append(name)
            continue
        basis[len(kept)] = rest / length
        kept.append((name, values))
        check_samples_suffice(n, len(kept), len(columns) - len(constant) - len(redundant))
    remarks.drop("covariates", "constant", constant)
    remarks.drop("covariates", "redundant", redundant)
    matrix = np.array([values for _, values in kept]).reshape(len(kept), n)
    return [name for name, _ in kept], np.ascontiguousarray(matrix.T)


def check_samples_suffice(n: int, rank: int, asked: int) -> None:
    """Refuse a study with too few samples to estimate the noise.

    Args:
        n: The number of samples.
        rank: How many covariates are certain to be fitted, beside the intercept and the variant.
        asked: How many covariates the message says were asked for.
    """
    if n < rank + 3:
        raise InputError(
            f"too few samples: {n:,} in all files and filters, "
            f"where a fit with {asked:,} covariates needs at least {asked + 3:,}.",
            "Use fewer covariates (each level of a categorical one counts), or more samples.",
        )
