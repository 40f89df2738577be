"""Checks a kinship matrix, and cuts it into blocks of related samples.

The model decomposes each block by itself, so a study of many small families costs little. The
matrix serves as a covariance and must be positive semi-definite. An estimated kinship often misses
that, through its noise or because distant relatives were left out, and is repaired. A matrix that
misses it by more than those two causes explain is refused.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.design.kinship.entries import Entries
from acmescan.remarks import Remarks

MAX_BLOCK = 5000  # samples; the time to decompose a block grows with the cube of its size
# The tolerances are relative to the matrix's diagonal.
_ASYMMETRY = 2e-3  # what rounding to three decimals can do
_ROUNDING = 1e-5  # An eigenvalue between -_ROUNDING and 0 is left as it is.
_MOST_NEGATIVE = 0.1  # the share of a block's trace that its negative eigenvalues may add up to
# How far below 0 noise can take an eigenvalue. Independent errors of SD s in a block of n people
# reach 2 s sqrt(n). The fixed part allows for errors that a family or a sample shares.
_ENTRY_NOISE, _SHARED_NOISE = 0.01, 0.5
_MOST_CORRELATION = 1.2  # A true correlation is at most 1. The rest allows for estimation noise.
_NOT_A_KINSHIP = (
    "Give kinship or relatedness, not distances or differences, estimated from the whole genome. "
    "`plink2 --make-rel` writes a valid matrix."
)
_PSEUDOBULK = (
    "If the samples are single cells, first add up each donor's with `acmescan pseudobulk`."
)
_REBUILT = (
    "If a script made the matrix, check that each value stands in its own pair's row and column: a "
    "triangle may have been filled by columns instead of by rows. In a matrix of KING's estimates, "
    f"set the negative values to 0. {_NOT_A_KINSHIP}"
)


class KinshipBlock(NamedTuple):
    """Samples that are related to each other, directly or not, and to no others."""

    samples: NDArray[np.intp]  # (size,): rising indices into the matched samples
    matrix: NDArray[np.float64]  # (size, size)


def check_donors(donors: Sequence[str]) -> None:
    """Refuse a donor whose samples alone are too large a block. `donors` has each sample's."""
    ((donor, samples),) = Counter(donors).most_common(1)
    if samples > MAX_BLOCK:
        raise InputError(
            f"the donor {donor} has {samples:,} samples, which form one block of related samples; "
            f"the limit is {MAX_BLOCK:,}.",
            f"{_PSEUDOBULK} Otherwise check that --sample-map names each sample's donor.",
        )


def check_size(samples: int, path: Path, people: int | None = None) -> None:
    """Refuse a block that is too large to decompose, of `samples` that come from `people`."""
    if samples <= MAX_BLOCK:
        return
    cause = f"it links {samples:,} or more samples in one block; the limit is {MAX_BLOCK:,}."
    remedy = (
        "Give close relatives only, and genotype PCs as covariates. Make that sparse form with "
        "`plink2 --pfile GENOTYPES --make-king-table --king-table-filter 0.0442` (a .kin0) or "
        "`gcta64 --grm GRM --make-bK-sparse 0.05` (a .grm.sp); raise the threshold if need be."
    )
    if people is not None and people <= MAX_BLOCK:
        remedy = f"They are repeated samples of {people:,} donors. {_PSEUDOBULK} {remedy}"
    raise InputError(cause, remedy, path=path)


def components(count: int, rows: NDArray, columns: NDArray) -> NDArray[np.int32]:
    """Find the connected components of a graph.

    Args:
        count: The number of nodes.
        rows: (links,) the node at one end of each link.
        columns: (links,) the node at the other end.

    Returns:
        (count,) for each node, the lowest-numbered node of its component.
    """
    labels = np.arange(count, dtype=np.int32)
    while len(rows):
        np.minimum.at(labels, np.maximum(rows, columns), np.minimum(rows, columns))
        while (labels[labels] != labels).any():
            labels = labels[labels]
        rows, columns = labels[rows], labels[columns]
        apart = rows != columns
        rows, columns = rows[apart], columns[apart]
    return labels


