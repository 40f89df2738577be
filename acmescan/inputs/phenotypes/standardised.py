"""Recognises expression that was rank-normalised or standardised, and so carries no effect size.

Most eQTL pipelines prepare such values, and fold changes from them would look plausible and mean
nothing. The signs are judged on a sample of the genes, to keep the check quick.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.ranks import doubled_ranks, rank_quantiles

_PROBED = 200  # the most genes that are looked at


def _evenly_spaced(count: int, most: int) -> NDArray[np.intp]:
    """Up to `most` indices, spread evenly over range(count)."""
    return np.linspace(0, count - 1, min(count, most)).astype(np.intp)


def _probe(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """A sample of evenly spread rows, among those that vary and have at least three values."""
    varies = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
    most = min(_PROBED, 20 + 2**17 // values.shape[1])
    rows = values[np.flatnonzero(varies)[_evenly_spaced(int(varies.sum()), most)]]
    return rows[(~np.isnan(rows)).sum(axis=1) >= 3]


def _moments(rows: NDArray[np.float64]) -> tuple[NDArray, NDArray, NDArray]:
    """Each row's count, mean and standard deviation."""
    return (~np.isnan(rows)).sum(axis=1), np.nanmean(rows, axis=1), np.nanstd(rows, axis=1, ddof=1)


def _is_unit(n: NDArray, sd: NDArray, tolerance: float) -> NDArray[np.bool_]:
    """Whether a standard deviation is 1 under either divisor."""
    return np.minimum(abs(sd - 1), abs(sd * np.sqrt(1 - 1 / n) - 1)) < tolerance


def _follows_ranks(row: NDArray[np.float64]) -> bool:
    """Whether the values are a straight line of their ranks or of their normal scores."""
    row = row[~np.isnan(row)]
    n, ranks = len(row), doubled_ranks(row[None])[0]
    shapes = [rank_quantiles(n, offset)[ranks] for offset in (0, 0.375, 0.5)]
    # Evenly spaced values are ranks only if they span what ranks, shares or percentiles do.
    if any(abs(row.mean() / span - 0.5) <= 1.01 / n for span in (n, 1, 100)) or row.min() < 0:
        shapes.append(ranks.astype(np.float64))
    lines = np.array([row, *shapes])
    lines -= lines.mean(axis=1, keepdims=True)
    lines /= np.sqrt(np.square(lines).sum(axis=1, keepdims=True))
    misfit = 1 - np.square((lines[0] * lines[1:]).sum(axis=1)).max()
    # A normal sample misses its own scores by about 2 / n, and rounding misses them by far less.
    return bool(np.count_nonzero(np.bincount(ranks)) >= 8 and misfit < 0.01 / n)


def standardisation(values: NDArray[np.float64]) -> str | None:
    """Look for a sign that expression has lost its scale.

    Args:
        values: (genes, samples) as in the file, NaN where missing.

    Returns:
        The first sign found, as a clause for a message, or None.
    """
    rows = _probe(values)
    if not len(rows):
        return None
    n, mean, sd = _moments(rows)
    low, high = np.nanmin(rows, axis=1), np.nanmax(rows, axis=1)
    if np.mean((abs(mean) < 0.005) & _is_unit(n, sd, 0.005)) >= 0.1:
        return "genes have mean 0 and standard deviation 1"
    # Samples taken from a standardised study are off by their sampling error, and ties shrink it.
    near = (abs(mean) < 0.05 + 3 / np.sqrt(n)) & (abs(sd - 1) < 0.1 + 2.5 / np.sqrt(n))
    far = abs(mean) > 1 + 2 / np.sqrt(n)  # with few samples, low logarithms are near too
    if np.mean(near & (low < 0)) >= 0.6 and far.mean() < 0.1:
        return "genes have a mean near 0 and a standard deviation near 1"
    alike = abs(sd / np.sort(sd)[len(sd) // 2] - 1) < 0.02 / np.sqrt(n)
    if not (rows > np.floor(rows)).any():  # whole numbers may be sparse counts, or typed by hand
        alike &= (sd > 2) & (abs(mean - np.sort(mean)[len(mean) // 2]) < 0.1 * sd)
    elif _is_unit(n, sd, 1e-5).all():
        return "genes all have standard deviation 1"
    if len(rows) >= 5 and alike.mean() >= 0.8:
        return "genes all have the same standard deviation"
    if np.mean((low == 0) & (high == 1) & ((rows > 0) & (rows < 1)).any(axis=1)) >= 0.8:
        return "genes all run from 0 to 1"
    if np.mean([_follows_ranks(row) for row in rows[_evenly_spaced(len(rows), 5)]]) >= 0.5:
        return "each gene's values follow from their ranks alone"
    columns = _probe(values[:, _evenly_spaced(values.shape[1], 20)].T)
    if len(columns):
        n, mean, sd = _moments(columns)
        if np.mean((abs(mean) < 0.02) & _is_unit(n, sd, 0.02 + 2 / n.max())) >= 0.8:
            return "samples have mean 0 and standard deviation 1"
    return None


def is_centred(values: NDArray[np.float64]) -> bool:
    """Whether each gene's mean was subtracted, as from residuals."""
    rows = _probe(values)
    if not (rows < 0).any():
        return False
    n, mean, sd = _moments(rows)
    return bool(np.mean(abs(mean) < sd * np.minimum(0.5, 3 / np.sqrt(n))) >= 0.9)
