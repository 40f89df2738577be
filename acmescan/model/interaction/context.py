"""What a fold change may depend on: a number, or one of some levels, for each sample."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Context:
    """values (samples,) are numbers if `levels` is 0, and else codes from 0 to `levels` - 1.

    A level that no sample has is passed over.
    """

    values: NDArray
    levels: int = 0
    kept_groups: tuple[NDArray[np.intp], int] | None = None  # those of a wider set of samples

    def among(self, present: NDArray[np.bool_]) -> "Context":
        """That of some samples (samples,). They stay in their groups, so that the names hold."""
        group, count = self.groups()
        return Context(self.values[present], self.levels, (group[present], count))

    @cached_property
    def side(self) -> NDArray[np.uint32]:
        """(samples,): the levels present, numbered from 0, or the two sides of the median."""
        if self.levels:
            return np.unique(self.values, return_inverse=True)[1].astype(np.uint32)
        median = np.sort(self.values)[len(self.values) // 2]
        splits = self.values >= median, self.values > median  # They differ where values tie.
        return min(splits, key=lambda high: abs(2 * high.sum() - len(high))).astype(np.uint32)

    @cached_property
    def features(self) -> NDArray[np.float64]:
        """(features, samples), centred: the numbers, or a marker of each level but the first."""
        if self.levels:
            rows = self.side == np.arange(1, max(self.side.max(), 1) + 1)[:, None]
        else:
            rows = self.values[None]
        rows = rows.astype(np.float64)
        return rows - rows.mean(axis=1, keepdims=True)

    @property
    def varies(self) -> bool:
        """Whether the samples differ at all."""
        return bool(self.side.min() < self.side.max())

    @property
    def has_slope(self) -> bool:
        """Whether one number says how a fold change varies: not with more than two levels."""
        return self.levels <= 2 and self.varies

    @cached_property
    def nodes(self) -> NDArray[np.float64]:
        """(2,): where a least-squares line in the first feature meets any parabola it is fitted to.

        These are the nodes of Gauss's quadrature. With two levels they are the levels.
        """
        x = self.features[0]
        variance = np.mean(x**2)
        middle = np.mean(x**3) / variance / 2
        return middle + np.array([-1, 1]) * np.sqrt(middle**2 + variance)

    def groups(self) -> tuple[NDArray[np.intp], int]:
        """Each sample's level or tertile (samples,), and their number. Some may be empty.

        Numbers with up to three distinct values get a group for each.
        """
        if self.kept_groups:
            return self.kept_groups
        if self.levels:
            return self.values.astype(np.intp), self.levels
        return _tertiles(np.asarray(self.values, np.float64).tobytes())


@lru_cache(maxsize=1)  # All the gene sets of a study ask for the same.
def _tertiles(doubles: bytes) -> tuple[NDArray[np.intp], int]:
    values = np.frombuffer(doubles)
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= 3:
        return codes, len(distinct)
    return np.searchsorted(np.quantile(values, [1 / 3, 2 / 3]), values), 3