def to_blocks(
    entries: Entries,
    names: Sequence[str],
    people: NDArray,
    path: Path,
    remarks: Remarks,
    earlier: bool,
) -> list[KinshipBlock]:
    """Build the checked blocks of the samples' kinship from the entries of the people's.

    Args:
        entries: The entries among the people. An entry whose mirror image across the diagonal is
            not given stands for both.
        names: Each person's ID, for messages.
        people: (samples,) each sample's person, as an index into `names`. The samples of one donor
            share a person.
        path: The kinship file, for messages.
        remarks: Told if a block had to be repaired.
        earlier: Repair any block that the releases before format 3 repaired.

    Returns:
        The blocks in the order of their first samples, scaled to a mean diagonal of 1.
    """
    labels = components(len(names), entries.rows, entries.columns)
    samples = np.bincount(labels[people])
    check_size(int(samples.max()), path, int(np.count_nonzero(labels == samples.argmax())))

    # All blocks lie in the flat array `cells`, sorted by size, so that NumPy can treat the blocks
    # of one size as a stack. The entry of people i and j is cells[row_start[i] + column[j]].
    sizes = np.bincount(labels)[labels]
    order = np.lexsort((labels, sizes))
    rank, row_start = np.empty((2, len(names)), np.intp)
    rank[order] = np.arange(len(names))
    row_start[order] = np.cumsum(sizes[order]) - sizes[order]
    column = rank - rank[labels]
    cells = np.zeros(sizes.sum())
    stated = row_start[entries.rows] + column[entries.columns]
    mirrored = row_start[entries.columns] + column[entries.rows]
    cells[stated] = entries.values
    diagonal = cells[row_start + column]
    if not (diagonal > 0).all():
        person = int(np.argmin(diagonal > 0))
        cause = f"the kinship of {names[person]} with itself is {diagonal[person]:g}, or not given."
        raise InputError(cause, _NOT_A_KINSHIP, path=path)
    # The stated entries are written last, so a mirror image survives only where none was stated.
    cells[mirrored] = entries.values
    cells[stated] = entries.values
    _check_entries(entries, cells[mirrored], diagonal, names, path)

    repaired, least = 0, 0.0
    cells /= diagonal.mean()
    for size in np.unique(sizes).tolist():
        members = order[sizes[order] == size].reshape(-1, size)
        start = row_start[members[0, 0]]
        stack = cells[start : start + members.size * size].reshape(-1, size, size)
        clipped = _clip_eigenvalues(stack, [names[at] for at in members[:, 0]], path, earlier)
        repaired, least = repaired + len(clipped), clipped.min(initial=least)
    if least < -_SHARED_NOISE and not earlier:
        remarks.warn(
            "kinship_repaired",
            f"{path.name} has negative eigenvalues, down to {least:.2g}, which are set to 0. "
            "A high threshold does that to large pedigrees, whose distant relatives then count as "
            "unrelated. If the matrix is thresholded, give the whole matrix or lower the "
            "threshold. Otherwise check that each value stands in its own pair's row and column.",
        )
    elif repaired:
        remarks.decide(
            f"{path.name} is not quite positive semi-definite. Negative eigenvalues, down to "
            f"{least:.2g}, are set to 0 in blocks of relatives: {repaired:,}."
        )
    cells /= cells[row_start + column][people].mean()

    by_block = np.argsort(labels[people], kind="stable")
    edges = [0, *(np.flatnonzero(np.diff(labels[people][by_block])) + 1).tolist(), len(people)]
    starts, columns = row_start[people[by_block]], column[people[by_block]]
    blocks = [
        KinshipBlock(by_block[a:b], cells[starts[a:b, None] + columns[a:b]])
        for a, b in pairwise(edges)
    ]
    return sorted(blocks, key=lambda block: block.samples[0])


