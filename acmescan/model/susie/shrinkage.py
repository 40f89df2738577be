"""The posterior of a single effect."""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit.buffers import ANY, expect, padded
from acmescan.jit.loader import run


def fit(z: NDArray, prior: NDArray, trial: float | None) -> tuple[float, float, NDArray]:
    """The shrinkage, the evidence and alpha (variants,); all 0 where there is no effect.

    z and prior are (variants,).
    """
    expect(z, np.float64, ANY)
    expect(prior, np.float64, len(z))
    padded_prior, gaps, alpha = np.zeros((3, padded(len(z))))
    padded_prior[: len(z)] = prior
    trials, out = np.array([] if trial is None else [trial], np.float64), np.zeros(2)
    run(__name__, "fit", z=z, prior=padded_prior, trial=trials, gaps=gaps, alpha=alpha, out=out)
    shrinkage, evidence = out.tolist()
    return shrinkage, evidence, alpha[: len(z)]
