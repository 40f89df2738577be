"""What every kinship format is read into: IDs, and the entries of a matrix that are not 0."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Entries:
    """Entries of a matrix. All arrays are (entries,)."""

    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    values: NDArray[np.float64]

    @classmethod
    def of(cls, rows: NDArray, columns: NDArray, values: NDArray) -> "Entries":
        """Those that are not 0, of arrays that broadcast to the shape of `values`."""
        filled = values != 0
        rows, columns = (np.broadcast_to(x, values.shape)[filled] for x in (rows, columns))
        return cls(rows.astype(np.int32), columns.astype(np.int32), values[filled].astype(float))

    @classmethod
    def join(cls, parts: Sequence["Entries"]) -> "Entries":
        """One after the other."""
        return cls(
            np.concatenate([np.empty(0, np.int32), *(part.rows for part in parts)]),
            np.concatenate([np.empty(0, np.int32), *(part.columns for part in parts)]),
            np.concatenate([np.empty(0), *(part.values for part in parts)]),
        )

    def renumbered(self, numbers: NDArray) -> "Entries":
        """With each index replaced by its number, and without the entries where that is -1."""
        numbers = numbers.astype(np.int32)
        rows, columns = numbers[self.rows], numbers[self.columns]
        keep = (rows >= 0) & (columns >= 0)
        return Entries(rows[keep], columns[keep], self.values[keep])


@dataclass(frozen=True)
class KinshipFile:
    """An open kinship file."""

    ids: list[str]
    entries: Callable[[], Iterator[Entries]]  # reads the numbers; indices are into `ids`
    # "dense" is an estimate for every pair, "square" a matrix that may be mostly zeros, "sparse" a
    # list of pairs beside a list of all samples, and "relatives" a list of pairs alone.
    kind: Literal["dense", "square", "sparse", "relatives"]
    own: float | None = None  # for "relatives": the diagonal, where it is not listed
