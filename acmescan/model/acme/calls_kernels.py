"""The ACME fit for hard calls, from two sums a pair and three numbers a variant.

With w = s / max(s) and `het` marking w = 1/2, the model f = ln(1 + w (e^phi - 1)) is exactly

    f = phi w + h het,        h = ln cosh(phi / 2)

A variant with only two genotypes has no middle class, so the fit is linear and ends in one step.
Split P het into kappa P w and a part e orthogonal to it. With a = |Pw|^2, d = |e|^2 and
m = phi + kappa h,

    gain = SST - SSE = 2 (m w'r + h e'r) - a m^2 - d h^2

The global minimum. Let pull = het'(Pf - r) at a stationary point. Moving phi by delta changes f
by delta (w + z het) for some secant slope |z| < 1/2, and h lies above its tangent by between 0 and
delta^2 / 8. So SSE rises by at least delta^2 (q + min(pull, 0) / 4), where q is the least
|P(w + z het)|^2. If that is positive the point is the global minimum; the few others are searched.
"""

import math

from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.elementary import clip, exp, log
from acmescan.jit.simd import (
    Vec,
    bits,
    fma,
    lane,
    load,
    load_down,
    lowest_bit,
    splat,
    store,
    total,
    where,
)
from acmescan.model import layouts as at
from acmescan.model.acme.search_kernels import follow, search
from acmescan.model.layouts import COLLINEAR_SHARE, OK, PHI_LIMIT, STRIDE


@jit
def describe(counts: NDArray, n: int, projections: NDArray, out: NDArray) -> None:
    """A collinear pattern gets a weight of 0 and a huge |Pw|^2, which hold its fit at zero."""
    for v in range(len(counts)):
        p11, p12, p22 = splat(0.0), splat(0.0), splat(0.0)
        for column in range(0, projections.shape[2], LANES):
            q1, q2 = (
                load(projections, (v, at.MIDDLE, column)),
                load(projections, (v, at.TOP, column)),
            )
            p11, p12, p22 = fma(q1, q1, p11), fma(q1, q2, p12), fma(q2, q2, p22)
        middles, tops, missing = counts[v, at.MIDDLE], counts[v, at.TOP], counts[v, at.MISSING]
        mean_het, mean_top = middles / (n - missing), tops / (n - missing)
        mean_w = mean_het / 2 + mean_top
        squares = middles / 4 + tops + missing * mean_w * mean_w
        a = squares - (total(p11) / 4 + total(p12) + total(p22))
        b = middles / 2 + missing * mean_het * mean_w - (total(p11) / 2 + total(p12))
        c = middles + missing * mean_het * mean_het - total(p11)
        usable = a > COLLINEAR_SHARE * (squares - n * mean_w * mean_w)
        a = a if usable else 1e30
        d = c - b * b / a
        three_classes = usable and middles > 0 and d > COLLINEAR_SHARE * middles
        z = min(max(-b / max(c, 1e-30), -0.5), 0.5)
        out[at.LINEAR_SS, v], out[at.LINEAR_WEIGHT, v] = a, 1 / a if usable else 0.0
        out[at.REST_SS, v], out[at.REST_WEIGHT, v] = (d, 1 / d) if three_classes else (0.0, 0.0)
        out[at.KAPPA, v], out[at.LEAST_SS, v] = b / a, a + z * (2 * b + z * c)
        out[at.MEAN_W, v], out[at.MEAN_HET, v] = mean_w, mean_het


@jit
def _objective(phi: Vec, e: Vec, h: Vec, tilt: Vec, pair: tuple) -> tuple[Vec, Vec, Vec, Vec, Vec]:
    """Gain, half SSE', its Gauss-Newton and residual terms of half SSE'', and the pull.

    e is exp(-|phi|) and tilt is h'. Works on numbers and on vectors.
    """
    linear, rest, a, kappa, d = pair
    m = phi + kappa * h
    along, across = a * m - linear, d * h - rest
    pull = kappa * along + across
    speed = 1.0 + kappa * tilt
    gain = m * (linear - along) + h * (rest - across)
    gauss_newton = a * speed * speed + d * tilt * tilt
    return gain, along + pull * tilt, gauss_newton, pull * e / ((1.0 + e) * (1.0 + e)), pull


@jit
def _evaluate(phi: float, data: tuple) -> tuple[float, float, float, float, float]:
    pair, mean_w, mean_het = data
    e = math.exp(-abs(phi))
    h = abs(phi) / 2 + math.log((1 + e) / 2)
    tilt = (0.5 if phi > 0 else -0.5) * (1 - e) / (1 + e)
    gain, slope, gauss_newton, residual_term, _ = _objective(phi, e, h, tilt, pair)
    means = phi * mean_w + h * mean_het, mean_w + tilt * mean_het
    return gain, slope, gauss_newton + residual_term, means[0], means[1]


