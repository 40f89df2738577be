"""Sorts cells into groups. A group is the cells of one sample in one context, and becomes a column.

This module also names the samples and the contexts, and finds what else is known of each group.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acmescan.cells.h5ad import CellFile, as_text, distinct
from acmescan.cells.settings import PseudobulkSettings
from acmescan.errors import InputError
from acmescan.inputs.side_tables.roles import DONOR
from acmescan.inputs.tables.numbers import is_number
from acmescan.remarks import Remarks, examples
from acmescan.results.folder import COMBINED

# How a missing label looks once R or pandas has made text of it. "None" may be a treatment.
_NO_LABEL = ("", "NA", "nan", "NaN", "<NA>")
_LONGEST_NAME = 100


@dataclass(frozen=True)
class CellContext:
    """One context, such as a cell type."""

    name: str  # safe as a file's name
    label: str  # as the file has it
    groups: range  # its samples, as indices of groups; empty if every one was dropped
    small_samples: int  # how many were dropped for having too few cells


@dataclass(frozen=True)
class Grouping:
    """The groups, in order of context and then of sample."""

    group: NDArray[np.intp]  # (cells,): each cell's group, or -1 if it is dropped
    samples: list[str]  # each group's sample ID
    cells: NDArray[np.intp]  # (groups,): how many cells each has
    contexts: list[CellContext]


def file_name(label: str) -> str:
    """A name of letters, digits, "_", "-" and "." for a label: CD4pos_T_NK for "CD4+ T/NK"."""

    def spelt(character: str) -> str:
        words = unicodedata.name(character, "").split()
        return words[-1].lower() if words[:1] == ["GREEK"] else character

    text = "".join(map(spelt, unicodedata.normalize("NFKD", label))).replace("+", "pos")
    text = text.encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9.-]+", "_", text)[:_LONGEST_NAME].strip("_").lstrip("_.-") or "cells"


def _labels(file: CellFile, names: Sequence[str]) -> tuple[NDArray[np.intp], list[list[str]]]:
    """Number the combinations of labels that cells have in some columns of obs.

    Returns:
        Each cell's combination, or -1 if it lacks any label; and each combination's labels. The
        combinations are sorted.
    """
    codes: Any = 0
    combinations: list[list[str]] = [[]]
    for name in names:
        found, values = file.column(name).factorize()
        texts = as_text(values)
        levels = sorted(set(texts).difference(_NO_LABEL))
        index = {level: at for at, level in enumerate(levels)}
        own = np.array([*(index.get(text, -1) for text in texts), -1])[found]
        pairs = np.where((codes < 0) | (own < 0), -1, codes * len(levels) + own)
        present = np.unique(pairs[pairs >= 0])
        codes = np.where(pairs < 0, -1, np.searchsorted(present, pairs))
        places = (divmod(pair, len(levels)) for pair in present.tolist())
        combinations = [[*combinations[earlier], levels[level]] for earlier, level in places]
    return codes, combinations


def _column_names(file: CellFile, given: Sequence[str]) -> list[str]:
    """The columns that an option names. Commas part several, unless a column has that very name."""
    lists = ([text] if text in file.columns else text.split(",") for text in given)
    return list(dict.fromkeys(name for names in lists for name in names))


def group_cells(file: CellFile, settings: PseudobulkSettings, remarks: Remarks) -> Grouping:
    """Put each cell in its group. Unlabelled cells and small groups are dropped and counted."""
    sample, sample_labels = _labels(file, _column_names(file, settings.sample))
    context, context_labels = _labels(file, _column_names(file, settings.by))
    ids = distinct(["_".join(labels) for labels in sample_labels], "_")
    labels = [", ".join(each) or "all" for each in context_labels]
    # Some file systems ignore letter case, and `run` keeps one name for the combined results.
    names = distinct([COMBINED, *map(file_name, labels)], "_", str.casefold)[1:]

    labelled = (sample >= 0) & (context >= 0)
    if not labelled.any():
        remedy = "Check the columns that --sample and --by name."
        raise InputError("no cell has all of its labels.", remedy, path=file.path)
    keys, place, sizes = np.unique(
        (context * len(ids) + sample)[labelled], return_inverse=True, return_counts=True
    )
    large = sizes >= settings.min_cells
    if not large.any():
        raise InputError(
            f"no sample has {settings.min_cells:,} cells in any context; the most is "
            f"{sizes.max():,}.",
            "Check the columns that --sample and --by name, or lower --min-cells.",
            path=file.path,
        )
    group = np.full(len(sample), -1, np.intp)
    group[labelled] = np.where(large, np.cumsum(large) - 1, -1)[place]
    context_of, sample_of = np.divmod(keys, len(ids))

    pairs = zip(sample_of[~large].tolist(), context_of[~large].tolist(), strict=True)
    remarks.drop("samples", "too_few_cells", [f"{ids[s]} in {names[c]}" for s, c in pairs])
    lost = {"no_label": (~labelled).sum(), "in_samples_with_too_few_cells": sizes[~large].sum()}
    if lost := {reason: int(count) for reason, count in lost.items() if count}:
        remarks.dropped["cells"] = lost
    ends = np.searchsorted(context_of[large], np.arange(len(names) + 1)).tolist()
    small = np.bincount(context_of[~large], minlength=len(names)).tolist()
    contexts = [
        CellContext(name, label, range(ends[at], ends[at + 1]), small[at])
        for at, (name, label) in enumerate(zip(names, labels, strict=True))
    ]
    remarks.drop("contexts", "no_sample_left", [each.name for each in contexts if not each.groups])
    return Grouping(group, [ids[at] for at in sample_of[large]], sizes[large], contexts)


def constant_columns(
    file: CellFile, settings: PseudobulkSettings, grouping: Grouping, remarks: Remarks
) -> dict[str, list[str]]:
    """The columns of obs that are constant within every group, with each group's value as text.

    The columns of --sample come first. Those that only repeat the context are left out, as are
    those that are missing throughout.
    """
    kept = np.flatnonzero(grouping.group >= 0)
    group = grouping.group[kept]
    one_cell = np.empty(len(grouping.samples), np.intp)  # any one cell of each group
    one_cell[group] = kept
    of_sample, of_context = _column_names(file, settings.sample), _column_names(file, settings.by)
    constant, varying = {}, []
    for name in dict.fromkeys([*of_sample, *(n for n in file.columns if n not in of_context)]):
        column = file.column(name)
        codes = column.factorize()[0]
        if name not in of_sample and (codes[kept] != codes[one_cell][group]).any():
            varying.append(name)
        elif any(values := as_text(column.iloc[one_cell])):
            constant[name] = values
    if varying:
        remarks.decide(
            f"Columns of obs that vary within a sample are left out: {examples(varying, 6)}."
        )
    return constant


def with_donors_named(
    facts: dict[str, list[str]], samples: list[str]
) -> tuple[dict[str, list[str]], str | None]:
    """Find the column that names the donors, and keep a scan from fitting numeric IDs.

    Args:
        facts: What `constant_columns` returned. Its first column is the first of --sample.
        samples: Each group's sample ID.

    Returns:
        The columns to write, and the name of the donors' column if a scan needs it as a sample map.
    """
    first, ids = next(iter(facts.items()))
    donor = next((name for name in facts if DONOR.rank(name) is not None), None)
    # A scan knows a column of numbers for IDs only by its name, and would else fit it.
    if first == "sample" or (donor != first and all(map(is_number, ids))):
        others = {name: cells for name, cells in facts.items() if name != first}
        if ids == samples:
            facts = others
        elif donor is None:
            facts, donor = {"donor": ids} | others, "donor"
    donor = donor or first
    return facts, donor if facts.get(donor, samples) != samples else None
