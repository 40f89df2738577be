"""The loops that turn raw fits into the reported columns, for LANES pairs at a time.

A raw fit is of phi, for the minor allele. With `top` the largest minor dosage,

    eta = (e^phi - 1) / top        fold = 1 + 2 eta        ln(beta0) = mean(y) - mean(f)

`fold` is the minor homozygote's expression over the major's. The variance of phi is sigma^2 over
half of SSE'', and the other standard errors follow by the delta method. Where ALT is the major
allele, the same line is read from its other end: beta0 becomes beta0 fold, and eta becomes -eta /
fold.

NaN marks what cannot be estimated, and spreads from there through the arithmetic.
"""

import math

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.elementary import clip, cot_pi, exp, exp_and_expm1, log, log1p
from acmescan.jit.simd import Vec, bits, fma, load, splat, sqrt, store, take, where
from acmescan.model import layouts as at
from acmescan.model.layouts import BOUNDARY, COLLINEAR, EXTRAPOLATED, LARGEST_FOLD, NEAR, OK

_LOG2_E = 1 / math.log(2)
_LOG10_E = 1 / math.log(10)
# Tied values make p exactly 1, and its cotangent would outweigh any eQTL in the gene's Cauchy sum.
_LARGEST_COMBINED_P = 0.9999


@jit
def _look_up(z: Vec, table: NDArray) -> Vec:
    """Evaluate at z the function that a table of significance/pvalues.py holds."""
    far_start, x = int(table[at.FAR_START]), fma(z, 2 / NEAR, -1.0)
    square, even, odd = x * x, splat(0.0), splat(0.0)
    for k in range(far_start - 2, at.COEFFICIENTS - 1, -2):
        even, odd = fma(even, square, table[k]), fma(odd, square, table[k + 1])
    near = z * fma(odd, x, even)
    if not bits(z > NEAR):  # Most vectors hold no strong association, and end here.
        return near
    y = log1p(z)
    x = fma(y, 2 / table[at.REACH], -1.0)
    twice_t = fma(4.0 * x, x, -2.0)
    even = odd = next_even = next_odd = splat(0.0)  # Clenshaw's rule in T_2(x), on two chains
    for k in range(len(table) - 2, far_start - 1, -2):
        even, next_even = fma(twice_t, even, table[k] - next_even), even
        odd, next_odd = fma(twice_t, odd, table[k + 1] - next_odd), odd
    return where(z > NEAR, y * fma(x, odd - next_odd, fma(-0.5 * twice_t, next_even, even)), near)


@jit
def _log_tail(f_stat: Vec, table: NDArray) -> Vec:
    """ln P(F(1, df) > f_stat); `pvalues.tail_table` explains the table."""
    z_squared = table[at.DF] * log1p(f_stat * (1 / table[at.DF]))
    return fma(-0.5, z_squared, _look_up(sqrt(z_squared), table))


@jit
def _cauchy(p: Vec) -> Vec:
    """A p-value's term cot(pi p) in the Cauchy combination."""
    return cot_pi(clip(p, 1e-300, _LARGEST_COMBINED_P))


@jit
def _unexplained(sst: Vec, gain: Vec) -> Vec:
    """SSE, held above the rounding error of SST so that a perfect fit has a finite F."""
    return where(sst - gain < 1e-16 * sst, 1e-16 * sst, sst - gain)


@jit
def tail(values: NDArray, table: NDArray) -> None:
    """Replace each F by its tail probability."""
    for i in range(0, len(values), LANES):
        store(values, (i,), exp(_log_tail(load(values, (i,)), table)))


@jit
def _corrected_levels(major: Vec, minor: Vec, c: float) -> tuple[Vec, Vec]:
    """Both homozygotes' expression less the pseudocount c, with their ratio capped.

    ACME is additive, so the c in each fitted level can be taken out again. If that leaves one
    homozygote almost nothing, the ratio is LARGEST_FOLD, or the uncorrected one if that is larger.
    """
    low, high = where(minor < major, minor, major), where(minor < major, major, minor)
    share = low / high
    share = where((share > 0.0) & (share < 1 / LARGEST_FOLD), share, 1 / LARGEST_FOLD)
    least = where(high > c, (high - c) * share, np.nan)
    return where(major - c > least, major - c, least), where(minor - c > least, minor - c, least)


