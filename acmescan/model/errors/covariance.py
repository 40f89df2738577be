"""The covariance of the errors of related or unequally weighted samples.

The covariance is sigma^2 V, with

    V = h2 K + (1 - h2) W^-1

K is the samples' kinship and W is the diagonal matrix of their weights. K and W^-1 are each scaled
to a mean diagonal of 1, so h2 is the share of the variance that follows the kinship.

One decomposition serves every h2. Let S = W^1/2 and S K S = U diag(eigenvalues) U'. Multiplying by
U'S, which `rotate` does, makes the errors independent, with the variances h2 eigenvalues + 1 - h2.
K is kept as blocks of connected samples, such as families, so each block is decomposed alone.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_SMALL_BLOCK = 6  # Up to this size, a matrix product for each block is mostly overhead.
_CELLS_AT_A_TIME = 1 << 15  # So that the temporary arrays stay in the processor's cache.


class Stack(NamedTuple):
    """Blocks of one size from a block-diagonal matrix, stacked so that NumPy takes all at once."""

    members: NDArray[np.intp]  # (blocks, size): the samples of each block
    matrices: NDArray[np.float64]  # (blocks, size, size)


class ErrorCovariance:
    """The matrix V of a set of samples, at any h2 from 0 to just under 1.

    The methods take `rows` of shape (rows, samples), and h2 as one number or as one for each row.
    The scale of the kinship and of the weights does not matter.

    Args:
        blocks: The connected blocks of K as (sample indices, dense block), which together hold
            every sample once. None means that there is no kinship, and h2 must then be 0. Negative
            eigenvalues count as zero.
        weights: The samples' positive weights, or None if all weigh the same.
    """

    def __init__(
        self, blocks: Iterable[tuple[NDArray, NDArray]] | None, weights: NDArray | None = None
    ) -> None:
        if blocks is not None:
            self._set_up(_stacked(blocks), weights, related=True)
        elif weights is not None:
            alone = Stack(np.arange(len(weights))[:, None], np.ones((len(weights), 1, 1)))
            self._set_up([alone], weights, related=False)
        else:
            raise ValueError("an error covariance needs blocks, weights or both")

    def _set_up(self, stacks: list[Stack], weights: NDArray | None, related: bool) -> None:
        self.related = related  # Whether there is a kinship, and not only weights.
        self.n = sum(stack.members.size for stack in stacks)
        # Both parts of V get a mean diagonal of 1, which makes h2 a share of the variance.
        self.weights = np.ones(self.n) if weights is None else weights * np.mean(1 / weights)
        self._root = np.sqrt(self.weights)
        diagonal = sum(np.einsum("bii->", stack.matrices) for stack in stacks) / self.n
        self._stacks = [Stack(members, k / (diagonal or 1)) for members, k in stacks]

    @classmethod
    def of_groups(cls, groups: NDArray[np.intp]) -> "ErrorCovariance":
        """A kinship of 1 within each group of samples, which stand side by side, and 0 between."""
        starts = np.flatnonzero(np.diff(groups, prepend=groups[0] - 1))
        sizes, stacks = np.diff(starts, append=len(groups)), []
        for size in np.unique(sizes).tolist():
            members = starts[sizes == size, None] + np.arange(size)
            stacks.append(Stack(members, np.ones((len(members), size, size))))
        return cls._of_stacks(stacks, None, related=True)

    @classmethod
    def _of_stacks(
        cls, stacks: list[Stack], weights: NDArray | None, related: bool
    ) -> "ErrorCovariance":
        """A constructor for blocks that are stacked already."""
        covariance = object.__new__(cls)
        covariance._set_up(stacks, weights, related)
        return covariance

    def weighted(self, weights: NDArray) -> "ErrorCovariance":
        """The covariance with this kinship and other weights."""
        return self._of_stacks(self._stacks, weights, self.related)

    def among(self, present: NDArray[np.bool_]) -> "ErrorCovariance":
        """The covariance of the samples that the mask `present` keeps, rescaled for them."""
        if present.all():
            return self
        stacks, place = [], np.cumsum(present) - 1
        for members, matrices in self._stacks:
            kept = present[members]
            sizes = kept.sum(axis=1)
            # Blocks of one stack may lose different numbers of samples, so they are stacked anew.
            for size in np.unique(sizes[sizes > 0]):
                own = kept & (sizes == size)[:, None]
                cut = matrices[own[:, :, None] & own[:, None, :]].reshape(-1, size, size)
                stacks.append(Stack(place[members[own]].reshape(-1, size), cut))
        return self._of_stacks(stacks, self.weights[present], self.related)

    @cached_property
    def block(self) -> NDArray[np.intp]:
        """The number of the block that each sample lies in, counted from 0."""
        block, done = np.empty(self.n, np.intp), 0
        for members, _ in self._stacks:
            block[members] = done + np.arange(len(members))[:, None]
            done += len(members)
        return block

    @cached_property
    def _spectrum(self) -> tuple[NDArray[np.float64], list[Stack]]:
        values, rotations = np.empty(self.n), []
        for members, matrices in self._stacks:
            root = self._root[members]
            values[members], u = np.linalg.eigh(root[:, :, None] * matrices * root[:, None, :])
            rotations.append(Stack(members, root[:, :, None] * u))
        return np.maximum(values, 0), rotations

    @property
    def eigenvalues(self) -> NDArray[np.float64]:
        """The eigenvalues of S K S, (samples,). A block's lie at the indices of its members."""
        return self._spectrum[0]

    @property
    def rotations(self) -> list[Stack]:
        """The blocks of S U: a row for each member, and a column for each eigenvalue."""
        return self._spectrum[1]

    @cached_property
    def _sideways(self) -> list[Stack]:
        """`rotations`, with the blocks of small stacks side by side in memory for `_times`."""
        return [
            Stack(np.asfortranarray(stack.members), np.asfortranarray(stack.matrices))
            if _is_small(stack)
            else stack
            for stack in self.rotations
        ]

    def variances(self, h2: NDArray | float) -> NDArray[np.float64]:
        """The variances of the errors after `rotate`, of shape (..., samples)."""
        share = np.asarray(h2)[..., None]
        return share * self.eigenvalues + (1 - share)

    def rotate(self, rows: NDArray) -> NDArray[np.float64]:
        """Multiply each row by U'S, which makes its errors independent."""
        return _times(rows, self._sideways)

    def rotate_back(self, rows: NDArray) -> NDArray[np.float64]:
        """Multiply each row by S U: the transpose of `rotate`, and without weights its inverse."""
        return _times(rows, [Stack(members, u.mT) for members, u in self._sideways])

    def solve(self, rows: NDArray, h2: NDArray | float) -> NDArray[np.float64]:
        """Multiply each row by V^-1."""
        return self.rotate_back(self.rotate(rows) / self.variances(h2))

    def multiply(self, rows: NDArray, h2: NDArray | float) -> NDArray[np.float64]:
        """Multiply each row by V."""
        rotated = self.rotate(rows / self.weights)
        return self.rotate_back(rotated * self.variances(h2)) / self.weights

    def whiten(self, rows: NDArray, h2: NDArray | float) -> NDArray[np.float64]:
        """Make each row's errors independent and of one variance.

        The rows are multiplied by V^-1/2 = (S V S)^-1/2 S. Many matrices would whiten; this one
        keeps each whitened value closest to its own sample, so the values can still be read as
        samples.
        """
        if not np.any(h2):
            return rows * self._root
        return self.rotate_back(self.rotate(rows) / np.sqrt(self.variances(h2))) / self._root

    def whitened_pieces(
        self, columns: NDArray, scale: NDArray, h2: float
    ) -> Iterator[tuple[NDArray[np.intp], NDArray[np.float64]]]:
        """Do what `whiten` does to the columns of a matrix, a few blocks of samples at a time.

        The caller can then use each piece while it is still in the processor's cache.

        Args:
            columns: The matrix, (samples, count).
            scale: (samples,) by which each sample's values are multiplied first.
            h2: The heritability.

        Yields:
            Some samples' indices, and their rows of the whitened matrix.
        """
        count, precisions = columns.shape[1], self.variances(h2) ** -0.5
        for stack in self.rotations:
            size = stack.members.shape[1]
            step = max(1, _CELLS_AT_A_TIME // (size * count))
            for start in range(0, len(stack.members), step):
                members = stack.members[start : start + step]
                u = stack.matrices[start : start + step]
                own, root = columns.take(members, axis=0), self._root[members][..., None]
                first, second = scale[members][..., None], precisions[members][..., None]
                if size < count:  # Then it pays to join the steps into one matrix.
                    white = u / root @ np.multiply(second, (first * u).mT, order="C") @ own
                else:
                    white = u @ (second * (u.mT @ (first * own))) / root
                yield members.ravel(), white.reshape(-1, count)

    def colour(self, rows: NDArray, h2: NDArray | float) -> NDArray[np.float64]:
        """Undo `whiten`, which turns independent noise into errors of covariance V."""
        rotated = self.rotate(rows / self._root)
        return self.rotate_back(rotated * np.sqrt(self.variances(h2))) / self.weights

    def inverse_diagonal(self, h2: float) -> NDArray[np.float64]:
        """The diagonal of V^-1, (samples,)."""
        diagonal, precisions = np.empty(self.n), 1 / self.variances(h2)
        for members, u in self.rotations:
            diagonal[members] = np.einsum("bij,bij,bj->bi", u, u, precisions[members])
        return diagonal


def connected_blocks(kinship: NDArray) -> list[tuple[NDArray[np.intp], NDArray[np.float64]]]:
    """Split a symmetric kinship matrix into the blocks that `ErrorCovariance` takes."""
    blocks, linked, left = [], kinship != 0, np.ones(len(kinship), bool)
    while left.any():
        # A breadth-first search from the first sample that is in no block yet.
        found = [np.flatnonzero(left)[:1]]
        while len(found[-1]):
            left[found[-1]] = False
            found.append(np.flatnonzero(left & linked[found[-1]].any(axis=0)))
        members = np.sort(np.concatenate(found))
        blocks.append((members, kinship[np.ix_(members, members)]))
    return blocks


def _stacked(blocks: Iterable[tuple[NDArray, NDArray]]) -> list[Stack]:
    """Group the blocks by size."""
    by_size: dict[int, list[tuple[NDArray, NDArray]]] = {}
    for block in blocks:
        by_size.setdefault(len(block[0]), []).append(block)
    return [
        Stack(np.array([b[0] for b in alike], np.intp), np.array([b[1] for b in alike], np.float64))
        for _, alike in sorted(by_size.items())
    ]


def _is_small(stack: Stack) -> bool:
    return stack.members.shape[1] <= _SMALL_BLOCK


def _times(rows: NDArray, stacks: list[Stack]) -> NDArray[np.float64]:
    """Multiply rows (rows, samples) on the right by a block-diagonal matrix."""
    rows, out = np.ascontiguousarray(rows, np.float64), np.empty(rows.shape)
    for stack in stacks:
        members, matrices = stack
        if not _is_small(stack):
            out.T[members] = matrices.mT @ np.ascontiguousarray(rows.T[members])
        elif len(members) > len(rows):  # Indexing one row at a time is then the quicker.
            for row, product in zip(rows, out, strict=True):
                product[members.T] = _summed_products(matrices, row.take(members.T))
        else:
            out[:, members.T] = _summed_products(matrices, rows[:, members.T])
    return out


def _summed_products(matrices: NDArray, values: NDArray) -> NDArray[np.float64]:
    """Multiply values (..., size, blocks) by each block's matrix, one member after another."""
    total = matrices[:, 0].T * values[..., :1, :]
    for member in range(1, matrices.shape[1]):
        total += matrices[:, member].T * values[..., member : member + 1, :]
    return total
