"""Reads covariates in either orientation, codes them as numbers, and drops redundant ones.

The steps are `read_covariates`, `usable`, `encode` and `full_rank`. They are separate because other
files drop samples in between, and levels and rank depend on the samples that are left.
"""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.spellings import respell
from acmescan.inputs.tables.numbers import is_missing, is_number
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import (
    Rows,
    Table,
    check_unique,
    column_text,
    is_index_name,
    name_key,
)
from acmescan.remarks import Remarks, examples

MAX_COVARIATES = 1000
# A number, perhaps with a sign or a unit attached, as in >89 or 5%.
_QUANTITY = re.compile(r"[^\w]{0,3}(\d[\d.,]*(e[-+]?\d+)?|inf|infinity)[^\w]{0,2}", re.IGNORECASE)
_PLINK_COLUMNS = ("fid", "iid", "sid", "pat", "mat")
_ID_COLUMNS = 12  # how many leading columns are searched for the sample IDs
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


@dataclass(frozen=True)
class _RawCovariate:
    """One covariate's cells, which can be read as numbers or as text."""

    name: str
    numbers: Callable[[], NDArray[np.float64]]
    strings: Callable[[], list[str]]


def _check_count(count: int, what: str) -> None:
    if count > MAX_COVARIATES:
        remedy = "Keep only the covariates that the model should adjust for."
        raise InputError(f"{what}; the limit is {MAX_COVARIATES:,}.", remedy)


