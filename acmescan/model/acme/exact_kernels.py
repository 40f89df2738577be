"""The fit of dosages over the samples, for what the series leaves in doubt and for intervals."""

import math

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.elementary import clip, log
from acmescan.jit.simd import Vec, fma, load, splat, store, total, where
from acmescan.model import layouts as at
from acmescan.model.acme.dosages_kernels import scaled
from acmescan.model.acme.search_kernels import Evaluate, follow, refine, search
from acmescan.model.layouts import OK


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
    lists: tuple, v: int, panels: NDArray, g: int, work: NDArray
) -> tuple[NDArray, NDArray, int, float]:
    """Put the w of variant v's carriers, and gene g's r for them, in `work`.

    Returns what an `_evaluate` takes first: `work`, the carriers, their number and that called.
    """
    scale, starts, samples, listed = lists
    start, stop = starts[v, 0], starts[v, starts.shape[1] - 1]
    for j in range(start, stop, LANES):
        store(work, (at.W, j - start), scaled(listed, scale[v], j, stop))
    for j in range(start, stop):
        work[at.R, j - start] = panels[g // LANES, samples[j], g % LANES]
    store(work, (at.R, stop - start), splat(0.0))
    return work, samples[start:stop], stop - start, scale[v, at.COUNT_CALLED]


@jit
def needs_finishing(out: NDArray, slot: int, least_gain: float) -> bool:
    """Whether the series marked the fit, unless it is only rough and well under `least_gain`."""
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
    scale: NDArray,
    starts: NDArray,
    samples: NDArray,
    listed: NDArray,
    covariates: NDArray,
    panels: NDArray,
    ranges: NDArray,
    least_gain: NDArray,
    work: NDArray,
    out: NDArray,
) -> None:
    """Redo over the samples the fits that `series.fit` marked."""
    for g in range(len(ranges)):
        for v in range(ranges[g, at.FIRST], ranges[g, at.STOP]):
            slot = ranges[g, at.FIRST_SLOT] + v - ranges[g, at.FIRST]
            if needs_finishing(out, slot, least_gain[g]):
                data = (*gather((scale, starts, samples, listed), v, panels, g, work), covariates)
                redo(_evaluate, data, out, slot)


@jit
def trace(
    scale: NDArray,
    starts: NDArray,
    samples: NDArray,
    listed: NDArray,
    covariates: NDArray,
    panels: NDArray,
    pattern: NDArray,
    phi: NDArray,
    allowance: NDArray,
    work: NDArray,
    path: NDArray,
) -> None:
    """Follow the SSE of each gene g with the variant pattern[g], unless that is -1."""
    for g in range(len(pattern)):
        v = pattern[g]
        if v >= 0:
            data = (*gather((scale, starts, samples, listed), v, panels, g, work), covariates)
            follow(_evaluate, data, phi[g], allowance[g], path, g)