@jit
def columns(
    raw: NDArray,
    index: NDArray,
    genes: NDArray,
    signed_tops: NDArray,
    table: NDArray,
    pseudocount: NDArray,
    with_cauchy: int,
    lean: int,
    effects: NDArray,
    tests: NDArray,
    status: NDArray,
) -> None:
    """Fill the effects, tests and statuses. `estimates.columns` describes the arguments."""
    df, c = table[at.DF], pseudocount[0]
    gene, variant, slot = index[at.GENE], index[at.VARIANT], index[at.SLOT]
    for i in range(0, index.shape[1], LANES):
        sst, signed_top = take(genes[at.SST], gene, i), take(signed_tops, variant, i)
        top, flipped = abs(signed_top), signed_top < 0.0
        # The product is NaN if the covariates explain all of the gene or all of the variant.
        usable = sst * top > 0.0
        code = where(usable, take(raw[at.CODE], slot, i), COLLINEAR)
        gain = take(raw[at.GAIN], slot, i)
        gain = where(usable, where(gain > 0.0, gain, 0.0), np.nan)
        variance = _unexplained(sst, gain) * (1 / df)

        f_stat = gain / variance
        store(tests, (at.F_STAT, i), f_stat)
        if not lean:
            log_p = _log_tail(f_stat, table)
            p = exp(log_p)
            store(tests, (at.PVALUE, i), p)
            store(tests, (at.NEG_LOG10_P, i), abs(log_p) * _LOG10_E)
            if with_cauchy:
                store(tests, (at.CAUCHY, i), _cauchy(p))

        fitted = code < BOUNDARY
        phi = where(fitted & usable, take(raw[at.PHI], slot, i), np.nan)
        growth, excess = exp_and_expm1(phi)
        per_top = 1.0 / top
        eta = excess * per_top
        phi_variance = variance / take(raw[at.CURVATURE], slot, i)
        eta_se = sqrt(phi_variance) * growth * per_top
        reach = per_top + per_top
        fold = fma(reach, growth, 1.0 - reach)  # 1 + 2 eta, exact even when it is tiny
        log_mean = take(genes[at.MEAN_Y], gene, i) - take(raw[at.MEAN_F], slot, i)
        beta0 = where(fitted & usable, exp(log_mean), np.nan)
        # If no sample is a minor homozygote, the fitted line may fall to zero before it gets there.
        store(status, (i,), where((fold <= 0.0) & (code <= OK), EXTRAPOLATED, code))
        sign = where(flipped, -1.0, 1.0)
        minor_level = beta0 * fold
        fold = where(fold > 0.0, fold, np.nan)
        if not lean:
            rescale = where(flipped, 1.0 / fold, 1.0)
            store(effects, (at.BETA0, i), where(flipped, minor_level, beta0))
            store(effects, (at.BETA1, i), sign * beta0 * eta)
            store(effects, (at.ETA, i), sign * eta * rescale)
            store(effects, (at.ETA_SE, i), eta_se * rescale * rescale)
        if c > 0:
            # ln(fold change) moves by `shift` with the mean of y, and by `turn` with phi. The two
            # estimates are independent, so their variances add.
            major, minor = _corrected_levels(beta0, minor_level, c)
            per_major, per_minor = 1.0 / major, 1.0 / minor
            shift = minor_level * per_minor - beta0 * per_major
            mean_slope = take(raw[at.MEAN_SLOPE], slot, i)
            turn = beta0 * per_minor * growth * reach - shift * mean_slope
            mean_variance = variance * take(genes[at.MEAN_VARIANCE], gene, i)
            log_fold = log(minor * per_major)
            error = sqrt(fma(shift * shift, mean_variance, turn * turn * phi_variance))
            store(effects, (at.LOG2_AFC, i), sign * _LOG2_E * log_fold)
            store(effects, (at.LOG2_AFC_SE, i), _LOG2_E * error)
        else:
            # Near no effect, this puts back the digits of eta that rounding `fold` has lost.
            rounding = where(fold > 0.5, (2.0 * eta - (fold - 1.0)) / fold, 0.0)
            store(effects, (at.LOG2_AFC, i), sign * _LOG2_E * (log(fold) + rounding))
            store(effects, (at.LOG2_AFC_SE, i), 2 * _LOG2_E * eta_se / fold)


