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

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import (
    BLOCK,
    BOUND,
    CODE,
    CURVATURE,
    GAIN,
    LANES,
    LINEAR,
    MEAN_F,
    OK,
    PHI,
    PHI_LIMIT,
)
from acmescan.model.kernels.compiler import jit
from acmescan.model.kernels.elementary import clip, exp, log
from acmescan.model.kernels.samples import list_samples, mark
from acmescan.model.kernels.search import search
from acmescan.model.kernels.simd import Vec, bits, fma, lane, load, load_down, splat, store, where

_MIDDLE, _TOP, _MISSING = range(3)
_LINEAR_SS, _KAPPA, _REST_SS, _REST_WEIGHT, _LEAST_SS, _MEAN_W, _MEAN_HET = range(7)


@jit
def pack(
    values: NDArray, flip: NDArray, table: NDArray, planes: NDArray, counts: NDArray, row: NDArray
) -> None:
    """Code int8 calls (variants, samples) as bits, and store each distinct pattern once.

    planes (variants, 3, words) and counts (variants, 3) get the middle, top and missing class of
    the patterns, and row (variants,) each variant's pattern. `flip` counts REF instead of ALT.
    `table` is a hash table of -1s, of a power of two above the number of variants.
    """
    used = 0
    for v in range(len(values)):
        bits_of, count = planes[used], counts[used]
        count[_TOP] = mark(values, v, 0 if flip[v] else 2, False, bits_of[_TOP])
        count[_MIDDLE] = mark(values, v, 1, False, bits_of[_MIDDLE])
        count[_MISSING] = mark(values, v, -9, False, bits_of[_MISSING])
        digest = 0
        for k in range(planes.shape[2]):
            if count[_TOP] == 0:
                bits_of[_MIDDLE, k], bits_of[_TOP, k] = 0, bits_of[_MIDDLE, k]
            digest += bits_of[_MIDDLE, k] + 3 * bits_of[_TOP, k] + 7 * bits_of[_MISSING, k]
            digest = (digest ^ (digest >> 31)) * 0x2545F4914F6CDD1D
        if count[_TOP] == 0:
            count[_MIDDLE], count[_TOP] = 0, count[_MIDDLE]
        place = (digest >> 32) & (len(table) - 1)
        while table[place] >= 0:
            difference = 0
            for c in range(3):
                for k in range(planes.shape[2]):
                    difference |= planes[table[place], c, k] ^ bits_of[c, k]
            if difference == 0:
                break
            place = (place + 1) & (len(table) - 1)
        if table[place] < 0:
            table[place] = used
            used += 1
        row[v] = table[place]


