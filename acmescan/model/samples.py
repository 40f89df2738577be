"""Passes over the samples."""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, aligned, expect, words
from acmescan.jit.loader import run
from acmescan.model.layouts import SUMMARY_ROWS


def summarise(values: NDArray) -> NDArray[np.float64]:
    """(SUMMARY_ROWS, variants) of genotypes (variants, samples), negative where missing."""
    expect(values, values.dtype, ANY, ANY)
    out = np.empty((SUMMARY_ROWS, len(values)))
    plane = np.empty(words(values.shape[1]), np.int64)
    run(__name__, "summarise", values=values, plane=plane, out=out)
    return out


def residualise(basis: NDArray, panels: NDArray) -> NDArray[np.float64]:
    """Project an orthonormal basis (samples, rank) out of panels (panels, samples, LANES).

    The panels change in place. Returns their sums of squares, (panels, LANES).
    """
    expect(basis, np.float64, ANY, ANY)
    expect(panels, np.float64, ANY, len(basis), LANES)
    weights, sst = aligned((basis.shape[1], LANES)), np.empty((len(panels), LANES))
    run(__name__, "residualise", basis=basis, panels=panels, weights=weights, sst=sst)
    return sst
