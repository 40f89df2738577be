"""Allocates the arrays that kernels work on, and lets their wrappers check them.

A kernel that is given a wrong shape reads or writes outside its arrays without any error. So a
wrapper states each shape with `expect`, and a failure there is a bug in the caller, not bad input.
"""

import math
from enum import Enum

import numpy as np
from numpy.typing import DTypeLike, NDArray

from acmescan.jit import LANES


class Length(Enum):
    """The lengths of an axis that `expect` accepts in place of an exact number."""

    ANY = "any"
    PADDED = f"a multiple of {LANES}"


ANY, PADDED = Length.ANY, Length.PADDED


def padded(count: int) -> int:
    """Round a count up to a multiple of LANES."""
    return -(-count // LANES) * LANES


def words(samples: int) -> int:
    """The number of 64-bit words that hold one bit for each sample."""
    return -(-samples // 64)


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray:
    """An uninitialised array that starts on a cache line, so that vectors load quickly."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    skip = -memory.ctypes.data % 64
    return memory[skip : skip + size].view(dtype).reshape(shape)


def expect(array: NDArray, dtype: DTypeLike, *shape: int | Length) -> None:
    """Raise ValueError unless the array has this type and shape."""
    fits = array.dtype == dtype and array.ndim == len(shape)
    for length, wanted in zip(array.shape, shape, strict=False):
        fits &= length == wanted or wanted is ANY or (wanted is PADDED and length % LANES == 0)
    if not fits:
        lengths = ", ".join(str(getattr(wanted, "value", wanted)) for wanted in shape)
        raise ValueError(
            f"a kernel needs {np.dtype(dtype)} ({lengths}), not {array.dtype} {array.shape}"
        )


def expect_within(indices: NDArray, stop: int, least: int = 0) -> None:
    """Raise ValueError unless every index is at least `least` and under `stop`."""
    if indices.size and not least <= indices.min() <= indices.max() < stop:
        found = f"{indices.min()} to {indices.max()}"
        raise ValueError(f"a kernel needs indices from {least} to {stop - 1}, not {found}")
