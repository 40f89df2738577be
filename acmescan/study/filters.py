"""Applies the variant filters of the settings, and counts what is dropped or flagged."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from acmescan.inputs.genotypes.protocol import FAILED_FILTER, flag_warnings
from acmescan.model.variants import Variants
from acmescan.remarks import CodedWarning
from acmescan.settings import ScanSettings

_FLAGGED = "flagged_"
_SLACK = 1e-9  # so that a frequency exactly at a threshold passes it


def passing(
    settings: ScanSettings,
    variants: Variants,
    near: NDArray[np.bool_],
    flags: dict[str, NDArray[np.bool_]],
    quality: NDArray | None,
    counts: Counter[str],
) -> NDArray[np.bool_]:
    """Decide which variants to keep.

    Args:
        settings: The thresholds.
        variants: The genotypes, in all analysed samples.
        near: (variants,) whether each pairs with any gene.
        flags: (variants,) masks of what the reader found odd, by name.
        quality: (variants,) the imputation quality, if it is to be filtered on.
        counts: Gains each dropped variant under the first reason that applies. It also gains the
            kept variants under each of their flags, for `pop_flag_warnings`.

    Returns:
        (variants,) a mask of the variants that are near a gene and pass every filter.
    """
    n, filters = variants.values.shape[1], {"outside_windows": near}
    if settings.failed_filter == "drop" and FAILED_FILTER in flags:
        filters["failed_filter"] = ~flags[FAILED_FILTER]
    if settings.max_missing < 1:
        filters["too_many_missing"] = n - variants.called <= settings.max_missing * n + _SLACK
    filters["monomorphic"] = variants.varies
    if quality is not None:
        filters["low_imputation_quality"] = quality >= np.float32(settings.min_imputation_quality)
    if settings.maf or settings.mac:
        minor = variants.minor_count + _SLACK
        filters["below_maf"] = minor >= settings.maf * 2 * variants.called
        filters["below_mac"] = minor >= settings.mac
    keep = np.ones(len(variants), bool)
    for reason, passes in filters.items():
        counts[reason] += int(np.count_nonzero(keep & ~passes))
        keep &= passes
    for key, flagged in flags.items():
        counts[_FLAGGED + key] += int(np.count_nonzero(keep & flagged))
    return keep


def pop_flag_warnings(counts: Counter[str], variants: int) -> list[CodedWarning]:
    """Remove the flags from a scan's `counts`, and word them as shares of its `variants`."""
    keys = [key for key in counts if key.startswith(_FLAGGED)]
    return flag_warnings({key.removeprefix(_FLAGGED): counts.pop(key) for key in keys}, variants)
