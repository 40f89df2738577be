"""The context that a fold change may depend on: a number or a level for each sample.

A context is used in three forms. Its *features* are what the dosage is multiplied by in the test.
Its *sides* split the samples, to check that each part has enough data. Its *groups* are the levels
or tertiles in which fold changes are reported.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Context:
    """A context over some samples.

    Attributes:
        values: (samples,) numbers if `levels` is 0, and otherwise codes from 0 to `levels` - 1.
        levels: The number of levels. One that no sample has is left out of the test.
        kept_groups: The result of `groups`, if it was inherited from a wider set of samples.
    """

    values: NDArray
    levels: int = 0
    kept_groups: tuple[NDArray[np.intp], int] | None = None

    def among(self, present: NDArray[np.bool_]) -> "Context":
        """The context of the `present` samples. They keep their groups, so the names stay true."""
        group, count = self.groups()
        return Context(self.values[present], self.levels, (group[present], count))

    @cached_property
    def side(self) -> NDArray[np.uint32]:
        """Each sample's side: its level among those present, from 0, or its side of the median."""
        if self.levels:
            return np.unique(self.values, return_inverse=True)[1].astype(np.uint32)
        median = np.sort(self.values)[len(self.values) // 2]
        # Ties at the median can go either way.
        splits = self.values >= median, self.values > median
        return min(splits, key=lambda high: abs(2 * high.sum() - len(high))).astype(np.uint32)

    @cached_property
    def features(self) -> NDArray[np.float64]:
        """The centred (features, samples): the numbers, or an indicator of each level but one."""
        if self.levels:
            rows = self.side == np.arange(1, max(self.side.max(), 1) + 1)[:, None]
        else:
            rows = self.values[None]
        rows = rows.astype(np.float64)
        return rows - rows.mean(axis=1, keepdims=True)

    @property
    def varies(self) -> bool:
        """Whether the context differs between the samples at all."""
        return bool(self.side.min() < self.side.max())

    @property
    def has_slope(self) -> bool:
        """Whether one number describes the interaction, as it does for a number or two levels."""
        return self.levels <= 2 and self.varies

    @cached_property
    def nodes(self) -> NDArray[np.float64]:
        """The two values of the first feature at which fold changes are estimated and compared.

        They are the nodes of Gauss's quadrature over the samples. There, a least-squares line meets
        any parabola that it is fitted to, so mild curvature biases neither estimate. With two
        levels, the nodes are the levels.
        """
        x = self.features[0]
        variance = np.mean(x**2)
        middle = np.mean(x**3) / variance / 2
        return middle + np.array([-1, 1]) * np.sqrt(middle**2 + variance)

    def groups(self) -> tuple[NDArray[np.intp], int]:
        """Each sample's level or tertile, and the number of groups, some of which may be empty.

        A numeric context with up to three distinct values gets a group for each value.
        """
        if self.kept_groups:
            return self.kept_groups
        if self.levels:
            return self.values.astype(np.intp), self.levels
        return _tertiles(np.asarray(self.values, np.float64).tobytes())

    def group_means(self) -> NDArray[np.float64]:
        """(groups,): the mean of the first feature in each group, or 0 in an empty one."""
        group, count = self.groups()
        sizes = np.bincount(group, minlength=count)
        return np.bincount(group, self.features[0], count) / np.maximum(sizes, 1)


@lru_cache(maxsize=1)  # Every gene set of a study asks about the same values.
def _tertiles(doubles: bytes) -> tuple[NDArray[np.intp], int]:
    """`Context.groups` of numbers, which come as bytes because an array cannot be a cache key."""
    values = np.frombuffer(doubles)
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= 3:
        return codes, len(distinct)
    return np.searchsorted(np.quantile(values, [1 / 3, 2 / 3]), values), 3
