"""Real and made-up calls, each (variants, samples)."""

from pathlib import Path

import numpy as np
import pgenlib
from numpy.typing import NDArray

RARE_VARIANTS = 1000


def read_calls(folder: Path) -> NDArray[np.int8]:
    """All of the folder's genotypes.pgen."""
    with pgenlib.PgenReader(bytes(folder / "genotypes.pgen")) as reader:
        calls = np.empty((reader.get_variant_ct(), reader.get_raw_sample_ct()), np.int8)
        reader.read_range(0, len(calls), calls)
    return calls


def after_rare_nulls(calls: NDArray, rng: np.random.Generator) -> NDArray:
    """RARE_VARIANTS without any effect, each with 1 to 6 carriers, and then `calls`."""
    carriers = rng.integers(1, 7, (RARE_VARIANTS, 1))
    rare = rng.permuted(np.arange(calls.shape[1]) < carriers, axis=1)
    return np.vstack([rare.astype(calls.dtype), calls])
