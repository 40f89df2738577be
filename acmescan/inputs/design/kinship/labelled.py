"""Reads a kinship from a table that names its samples: a square matrix, or a row for each pair."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.arrow import to_numpy
from acmescan.errors import InputError
from acmescan.inputs.design.kinship.blocks import check_size, components
from acmescan.inputs.design.kinship.entries import Entries, KinshipFile
from acmescan.inputs.design.kinship.files import id_file, is_from_king, top_lines, unpacked_name
from acmescan.inputs.design.kinship.indexed import is_matrix_market
from acmescan.inputs.samples import MatchedSamples
from acmescan.inputs.spellings import respell
from acmescan.inputs.tables.delimited import TextTable
from acmescan.inputs.tables.numbers import is_missing, is_number
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import Rows, Table, check_unique, name_key
from acmescan.remarks import Remarks, examples

PairColumns = tuple[int, int, int]  # of the two IDs and the value

_ID_NAMES = ("iid", "id", "sample", "sampleid", "indv", "ind", "donor")
# The value that a column of each name has for a sample and itself, which sets the column's scale.
_DIAGONALS = dict.fromkeys(("kinship", "kin", "phi", "relatednessphi"), 0.5)
_DIAGONALS |= dict.fromkeys(("pihat", "relatedness", "relationship", "propibd", "grm"), 1.0)
_BEYOND_KINSHIP = 0.75  # twins have 0.5, so a larger value is on the doubled scale
_FIRST_CHECK = 1 << 20  # how many pairs are read before the size of blocks is first looked at
_FORMATS = (
    "Give a square matrix with the sample IDs in its header or first column, three columns "
    "(ID, ID, kinship), or the files as KING, PLINK, GCTA or SAIGE wrote them."
)


def open_labelled(
    paths: Sequence[Path], matched: MatchedSamples, remarks: Remarks, earlier: bool
) -> KinshipFile:
    """Open a table, whose layout shows from its header and its width.

    Args:
        paths: The table, or KING's two tables.
        matched: The study's samples, whose IDs tell a header from a row of values.
        remarks: Told how the values were interpreted.
        earlier: Take labels from 0 upwards for IDs, as the releases before format 3 did.
    """
    path, known = paths[0], matched.known
    if unpacked_name(path).endswith((".grm.bin", ".grm.sp", ".rel.bin", ".king.bin")):
        raise _lacks_ids(path)
    tables = [open_table(each, remarks) for each in paths]
    named = [(table, columns) for table in tables if (columns := _pair_columns(table))]
    if len(named) == len(tables):
        return _open_pairs(named, matched, remarks)
    table = tables[0]
    if len(tables) > 1:
        remedy = "Make both files with `king --kinship` or `king --related`."
        cause = f"it and {paths[1].name} do not both have the columns ID1, ID2 and Kinship."
        raise InputError(cause, remedy, path=path)
    if isinstance(table, TextTable) and _is_bare(path):
        raise _lacks_ids(path)
    if len(table.names) < 3:
        raise InputError("the table has fewer than three columns.", _FORMATS, path=path)
    if len(table.names) > 3 and _are_values(table.names[1:], known):
        return _open_rows(open_table(path, remarks, header=False), known)
    top = next(table.blocks(), None)
    labels = top.strings(0) if top else []
    if len(table.names) > 3 or (table.names[0] not in known and labels == table.names[1:]):
        file = _open_square(table, labels, known, remarks)
        # pandas numbers the rows and columns of a bare matrix from 0.
        if "0" not in known and file.ids == list(map(str, range(len(file.ids)))) and not earlier:
            raise _lacks_ids(path, "its rows and columns are only numbered from 0")
        return file
    table = open_table(
        path, remarks, header=lambda cells: not (is_number(cells[-1]) or is_missing(cells[-1]))
    )
    return _open_pairs([(table, (0, 1, 2))], matched, remarks)


def _lacks_ids(path: Path, cause: str = "it holds numbers, but no sample IDs") -> InputError:
    """The error for a matrix without IDs. Its samples are never assumed to be the genotypes'."""
    if ids := id_file(path):
        remedy = "Keep the two files in one folder, or name the file of IDs with --kinship-ids."
        return InputError(f"{ids.name}, which names its samples, is missing.", remedy, path=path)
    remedy = (
        "Give the bare matrix with --kinship-ids: a file that lists the samples in the order of "
        "the rows. For GEMMA, that is the .fam file from which the matrix was made."
    )
    return InputError(f"{cause}.", remedy, path=path)


def _is_bare(path: Path) -> bool:
    """Whether text starts as Matrix Market does, or as a triangle of numbers without labels."""
    rows = [line.split() for line in top_lines(path, 2)]
    is_triangle = list(map(len, rows)) == [1, 2] and all(map(is_number, rows[0] + rows[1]))
    return is_triangle or is_matrix_market(path)


