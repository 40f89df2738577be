"""Passes over the samples."""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import LANES
from acmescan.model.kernels.layouts import SUMMARY_ROWS
from acmescan.model.runtime.buffers import ANY, aligned, expect, words
from acmescan.model.runtime.loader import run


def summarise(values: NDArray) -> NDArray[np.float64]:
    """(SUMMARY_ROWS, variants) of genotypes (variants, samples), negative where missing."""
    expect(values, values.dtype, ANY, ANY)
    out = np.empty((SUMMARY_ROWS, len(values)))
    plane = np.empty(words(values.shape[1]), np.int64)
    run("samples.summarise", values=values, plane=plane, out=out)
    return out


def residualise(basis: NDArray, panels: NDArray) -> NDArray[np.float64]:
    """Project an orthonormal basis (samples, rank) out of panels (panels, samples, LANES).

    The panels change in place. Returns their sums of squares, (panels, LANES).
    """
    expect(basis, np.float64, ANY, ANY)
    expect(panels, np.float64, ANY, len(basis), LANES)
    weights, sst = aligned((basis.shape[1], LANES)), np.empty((len(panels), LANES))
    run("samples.residualise", basis=basis, panels=panels, weights=weights, sst=sst)
    return sst
