"""Rows of samples, regrouped so that the kernels read LANES of them at a time."""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import aligned, padded


def to_panels(rows: NDArray) -> NDArray[np.float64]:
    """Regroup (count, samples) as (panels, samples, LANES), padded with zeros."""
    panels = aligned((padded(len(rows)) // LANES, rows.shape[1], LANES))
    full, rest = divmod(len(rows), LANES)
    panels[:full] = rows[: full * LANES].reshape(full, LANES, rows.shape[1]).transpose(0, 2, 1)
    panels[full:] = 0
    panels[full:, :, :rest] = rows[full * LANES :].T
    return panels


def from_panels(panels: NDArray, count: int) -> NDArray[np.float64]:
    """The inverse of `to_panels`: (count, samples)."""
    return panels.transpose(0, 2, 1).reshape(-1, panels.shape[1])[:count]


def snap(panels: NDArray, squares: NDArray | float) -> None:
    """Round each column in place so that any signed sum of its values is exact, in any order.

    No such sum exceeds sqrt(n x `squares`), the column's sum of squares. Values become multiples
    of about 1e-15 of that, which moves them less than summing them in floating point would.
    """
    rounder = np.ldexp(3.0, np.frexp(np.sqrt(panels.shape[1] * squares))[1])
    panels += rounder
    panels -= rounder


def snapped_panels(rows: NDArray) -> NDArray[np.float64]:
    """The panels of rows (count, samples), after `snap`."""
    panels, squares = to_panels(rows), np.zeros(padded(len(rows)))
    squares[: len(rows)] = [row @ row for row in rows]
    snap(panels, squares.reshape(-1, 1, LANES))
    return panels
