"""The ACME fit for dosages.

With w = s / max(s), x = 2 w - 1 and rho = tanh(phi / 4), the model f = ln(1 + w (e^phi - 1)) is

    f = sum over k of rho^k B_k,        B_k = 2 (-1)^(k+1) (T_k(x) - T_k(-1)) / k

with T_k the Chebyshev polynomials. B_k is zero for non-carriers, who are skipped. The first TERMS
columns make the gain a polynomial in rho, whose maximum Newton's method finds.

That answer stands when the first term left out would move F by less than 1e-5, and is otherwise
finished by a fit over the samples. The samples are searched over the whole range when the series
does not settle, or when it comes within its error of the gain at any of the WATCH points.
"""

import math

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import BLOCK, LANE_NUMBERS, LANES, OK, TERMS, WATCH_PHI, WATCH_RHO
from acmescan.model.kernels import layouts as at
from acmescan.model.kernels.elementary import clip, log, log1p
from acmescan.model.kernels.samples import list_samples, mark
from acmescan.model.kernels.search import Evaluate, follow, refine, search
from acmescan.model.runtime.compiler import jit
from acmescan.model.runtime.simd import (
    Vec,
    bits,
    fma,
    load,
    load_down,
    splat,
    sqrt,
    store,
    take,
    total,
    where,
)

_RHO_LIMIT = 0.65  # phi = 3.1


@jit
def _scaled(values: NDArray, scale: NDArray, samples: NDArray, j: int, count: int) -> Vec:
    """w of the listed samples from j on: -1 where missing, and 0 past the count."""
    s = take(values[int(scale[at.ROW])], samples, j)
    w = where(s < 0.0, -1.0, abs(s - scale[at.ZERO]) / scale[at.RANGE])
    return where(load(LANE_NUMBERS, (0,)) < count - j, w, 0.0)


@jit
def _carriers(plane: NDArray, start: int, stop: int, samples: NDArray) -> int:
    count = list_samples(plane, start, stop, samples)
    store(samples, (count,), splat(0.0))
    return count


@jit
def _expand(
    values: NDArray, scale: NDArray, fill: NDArray, samples: NDArray, count: int, basis: NDArray
) -> None:
    """basis[k, j] = B_(k+1) of the j-th listed sample, or fill[k] where it is missing."""
    for j in range(0, count, LANES):
        w = _scaled(values, scale, samples, j, count)
        minus_x = fma(-2.0, w, 1.0)  # (-1)^k T_k(x) = T_k(-x)
        before, current = splat(1.0), minus_x
        for k in range(TERMS):
            store(basis, (k, j), where(w < 0.0, fill[k], (1.0 - current) * (2 / (k + 1))))
            before, current = current, fma(minus_x + minus_x, current, -before)


@jit
def prepare(
    values: NDArray,
    scale: NDArray,
    samples: NDArray,
    basis: NDArray,
    planes: NDArray,
    means: NDArray,
    gram: NDArray,
) -> None:
    """Mark the carriers in planes (variants, words), and add up the columns B of each variant.

    means (variants, TERMS) and gram (TERMS, TERMS, variants), zero on entry, get their means and
    B'B. samples (BLOCK + LANES,) and basis (TERMS + 1, BLOCK + LANES), all zeros, are scratch.
    """
    n = values.shape[1]
    for v in range(len(scale)):
        mark(values, int(scale[v, at.ROW]), scale[v, at.ZERO], True, planes[v])
        for start in range(0, n, BLOCK):
            count = _carriers(planes[v], start, start + BLOCK, samples)
            _expand(values, scale[v], basis[TERMS], samples, count, basis)
            for a in range(TERMS):
                added = splat(0.0)
                for j in range(0, count, LANES):
                    added += load(basis, (a, j))
                means[v, a] += total(added) / scale[v, at.COUNT_CALLED]
                for b in range(a + 1):
                    product = splat(0.0)
                    for j in range(0, count, LANES):
                        product = fma(load(basis, (a, j)), load(basis, (b, j)), product)
                    gram[a, b, v] += total(product)
        for a in range(TERMS):
            for b in range(a + 1):
                gram[a, b, v] += (n - scale[v, at.COUNT_CALLED]) * means[v, a] * means[v, b]


