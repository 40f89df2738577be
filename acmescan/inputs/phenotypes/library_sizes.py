"""Library sizes other than the samples' total counts: read from a file, or corrected by TMM.

TMM, the trimmed mean of M values, allows for a few very high genes taking a different share of the
reads in each sample.
"""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.side_tables.ids import SampleIds
from acmescan.inputs.side_tables.roles import LIBRARY_SIZE, NORM_FACTOR, SAMPLE
from acmescan.inputs.side_tables.table import SideTable
from acmescan.model.ranks import doubled_ranks
from acmescan.remarks import Remarks

_RATIO_TRIM, _LEVEL_TRIM = 0.3, 0.05  # the shares of genes left out at each end
_LAYOUT = "Give two columns: the sample's ID, and its library size or size factor."


def read_library_sizes(path: Path, known: Mapping[str, str], remarks: Remarks) -> dict[str, float]:
    """Read the library size of each `known` sample that has one. Only the sizes' ratios matter.

    In edgeR's table of samples, the size is the product of lib.size and norm.factors.
    """
    table = SideTable(path, SampleIds(known), SAMPLE, remarks, either_way=True)
    ids = table.samples()
    factor = table.take_values(NORM_FACTOR, optional=True)
    size = table.take_values(LIBRARY_SIZE, optional=factor is not None)
    if size is None and factor is not None:
        cause = "norm.factors are corrections to library sizes, and the sizes are not given."
        raise InputError(cause, "Add the column lib.size.", path=path)
    if size is None:
        raise InputError("there are no library sizes.", _LAYOUT, path=path)
    sizes = np.ones(len(ids))
    for column in filter(None, (size, factor)):
        values = table.numbers(column)
        if (values < 0).any():
            row = int(np.argmax(values < 0))
            raise table.error(row, column, "a library size cannot be negative.", _LAYOUT)
        sizes *= values
    table.report()
    pairs = zip(ids, sizes.tolist(), strict=True)
    return {name: size for name, size in pairs if name in known and not math.isnan(size)}


def tmm_factors(counts: NDArray[np.float64], totals: NDArray[np.float64]) -> NDArray[np.float64]:
    """Compute TMM factors, by the method of Robinson and Oshlack (2010) with edgeR's defaults.

    Each sample is compared with the one whose upper quartile is the most typical.

    Args:
        counts: (genes, samples) reads. A missing count is taken as 0.
        totals: (samples,) each sample's total.

    Returns:
        (samples,) the factors to multiply the totals by. A sample without reads gets 1, and the
        others' factors have a geometric mean of 1.
    """
    genes, samples = np.fmax.reduce(counts, axis=1) > 0, np.flatnonzero(totals > 0)

    def column(sample: np.intp) -> NDArray[np.float64]:
        return np.nan_to_num(counts[genes, sample])

    quartiles = np.array([np.quantile(column(j), 0.75) / totals[j] for j in samples])
    if np.median(quartiles) > 0:
        chosen = samples[np.argmin(abs(quartiles - quartiles.mean()))]
    else:  # too sparse for quartiles
        chosen = samples[np.argmax([np.sqrt(column(j)).sum() for j in samples])]
    reference = column(chosen)
    logs = np.array(
        [_trimmed_mean(column(j), totals[j], reference, totals[chosen]) for j in samples]
    )
    factors = np.ones(len(totals))
    factors[samples] = 2 ** (logs - logs.mean())
    return factors


def _trimmed_mean(
    counts: NDArray, total: float, reference: NDArray, reference_total: float
) -> float:
    """The mean log2 ratio of two samples' (genes,) shares, trimmed and weighted by precision."""
    both = (counts > 0) & (reference > 0)
    counts, reference = counts[both], reference[both]
    share, reference_share = counts / total, reference / reference_total
    ratio = _log2(share / reference_share)
    if not (abs(ratio) >= 1e-6).any():
        return 0.0
    level = _log2(share) + _log2(reference_share)
    kept = _central(ratio, _RATIO_TRIM) & _central(level, _LEVEL_TRIM)
    variance = (1 - share) / counts + (1 - reference_share) / reference
    return float(np.average(ratio[kept], weights=1 / variance[kept])) if kept.any() else 0.0


def _log2(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Take log2 through the C library, so that every processor gives the same factors.

    The last bit decides ties at the trim, and NumPy's log2 varies with the instruction set.
    """
    return np.fromiter(map(math.log2, values.tolist()), np.float64, len(values))


def _central(values: NDArray[np.float64], trim: float) -> NDArray[np.bool_]:
    """Which values are left when the share `trim` is cut from each end of their ranks."""
    ranks, cut = doubled_ranks(values[None])[0] / 2, math.floor(len(values) * trim)
    return (cut <= ranks) & (ranks <= len(values) - 1 - cut)
