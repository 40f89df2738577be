"""Gives each exported pair a p-value, an effect and a standard error that agree with each other.

coloc and mashr take effect / SE for a normal deviate. With the fit's own SE that would be wrong:
the fit's SE ignores the robust test, and fails for large or capped fold changes. So the exported SE
is derived from the test.
"""

import math
from functools import cache

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.layouts import LARGEST_FOLD
from acmescan.model.significance.pvalues import neg_log10_of_deviate
from acmescan.results.evidence import F_TEST
from acmescan.results.reader import Results

_LEAST_PVALUE = np.finfo(np.float64).tiny
_SIGNIFICANT_Z = 3.29  # p = 0.001
# A weak pair's SE must lie within these multiples of the smooth one; see `_agreeing`. The lower
# limit is the tighter, because an SE that is too small is false evidence.
_LEAST_RATIO, _LARGEST_RATIO = 0.5, 5.0
_NEAR_ZERO = 1e-3  # Below this z, effect / z is mostly rounding.


def evidence_columns(results: Results) -> list[str]:
    """The columns of the pairs that `evidence` reads."""
    wanted = ["log2_afc", "log2_afc_se", "neg_log10_p", "z_robust", results.test.pvalue]
    return [name for name in wanted if name in results.schema.names]


def evidence(results: Results, pairs: pa.Table) -> dict[str, pa.Array]:
    """The pairs' evidence by the scan's test.

    Args:
        results: The scan. If its format has no robust test, effects and SEs are kept as stored.
        pairs: A table with the `evidence_columns`.

    Returns:
        The columns pvalue, effect and effect_se, which are missing for a pair without a test.
    """
    effect, se = (arrow.to_numpy(pairs[name]) for name in ("log2_afc", "log2_afc_se"))
    if results.format.robust_test:
        z = arrow.to_numpy(pairs["z_robust"])
        if "neg_log10_p" in pairs.column_names:
            f_deviate = np.interp(arrow.to_numpy(pairs["neg_log10_p"]), *_deviate_table())
        else:  # A lean scan has no F test. For weak pairs, the fit's own z is close to its deviate.
            with np.errstate(divide="ignore", invalid="ignore"):
                f_deviate = np.abs(np.where(se > 0, effect / se, z))
        if results.test is F_TEST:
            z = np.copysign(f_deviate, np.where(np.isnan(effect), z, effect))
        effect, se = _agreeing(z, effect, se, f_deviate)
    return {
        "pvalue": never_zero(pairs[results.test.pvalue]),
        "effect": arrow.from_values(effect, pa.float32()),
        "effect_se": arrow.from_values(se, pa.float32()),
    }


def never_zero(pvalues: pa.ChunkedArray | pa.Array) -> pa.Array:
    """P-values with the smallest normal double in place of 0, since readers take their logs."""
    floored = np.maximum(arrow.to_numpy(pvalues), _LEAST_PVALUE)
    return arrow.from_values(floored, pa.float64())


@cache
def _deviate_table() -> tuple[NDArray, NDArray]:
    """Values of -log10 p and their normal deviates, which interpolate to a relative 3e-6."""
    z = np.append(0, np.geomspace(1e-6, 1e4, 5000))
    return neg_log10_of_deviate(z), z


def _agreeing(
    z: NDArray, log2_afc: NDArray, wald_se: NDArray, f_deviate: NDArray
) -> tuple[NDArray, NDArray]:
    """An effect and a standard error whose ratio is z. All arrays are (pairs,).

    The effect is log2_afc, or the cap where the fit has none, and its SE is effect / z. For a weak
    pair that SE may be negative, tiny or huge. There the SE is instead the "smooth" one, which is
    the effect over the F test's deviate, and the effect is z times that SE. One outlier can make
    the F test's deviate huge, so it counts only up to significance.

    Args:
        z: The signed normal deviate of the scan's test.
        log2_afc: The fitted effect.
        wald_se: The fit's own SE, which serves where the effect is next to zero.
        f_deviate: The unsigned normal deviate of the F test.
    """
    effect = np.where(np.isfinite(log2_afc), log2_afc, np.copysign(math.log2(LARGEST_FOLD), z))
    smooth = np.abs(effect) / np.fmin(np.fmax(f_deviate, _NEAR_ZERO), _SIGNIFICANT_Z)
    smooth = np.where(((f_deviate < _NEAR_ZERO) | (effect == 0)) & (wald_se > 0), wald_se, smooth)
    with np.errstate(divide="ignore", invalid="ignore"):
        implied = effect / z
    close = (smooth * _LEAST_RATIO <= implied) & (implied <= smooth * _LARGEST_RATIO)
    tenable = (implied > 0) & (close | (np.abs(z) >= _SIGNIFICANT_Z))
    se = np.where(tenable, implied, np.where(np.isnan(z), np.nan, smooth))
    return np.where(tenable, effect, z * se), se