@jit
def sums(
    values: NDArray,
    scale: NDArray,
    planes: NDArray,
    means: NDArray,
    panels: NDArray,
    spans: NDArray,
    samples: NDArray,
    basis: NDArray,
    out: NDArray,
) -> None:
    """out (variants, TERMS, columns) = B' panels. Panel b serves the variants in spans[b] only."""
    for start in range(0, panels.shape[1], BLOCK):
        for v in range(len(scale)):
            count = _carriers(planes[v], start, start + BLOCK, samples)
            _expand(values, scale[v], means[v], samples, count, basis)
            for b in range(len(panels)):
                if not spans[b, 0] <= v < spans[b, 1]:
                    continue
                s0 = s1 = s2 = s3 = s4 = s5 = splat(0.0)  # TERMS of them, held in registers
                for j in range(count):
                    row = load(panels, (b, samples[j], 0))
                    s0, s1 = fma(basis[0, j], row, s0), fma(basis[1, j], row, s1)
                    s2, s3 = fma(basis[2, j], row, s2), fma(basis[3, j], row, s3)
                    s4, s5 = fma(basis[4, j], row, s4), fma(basis[5, j], row, s5)
                for k, added in enumerate((s0, s1, s2, s3, s4, s5)):
                    place = (v, k, b * LANES)
                    store(out, place, added + load(out, place) if start else added)


@jit
def linear(
    values: NDArray,
    scale: NDArray,
    means: NDArray,
    panels: NDArray,
    ranges: NDArray,
    w: NDArray,
    sums: NDArray,
    out: NDArray,
) -> None:
    """Fill just the row LINEAR. With one column a variant, a plain product beats listing carriers.

    w (LANES, samples) and sums (LANES, LANES) are scratch.
    """
    n = values.shape[1]
    for v in range(0, len(scale), LANES):
        for j in range(LANES):
            row, zero = int(scale[v + j, at.ROW]), scale[v + j, at.ZERO]
            weight, fill = 1 / scale[v + j, at.RANGE], means[v + j, 0] / 4  # B_1 = 4 w
            for i in range(n):
                s = values[row, np.uint64(i)]
                w[j, np.uint64(i)] = fill if s < 0 else abs(s - zero) * weight
        for b in range(len(panels)):
            first, stop = b * LANES, min(len(ranges), (b + 1) * LANES)
            wanted = False
            for g in range(first, stop):
                wanted |= ranges[g, at.FIRST] <= v < ranges[g, at.STOP]
            if wanted:
                for j in range(0, LANES, 4):
                    _multiply_four(w, j, panels, b, sums)
                for g in range(first, stop):
                    if ranges[g, at.FIRST] <= v < ranges[g, at.STOP]:
                        slot = ranges[g, at.FIRST_SLOT] + v - ranges[g, at.FIRST]
                        store(out, (at.LINEAR, slot), load_down(sums, (0, g - first)))


@jit
def _multiply_four(w: NDArray, j: int, panels: NDArray, b: int, sums: NDArray) -> None:
    """Rows j to j + 3 of sums = w panels[b]."""
    s0 = s1 = s2 = s3 = splat(0.0)
    for i in range(np.uint64(panels.shape[1])):
        row = load(panels, (b, i, 0))
        s0, s1 = fma(w[j, i], row, s0), fma(w[j + 1, i], row, s1)
        s2, s3 = fma(w[j + 2, i], row, s2), fma(w[j + 3, i], row, s3)
    for k, added in enumerate((s0, s1, s2, s3)):
        store(sums, (j + k, 0), added)


@jit
def subtract_projection(sums: NDArray, gram: NDArray) -> None:
    """Turn B'B into B'PB. sums (variants, k, columns) is B'Q and gram is (k, k, variants)."""
    for v in range(len(sums)):
        for j in range(len(gram)):
            for k in range(j + 1):
                product = splat(0.0)
                for column in range(0, sums.shape[2], LANES):
                    product = fma(load(sums, (v, j, column)), load(sums, (v, k, column)), product)
                gram[j, k, v] -= total(product)
                gram[k, j, v] = gram[j, k, v]


