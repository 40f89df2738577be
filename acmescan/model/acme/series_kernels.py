"""The ACME fit for dosages, as a short series whose sums `dosage_sums` takes.

With x = 2 w - 1 and rho = tanh(phi / 4), the model f = ln(1 + w (e^phi - 1)) is

    f = sum over k of rho^k B_k,        B_k = 2 (-1)^(k+1) (T_k(x) - T_k(-1)) / k

where T_k are the Chebyshev polynomials. The columns B_k do not depend on phi, and |rho| is small
for ordinary effects: 0.17 at a twofold change. With the first TERMS columns, both 2 f'r and |Pf|^2
are polynomials in rho, and Newton's method finds the maximum of their difference, the gain.

The answer stands unless the fit gets one of two marks, on which `exact` acts:

- TO_REFINE, if the first term left out could move F by more than about 1e-5 of itself.
- TO_SEARCH, if the iteration does not settle or there may be a better minimum elsewhere: at one of
  the points WATCH_PHI, the gain with an allowance for the series' error exceeds that of the fit.
"""

from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.compiler import jit
from acmescan.jit.elementary import clip, log1p
from acmescan.jit.simd import bits, fma, load, load_down, splat, sqrt, store, where
from acmescan.model import layouts as at
from acmescan.model.acme.dosage_sums_kernels import Summands, sum_run
from acmescan.model.layouts import OK, TERMS, WATCH_PHI, WATCH_RHO

_RHO_LIMIT = 0.65  # This is phi = 3.1. A fit that is held here does not settle, and is searched.


@jit
def fit(
    given: Summands,
    sums: NDArray,
    described: NDArray,
    level: NDArray,
    genes: NDArray,
    ranges: NDArray,
    series: NDArray,
    out: NDArray,
) -> None:
    """Take the sums of a run of variants, and fit them to every gene while they are in the cache.

    `sums` is scratch for a run. If it has room for only one term, only LINEAR is filled. `series`
    is scratch for the coefficients of 2 f'r, padded with zeros to as many as |Pf|^2 has.
    """
    for run in range(-(-len(given.scale) // len(sums))):
        offset = run * len(sums)
        sum_run(given, offset, sums)
        for g in range(len(ranges)):
            first, stop = ranges[g, at.FIRST], min(ranges[g, at.STOP], offset + len(sums))
            for v in range(max(first, offset), stop, LANES):
                slot = ranges[g, at.FIRST_SLOT] + v - first
                for k in range(sums.shape[1]):
                    store(series, (k, 0), 2.0 * load_down(sums, (v - offset, k, g)))
                store(out, (at.LINEAR, slot), load(series, (0, 0)) * 0.125)  # B_1 = 4 w
                if sums.shape[1] == TERMS:
                    _fit_lanes(series, described[level[g]], v, genes, g, out, slot)


@jit
def _fit_lanes(
    series: NDArray, variants: NDArray, v: int, genes: NDArray, g: int, out: NDArray, slot: int
) -> None:
    """Fit gene g to the LANES variants from v on, whose descriptions are in `variants`."""
    # The start is the maximum with one column.
    rho = clip(0.5 * load(series, (0, 0)) / load(variants, (at.COST + 1, v)), -0.5, 0.5)
    for _ in range(10):
        gain, slope, bend = splat(0.0), splat(0.0), splat(0.0)  # bend is half of gain''
        # Horner's rule, for the gain and its derivatives in rho.
        for k in range(2 * TERMS - 1, -1, -1):
            bend, slope = fma(bend, rho, slope), fma(slope, rho, gain)
            gain = fma(gain, rho, load(series, (k, 0)) - load(variants, (at.COST + k, v)))
        bend, slope, gain = fma(bend, rho, slope), fma(slope, rho, gain), gain * rho
        # Where the gain is not concave, Newton's step would lead to a minimum, so go uphill.
        step = where(bend < 0.0, -0.5 * slope / bend, where(slope > 0.0, 1.0, -1.0))
        settled = abs(step) < 1e-9
        if not bits(~settled):
            break
        rho = where(settled, rho, clip(rho + clip(step, -0.2, 0.2), -_RHO_LIMIT, _RHO_LIMIT))

    rho = where(settled, rho + step, rho)
    phi = 2.0 * log1p(2.0 * rho / (1.0 - rho))
    speed = 0.25 * (1.0 - rho * rho)  # d rho / d phi
    mean, mean_slope = splat(0.0), splat(0.0)
    for k in range(TERMS - 1, -1, -1):
        term = mean + load(variants, (at.MEANS + k, v))
        mean, mean_slope = term * rho, fma(mean_slope, rho, term)
    # `rival` is the most that the gain could be near a watched point. Points near the fit belong to
    # its own peak, and do not count.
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
    # In a weak fit, noise may project on the column left out more than the signal does. This is
    # three SDs of the noise over the signal.
    chance = sqrt(9.0 * genes[at.NULL_VARIANCE, g] / (abs(gain) + 1e-300))
    error = cube * cube * load(variants, (at.LEFT_OUT, v)) * where(chance > 1.0, chance, 1.0)
    # `error` is relative to the gain, and F's relative error is SST / SSE times as large.
    rough = error * genes[at.SST, g] > 1e-5 * (genes[at.SST, g] - gain)
    store(out, (at.PHI, slot), phi)
    store(out, (at.GAIN, slot), gain)
    store(out, (at.CURVATURE, slot), -bend * speed * speed)
    store(out, (at.MEAN_F, slot), mean)
    store(out, (at.MEAN_SLOPE, slot), mean_slope * speed)
    code = where(doubtful, at.TO_SEARCH, where(rough, at.TO_REFINE, OK))
    store(out, (at.CODE, slot), code)