def _parse(cells: _RawCovariate) -> Covariate:
    """Read a covariate as numbers or else as levels, but refuse numbers with typing errors."""
    try:
        return Covariate(cells.name, cells.numbers())
    except InputError:
        # "None" is a treatment as often as it is a gap.
        text = [x if x.lower() == "none" or not is_missing(x) else None for x in cells.strings()]
        levels = sorted(set(filter(None, text)))
        numeric = list(filter(_QUANTITY.fullmatch, levels))
        # Text among mostly numbers is a typing error, unless they are a few codes: 1, 2 and 2b.
        codes = all(map(str.isdecimal, numeric)) and len(numeric) <= min(10, len(text) // 2)
        if 2 * len(numeric) > len(levels) and not codes:
            raise
    index = {level: float(at) for at, level in enumerate(levels)}
    return Covariate(cells.name, np.array([index[x] if x else np.nan for x in text]), levels)


def _in_rows(
    table: Table, blocks: list[Rows], known: Collection[str]
) -> tuple[list[str], list[_RawCovariate]]:
    """Read a file with one covariate a row: all of its samples, and the `known` ones' cells."""
    # PEER's and other programs' matrices may come without a column of names.
    first = int(table.names[0] not in known)
    names = table.names[first:]
    check_unique(names, "sample", table.path, lambda at: f"header, column {at + first + 1}")
    columns = np.flatnonzero([name in known for name in table.names])

    def numbers(row: Rows) -> NDArray[np.float64]:
        return row.numbers(columns)[0]

    def strings(row: Rows) -> list[str]:
        return list(map(row.cells(0).__getitem__, columns.tolist()))

    cells = []
    for rows in blocks:
        for at, name in enumerate(rows.strings(0)):
            row = rows.select(np.array([at]))
            label = name if first and name else f"{rows.unit}_{rows.lines[at]}"
            cells.append(_RawCovariate(label, partial(numbers, row), partial(strings, row)))
    return names, cells


def _in_columns(
    table: Table, blocks: list[Rows], id_column: int, remarks: Remarks
) -> tuple[list[str], list[_RawCovariate]]:
    """Samples and covariates of a file with one sample a row."""
    samples = column_text(blocks, id_column)
    lines = np.concatenate([rows.lines for rows in blocks])
    check_unique(samples, "sample", table.path, lambda at: f"{blocks[0].unit} {lines[at]}")
    plink = table.find("IID") is not None or (not table.has_header and id_column == 1)

    def numbers(column: int) -> NDArray[np.float64]:
        values = np.concatenate([rows.numbers([column])[:, 0] for rows in blocks])
        if plink and np.fmin.reduce(values) == -9 and not ((values < 0) & (values > -9)).any():
            values[values == -9] = np.nan
            message = f"In {table.path.name}, -9 is taken for a missing value, as PLINK takes it."
            if message not in remarks.decisions:
                remarks.decide(message)
        return values

    cells = []
    for column, name in enumerate(table.names):
        # An unnamed column before the IDs holds row numbers or family IDs.
        label = name_key(name) in _PLINK_COLUMNS if plink or column == 0 else False
        if not (column == id_column or label or (column < id_column and is_index_name(name))):
            readers = partial(numbers, column), partial(column_text, blocks, column)
            cells.append(_RawCovariate(name or f"column_{column + 1}", *readers))
    return samples, cells


def _id_column(table: Table, blocks: list[Rows], known: Collection[str]) -> tuple[int, int]:
    """Find the column that names the most `known` samples. Returns that count, and the column."""
    width = min(len(table.names), _ID_COLUMNS)
    columns = [column_text(blocks, column) for column in range(width)]
    hits = [sum(name in known for name in set(cells)) for cells in columns]
    iid = table.find("IID")
    if iid is not None and iid < width and hits[iid]:
        return hits[iid], iid
    best = max(range(width), key=lambda column: (hits[column], bool(table.names[column])))
    if best == 0 and columns[1:2] == columns[:1]:  # family IDs that repeat the sample IDs
        best = 1
    return hits[best], best


def read_covariates(
    path: Path, known: Collection[str], remarks: Remarks, label: str = "covariates"
) -> Covariates:
    """Read a file of covariates, whose orientation shows from where the sample IDs stand.

    Args:
        path: The file.
        known: Every ID of the study's samples and donors.
        remarks: Told of samples that are only in this file.
        label: What to call the file in the reason for dropping them.
    """
    table = open_table(path, remarks)
    blocks = list(table.blocks())
    if not blocks:
        raise InputError("the file has no covariates.", "Leave out --covariates.", path=path)
    down, id_column = _id_column(table, blocks, known)
    if not down:
        table.names = respell(table.names, known, path.name, remarks)
    across = sum(name in known for name in set(table.names))
    if not across and not down:
        raise InputError(
            "the file names none of the samples.\n"
            f"  its header:       {examples(filter(None, table.names), 4)}\n"
            f"  its first column: {examples(blocks[0].strings(0), 4)}\n"
            f"  the samples:      {examples(known, 4)}",
            "Put the expression file's sample IDs in the header or in the first column.",
            path=path,
        )
    if across == down > 1:
        raise InputError(
            "both the header and a column look like sample IDs.",
            "Give the covariates names that differ from the samples'.",
            path=path,
        )
    if across > down:
        listed, cells = _in_rows(table, blocks, known)
        samples = [name for name in listed if name in known]
    else:
        above = table.names[id_column + 1 :]
        numeric = any(map(is_number, above)) and not all(map(str.isdecimal, above))
        # The first row is data if it names a sample, or holds fractions where names should be.
        if table.names[id_column] in known or (numeric and table.names[id_column]):
            table = open_table(path, remarks, header=False)
            blocks = list(table.blocks())
        samples, cells = _in_columns(table, blocks, id_column, remarks)
        listed = samples
    remarks.drop("samples", f"only_in_{label}", [name for name in listed if name not in known])
    _check_count(len(cells), f"{path} has {len(cells):,} covariates")
    if not cells:
        raise InputError("the file has no covariates.", "Leave out --covariates.", path=path)
    parsed: dict[int, Covariate] = {}
    for at, one in enumerate(cells):
        with suppress(InputError):  # a later covariate may show which decimal mark the file has
            parsed[at] = _parse(one)
    return Covariates(path, samples, [parsed.get(at) or _parse(c) for at, c in enumerate(cells)])


def usable(covariates: Covariates, rows: NDArray[np.intp], remarks: Remarks) -> list[Covariate]:
    """The covariates on `rows` of the file, less those that are empty or merely label the rows."""
    kept = []
    for covariate in covariates.columns:
        values = covariate.values[rows]
        present = covariate.values[~np.isnan(covariate.values)]
        if np.isnan(values).all():
            remarks.drop("covariates", "all_missing", [covariate.name])
        elif covariate.levels is not None and len(covariate.levels) == len(present) > 2:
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
