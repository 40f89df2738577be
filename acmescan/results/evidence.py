"""The two tests of a pair, the F test and the robust test, and how to read their evidence.

A scan stores both, and --test says which one ranks pairs and finds eGenes. Code that reads results
asks a `PairTest` for the columns, so that it works with either.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.significance.pvalues import neg_log10_of_deviate

_UNDERFLOWING = 1e-300


class PairTest(NamedTuple):
    """Where the results hold one test.

    Attributes:
        name: The test's name as --test takes it.
        title: Its name in messages.
        pvalue: The column of its p-value.
        unbounded: The column that still tells pairs apart where the p-value underflows.
        f_stat: The array by which a running scan ranks a gene's pairs.
    """

    name: str
    title: str
    pvalue: str
    unbounded: str
    f_stat: str

    @property
    def columns(self) -> list[str]:
        """The columns that `strength` reads."""
        return [self.pvalue, self.unbounded]

    def strength(self, pairs: pa.Table) -> NDArray[np.float64]:
        """(pairs,): -log10 p, even where p underflows. It is NaN for a pair without a test."""
        if self is F_TEST:
            return arrow.to_numpy(pairs[self.unbounded])
        return _robust_strength(*(arrow.to_numpy(pairs[name]) for name in self.columns))

    def strength_of(self, pair: Mapping[str, Any]) -> float | None:
        """The `strength` of one row, or None without a test."""
        if self is F_TEST or pair[self.pvalue] is None:
            return pair[self.unbounded]
        return float(_robust_strength(*(np.array([pair[name]]) for name in self.columns))[0])


F_TEST = PairTest("f", "F test", "pvalue", "neg_log10_p", "f_stat")
ROBUST_TEST = PairTest("robust", "robust test", "pvalue_robust", "z_robust", "f_robust")
TESTS_BY_NAME = {test.name: test for test in (F_TEST, ROBUST_TEST)}


def _robust_strength(p: NDArray, z: NDArray) -> NDArray[np.float64]:
    """-log10 p, taken from the normal deviate z where p is too small to be exact."""
    strength = np.abs(np.log10(np.maximum(p, _UNDERFLOWING)))  # Negating would give -0 at p = 1.
    if (lost := p <= _UNDERFLOWING).any():
        strength[lost] = neg_log10_of_deviate(z[lost])
    return strength
