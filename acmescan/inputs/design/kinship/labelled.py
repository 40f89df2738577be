"""Reads a kinship from a table that names its samples: a square matrix, or a row for each pair."""

from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.arrow import to_numpy
from acmescan.errors import InputError
from acmescan.inputs.design.kinship.blocks import check_size, components
from acmescan.inputs.design.kinship.entries import Entries, KinshipFile
from acmescan.inputs.spellings import respell
from acmescan.inputs.tables.numbers import is_missing, is_number
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import Rows, Table, check_unique, name_key
from acmescan.remarks import Remarks, examples

_ID_NAMES = ("iid", "id", "sample", "sampleid", "indv", "ind", "donor")
# The value that a column of each name has for a sample and itself, which sets the column's scale.
_DIAGONALS = dict.fromkeys(("kinship", "kin", "phi", "relatednessphi"), 0.5)
_DIAGONALS |= dict.fromkeys(("pihat", "relatedness", "relationship", "propibd", "grm"), 1.0)
_BEYOND_KINSHIP = 0.75  # twins have 0.5, so a larger value is on the doubled scale
_FIRST_CHECK = 1 << 20  # how many pairs are read before the size of blocks is first looked at
_FORMATS = (
    "Give a square matrix with the sample IDs in its header and first column, three columns "
    "(ID, ID, kinship), a .kin0, or a .grm.bin, .grm.sp or .rel with its .id file beside it."
)


def open_labelled(path: Path, known: Collection[str], remarks: Remarks) -> KinshipFile:
    """Open a table, whose layout shows from its header and its width.

    Args:
        path: The table.
        known: Every ID of the study's samples and donors, which tells IDs from column names.
        remarks: Told how the values were interpreted.
    """
    table = open_table(path, remarks)
    for stem in _ID_NAMES:
        first, second, value = (
            table.find(f"{stem}1"),
            table.find(f"{stem}2"),
            table.find(*_DIAGONALS),
        )
        if first is not None and second is not None and value is not None:
            return _open_pairs(table, (first, second, value), known, remarks)
    if len(table.names) < 3:
        raise InputError("the table has fewer than three columns.", _FORMATS, path=path)
    top = next(table.blocks(), None)
    labels = top.strings(0) if top else []
    if len(table.names) > 3 or (table.names[0] not in known and labels == table.names[1:]):
        return _open_square(table, labels, known, remarks)
    table = open_table(
        path, remarks, header=lambda cells: not (is_number(cells[-1]) or is_missing(cells[-1]))
    )
    return _open_pairs(table, (0, 1, 2), known, remarks)


def _open_square(
    table: Table, top: list[str], known: Collection[str], remarks: Remarks
) -> KinshipFile:
    """Open a square matrix with the sample IDs in its header.

    `top` is the start of the first column. Rows without labels are taken in the header's order.
    """
    path = table.path
    if all(is_number(name) and name not in known for name in table.names):
        raise InputError("the first row holds numbers, not sample IDs.", _FORMATS, path=path)
    start = int(table.names[0] not in known)
    ids = table.names[start:]
    if start:
        ids = respell(ids, dict.fromkeys([*known, *top]), path.name, remarks)
        if top and top[0] not in ids:
            cause = f"the first row, {top[0]!r}, is not among the columns ({examples(ids)})."
            raise InputError(cause, _FORMATS, path=path)
    check_unique(ids, "sample", path, lambda at: f"header, column {at + start + 1}")

    def entries() -> Iterator[Entries]:
        awaited = {name: at for at, name in enumerate(ids)}
        for rows in table.blocks():
            index = []
            for at, label in enumerate(rows.strings(0)):
                name = label if start else next(iter(awaited), label)
                if name not in awaited:
                    cause = f"the row {name!r} is repeated, or is not among the columns."
                    raise rows.error(at, None, cause, _FORMATS)
                index.append(awaited.pop(name))
            values = rows.numbers(np.arange(start, len(table.names)))
            yield Entries.nonzero(np.array(index)[:, None], np.arange(len(ids)), values)
        if awaited:
            cause = f"the matrix is not square: {examples(awaited)} have a column but no row."
            raise InputError(cause, f"The file may be truncated. {_FORMATS}", path=path)

    return KinshipFile(ids, entries, "square")


