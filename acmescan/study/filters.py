"""Which variants the settings keep, and what to say of the flags on those."""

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
    """(variants,): those that are `near` a gene and pass every filter.

    `counts` gains the others, each under the first reason that applies, and those that are kept
    with each of the reader's flags, for `pop_flag_warnings`.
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
    """Take the flags out of a whole scan's `counts`, and word them, given the `variants` tested."""
    keys = [key for key in counts if key.startswith(_FLAGGED)]
    return flag_warnings({key.removeprefix(_FLAGGED): counts.pop(key) for key in keys}, variants)