def _check_entries(
    entries: Entries, mirrored: NDArray, diagonal: NDArray, names: Sequence[str], path: Path
) -> None:
    """Refuse entries that differ from their `mirrored` ones, or that no covariance can have."""

    def pair(at: int) -> str:
        return f"{names[entries.rows[at]]} and {names[entries.columns[at]]}"

    at = int(np.argmax(np.abs(entries.values - mirrored)))
    if abs(entries.values[at] - mirrored[at]) > _ASYMMETRY * diagonal.mean():
        raise InputError(
            f"the kinship is not symmetric: {pair(at)} have both {entries.values[at]:g} and "
            f"{mirrored[at]:g}.",
            "Give each pair one value. Check that rows and columns have the right labels.",
            path=path,
        )
    spread = np.sqrt(diagonal)
    correlations = np.abs(entries.values) / spread[entries.rows] / spread[entries.columns]
    at = int(np.argmax(correlations))
    if correlations[at] > _MOST_CORRELATION:
        cause = (
            f"the kinship is far from positive semi-definite: {pair(at)} have "
            f"{entries.values[at]:g}, which is beyond what they have with themselves."
        )
        raise InputError(cause, _NOT_A_KINSHIP, path=path)


def _clip_eigenvalues(
    stack: NDArray, names: Sequence[str], path: Path, earlier: bool
) -> NDArray[np.float64]:
    """Make blocks symmetric and set their negative eigenvalues to 0, in place.

    Args:
        stack: (blocks, size, size) blocks of one size.
        names: The ID of one person in each block, for messages.
        path: The kinship file, for messages.
        earlier: Judge the negative eigenvalues only by their sum.

    Returns:
        The lowest eigenvalue of each block that had to be clipped.
    """
    size = stack.shape[1]
    stack[:] = (stack + stack.mT) / 2
    with suppress(np.linalg.LinAlgError):  # far quicker than eigenvalues, and usually enough
        np.linalg.cholesky(stack + _ROUNDING * np.eye(size))
        return np.empty(0)
    values, vectors = np.linalg.eigh(stack)
    shares = -np.minimum(values, 0).sum(axis=1) / values.sum(axis=1)
    worst = int(shares.argmax())
    if shares[worst] > _MOST_NEGATIVE:
        cause = (
            f"the kinship is far from positive semi-definite: among {names[worst]} and "
            f"{size - 1:,} relatives, negative eigenvalues make {shares[worst]:.0%} of the trace."
        )
        raise InputError(cause, _REBUILT, path=path)
    for at in () if earlier else np.flatnonzero(values[:, 0] < -_SHARED_NOISE).tolist():
        if values[at, 0] < (least := _least_explained(stack[at], vectors[at, :, 0])):
            cause = (
                f"the kinship is far from positive semi-definite: among {names[at]} and "
                f"{size - 1:,} relatives it has an eigenvalue of {values[at, 0]:.2g}, where noise "
                f"and left-out pairs explain none below {least:.2g}."
            )
            raise InputError(cause, _REBUILT, path=path)
    indefinite = values[:, 0] < -_ROUNDING
    roots = vectors[indefinite] * np.sqrt(np.maximum(values[indefinite, None, :], 0))
    stack[indefinite] = roots @ roots.mT
    return values[indefinite, 0]


def _least_explained(block: NDArray, vector: NDArray) -> float:
    """The lowest eigenvalue that an estimate of a true kinship could have along an eigenvector.

    For a true kinship K and any v, v'Kv is at least 0. A threshold may have put 0 in place of any
    value that is smaller than the stated ones, and each such pair i, j lowers v'Kv by at most
    |v_i v_j| times that value. The median stated value serves as the bound, because KING's tables
    keep small values within families while they drop larger ones across families.

    Args:
        block: (size, size) the estimate, from a matrix with a mean diagonal of 1.
        vector: (size,) the eigenvector, of length 1.
    """
    stated = np.abs(block[np.tril(block != 0, -1)])
    left_out = np.median(stated) * (np.abs(vector) @ (block == 0) @ np.abs(vector))
    return -float(_SHARED_NOISE + 2 * _ENTRY_NOISE * np.sqrt(len(block)) + left_out)
