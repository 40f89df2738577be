"""Spares SuSiE most of its passes over the genotypes, within a stated error.

Each update of an effect needs two passes: every variant's product with the residual, and then the
fitted values of the new slopes. But most updates change little. Later sweeps only polish an effect,
and the faint effects that fill SuSiE's spare places are nearly copies of each other. So both
results are mostly a combination of earlier ones, and only what is new needs the genotypes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.model.susie.candidates import Candidates

_DIRECTIONS = 24  # Past this many, combining them would cost a good part of a pass.


class Products:
    """The variants' products with a series of similar residuals.

    The products with a few orthonormal directions are kept. A residual that lies within their span
    needs no pass, and any other adds one direction.
    """

    def __init__(self, candidates: Candidates) -> None:
        self._candidates, self._count = candidates, 0
        self._directions = np.empty((_DIRECTIONS, len(candidates.basis)))
        self._products = np.empty((_DIRECTIONS, len(candidates)))

    def of(self, residual: NDArray, tolerance: float) -> NDArray[np.float64]:
        """X r for a residual (samples,). No product errs by more than `tolerance`."""
        known = self._directions[: self._count]
        weights = known @ residual
        new = residual - weights @ known
        if new @ new > tolerance**2:
            if self._count == _DIRECTIONS:
                self._count, weights, new = 0, weights[:0], residual
            length = np.sqrt(new @ new)
            self._directions[self._count] = direction = new / length
            self._products[self._count] = self._candidates.products(direction)
            self._count, weights = self._count + 1, np.append(weights, length)
        return weights @ self._products[: self._count]


class Fitted(NamedTuple):
    """Slopes (variants,), and exactly their fitted values X'b (samples,)."""

    slopes: NDArray[np.float64]
    values: NDArray[np.float64]


def fitted_near(
    candidates: Candidates, slopes: NDArray, similar: Fitted | None, tolerance: float
) -> Fitted:
    """The fitted values of nearly these slopes, reading only the variants that matter.

    Args:
        candidates: The variants.
        slopes: (variants,) the slopes that are wanted.
        similar: An earlier fit. Only the slopes that differ from a multiple of its slopes are read.
        tolerance: The most that the absolute errors of all slopes may add up to. Variants have
            length 1, so this also bounds the length of the error in the fitted values.
    """
    base, values = np.zeros(len(slopes)), np.zeros(len(candidates.basis))
    if similar is not None and (square := similar.slopes @ similar.slopes):
        multiple = similar.slopes @ slopes / square
        base, values = multiple * similar.slopes, multiple * similar.values
    change = slopes - base
    change *= np.abs(change) > tolerance / len(slopes)
    if change.any():
        values += candidates.combination(change)
    return Fitted(base + change, values)