@jit
def fit(
    u: NDArray,
    described: NDArray,
    level: NDArray,
    genes: NDArray,
    ranges: NDArray,
    series: NDArray,
    out: NDArray,
) -> None:
    """Fit the series, and mark in the code what `finish` must refine or search.

    series is scratch for the coefficients of 2 f'r, as many as those of |Pf|^2.
    """
    for g in range(len(ranges)):
        variants = described[level[g]]
        for v in range(ranges[g, at.FIRST], ranges[g, at.STOP], LANES):
            slot = ranges[g, at.FIRST_SLOT] + v - ranges[g, at.FIRST]
            for k in range(TERMS):
                store(series, (k, 0), 2.0 * load_down(u, (v, k, g)))
                store(series, (TERMS + k, 0), splat(0.0))
            store(out, (at.LINEAR, slot), load(series, (0, 0)) * 0.125)

            rho = clip(0.5 * load(series, (0, 0)) / load(variants, (at.COST + 1, v)), -0.5, 0.5)
            for _ in range(10):
                gain, slope, bend = splat(0.0), splat(0.0), splat(0.0)  # bend is half of gain''
                for k in range(2 * TERMS - 1, -1, -1):
                    bend, slope = fma(bend, rho, slope), fma(slope, rho, gain)
                    gain = fma(gain, rho, load(series, (k, 0)) - load(variants, (at.COST + k, v)))
                bend, slope, gain = fma(bend, rho, slope), fma(slope, rho, gain), gain * rho
                step = where(bend < 0.0, -0.5 * slope / bend, where(slope > 0.0, 1.0, -1.0))
                settled = abs(step) < 1e-9
                if not bits(~settled):
                    break
                rho = where(
                    settled, rho, clip(rho + clip(step, -0.2, 0.2), -_RHO_LIMIT, _RHO_LIMIT)
                )

            rho = where(settled, rho + step, rho)
            phi = 2.0 * log1p(2.0 * rho / (1.0 - rho))
            speed = 0.25 * (1.0 - rho * rho)
            mean, mean_slope = splat(0.0), splat(0.0)
            for k in range(TERMS - 1, -1, -1):
                term = mean + load(variants, (at.MEANS + k, v))
                mean, mean_slope = term * rho, fma(mean_slope, rho, term)
            doubtful = ~settled
            for j in range(len(WATCH_RHO)):
                rival = splat(0.0)
                for k in range(TERMS - 1, -1, -1):
                    rival = fma(rival, WATCH_RHO[j], load(series, (k, 0)))
                rival = rival * WATCH_RHO[j] - load(variants, (at.BARRIERS + j, v))
                if j == 0 or j == len(WATCH_RHO) - 1:
                    rival += genes[at.OUTLIER_GAIN, g]
                doubtful = doubtful | ((rival > gain) & (abs(phi - WATCH_PHI[j]) > 0.5))

            cube = rho * rho * rho
            # Three SDs of noise, over the signal.
            chance = sqrt(9.0 * genes[at.NULL_VARIANCE, g] / (abs(gain) + 1e-300))
            error = (
                cube * cube * load(variants, (at.LEFT_OUT, v)) * where(chance > 1.0, chance, 1.0)
            )
            rough = error * genes[at.SST, g] > 1e-5 * (genes[at.SST, g] - gain)
            store(out, (at.PHI, slot), phi)
            store(out, (at.GAIN, slot), gain)
            store(out, (at.CURVATURE, slot), -bend * speed * speed)
            store(out, (at.MEAN_F, slot), mean)
            store(out, (at.MEAN_SLOPE, slot), mean_slope * speed)
            code = where(doubtful, at.TO_SEARCH, where(rough, at.TO_REFINE, OK))
            store(out, (at.CODE, slot), code)


@jit
def fill_curves(phi: float, work: NDArray, count: int, called: float) -> tuple[float, float, float]:
    """Put f and its two derivatives in `work`, which holds w. Returns their means."""
    growth = math.exp(phi)
    mean0, mean1, mean2 = splat(0.0), splat(0.0), splat(0.0)
    for j in range(0, count, LANES):
        w = clip(load(work, (at.W, j)), 0.0, 1.0)
        level = fma(w, growth, 1.0 - w)
        f, share = log(level), w * growth / level
        bend = share * (1.0 - w) / level
        store(work, (at.F, j), f)
        store(work, (at.F_SLOPE, j), share)
        store(work, (at.F_BEND, j), bend)
        mean0, mean1, mean2 = mean0 + f, mean1 + share, mean2 + bend
    means = total(mean0) / called, total(mean1) / called, total(mean2) / called
    for j in range(0, count, LANES):
        missing = load(work, (at.W, j)) < 0.0
        for k, term in enumerate((at.F, at.F_SLOPE, at.F_BEND)):
            store(work, (term, j), where(missing, means[k], load(work, (term, j))))
    return means


@jit
def sum_curves(
    work: NDArray, samples: NDArray, count: int, panels: NDArray, b: int
) -> tuple[Vec, Vec, Vec]:
    """The sums of f and of its two derivatives against a panel."""
    q0, q1, q2 = splat(0.0), splat(0.0), splat(0.0)
    for j in range(count):
        row = load(panels, (b, samples[j], 0))
        q0, q1, q2 = (
            fma(work[at.F, j], row, q0),
            fma(work[at.F_SLOPE, j], row, q1),
            fma(work[at.F_BEND, j], row, q2),
        )
    return q0, q1, q2


