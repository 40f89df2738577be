"""From raw fits to the reported columns."""

import math

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import (
    BOUNDARY,
    CODE,
    COLLINEAR,
    CURVATURE,
    EXTRAPOLATED,
    GAIN,
    LANES,
    MEAN_F,
    OK,
    PHI,
)
from acmescan.model.kernels.compiler import jit
from acmescan.model.kernels.elementary import clip, cot_pi, exp, exp_and_expm1, log, log1p
from acmescan.model.kernels.simd import Vec, fma, load, splat, sqrt, store, take, where

_LOG2_E = 1 / math.log(2)
_LOG10_E = 1 / math.log(10)


@jit
def _log_tail(f_stat: Vec, table: NDArray) -> Vec:
    """ln P(F(1, df) > f_stat); `acmescan.model.pvalues.tail_table` explains the table."""
    df, reach = table[0], table[1]
    z_squared = df * log1p(f_stat / df)
    y = log1p(sqrt(z_squared))
    twice_x = fma(y, 4 / reach, -2.0)
    current, later = splat(0.0), splat(0.0)
    for k in range(len(table) - 1, 2, -1):
        current, later = fma(twice_x, current, table[k] - later), current
    return fma(y, fma(0.5 * twice_x, current, table[2] - later), -0.5 * z_squared)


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
        variance = where(sst - gain > 1e-16 * sst, sst - gain, 1e-16 * sst) / df

        f_stat = gain / variance
        log_p = _log_tail(f_stat, table)
        p = exp(log_p)
        store(tests, (0, i), f_stat)
        store(tests, (1, i), p)
        store(tests, (2, i), abs(log_p) * _LOG10_E)
        store(tests, (3, i), cot_pi(clip(p, 1e-300, 1 - 1e-15)))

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
def tally(gene: NDArray, f_stat: NDArray, cauchy: NDArray, totals: NDArray, best: NDArray) -> None:
    """Update each gene's running totals (genes, 4): rows, tests, Cauchy sum and largest F.

    best (genes,) gets the first row that beats the largest F so far.
    """
    i = 0
    while i < len(gene):
        g, first = gene[i], i
        tested, added, largest = totals[g, 1], totals[g, 2], totals[g, 3]
        while i < len(gene) and gene[i] == g:
            if f_stat[i] >= 0:
                tested += 1
                added += cauchy[i]
                if f_stat[i] > largest:
                    largest, best[g] = f_stat[i], i
            i += 1
        totals[g, 0] += i - first
        totals[g, 1], totals[g, 2], totals[g, 3] = tested, added, largest
