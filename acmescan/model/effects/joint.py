"""Least-squares fits of y = ln(beta0 + sum of beta_k s_k) + covariates, many models at once.

With x_k the allele count less its mean, the model is a constant plus ln(1 + sum of b_k x_k). The
intercept absorbs the constant, swapping a variant's alleles changes only the sign of its b, and
fits with beta0 <= 0 need no special care.

A missing call has x_k = 0, and its sample gains the mean of ln(1 + b_k x_k) over the called
samples. With one variant that is the scan's rule.

With correlated errors the fit is GLS: residuals and tangents lie in the whitened space.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.model.errors.design import Whitened

_MAX_STEPS = 200
_MAX_HALVINGS = 50
_TOLERANCE = 1e-13  # on the predicted fall of the SSE, relatively
_ACCEPTED = 1e-6  # the same, where rounding error ends the descent first
_LEAST_LOG_MEAN = -28  # below this, 1 + b x is mostly rounding error
_LOG_FOLD_CHANGES = np.sinh(np.linspace(-3.3, 3.3, 45))


@dataclass(frozen=True)
class JointFit:
    """One model of k variants, at its minimum if `converged`."""

    b: NDArray[np.float64]  # (k,)
    sse: float
    log_mean: NDArray[np.float64]  # (n,): the genetic part of the fitted values
    residuals: NDArray[np.float64]  # (n,)
    tangents: NDArray[np.float64]  # (k, n): d log_mean / d b, less the covariates' part
    mean_slopes: NDArray[np.float64]  # (k,): d log_mean / d b, averaged by `mean_weights`
    root: NDArray[np.float64]  # (k, k): root' root is the inverse of half the Hessian of the SSE
    converged: bool


def residualise(rows: NDArray, basis: NDArray) -> NDArray[np.float64]:
    """`rows`, (..., n), less their projection on the orthonormal `basis`, (n, rank)."""
    flat = rows.reshape(-1, len(basis))
    return (flat - flat @ basis @ basis.T).reshape(rows.shape)


def unexplained(rows: NDArray, errors: Whitened) -> NDArray[np.float64]:
    """`rows`, (..., n), whitened and less the covariates' part."""
    return residualise(errors.whiten(rows), errors.basis)


def unwhitened_products(rows: NDArray, errors: Whitened) -> NDArray:
    """(rows, n) such that x @ row is whiten(x) @ that of `rows`: the transpose of whitening."""
    if errors.covariance is None:
        return rows
    return errors.covariance.solve(errors.colour(rows), errors.h2)


def mean_weights(errors: Whitened) -> tuple[NDArray[np.float64], float]:
    """m (n,), such that m'y is the fit at average covariates; and its variance over the errors'."""
    whitened = errors.basis @ errors.colour(errors.basis.T).mean(axis=1)
    return unwhitened_products(whitened[None], errors)[0], float(whitened @ whitened)


def fit_one(y: NDArray, errors: Whitened, x: NDArray, missing: NDArray) -> JointFit:
    """The global minimum for one variant; `x` and `missing` are (1, n).

    The SSE can have two minima, so each dip along a grid of fold changes is followed down.
    """
    fold = np.exp(_LOG_FOLD_CHANGES)
    grid = ((fold - 1) / (x.max() - fold * x.min()))[:, None]
    residuals = unexplained(y - _log_mean(grid, x[None], missing[None]), errors)
    sse = np.r_[np.inf, np.vecdot(residuals, residuals), np.inf]
    dips = (sse[1:-1] <= sse[:-2]) & (sse[1:-1] <= sse[2:])
    return min(fit_many(y, errors, x[None], missing[None], grid[dips]), key=lambda fit: fit.sse)


