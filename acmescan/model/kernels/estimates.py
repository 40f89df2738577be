"""From raw fits to the reported columns."""

import math

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import (
    BOUND,
    BOUNDARY,
    CODE,
    COLLINEAR,
    CURVATURE,
    EXTRAPOLATED,
    GAIN,
    LANES,
    LINEAR,
    MEAN_F,
    OK,
    PHI,
)
from acmescan.model.kernels.elementary import clip, cot_pi, exp, exp_and_expm1, log, log1p
from acmescan.model.runtime.compiler import jit
from acmescan.model.runtime.simd import Vec, fma, load, splat, sqrt, store, take, where

_LOG2_E = 1 / math.log(2)
_LOG10_E = 1 / math.log(10)
# Tied values make p exactly 1, and its cotangent would outweigh any eQTL in the gene's Cauchy sum.
_LARGEST_COMBINED_P = 0.9999


@jit
def _log_tail(f_stat: Vec, table: NDArray) -> Vec:
    """ln P(F(1, df) > f_stat); `acmescan.model.pvalues.tail_table` explains the table."""
    df, reach = table[0], table[1]
    z_squared = df * log1p(f_stat / df)
    y = log1p(sqrt(z_squared))
    x = fma(y, 2 / reach, -1.0)
    twice_t = fma(4.0 * x, x, -2.0)
    even = odd = next_even = next_odd = splat(0.0)  # Clenshaw's rule in T_2(x), on two chains
    for k in range(len(table) - 2, 1, -2):
        even, next_even = fma(twice_t, even, table[k] - next_even), even
        odd, next_odd = fma(twice_t, odd, table[k + 1] - next_odd), odd
    series = fma(x, odd - next_odd, fma(-0.5 * twice_t, next_even, even))
    return fma(y, series, -0.5 * z_squared)


@jit
def _unexplained(sst: Vec, gain: Vec) -> Vec:
    """SSE, held above the rounding error of SST so that a perfect fit has a finite F."""
    return where(sst - gain < 1e-16 * sst, 1e-16 * sst, sst - gain)


@jit
def tail(f_stat: NDArray, table: NDArray, out: NDArray) -> None:
    """out = P(F(1, df) > f_stat)."""
    for i in range(0, len(f_stat), LANES):
        store(out, (i,), exp(_log_tail(load(f_stat, (i,)), table)))


@jit
def columns(
    raw: NDArray,
    rows: NDArray,
    genes: NDArray,
    variants: NDArray,
    table: NDArray,
    effects: NDArray,
    tests: NDArray,
    status: NDArray,
) -> None:
    """Fill effects (6, rows), tests (4, rows) and status for rows (3, rows): gene, variant, slot.

    genes (2, genes) holds SST and the mean of y. variants (variants,) holds the largest minor
    dosage, negated where ALT is the major allele. NaN in either marks a collinear pair.
    """
    df = table[0]
    for i in range(0, rows.shape[1], LANES):
        sst, signed_top = take(genes[0], rows[0], i), take(variants, rows[1], i)
        top, flipped = abs(signed_top), signed_top < 0.0
        usable = sst * top > 0.0
        code = where(usable, take(raw[CODE], rows[2], i), COLLINEAR)
        gain = take(raw[GAIN], rows[2], i)
        gain = where(usable, where(gain > 0.0, gain, 0.0), np.nan)
        variance = _unexplained(sst, gain) / df

        f_stat = gain / variance
        log_p = _log_tail(f_stat, table)
        p = exp(log_p)
        store(tests, (0, i), f_stat)
        store(tests, (1, i), p)
        store(tests, (2, i), abs(log_p) * _LOG10_E)
        store(tests, (3, i), cot_pi(clip(p, 1e-300, _LARGEST_COMBINED_P)))

        fitted = code < BOUNDARY
        phi = where(fitted & usable, take(raw[PHI], rows[2], i), np.nan)
        growth, excess = exp_and_expm1(phi)
        eta = excess / top
        eta_se = sqrt(variance / take(raw[CURVATURE], rows[2], i)) * growth / top
        fold = fma(2.0 / top, growth, 1.0 - 2.0 / top)  # 1 + 2 eta, exact even when it is tiny
        log_mean = take(genes[1], rows[0], i) - take(raw[MEAN_F], rows[2], i)
        beta0 = where(fitted & usable, exp(log_mean), np.nan)
        store(status, (i,), where((fold <= 0.0) & (code <= OK), EXTRAPOLATED, code))
        store(effects, (0, i), where(flipped, beta0 * fold, beta0))
        sign = where(flipped, -1.0, 1.0)
        store(effects, (1, i), sign * beta0 * eta)
        fold = where(fold > 0.0, fold, np.nan)
        rescale = where(flipped, 1.0 / fold, 1.0)
        store(effects, (2, i), sign * eta * rescale)
        store(effects, (3, i), eta_se * rescale * rescale)
        rounding = where(fold > 0.5, (2.0 * eta - (fold - 1.0)) / fold, 0.0)
        store(effects, (4, i), sign * _LOG2_E * (log(fold) + rounding))
        store(effects, (5, i), 2 * _LOG2_E * eta_se / fold)


@jit
def linear(
    raw: NDArray, rows: NDArray, sst: NDArray, variants: NDArray, table: NDArray, out: NDArray
) -> None:
    """out (3, rows) gets the slope on ALT dosage, its SE and its p-value.

    variants (2, variants) holds |Pw|^2 and the change in ALT dosage as w goes from 0 to 1.
    """
    for i in range(0, rows.shape[1], LANES):
        ss, top = take(variants[0], rows[1], i), take(variants[1], rows[1], i)
        product = take(raw[LINEAR], rows[2], i)
        slope = product / ss
        variance = _unexplained(take(sst, rows[0], i), slope * product) / table[0]
        store(out, (0, i), slope / top)
        store(out, (1, i), sqrt(variance / ss) / abs(top))
        store(out, (2, i), exp(_log_tail(slope * product / variance, table)))


@jit
def ancova(
    raw: NDArray, rows: NDArray, sst: NDArray, linear_ss: NDArray, table: NDArray, out: NDArray
) -> None:
    """out (3, rows) gets the p-values of ANCOVA, and of the linear and the ACME fit against it.

    The table is for ANCOVA's df. linear_ss (variants,) is NaN without three genotype classes.
    """
    for i in range(0, rows.shape[1], LANES):
        total, ss = take(sst, rows[0], i), take(linear_ss, rows[1], i)
        bound = where(ss > 0.0, take(raw[BOUND], rows[2], i), np.nan)
        product, left = take(raw[LINEAR], rows[2], i), _unexplained(total, bound)
        store(out, (0, i), exp(0.5 * table[0] * log(left / total)))  # the tail of F(2, df)
        for k in range(2):
            lost = bound - (take(raw[GAIN], rows[2], i) if k else product * product / ss)
            f_stat = where(lost < 0.0, 0.0, lost) * table[0] / left
            store(out, (1 + k, i), exp(_log_tail(f_stat, table)))
