"""Searches along one pair's SSE for its global minimum.

Both engines compile these searches into their own kernels, and supply the function
`evaluate(phi, data)`. It returns the gain, half of SSE', half of SSE'', the mean of f, and the mean
of df/dphi.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acmescan.jit.compiler import jit
from acmescan.model import layouts as at
from acmescan.model.layouts import BOUNDARY, NOT_CONVERGED, OK, PHI_LIMIT

Evaluate = Callable[[float, Any], tuple[float, float, float, float, float]]

# The values of phi that a search tries. The steps are 0.13 at zero and widen outwards, where SSE is
# ever closer to a parabola.
GRID = np.sinh(np.linspace(-3.6, 3.6, 129)) / np.sinh(3.6) * PHI_LIMIT


@jit
def refine(
    evaluate: Evaluate, data: Any, phi: float, low: float, high: float, fit: NDArray, slot: int
) -> None:
    """Find a minimum between `low` and `high` by Newton's method, starting from phi.

    The result replaces the raw fit in fit[:, slot] only if its gain is higher.
    """
    code = NOT_CONVERGED
    for _ in range(100):
        gain, slope, curvature, mean, mean_slope = evaluate(phi, data)
        step = -slope / curvature
        if curvature > 0 and (abs(step) < 1e-7 or high - low < 1e-7):
            code = OK
            break
        if slope < 0:
            low = phi
        else:
            high = phi
        # A step that would leave the bracket, or lead to a maximum, gives way to bisection.
        phi = phi + step if curvature > 0 and low < phi + step < high else (low + high) / 2
    if gain > fit[at.GAIN, slot]:
        fit[at.PHI, slot] = phi + step if code == OK and abs(step) < 1e-7 else phi
        fit[at.GAIN, slot], fit[at.CURVATURE, slot], fit[at.MEAN_F, slot] = gain, curvature, mean
        fit[at.MEAN_SLOPE, slot], fit[at.CODE, slot] = mean_slope, code


@jit
def search(evaluate: Evaluate, data: Any, stride: int, fit: NDArray, slot: int) -> None:
    """Put the global minimum in fit[:, slot], or mark the fit as on the BOUNDARY.

    Every minimum that a change of slope on GRID[::stride] reveals is refined, and the best is kept.
    """
    fit[at.GAIN, slot], fit[at.CODE, slot] = -np.inf, NOT_CONVERGED
    edge, previous = -np.inf, 0.0
    for k in range(0, len(GRID), stride):
        gain, slope, _, _, _ = evaluate(GRID[k], data)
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