def fit_many(
    y: NDArray, errors: Whitened, x: NDArray, missing: NDArray, start: NDArray
) -> list[JointFit]:
    """Descend from each feasible `start`, (models, k), by Newton's method with step halving.

    `x` holds centred counts, 0 where `missing`; both are (models or 1, k, n).
    """

    def evaluate(b: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        log_mean = _log_mean(b, x, missing)
        residuals = unexplained(y - log_mean, errors)
        return log_mean, residuals, np.vecdot(residuals, residuals)

    b = start
    with np.errstate(invalid="ignore", divide="ignore"):  # an infeasible step has an SSE of NaN
        log_mean, residuals, sse = evaluate(b)
        for steps_left in reversed(range(_MAX_STEPS)):
            tangents, slopes, axes, curvature = _derivatives(b, x, missing, residuals, errors)
            values, vectors = np.linalg.eigh(curvature)
            # Absolute values turn the step downhill where the SSE is concave.
            root = vectors.mT @ axes / np.sqrt(np.maximum(np.abs(values), 1e-15))[:, :, None]
            descent = np.vecdot(root @ tangents, residuals[:, None])
            step, fall = (descent[:, None] @ root)[:, 0], np.vecdot(descent, descent)
            moving = fall > _TOLERANCE * sse
            if not (moving.any() and steps_left):
                break
            step[~moving] = 0
            for halvings_left in reversed(range(_MAX_HALVINGS)):
                trial = evaluate(b + step)
                better = (trial[2] <= sse) & (trial[0].min(axis=1) > _LEAST_LOG_MEAN)
                worse = ~better & step.any(axis=1)
                if not worse.any():
                    break
                step[worse] *= 0.5 if halvings_left > 1 else 0
            if not step.any():
                break
            b = b + step
            log_mean, residuals, sse = trial
    mean_slopes = slopes @ mean_weights(errors)[0]
    converged = (fall <= _ACCEPTED * sse + 1e-20) & (values[:, 0] > 0)  # An exact fit has sse = 0.
    return list(
        map(
            JointFit,
            b,
            sse.tolist(),
            log_mean,
            residuals,
            tangents,
            mean_slopes,
            root,
            converged.tolist(),
        )
    )


def _log_mean(b: NDArray, x: NDArray, missing: NDArray) -> NDArray:
    """The genetic part of the fitted values, (models, n)."""
    log_mean = np.log1p((b[:, None] @ x)[:, 0])
    if missing.any():
        own, called = _gapped(b, x, missing)
        log_mean += ((np.log1p(own).sum(axis=2) / called)[:, None] @ missing)[:, 0]
    return log_mean


def _gapped(b: NDArray, x: NDArray, missing: NDArray) -> tuple[NDArray, NDArray]:
    """b_k x_k for the variants that miss a call (0 for the others), and how many are called."""
    return (b * missing.any(axis=2))[:, :, None] * x, x.shape[2] - missing.sum(axis=2)


def _derivatives(
    b: NDArray, x: NDArray, missing: NDArray, residuals: NDArray, errors: Whitened
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Each model's tangents and plain slopes, both (k, n), and its axes and curvature, both (k, k).

    The curvature is along the axes: combinations of the b whose tangents are orthonormal. In b
    itself, one fitted mean near zero makes a direction so steep that rounding drowns the others.
    """
    shared = slopes = x / (1 + b[:, None] @ x)
    if gaps := missing.any():
        own, called = _gapped(b, x, missing)
        own_slopes = x / (1 + own)
        slopes = shared + missing * (own_slopes.sum(axis=2) / called)[:, :, None]
    tangents = unexplained(slopes, errors)
    _, lengths, directions = np.linalg.svd(np.linalg.qr(tangents.mT, mode="r"))
    axes = directions / np.maximum(lengths, 1e-15 * lengths[:, :1] + 1e-100)[:, :, None]
    along, residuals = axes @ shared, unwhitened_products(residuals, errors)
    curvature = np.eye(b.shape[1]) + (along * residuals[:, None]) @ along.mT
    if gaps:
        extra = np.vecdot(own_slopes, own_slopes) / called * np.vecdot(missing, residuals[:, None])
        curvature += (axes * extra[:, None]) @ axes.mT
    return tangents, slopes, axes, curvature
