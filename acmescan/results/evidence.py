"""Which of a pair's two tests a scan goes by, and how strong each pair is by it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.significance.pvalues import neg_log10_of_deviate

_UNDERFLOWING = 1e-300


class PairTest(NamedTuple):
    """The columns of one test."""

    name: str  # as --test has it
    title: str
    pvalue: str
    unbounded: str  # goes on where the p-value underflows
    f_stat: str  # ranks a gene's pairs while it is scanned

    @property
    def columns(self) -> list[str]:
        """Those that `strength` reads."""
        return [self.pvalue, self.unbounded]

    def strength(self, pairs: pa.Table) -> NDArray[np.float64]:
        """(pairs,): -log10 p, however large. NaN without a test."""
        if self is F_TEST:
            return arrow.to_numpy(pairs[self.unbounded])
        return _robust_strength(*(arrow.to_numpy(pairs[name]) for name in self.columns))

    def strength_of(self, pair: Mapping[str, Any]) -> float | None:
        """The same for one row."""
        if self is F_TEST or pair[self.pvalue] is None:
            return pair[self.unbounded]
        return float(_robust_strength(*(np.array([pair[name]]) for name in self.columns))[0])


F_TEST = PairTest("f", "F test", "pvalue", "neg_log10_p", "f_stat")
ROBUST_TEST = PairTest("robust", "robust test", "pvalue_robust", "z_robust", "f_robust")
TESTS_BY_NAME = {test.name: test for test in (F_TEST, ROBUST_TEST)}


def _robust_strength(p: NDArray, z: NDArray) -> NDArray[np.float64]:
    strength = np.abs(np.log10(np.maximum(p, _UNDERFLOWING)))
    if (lost := p <= _UNDERFLOWING).any():
        strength[lost] = neg_log10_of_deviate(z[lost])
    return strength