@jit
def _evaluate(phi: float, data: tuple) -> tuple[float, float, float, float, float]:
    """The fit over the samples. `work` holds the listed samples' w and r."""
    work, samples, count, called, covariates = data
    means = fill_curves(phi, work, count, called)
    gain, slope, curvature = splat(0.0), splat(0.0), splat(0.0)
    for j in range(0, count, LANES):
        r = load(work, (at.R, j))
        f, share, bend = (
            load(work, (at.F, j)),
            load(work, (at.F_SLOPE, j)),
            load(work, (at.F_BEND, j)),
        )
        gain = fma(f, r + r - f, gain)
        slope = fma(share, f - r, slope)
        curvature += share * share + bend * (f - r)
    for b in range(len(covariates)):
        q0, q1, q2 = sum_curves(work, samples, count, covariates, b)
        gain = fma(q0, q0, gain)
        slope -= q0 * q1
        curvature -= q1 * q1 + q0 * q2
    return total(gain), total(slope), total(curvature), means[0], means[1]


@jit
def gather(
    values: NDArray,
    scale: NDArray,
    plane: NDArray,
    panels: NDArray,
    g: int,
    samples: NDArray,
    work: NDArray,
) -> int:
    """List a variant's carriers, and put their w and gene g's r in `work`. Returns how many."""
    count = _carriers(plane, 0, 64 * len(plane), samples)
    for j in range(0, count, LANES):
        store(work, (at.W, j), _scaled(values, scale, samples, j, count))
    for j in range(count):
        work[at.R, j] = panels[g // LANES, samples[j], g % LANES]
    store(work, (at.R, count), splat(0.0))
    return count


@jit
def needs_finishing(out: NDArray, slot: int, least_gain: float) -> bool:
    """Whether `fit` marked the fit, unless it is only rough and lies well under `least_gain`."""
    hopeless = abs(out[at.PHI, slot]) < 2 and out[at.GAIN, slot] < 0.5 * least_gain
    return out[at.CODE, slot] != OK and not (out[at.CODE, slot] == at.TO_REFINE and hopeless)


@jit
def redo(evaluate: Evaluate, data: tuple, out: NDArray, slot: int) -> None:
    """Refine a marked fit, and search if it is so marked or strays."""
    phi = out[at.PHI, slot]
    if out[at.CODE, slot] == at.TO_REFINE:
        out[at.GAIN, slot], out[at.CODE, slot] = -np.inf, at.TO_SEARCH
        refine(evaluate, data, phi, phi - 0.5, phi + 0.5, out, slot)
    if out[at.CODE, slot] != OK or abs(out[at.PHI, slot] - phi) > 0.4:
        search(evaluate, data, 2, out, slot)


@jit
def finish(
    values: NDArray,
    scale: NDArray,
    planes: NDArray,
    covariates: NDArray,
    panels: NDArray,
    ranges: NDArray,
    least_gain: NDArray,
    samples: NDArray,
    work: NDArray,
    out: NDArray,
) -> None:
    """Redo over the samples the fits that `fit` marked."""
    for g in range(len(ranges)):
        for v in range(ranges[g, at.FIRST], ranges[g, at.STOP]):
            slot = ranges[g, at.FIRST_SLOT] + v - ranges[g, at.FIRST]
            if needs_finishing(out, slot, least_gain[g]):
                count = gather(values, scale[v], planes[v], panels, g, samples, work)
                data = (work, samples, count, scale[v, at.COUNT_CALLED], covariates)
                redo(_evaluate, data, out, slot)


@jit
def trace(
    values: NDArray,
    scale: NDArray,
    planes: NDArray,
    covariates: NDArray,
    panels: NDArray,
    pattern: NDArray,
    phi: NDArray,
    allowance: NDArray,
    samples: NDArray,
    work: NDArray,
    path: NDArray,
) -> None:
    """Follow the SSE of each gene g with the variant pattern[g], unless that is -1."""
    for g in range(len(pattern)):
        v = pattern[g]
        if v >= 0:
            count = gather(values, scale[v], planes[v], panels, g, samples, work)
            data = (work, samples, count, scale[v, at.COUNT_CALLED], covariates)
            follow(_evaluate, data, phi[g], allowance[g], path, g)