@jit
def robust(
    raw: NDArray,
    index: NDArray,
    genes: NDArray,
    weights: NDArray,
    table: NDArray,
    deviates: NDArray,
    with_cauchy: int,
    z: NDArray,
    out: NDArray,
) -> None:
    """The t test of w on the robust scores. `weights` holds 1 / |Pw|, signed for ALT."""
    df = table[at.DF]
    for i in range(0, index.shape[1], LANES):
        # `root` is the signed square root of the gain, and `odds` is the gain over SSE.
        root = take(raw[at.LINEAR], index[at.SLOT], i) * take(weights, index[at.VARIANT], i)
        odds = root * root / _unexplained(take(genes[at.SST], index[at.GENE], i), root * root)
        z_squared = df * log1p(odds)
        size = sqrt(z_squared)
        p = exp(fma(-0.5, z_squared, _look_up(size, table)))
        store(z, (i,), where(root < 0.0, -1.0, 1.0) * (size + _look_up(size, deviates)))
        store(out, (at.ROBUST_F, i), df * odds)
        store(out, (at.ROBUST_PVALUE, i), p)
        if with_cauchy:
            store(out, (at.ROBUST_CAUCHY, i), _cauchy(p))


@jit
def linear(
    raw: NDArray,
    index: NDArray,
    genes: NDArray,
    linear_ss: NDArray,
    signed_tops: NDArray,
    table: NDArray,
    out: NDArray,
) -> None:
    """Fit least squares on w, and scale the slope to ALT dosage."""
    for i in range(0, index.shape[1], LANES):
        ss, top = take(linear_ss, index[at.VARIANT], i), take(signed_tops, index[at.VARIANT], i)
        product = take(raw[at.LINEAR], index[at.SLOT], i)
        slope = product / ss
        sst = take(genes[at.SST], index[at.GENE], i)
        variance = _unexplained(sst, slope * product) / table[at.DF]
        store(out, (at.SLOPE, i), slope / top)
        store(out, (at.SLOPE_SE, i), sqrt(variance / ss) / abs(top))
        store(out, (at.SLOPE_PVALUE, i), exp(_log_tail(slope * product / variance, table)))


@jit
def ancova(
    raw: NDArray, index: NDArray, genes: NDArray, linear_ss: NDArray, table: NDArray, out: NDArray
) -> None:
    """Test one mean for each genotype, and test the two smaller models against it."""
    for i in range(0, index.shape[1], LANES):
        total, ss = take(genes[at.SST], index[at.GENE], i), take(linear_ss, index[at.VARIANT], i)
        bound = where(ss > 0.0, take(raw[at.BOUND], index[at.SLOT], i), np.nan)
        product, left = take(raw[at.LINEAR], index[at.SLOT], i), _unexplained(total, bound)
        df = table[at.DF]
        store(out, (at.ANCOVA_PVALUE, i), exp(0.5 * df * log(left / total)))  # the tail of F(2, df)
        linear_gain, acme_gain = product * product / ss, take(raw[at.GAIN], index[at.SLOT], i)
        for row, gain in (
            (at.LINEAR_MISFIT_PVALUE, linear_gain),
            (at.ACME_MISFIT_PVALUE, acme_gain),
        ):
            f_stat = where(bound < gain, 0.0, bound - gain) * df / left
            store(out, (row, i), exp(_log_tail(f_stat, table)))