@jit
def _add_rows(panel: NDArray, samples: NDArray, count: int) -> Vec:
    even, odd = splat(0.0), splat(0.0)
    for j in range(count // 2):
        even += load(panel, (samples[np.uint64(2 * j)], 0))
        odd += load(panel, (samples[np.uint64(2 * j + 1)], 0))
    if count % 2:
        even += load(panel, (samples[count - 1], 0))
    return even + odd


@jit
def sums(
    planes: NDArray, means: NDArray, panels: NDArray, spans: NDArray, samples: NDArray, out: NDArray
) -> None:
    """out (variants, 2, columns) = D' panels, by adding up the carriers' rows.

    A missing call counts as `means` (variants, 2). Panel b serves the variants in spans[b] only.
    samples is (3, BLOCK + LANES) scratch.
    """
    for start in range(0, panels.shape[1], BLOCK):
        for v in range(len(planes)):
            middles = list_samples(planes[v, _MIDDLE], start, start + BLOCK, samples[_MIDDLE])
            tops = list_samples(planes[v, _TOP], start, start + BLOCK, samples[_TOP])
            gaps = list_samples(planes[v, _MISSING], start, start + BLOCK, samples[_MISSING])
            for b in range(len(panels)):
                if not spans[b, 0] <= v < spans[b, 1]:
                    continue
                middle = _add_rows(panels[b], samples[_MIDDLE], middles)
                top = _add_rows(panels[b], samples[_TOP], tops)
                if gaps:
                    missing = _add_rows(panels[b], samples[_MISSING], gaps)
                    middle = fma(means[v, _MIDDLE], missing, middle)
                    top = fma(means[v, _TOP], missing, top)
                if start:
                    middle += load(out, (v, _MIDDLE, b * LANES))
                    top += load(out, (v, _TOP, b * LANES))
                store(out, (v, _MIDDLE, b * LANES), middle)
                store(out, (v, _TOP, b * LANES), top)


@jit
def _objective(phi: Vec, e: Vec, h: Vec, tilt: Vec, pair: tuple) -> tuple[Vec, Vec, Vec, Vec, Vec]:
    """Gain, half SSE', its Gauss-Newton and residual terms of half SSE'', and the pull.

    e is exp(-|phi|) and tilt is h'. Works on numbers and on vectors.
    """
    linear, rest, a, kappa, d = pair[0], pair[1], pair[2], pair[3], pair[4]
    m = phi + kappa * h
    along, across = a * m - linear, d * h - rest
    pull = kappa * along + across
    speed = 1.0 + kappa * tilt
    gain = m * (linear - along) + h * (rest - across)
    gauss_newton = a * speed * speed + d * tilt * tilt
    return gain, along + pull * tilt, gauss_newton, pull * e / ((1.0 + e) * (1.0 + e)), pull


@jit
def _evaluate(phi: float, pair: tuple) -> tuple[float, float, float, float]:
    e = math.exp(-abs(phi))
    h = abs(phi) / 2 + math.log((1 + e) / 2)
    tilt = (0.5 if phi > 0 else -0.5) * (1 - e) / (1 + e)
    gain, slope, gauss_newton, residual_term, _ = _objective(phi, e, h, tilt, pair)
    return gain, slope, gauss_newton + residual_term, phi * pair[5] + h * pair[6]


@jit
def fit(
    u: NDArray, variants: NDArray, ranges: NDArray, floor: NDArray, climb: int, out: NDArray
) -> None:
    """Fit gene g to the variants ranges[g, 0:2], into out (RAW_ROWS, slots) from ranges[g, 2] on.

    u comes from `sums` and variants is (7, variants). Fits whose bound lies under floor[g] are
    skipped; with `climb`, floor[g] rises to each better gain.
    """
    for g in range(len(ranges)):
        for v in range(ranges[g, 0], ranges[g, 1], LANES):
            slot = ranges[g, 2] + v - ranges[g, 0]
            a, kappa = load(variants, (_LINEAR_SS, v)), load(variants, (_KAPPA, v))
            middle = load_down(u, (v, _MIDDLE, g))
            linear = fma(0.5, middle, load_down(u, (v, _TOP, g)))
            rest = middle - kappa * linear
            phi = linear / a
            bound = phi * linear + rest * rest * load(variants, (_REST_WEIGHT, v))
            store(out, (LINEAR, slot), linear)
            store(out, (BOUND, slot), bound)
            wanted = bound >= floor[g]
            if not bits(wanted):
                continue

            d = load(variants, (_REST_SS, v))
            phi = clip(phi, -PHI_LIMIT, PHI_LIMIT)
            for _ in range(12):
                e = exp(-abs(phi))
                h = fma(0.5, abs(phi), log(fma(0.5, e, 0.5)))
                tilt = where(phi > 0.0, 0.5, -0.5) * (1.0 - e) / (1.0 + e)
                terms = _objective(phi, e, h, tilt, (linear, rest, a, kappa, d))
                gain, slope, gauss_newton, residual_term, pull = terms
                curvature = gauss_newton + residual_term
                step = -slope / where(curvature > 0.1 * gauss_newton, curvature, gauss_newton)
                settled = abs(step) < 1e-8
                if not bits(~settled):
                    break
                phi = where(settled, phi, clip(phi + clip(step, -2.0, 2.0), -PHI_LIMIT, PHI_LIMIT))

            mean_w, mean_het = load(variants, (_MEAN_W, v)), load(variants, (_MEAN_HET, v))
            store(out, (PHI, slot), phi + step)
            store(out, (GAIN, slot), gain)
            store(out, (CURVATURE, slot), curvature)
            store(out, (MEAN_F, slot), phi * mean_w + h * mean_het)
            store(out, (CODE, slot), splat(OK))
            rise = fma(0.25, where(pull < 0.0, pull, 0.0), load(variants, (_LEAST_SS, v)))
            doubtful = bits(wanted & ~(settled & (rise > 1e-6)))
            for j in range(LANES if doubtful or climb else 0):
                if doubtful >> j & 1:
                    own = (lane(linear, j), lane(rest, j), lane(a, j), lane(kappa, j), lane(d, j))
                    pair = own + (lane(mean_w, j), lane(mean_het, j))  # noqa: RUF005
                    search(_evaluate, pair, 1, out, slot + j)
                if climb:
                    floor[g] = max(floor[g], out[GAIN, slot + j])
