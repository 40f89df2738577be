"""The form that every kinship format is read into: IDs, and the matrix's non-zero entries."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from acmescan.remarks import Remarks

KING_DIAGONAL = 0.5  # what KING's estimator gives every person with themselves, exactly


@dataclass(frozen=True)
class Entries:
    """Some entries of a matrix, each with its row and column. All arrays are (entries,)."""

    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    values: NDArray[np.float64]

    @classmethod
    def nonzero(cls, rows: NDArray, columns: NDArray, values: NDArray) -> "Entries":
        """The non-zero `values`. `rows` and `columns` broadcast to the shape of `values`."""
        filled = values != 0
        rows, columns = (np.broadcast_to(x, values.shape)[filled] for x in (rows, columns))
        return cls(rows.astype(np.int32), columns.astype(np.int32), values[filled].astype(float))

    @classmethod
    def join(cls, parts: Sequence["Entries"]) -> "Entries":
        """All the entries of `parts`, in order."""
        return cls(
            np.concatenate([np.empty(0, np.int32), *(part.rows for part in parts)]),
            np.concatenate([np.empty(0, np.int32), *(part.columns for part in parts)]),
            np.concatenate([np.empty(0), *(part.values for part in parts)]),
        )

    def renumbered(self, numbers: NDArray) -> "Entries":
        """The entries with each index i replaced by `numbers[i]`, less those where that is -1."""
        numbers = numbers.astype(np.int32)
        rows, columns = numbers[self.rows], numbers[self.columns]
        keep = (rows >= 0) & (columns >= 0)
        return Entries(rows[keep], columns[keep], self.values[keep])

    def without_negative(self, remarks: Remarks) -> "Entries":
        """The entries less the negative ones, whose pairs are counted in a remark.

        This is for KING's estimator, which is negative for two people who differ in ancestry or in
        heterozygosity. Such values are no covariances, and make the matrix far from semi-definite.
        """
        if not (negative := self.values < 0).any():
            return self
        ends = np.sort([self.rows[negative], self.columns[negative]], axis=0).astype(np.int64)
        keys = np.sort(ends[0] << 32 | ends[1])  # A square has each pair twice.
        pairs = 1 + np.count_nonzero(np.diff(keys))
        remarks.decide(f"Pairs with a negative kinship count as unrelated: {pairs:,}.")
        return Entries(self.rows[~negative], self.columns[~negative], self.values[~negative])


@dataclass(frozen=True)
class KinshipFile:
    """An open kinship file."""

    ids: list[str]
    # Reads the values piece by piece, with indices into `ids`. It is a function so that a matrix
    # that is too large can be refused before it is read.
    entries: Callable[[], Iterator[Entries]]
    # dense:     an estimate for every pair, so that all samples form one block
    # square:    a whole matrix, which may be mostly zeros
    # sparse:    a list of pairs, beside a list of all samples
    # relatives: a list of pairs alone, so that a sample in no pair is unrelated, not unknown
    kind: Literal["dense", "square", "sparse", "relatives"]
    diagonal: float | None = None  # a person's kinship with themselves, where the file gives none
