"""The passes that fine-mapping makes over a window's genotypes, as wrappers of their kernels.

Rows are padded with zeros to a multiple of WIDTH samples, so that the loops need no remainder.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike, NDArray

from acmescan.jit import WIDTH
from acmescan.jit.buffers import ANY, aligned, expect, expect_within
from acmescan.jit.loader import run


@dataclass(frozen=True)
class Chosen:
    """Some rows of a matrix, each with a scale. Their bounds are checked once, for many passes."""

    matrix: NDArray  # (any, padded samples), int16 or float32
    rows: NDArray[np.int64]  # (chosen,)
    scale: NDArray[np.float32]  # (chosen,)

    def __post_init__(self) -> None:
        kind = np.int16 if self.matrix.dtype == np.int16 else np.float32
        expect(self.matrix, kind, ANY, _padded(self.matrix.shape[1]))
        expect(self.rows, np.int64, ANY)
        expect_within(self.rows, len(self.matrix))
        expect(self.scale, np.float32, len(self.rows))


def empty_rows(count: int, samples: int, dtype: DTypeLike) -> NDArray:
    """An aligned (count, padded samples) array, whose padding is zero and whose rest is not set."""
    rows = aligned((count, _padded(samples)), dtype)
    rows[:, samples:] = 0
    return rows


def _padded(samples: int) -> int:
    return -(-samples // WIDTH) * WIDTH


@lru_cache(maxsize=4)
def _probe(length: int) -> NDArray[np.float64]:
    """A fixed random vector. Different genotypes all but surely have different products with it."""
    return np.random.default_rng(0).standard_normal(length)


def _expect_genotypes(values: NDArray) -> None:
    expect(values, np.int8 if values.dtype == np.int8 else np.float32, ANY, ANY)


def centre(values: NDArray, means: NDArray, out: NDArray) -> NDArray[np.float64]:
    """Centre each variant, and give it a key by which its duplicates are found.

    Args:
        values: (variants, samples) calls or dosages, negative where missing.
        means: (variants,) each variant's mean.
        out: (variants, padded samples), filled with values less means, and 0 where missing.

    Returns:
        (variants,) keys, which are equal for identical genotypes, whichever allele is counted.
    """
    _expect_genotypes(values)
    expect(means, np.float64, len(values))
    expect(out, np.float32, len(values), _padded(values.shape[1]))
    shifts, keys, probe = (means - 1).astype(np.float32), np.empty(len(out)), _probe(out.shape[1])
    run(__name__, "centre", values=values, shifts=shifts, probe=probe, out=out, keys=keys)
    return keys


def count(values: NDArray, means: NDArray) -> tuple[NDArray[np.int16], NDArray] | None:
    """Centre each variant as `centre` does, but in 16-bit integers, which take half the memory.

    Args:
        values: (variants, samples) calls or dosages, negative where missing.
        means: (variants,) each variant's mean, which is rounded to a whole unit.

    Returns:
        The (variants, padded samples) integers, and how many units make one allele in each row.
        None if any dosage is not a whole number of units.
    """
    _expect_genotypes(values)
    expect(means, np.float64, len(values))
    out, units = empty_rows(len(values), values.shape[1], np.int16), np.zeros(len(values))
    run(__name__, "count", values=values, means=means, units=units, out=out)
    return (out, units) if units.all() else None


def products(chosen: Chosen, vector: NDArray, out: NDArray) -> None:
    """Fill out (chosen,) with each scaled row's product with a vector (padded samples,)."""
    expect(vector, np.float32, chosen.matrix.shape[1])
    expect(out, np.float64, len(chosen.rows))
    run(__name__, "products", **vars(chosen), vector=vector, out=out)


def combination(chosen: Chosen, weights: NDArray, out: NDArray) -> None:
    """Add each scaled row times its weight to out (padded samples,). A weight of 0 is skipped."""
    expect(weights, np.float64, len(chosen.rows))
    expect(out, np.float32, chosen.matrix.shape[1])
    run(__name__, "combination", **vars(chosen), weights=weights, out=out)