def _open_pairs(
    table: Table, columns: tuple[int, int, int], known: Collection[str], remarks: Remarks
) -> KinshipFile:
    """Read a table with a row for each pair. `columns` are those of the two IDs and the value."""
    index: dict[str, int] = {}
    parts: list[Entries] = []
    count, next_check = 0, _FIRST_CHECK
    families = table.find("fid1"), table.find("fid2")
    for rows in table.blocks():
        first = _indices(rows, columns[0], families[0], index, known)
        second = _indices(rows, columns[1], families[1], index, known)
        parts.append(Entries.nonzero(first, second, rows.numbers([columns[2]])[:, 0]))
        count += len(parts[-1].values)
        if count > next_check:  # A table of all pairs of a large study is not read to its end.
            next_check *= 2
            so_far = Entries.join(parts)
            studied = np.array([name in known for name in index])
            links = (so_far.values > 0) & studied[so_far.rows] & studied[so_far.columns]
            labels = components(len(index), so_far.rows[links], so_far.columns[links])
            check_size(np.bincount(labels).max(), table.path)
    entries = Entries.join(parts)
    listed = entries.values[(entries.rows == entries.columns) & (entries.values > 0)]
    if len(listed):
        diagonal = float(np.median(listed))
    else:
        diagonal = _implied_diagonal(table, columns[2], entries.values, remarks)
        if negative := np.count_nonzero(entries.values < 0):
            remarks.decide(f"Pairs with a negative kinship count as unrelated: {negative:,}.")
            entries = Entries.nonzero(entries.rows, entries.columns, np.maximum(entries.values, 0))
    return KinshipFile(list(index), lambda: iter([entries]), "relatives", diagonal)


def _indices(
    rows: Rows, column: int, family: int | None, index: dict[str, int], known: Collection[str]
) -> NDArray[np.intp]:
    """Number the samples in a column of IDs.

    Args:
        rows: A block of the table.
        column: The column of IDs.
        family: The column of family IDs that goes with `column`, if there is one.
        index: The numbers given so far. New samples are added to it.
        known: Every ID of the study's samples and donors.

    Returns:
        (rows,) each sample's number.
    """
    text = rows.text(column)
    encoded = text.dictionary_encode()
    names, codes = encoded.dictionary.to_pylist(), to_numpy(encoded.indices)
    if family is not None and not any(name in known for name in names):
        # Where IDs repeat across families, the genotypes' samples are called FID_IID.
        joined = [f"{a}_{b}" for a, b in zip(rows.strings(family), text.to_pylist(), strict=True)]
        if any(name in known for name in joined):
            names, codes = joined, np.arange(len(joined))
    if "" in names:
        row = int(np.argmax(codes == names.index("")))
        raise rows.error(row, column, "the sample has no ID.", "Name both samples of each pair.")
    return np.array([index.setdefault(name, len(index)) for name in names])[codes]


def _implied_diagonal(table: Table, column: int, values: NDArray, remarks: Remarks) -> float:
    """The diagonal of a table that lists no sample with itself, which sets the table's scale."""
    own = 1.0 if (values > _BEYOND_KINSHIP).any() else _DIAGONALS.get(name_key(table.names[column]))
    if own is None:
        raise InputError(
            "no sample is paired with itself, so the scale of the values is unknown.",
            "Name the third column in a header: kinship if siblings have 0.25, or relatedness if "
            "they have 0.5.",
            path=table.path,
        )
    remarks.decide(
        f"{table.path.name} is taken to give {own:g} for identical twins, {own / 2:g} for siblings."
    )
    return own