@jit
def fit(
    u: NDArray,
    described: NDArray,
    level: NDArray,
    ranges: NDArray,
    least_gain: NDArray,
    keep_best: int,
    out: NDArray,
) -> None:
    """No gain exceeds that of log-ANCOVA, so a fit whose bound is too low can be skipped."""
    for start in range(0, len(u), STRIDE):
        for g in range(len(ranges)):
            variants = described[level[g]]
            for v in range(
                max(ranges[g, at.FIRST], start), min(ranges[g, at.STOP], start + STRIDE), LANES
            ):
                slot = ranges[g, at.FIRST_SLOT] + v - ranges[g, at.FIRST]
                middle = load_down(u, (v, at.MIDDLE, g))
                linear = fma(0.5, middle, load_down(u, (v, at.TOP, g)))
                rest = middle - load(variants, (at.KAPPA, v)) * linear
                bound = linear * linear * load(variants, (at.LINEAR_WEIGHT, v))
                bound = fma(rest * rest, load(variants, (at.REST_WEIGHT, v)), bound)
                store(out, (at.LINEAR, slot), linear)
                store(out, (at.BOUND, slot), bound)
                wanted = bits(bound >= least_gain[g])
                if wanted:
                    _fit_lanes(linear, rest, variants, v, wanted, out, slot)
                    for j in range(LANES if keep_best else 0):
                        least_gain[g] = max(least_gain[g], out[at.GAIN, slot + j])


@jit
def _fit_lanes(
    linear: Vec, rest: Vec, variants: NDArray, v: int, wanted: int, out: NDArray, slot: int
) -> None:
    """Gauss-Newton from the log-linear slope, with the full curvature where that is safe."""
    a, kappa = load(variants, (at.LINEAR_SS, v)), load(variants, (at.KAPPA, v))
    d = load(variants, (at.REST_SS, v))
    phi = clip(linear * load(variants, (at.LINEAR_WEIGHT, v)), -PHI_LIMIT, PHI_LIMIT)
    for _ in range(12):
        e = exp(-abs(phi))
        h = fma(0.5, abs(phi), log(fma(0.5, e, 0.5)))
        tilt = where(phi > 0.0, 0.5, -0.5) * (1.0 - e) / (1.0 + e)
        terms = _objective(phi, e, h, tilt, (linear, rest, a, kappa, d))
        gain, slope, gauss_newton, residual_term, pull = terms
        curvature = gauss_newton + residual_term
        step = -slope / where(curvature > 0.1 * gauss_newton, curvature, gauss_newton)
        settled = abs(step) < 1e-8
        if not bits(~settled) & wanted:
            break
        phi = where(settled, phi, clip(phi + clip(step, -2.0, 2.0), -PHI_LIMIT, PHI_LIMIT))

    mean_w, mean_het = load(variants, (at.MEAN_W, v)), load(variants, (at.MEAN_HET, v))
    store(out, (at.PHI, slot), phi + step)
    store(out, (at.GAIN, slot), gain)
    store(out, (at.CURVATURE, slot), curvature)
    store(out, (at.MEAN_F, slot), phi * mean_w + h * mean_het)
    store(out, (at.MEAN_SLOPE, slot), fma(tilt, mean_het, mean_w))
    store(out, (at.CODE, slot), splat(OK))
    rise = fma(0.25, where(pull < 0.0, pull, 0.0), load(variants, (at.LEAST_SS, v)))
    doubtful = bits(~(settled & (rise > 1e-6))) & wanted
    while doubtful:
        j = lowest_bit(doubtful)
        own = (lane(linear, j), lane(rest, j), lane(a, j), lane(kappa, j), lane(d, j))
        search(_evaluate, (own, lane(mean_w, j), lane(mean_het, j)), 1, out, slot + j)
        doubtful &= doubtful - 1


@jit
def trace(
    u: NDArray,
    described: NDArray,
    level: NDArray,
    pattern: NDArray,
    phi: NDArray,
    allowance: NDArray,
    path: NDArray,
) -> None:
    """Follow the SSE of each gene g with pattern[g], unless that is -1."""
    for g in range(len(pattern)):
        v, variants = pattern[g], described[level[g]]
        if v >= 0:
            middle, kappa = u[v, at.MIDDLE, g], variants[at.KAPPA, v]
            linear = 0.5 * middle + u[v, at.TOP, g]
            a, d = variants[at.LINEAR_SS, v], variants[at.REST_SS, v]
            pair = (linear, middle - kappa * linear, a, kappa, d)
            data = (pair, variants[at.MEAN_W, v], variants[at.MEAN_HET, v])
            follow(_evaluate, data, phi[g], allowance[g], path, g)