def _are_values(cells: list[str], known: Collection[str]) -> bool:
    """Whether the cells of a first row are kinships, and not the IDs of a header.

    IDs may be numbers too, but they are distinct, and either whole or the study's own.
    """
    if not all(is_number(cell) or is_missing(cell) for cell in cells):
        return False
    like_ids = all(map(str.isdecimal, cells)) or sum(cell in known for cell in cells) > 2
    return len(set(cells)) < len(cells) or not like_ids


def _pair_columns(table: Table) -> PairColumns | None:
    """The columns of the two IDs and the value, if the header names those of a table of pairs."""
    value = table.find(*_DIAGONALS)
    for stem in _ID_NAMES:
        first, second = table.find(f"{stem}1"), table.find(f"{stem}2")
        if first is not None and second is not None and value is not None:
            return first, second, value
    return None


def _open_rows(table: Table, known: Collection[str]) -> KinshipFile:
    """Open a square matrix without a header, whose rows start with their IDs.

    GAPIT and TASSEL write this layout. The columns are in the order of the rows.
    """
    path, count = table.path, len(table.names) - 1
    ids: list[str] = []
    for rows in table.blocks():
        ids += rows.strings(0)
        if _are_values(ids, known) and len(ids) > 1:
            raise _lacks_ids(path)
    if len(ids) != count:
        cause = f"the matrix is not square: it has {len(ids):,} rows of {count:,} values."
        raise InputError(cause, f"The file may be truncated. {_FORMATS}", path=path)
    check_unique(ids, "sample", path, lambda at: f"row {at + 1}")

    def entries() -> Iterator[Entries]:
        done = 0
        for rows in table.blocks():
            values = rows.numbers(1 + np.arange(count))
            yield Entries.nonzero(done + np.arange(len(rows))[:, None], np.arange(count), values)
            done += len(rows)

    return KinshipFile(ids, entries, "square")


def _open_square(
    table: Table, top: list[str], known: Collection[str], remarks: Remarks
) -> KinshipFile:
    """Open a square matrix with the sample IDs in its header.

    `top` is the start of the first column. Rows without labels are taken in the header's order.
    """
    path = table.path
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
    tables: Sequence[tuple[Table, PairColumns]], matched: MatchedSamples, remarks: Remarks
) -> KinshipFile:
    """Read tables with a row for each pair, each with the columns of its two IDs and its value."""
    index: dict[str, int] = {}
    parts: list[Entries] = []
    count, next_check = 0, _FIRST_CHECK
    in_study = {*matched.samples, *matched.donors}
    for table, columns in tables:
        families = table.find("fid1", "fid"), table.find("fid2", "fid")  # A .kin has one for both.
        for rows in table.blocks():
            first = _indices(rows, columns[0], families[0], index, matched.known)
            second = _indices(rows, columns[1], families[1], index, matched.known)
            parts.append(Entries.nonzero(first, second, rows.numbers([columns[2]])[:, 0]))
            count += len(parts[-1].values)
            if count > next_check:  # A table of all pairs of a large study is not read to its end.
                next_check *= 2
                so_far = Entries.join(parts)
                studied = np.array([name in in_study for name in index])
                links = (so_far.values > 0) & studied[so_far.rows] & studied[so_far.columns]
                labels = components(len(index), so_far.rows[links], so_far.columns[links])
                check_size(np.bincount(labels).max(), table.path)
    table, columns = tables[0]
    if len(tables) > 1:
        remarks.decide(
            f"Pairs across families are read from {table.path.name}, and pairs within families "
            f"from {tables[1][0].path.name}."
        )
    elif is_from_king(table.path):
        _warn_of_split_families(table, columns, remarks)
    entries = Entries.join(parts)
    listed = entries.values[(entries.rows == entries.columns) & (entries.values > 0)]
    if len(listed):
        diagonal = float(np.median(listed))
    else:
        diagonal = _implied_diagonal(table, columns[2], entries.values, remarks)
        entries = entries.without_negative(remarks)
    return KinshipFile(list(index), lambda: iter([entries]), "relatives", diagonal)


def _warn_of_split_families(table: Table, columns: PairColumns, remarks: Remarks) -> None:
    """Warn if KING's .kin0 came without its .kin, although it shows families of several members."""
    first, second = table.find("fid1"), table.find("fid2")
    if first is None or second is None:
        return
    members: set[tuple[str, str]] = set()
    for rows in table.blocks():
        own, other = rows.strings(first), rows.strings(second)
        if any(map(str.__eq__, own, other)):
            return  # The table has the pairs within families too.
        members.update(zip(own, rows.strings(columns[0]), strict=True))
        members.update(zip(other, rows.strings(columns[1]), strict=True))
    if shared := [name for name, n in Counter(fid for fid, _ in members).items() if n > 1]:
        remarks.warn(
            "king_families_missing",
            f"{table.path.name} has only pairs across families, so the members of one family "
            f"({examples(sorted(shared))}) count as unrelated. KING writes their pairs to a .kin "
            "file, which this scan has not read. Scan again, with that file beside the .kin0.",
        )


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
