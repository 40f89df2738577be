"""Lays out rows of values over the samples as the panels that the kernels read.

A panel holds LANES rows, such as the residuals of LANES genes, transposed to (samples, LANES). One
vector load then fetches one sample's value in all of them, so a sum over a variant's carriers
serves LANES genes at once.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import aligned, padded


def to_panels(rows: NDArray) -> NDArray[np.float64]:
    """Regroup rows (count, samples) as (panels, samples, LANES), padding the last with zeros."""
    panels = aligned((padded(len(rows)) // LANES, rows.shape[1], LANES))
    full, rest = divmod(len(rows), LANES)
    panels[:full] = rows[: full * LANES].reshape(full, LANES, rows.shape[1]).transpose(0, 2, 1)
    panels[full:] = 0
    panels[full:, :, :rest] = rows[full * LANES :].T
    return panels


def from_panels(panels: NDArray, count: int) -> NDArray[np.float64]:
    """Undo `to_panels`, giving the first `count` rows as (count, samples)."""
    return panels.transpose(0, 2, 1).reshape(-1, panels.shape[1])[:count]


def snap(panels: NDArray, squares: NDArray | float) -> None:
    """Round the panels in place, so that any signed sum over the samples is exact in any order.

    Exact sums let a kernel reach a sum by any route, such as from a neighbouring variant's, without
    changing a bit. No such sum exceeds sqrt(samples x squares). The values become multiples of
    about 1e-15 of that bound, which moves them less than summing them in floating point would.

    Args:
        panels: The panels, (panels, samples, LANES).
        squares: Each lane's sum of squares, in a shape that broadcasts against the panels.
    """
    # Adding a number above the bound pushes each value's lowest bits out of the float.
    rounder = np.ldexp(3.0, np.frexp(np.sqrt(panels.shape[1] * squares))[1])
    panels += rounder
    panels -= rounder


def snapped_panels(rows: NDArray) -> NDArray[np.float64]:
    """Make panels of rows (count, samples), and `snap` them."""
    panels, squares = to_panels(rows), np.zeros(padded(len(rows)))
    squares[: len(rows)] = [row @ row for row in rows]
    snap(panels, squares.reshape(-1, 1, LANES))
    return panels
