"""Reads a kinship file for the samples of a study, matching its IDs to samples or to donors."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.design.kinship.blocks import KinshipBlock, check_donors, check_size, to_blocks
from acmescan.inputs.design.kinship.entries import KING_DIAGONAL, Entries, KinshipFile
from acmescan.inputs.design.kinship.files import id_file, kinship_files
from acmescan.inputs.design.kinship.indexed import open_indexed
from acmescan.inputs.design.kinship.labelled import open_labelled
from acmescan.inputs.samples import MatchedSamples
from acmescan.inputs.spellings import respell
from acmescan.remarks import Remarks, examples


def read_kinship(
    path: Path,
    matched: MatchedSamples,
    remarks: Remarks,
    id_path: Path | None = None,
    earlier: bool = False,
) -> list[KinshipBlock]:
    """Read the kinship matrix K of the matched samples.

    Args:
        path: What --kinship names.
        matched: The study's samples. Samples that the file lacks are dropped from it, unless the
            file lists only relatives, in which case they count as unrelated.
        remarks: Told what was decided and dropped.
        id_path: What --kinship-ids names.
        earlier: Read the file as the releases before format 3 did, to reopen a scan of theirs. They
            read one of KING's tables alone, and took some matrices that are now refused.

    Returns:
        K as its connected blocks, with every sample in one block. K has a mean diagonal of 1, and
        no eigenvalue much below -1e-5. The samples of a donor share the donor's row. The blocks
        index the samples that are left now, so call this after everything else that drops samples.
    """
    paths = kinship_files(path, earlier)
    path = paths[0]
    if id_path:
        file = open_indexed(path, id_path, matched.known, remarks)
        remarks.decide(f"The rows of {path.name} are the samples of {id_path.name}, in its order.")
    elif paths[-1] == id_file(path):
        file = open_indexed(path, paths[-1], matched.known, remarks)
    else:
        file = open_labelled(paths, matched, remarks, earlier)
    ids = respell(file.ids, matched.known, path.name, remarks)
    rows = _sample_rows(ids, matched)
    if rows.max() < 0:
        raise InputError(
            "the kinship names none of the samples.\n"
            f"  its IDs:     {examples(ids, 4) or 'none'}\n"
            f"  the samples: {examples(matched.donors, 4)}",
            "Use the IDs of the genotypes or of the expression. If no samples are related, leave "
            "out --kinship.",
            path=path,
        )
    remarks.drop("samples", "only_in_kinship", [name for name in ids if name not in matched.known])
    if file.kind == "relatives":
        ids, rows = _with_unlisted(ids, rows, matched, path, remarks)
    else:
        matched.keep(rows >= 0, "not_in_kinship")
        rows = rows[rows >= 0]
    check_donors(matched.donors)
    used, people = np.unique(rows, return_inverse=True)
    if file.kind == "dense":
        check_size(len(rows), path, len(used))

    names = [ids[row] for row in used.tolist()]
    numbers = np.full(len(ids), -1)
    numbers[used] = np.arange(len(used))
    entries = _read_entries(file, numbers, names, path)
    # KING's estimates come in many layouts. In each, their diagonal tells them from a GRM.
    if not earlier and (entries.values[entries.rows == entries.columns] == KING_DIAGONAL).all():
        entries = entries.without_negative(remarks)
    if file.kind == "square":
        entries = _with_stated_zeros(entries, len(names))
    return to_blocks(entries, names, people, path, remarks, earlier)


def _sample_rows(ids: list[str], matched: MatchedSamples) -> NDArray[np.intp]:
    """Find each sample's index in the file's `ids`, or -1 if the file lacks the sample.

    A kinship comes from genotypes, so an ID that could be a sample's or a donor's is taken for the
    donor's. The samples' own IDs are used only if they match more distinct rows of the file.
    """
    index = {name: at for at, name in enumerate(ids)}
    donors = matched.donors
    by_donor = np.array([index.get(donor, -1) for donor in donors], np.intp)
    by_sample = matched.find(ids).tolist()
    if len(set(by_sample) - {-1}) <= len(set(by_donor.tolist()) - {-1}):
        return by_donor
    pairs = list(zip(donors, by_sample, strict=True))
    of_donor = {donor: row for donor, row in pairs if row >= 0}
    return np.array([row if row >= 0 else of_donor.get(donor, -1) for donor, row in pairs], np.intp)


def _with_unlisted(
    ids: list[str], rows: NDArray, matched: MatchedSamples, path: Path, remarks: Remarks
) -> tuple[list[str], NDArray[np.intp]]:
    """Extend `ids` and the samples' `rows` with a new person for each donor who is in no pair."""
    donors, rows = matched.donors, rows.copy()
    added: dict[str, int] = {}
    for sample in np.flatnonzero(rows < 0).tolist():
        rows[sample] = added.setdefault(donors[sample], len(ids) + len(added))
    if added:
        remarks.decide(
            f"Donors in no pair of {path.name} count as unrelated: {len(added):,} "
            f"({examples(added)})."
        )
    return [*ids, *added], rows


def _read_entries(file: KinshipFile, numbers: NDArray, names: list[str], path: Path) -> Entries:
    """Read the entries among the people who have a sample in the study.

    Args:
        file: The open file.
        numbers: (the file's IDs,) each ID's index in `names`, or -1 if it is not needed.
        names: The IDs of the people who are needed.
        path: The file, for messages.
    """
    parts = []
    for part in file.entries():
        parts.append(part.renumbered(numbers))
        if file.kind == "square":  # One full row tells that the rest need not be read.
            check_size(np.bincount(parts[-1].rows, minlength=1).max(), path)
    entries = Entries.join(parts)
    if file.diagonal is not None:
        unlisted = np.ones(len(names), bool)
        unlisted[entries.rows[entries.rows == entries.columns]] = False
        people = np.arange(len(names))
        entries = Entries.join([entries, Entries.nonzero(people, people, file.diagonal * unlisted)])
    if not np.isfinite(entries.values).all():
        at = int(np.argmin(np.isfinite(entries.values)))
        pair = f"{names[entries.rows[at]]} and {names[entries.columns[at]]}"
        remedy = "Write 0 for an unrelated pair, or exclude samples that have no genotypes."
        raise InputError(f"the kinship of {pair} is missing or infinite.", remedy, path=path)
    return entries


def _with_stated_zeros(entries: Entries, count: int) -> Entries:
    """Put back each zero of a square matrix whose mirror image is not zero.

    Zeros are left out on reading, so without this the check of symmetry would miss such pairs. A
    matrix with only zeros on one side of its diagonal is a triangle, and is left as it is.
    """
    rows, columns = entries.rows.astype(np.int64), entries.columns.astype(np.int64)
    if (rows <= columns).all() or (rows >= columns).all() or len(rows) == count**2:
        return entries
    lone = ~np.isin(columns * count + rows, rows * count + columns)
    zeros = Entries(entries.columns[lone], entries.rows[lone], np.zeros(lone.sum()))
    return Entries.join([entries, zeros])
