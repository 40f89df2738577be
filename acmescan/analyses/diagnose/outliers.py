"""Samples that stand out from the others, by the variance of their residuals or by their depth."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from acmescan.model.checks.residuals import Shape

FEWEST_GENES = 20
VARIANCE_FOLD, DEPTH_FOLD = 3, 5
_LARGEST_SQUARE = 25  # so that no one gene condemns a sample
_FALSE_ALARMS = 0.001


def variance_ratios(y: NDArray, shapes: dict[int, Shape]) -> tuple[NDArray, NDArray[np.bool_]]:
    """Each sample's mean squared residual over the median sample's, and whether it is outlying.

    y is (the study's genes, samples). Both results are (samples,); too few genes leave NaN.
    """
    totals, counts = np.zeros(y.shape[1]), np.zeros(y.shape[1])
    for gene, shape in shapes.items():
        present = ~np.isnan(y[gene])
        totals[present] += np.minimum(np.nan_to_num(shape.studentised) ** 2, _LARGEST_SQUARE)
        counts[present] += ~np.isnan(shape.studentised)
    if not (judged := counts >= FEWEST_GENES).any():
        return np.full(len(counts), np.nan), judged
    counts[~judged] = np.nan
    ratios = totals / counts / np.nanmedian(totals / counts)
    by_chance = chdtri(counts, _FALSE_ALARMS / len(counts)) / counts
    return ratios, (ratios > by_chance) & stands_out(ratios, VARIANCE_FOLD, 5)


def stands_out(ratios: NDArray, fold: float, deviations: float) -> NDArray[np.bool_]:
    """Which ratios to the median are off by both a `fold` and some robust SDs of their logs."""
    distance = np.abs(np.log(np.maximum(ratios, 1e-12)))
    return distance > max(np.log(fold), deviations * 1.4826 * np.nanmedian(distance))
