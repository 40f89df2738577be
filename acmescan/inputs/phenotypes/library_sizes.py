"""Library sizes other than the samples' total counts: read from a file, or corrected by TMM.

TMM, the trimmed mean of M values, allows for a few very high genes taking a different share of the
reads in each sample.
"""

import math
from collections.abc import Collection
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.spellings import respell
from acmescan.inputs.tables.numbers import is_missing, is_number
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import Rows, Table, check_unique
from acmescan.model.ranks import doubled_ranks
from acmescan.remarks import Remarks, examples

_RATIO_TRIM, _LEVEL_TRIM = 0.3, 0.05  # the shares of genes left out at each end
_SIZE_NAMES = ("lib.size", "library_size", "library_sizes", "size_factor", "size", "total", "reads")
_LAYOUT = "Give two columns: the sample's ID, and its library size or size factor."


def read_library_sizes(path: Path, known: Collection[str], remarks: Remarks) -> dict[str, float]:
    """Read the library size of each `known` sample that has one. Only the sizes' ratios matter."""
    table = open_table(path, remarks, header=lambda cells: not _has_value(cells))
    blocks = list(table.blocks())
    if not blocks or len(table.names) < 2:
        raise InputError("there are no library sizes.", _LAYOUT, path=path)
    leading = table.strings(0, 1)
    id_column = max((0, 1), key=lambda at: sum(name in known for name in leading[at]))
    ids = respell(leading[id_column], known, path.name, remarks)
    if not any(name in known for name in ids):
        cause = f"none of its samples ({examples(ids)}) is in the study ({examples(known)})."
        raise InputError(cause, _LAYOUT, path=path)
    lines = np.concatenate([rows.lines for rows in blocks])
    check_unique(ids, "sample", path, lambda at: f"{blocks[0].unit} {lines[at]}")
    columns = _size_columns(table, id_column)
    sizes = np.concatenate([_sizes(rows, columns) for rows in blocks]).tolist()
    if table.has_header:
        remarks.decide(
            f"Library sizes: {' x '.join(table.names[c] for c in columns)} in {path.name}."
        )
    pairs = zip(ids, sizes, strict=True)
    return {name: size for name, size in pairs if name in known and not math.isnan(size)}


def _has_value(cells: list[str]) -> bool:
    return any(is_number(cell.replace(" ", "")) or is_missing(cell) for cell in cells[1:])


def _size_columns(table: Table, id_column: int) -> list[int]:
    """The columns whose product is the size: two in edgeR's table of samples, else one."""
    size, factor = table.find(*_SIZE_NAMES), table.find("norm.factors")
    if size is not None:
        return [size] if factor is None else [size, factor]
    if factor is not None:
        cause = "norm.factors are corrections to library sizes, and the sizes are not given."
        raise InputError(cause, "Add the column lib.size.", path=table.path)
    if len(table.names) == 2:
        return [1 - id_column]
    if len(table.names) == 3 and id_column == 1:  # after row numbers
        return [2]
    cause = f"it is unclear which column holds the sizes: {examples(table.names, 6)}."
    raise InputError(cause, f"{_LAYOUT} Or name it library_size.", path=table.path)


def _sizes(rows: Rows, columns: list[int]) -> NDArray[np.float64]:
    values = rows.numbers(columns)
    if (values < 0).any():
        row, at = np.argwhere(values < 0)[0]
        raise rows.error(row, columns[at], "a library size cannot be negative.", _LAYOUT)
    return values.prod(axis=1)


def tmm_factors(counts: NDArray[np.float64], totals: NDArray[np.float64]) -> NDArray[np.float64]:
    """Compute TMM factors, by the method of Robinson and Oshlack (2010) with edgeR's defaults.

    Each sample is compared with the one whose upper quartile is the most typical.

    Args:
        counts: (genes, samples) reads. A missing count is taken as 0.
        totals: (samples,) each sample's total.

    Returns:
        (samples,) the factors to multiply the totals by. A sample without reads gets 1, and the
        others' factors have a geometric mean of 1.
    """
    genes, samples = np.fmax.reduce(counts, axis=1) > 0, np.flatnonzero(totals > 0)

    def column(sample: np.intp) -> NDArray[np.float64]:
        return np.nan_to_num(counts[genes, sample])

    quartiles = np.array([np.quantile(column(j), 0.75) / totals[j] for j in samples])
    if np.median(quartiles) > 0:
        chosen = samples[np.argmin(abs(quartiles - quartiles.mean()))]
    else:  # too sparse for quartiles
        chosen = samples[np.argmax([np.sqrt(column(j)).sum() for j in samples])]
    reference = column(chosen)
    logs = np.array(
        [_trimmed_mean(column(j), totals[j], reference, totals[chosen]) for j in samples]
    )
    factors = np.ones(len(totals))
    factors[samples] = 2 ** (logs - logs.mean())
    return factors


def _trimmed_mean(
    counts: NDArray, total: float, reference: NDArray, reference_total: float
) -> float:
    """The mean log2 ratio of two samples' (genes,) shares, trimmed and weighted by precision."""
    both = (counts > 0) & (reference > 0)
    counts, reference = counts[both], reference[both]
    share, reference_share = counts / total, reference / reference_total
    ratio = _log2(share / reference_share)
    if not (abs(ratio) >= 1e-6).any():
        return 0.0
    level = _log2(share) + _log2(reference_share)
    kept = _central(ratio, _RATIO_TRIM) & _central(level, _LEVEL_TRIM)
    variance = (1 - share) / counts + (1 - reference_share) / reference
    return float(np.average(ratio[kept], weights=1 / variance[kept])) if kept.any() else 0.0


def _log2(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Take log2 through the C library, so that every processor gives the same factors.

    The last bit decides ties at the trim, and NumPy's log2 varies with the instruction set.
    """
    return np.fromiter(map(math.log2, values.tolist()), np.float64, len(values))


def _central(values: NDArray[np.float64], trim: float) -> NDArray[np.bool_]:
    """Which values are left when the share `trim` is cut from each end of their ranks."""
    ranks, cut = doubled_ranks(values[None])[0] / 2, math.floor(len(values) * trim)
    return (cut <= ranks) & (ranks <= len(values) - 1 - cut)
