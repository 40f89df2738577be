"""The careful search for one pair's global minimum, where the vector fit cannot vouch for it.

`evaluate(phi, data)` returns the gain, half of SSE', half of SSE'' and the mean of f.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import BOUNDARY, NOT_CONVERGED, OK, PHI_LIMIT
from acmescan.model.kernels import layouts as at
from acmescan.model.runtime.compiler import jit

Evaluate = Callable[[float, Any], tuple[float, float, float, float]]

# Steps of 0.13 at zero widen outwards, where SSE is ever closer to a parabola.
GRID = np.sinh(np.linspace(-3.6, 3.6, 129)) / np.sinh(3.6) * PHI_LIMIT


@jit
def refine(
    evaluate: Evaluate, data: Any, phi: float, low: float, high: float, fit: NDArray, slot: int
) -> None:
    """Newton's method within a bracket. A minimum better than fit[:, slot] replaces it."""
    code = NOT_CONVERGED
    for _ in range(100):
        gain, slope, curvature, mean = evaluate(phi, data)
        step = -slope / curvature
        if curvature > 0 and (abs(step) < 1e-7 or high - low < 1e-7):
            code = OK
            break
        if slope < 0:
            low = phi
        else:
            high = phi
        phi = phi + step if curvature > 0 and low < phi + step < high else (low + high) / 2
    if gain > fit[at.GAIN, slot]:
        fit[at.PHI, slot] = phi + step if code == OK and abs(step) < 1e-7 else phi
        fit[at.GAIN, slot], fit[at.CURVATURE, slot], fit[at.MEAN_F, slot] = gain, curvature, mean
        fit[at.CODE, slot] = code


@jit
def search(evaluate: Evaluate, data: Any, stride: int, fit: NDArray, slot: int) -> None:
    """Refine every minimum that a change of slope on GRID[::stride] reveals, and keep the best."""
    fit[at.GAIN, slot], fit[at.CODE, slot] = -np.inf, NOT_CONVERGED
    edge, previous = -np.inf, 0.0
    for k in range(0, len(GRID), stride):
        gain, slope, _, _ = evaluate(GRID[k], data)
        if k == 0 or k == len(GRID) - 1:
            edge = max(edge, gain)
        if previous < 0 <= slope:
            low, high = GRID[k - stride], GRID[k]
            start = low + (high - low) * previous / (previous - slope)
            refine(evaluate, data, start, low, high, fit, slot)
        previous = slope
    # Where SSE flattens towards an edge, rounding makes false minima; the edge wins such ties.
    if edge + 1e-9 * abs(edge) >= fit[at.GAIN, slot]:
        fit[at.GAIN, slot], fit[at.CODE, slot] = edge, BOUNDARY
