"""The ACME fit for dosages, from the sums of `dosages`.

With w = s / max(s), x = 2 w - 1 and rho = tanh(phi / 4), the model f = ln(1 + w (e^phi - 1)) is

    f = sum over k of rho^k B_k,        B_k = 2 (-1)^(k+1) (T_k(x) - T_k(-1)) / k

with T_k the Chebyshev polynomials. B_k is zero for non-carriers, who are skipped. The first TERMS
columns make the gain a polynomial in rho, whose maximum Newton's method finds.

That answer stands when the first term left out would move F by less than 1e-5, and is otherwise
finished by the fit in `exact`. The samples are searched over the whole range when the series
does not settle, or when it comes within its error of the gain at any of the WATCH points.
"""

from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.elementary import clip, log1p
from acmescan.jit.simd import bits, fma, load, load_down, splat, sqrt, store, where
from acmescan.model import layouts as at
from acmescan.model.acme.dosages_kernels import sum_run
from acmescan.model.layouts import OK, TERMS, WATCH_PHI, WATCH_RHO

_RHO_LIMIT = 0.65  # phi = 3.1


@jit
def fit(
    scale: NDArray,
    starts: NDArray,
    samples: NDArray,
    listed: NDArray,
    wholes: NDArray,
    means: NDArray,
    panels: NDArray,
    spans: NDArray,
    basis: NDArray,
    u: NDArray,
    described: NDArray,
    level: NDArray,
    genes: NDArray,
    ranges: NDArray,
    series: NDArray,
    out: NDArray,
) -> None:
    """Fit the series, and mark in the code what `exact.finish` must refine or search.

    u is scratch for the sums of a run of variants. If it has one term, just LINEAR is filled.
    series, all zeros, is scratch for the coefficients of 2 f'r, as many as those of |Pf|^2.
    """
    for run in range(-(-len(scale) // len(u))):
        offset = run * len(u)
        sum_run((scale, starts, samples, listed, wholes, means, panels, spans, basis), offset, u)
        for g in range(len(ranges)):
            first, stop = ranges[g, at.FIRST], min(ranges[g, at.STOP], offset + len(u))
            for v in range(max(first, offset), stop, LANES):
                slot = ranges[g, at.FIRST_SLOT] + v - first
                for k in range(u.shape[1]):
                    store(series, (k, 0), 2.0 * load_down(u, (v - offset, k, g)))
                store(out, (at.LINEAR, slot), load(series, (0, 0)) * 0.125)  # B_1 = 4 w
                if u.shape[1] == TERMS:
                    _fit_lanes(series, described[level[g]], v, genes, g, out, slot)


@jit
def _fit_lanes(
    series: NDArray, variants: NDArray, v: int, genes: NDArray, g: int, out: NDArray, slot: int
) -> None:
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
        rho = where(settled, rho, clip(rho + clip(step, -0.2, 0.2), -_RHO_LIMIT, _RHO_LIMIT))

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
    error = cube * cube * load(variants, (at.LEFT_OUT, v)) * where(chance > 1.0, chance, 1.0)
    rough = error * genes[at.SST, g] > 1e-5 * (genes[at.SST, g] - gain)
    store(out, (at.PHI, slot), phi)
    store(out, (at.GAIN, slot), gain)
    store(out, (at.CURVATURE, slot), -bend * speed * speed)
    store(out, (at.MEAN_F, slot), mean)
    store(out, (at.MEAN_SLOPE, slot), mean_slope * speed)
    code = where(doubtful, at.TO_SEARCH, where(rough, at.TO_REFINE, OK))
    store(out, (at.CODE, slot), code)
