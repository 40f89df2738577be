"""Searches along one pair's SSE: for its global minimum, and for the ends of its profile interval.

Both engines compile these searches into their own kernels, and supply two functions:

- `gather(given, pattern, gene)` collects one pair's data.
- `evaluate(phi, data)` returns the gain, half of SSE', half of SSE'', the mean of f, and the mean
  of df/dphi.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.jit.compiler import jit
from acmescan.model import layouts as at
from acmescan.model.layouts import BOUNDARY, NOT_CONVERGED, OK, PATH_SHARES, PHI_LIMIT

Evaluate = Callable[[float, Any], tuple[float, float, float, float, float]]
Gather = Callable[[Any, int, int], Any]

# The values of phi that a search tries. The steps are 0.13 at zero and widen outwards, where SSE is
# ever closer to a parabola.
GRID = np.sinh(np.linspace(-3.6, 3.6, 129)) / np.sinh(3.6) * PHI_LIMIT


class Paths(NamedTuple):
    """The intervals to follow, one for each gene. `Engine.trace` describes the fields."""

    pattern: NDArray
    phi: NDArray
    allowance: NDArray
    path: NDArray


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


@jit
def follow_each(evaluate: Evaluate, gather: Gather, given: Any, paths: Paths) -> None:
    """Follow the SSE of each gene with its one pattern, unless that is -1."""
    for g in range(len(paths.pattern)):
        if paths.pattern[g] >= 0:
            data = gather(given, paths.pattern[g], g)
            _follow(evaluate, data, paths.phi[g], paths.allowance[g], paths.path, g)


@jit
def _follow(
    evaluate: Evaluate, data: Any, best: float, allowance: float, path: NDArray, pair: int
) -> None:
    """Fill path[:, pair] from the minimum at `best` to where SSE has risen by `allowance`.

    The first half of the points goes down in phi, and the second half up.
    """
    top, _, curvature, _, _ = evaluate(best, data)
    for side in range(2):
        way = 2 * side - 1
        # These distances from the minimum bracket the end. The first try assumes a parabola.
        inside, outside = 0.0, PHI_LIMIT - way * best
        reach = min(math.sqrt(allowance / max(curvature, 1e-300)), outside)
        for _ in range(50):
            gain, slope, _, _, _ = evaluate(best + way * reach, data)
            rise = max(top - gain, 1e-300)
            if abs(rise - allowance) < 1e-4 * allowance or outside - inside < 1e-6 * outside:
                break
            if rise < allowance:
                inside = reach
            else:
                outside = reach
            # The square root of the rise is nearly linear in phi, so Newton's method works on that.
            guess = reach + (math.sqrt(allowance * rise) - rise) / (way * slope)
            reach = guess if inside < guess < outside else (inside + outside) / 2
        for k in range(len(PATH_SHARES)):
            phi, point = best + way * reach * PATH_SHARES[k], side * len(PATH_SHARES) + k
            gain, _, _, mean, _ = evaluate(phi, data)
            path[at.PATH_PHI, pair, point], path[at.PATH_MEAN_F, pair, point] = phi, mean
            path[at.PATH_RISE, pair, point] = top - gain
