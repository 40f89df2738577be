"""Two passes over the samples that precede any fit: of the genotypes, and of expression."""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, aligned, expect, words
from acmescan.jit.loader import run
from acmescan.model.layouts import SUMMARY_ROWS


def summarise(values: NDArray) -> NDArray[np.float64]:
    """Count, add up and find the range of each variant's called genotypes.

    Args:
        values: The genotypes, (variants, samples), negative where missing.

    Returns:
        The summaries, (SUMMARY_ROWS, variants).
    """
    expect(values, values.dtype, ANY, ANY)
    out = np.empty((SUMMARY_ROWS, len(values)))
    plane = np.empty(words(values.shape[1]), np.int64)
    run(__name__, "summarise", values=values, plane=plane, out=out)
    return out


def residualise(basis: NDArray, panels: NDArray) -> NDArray[np.float64]:
    """Project the covariates out of some panels, in place.

    A matrix product would do the same, but its last bits would depend on the genes taken together.

    Args:
        basis: An orthonormal basis of the covariates, (samples, rank).
        panels: The values, (panels, samples, LANES), which become the residuals.

    Returns:
        The residual sums of squares, (panels, LANES).
    """
    expect(basis, np.float64, ANY, ANY)
    expect(panels, np.float64, ANY, len(basis), LANES)
    weights, sst = aligned((basis.shape[1], LANES)), np.empty((len(panels), LANES))
    run(__name__, "residualise", basis=basis, panels=panels, weights=weights, sst=sst)
    return sst
