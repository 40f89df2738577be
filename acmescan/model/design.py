"""The covariates, and expression with the covariates projected out."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray

from acmescan.model.kernels import LANES
from acmescan.model.runtime import loader as native


def padded(count: int) -> int:
    """The next multiple of LANES."""
    return -(-count // LANES) * LANES


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    skip = -memory.ctypes.data % 64
    return memory[skip : skip + size].view(dtype).reshape(shape)


def to_panels(rows: NDArray) -> NDArray[np.float64]:
    """Regroup (count, samples) as (panels, samples, LANES), padded with zeros."""
    panels = aligned((padded(len(rows)) // LANES, rows.shape[1], LANES))
    full, rest = divmod(len(rows), LANES)
    panels[:full] = rows[: full * LANES].reshape(full, LANES, rows.shape[1]).transpose(0, 2, 1)
    panels[full:] = 0
    panels[full:, :, :rest] = rows[full * LANES :].T
    return panels


def snap(panels: NDArray, squares: NDArray | float) -> None:
    """Round each column in place so that any signed sum of its values is exact, in any order.

    No such sum exceeds sqrt(n x `squares`), the column's sum of squares. Values become multiples
    of about 1e-15 of that, which moves them less than summing them in floating point would.
    """
    rounder = np.ldexp(3.0, np.frexp(np.sqrt(panels.shape[1] * squares))[1])
    panels += rounder
    panels -= rounder


@dataclass(frozen=True)
class Traits:
    """Residual expression r = Py of some genes."""

    panels: NDArray[np.float64]  # (panels, samples, LANES)
    sst: NDArray[np.float64]  # (genes,); NaN where the covariates leave nothing to explain
    mean: NDArray[np.float64]  # (genes,), of y

    def __len__(self) -> int:
        return len(self.sst)

    def residuals(self) -> NDArray[np.float64]:
        """(genes, samples)."""
        return self.panels.transpose(0, 2, 1).reshape(-1, self.panels.shape[1])[: len(self)]

    def part(self, start: int, stop: int) -> "Traits":
        """The genes from `start`, a multiple of LANES, to `stop`."""
        panels = self.panels[start // LANES : padded(stop) // LANES]
        return Traits(panels, self.sst[start:stop], self.mean[start:stop])

    @cached_property
    def extremes(self) -> NDArray[np.float64]:
        """(genes,): the largest absolute residual."""
        return np.abs(self.panels).max(axis=1).ravel()[: len(self)]


class Design:
    """An orthonormal basis Q of the intercept and the covariates (samples, p)."""

    def __init__(self, covariates: NDArray) -> None:
        self.n = len(covariates)
        centred = covariates - covariates.mean(axis=0)
        size = np.linalg.norm(centred, axis=0)
        varying = size > 1e-12 * np.linalg.norm(covariates, axis=0)
        columns = np.column_stack([np.full(self.n, self.n**-0.5), centred[:, varying]])
        columns[:, 1:] /= size[varying]
        left, singular, _ = np.linalg.svd(columns, full_matrices=False)
        self.basis = np.ascontiguousarray(left[:, singular > 1e-9 * singular[0]])
        self.panels = to_panels(self.basis.T)
        snap(self.panels, 1.0)
        self.df = self.n - self.basis.shape[1] - 1

    def traits(self, y: NDArray) -> Traits:
        """Project the covariates out of y (genes, samples)."""
        y = np.ascontiguousarray(y, np.float64)
        mean = y.mean(axis=1)
        centred = y - mean[:, None]
        panels = to_panels(centred)
        sst = np.empty((len(panels), LANES))
        weights = aligned((self.basis.shape[1], LANES))
        native.call("samples.residualise", self.basis, panels, weights, sst)
        snap(panels, sst[:, None, :])
        left = sst.ravel()[: len(y)]
        noise = 1e-18 * np.einsum("ij,ij->i", centred, centred) + 1e-28 * self.n * mean**2
        return Traits(panels, np.where(left > noise, left, np.nan), mean)
