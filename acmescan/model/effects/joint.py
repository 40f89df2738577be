"""The ACME model of several variants: y = ln(beta0 + sum of beta_k s_k) + covariates + noise.

`fit_one` and `fit_many` find the least-squares fit, and `JointEffects` turns a fit into each
variant's effect. `multisnp` and `finemap` both end with such a fit.

The fit is made in centred counts. With x_k the allele count less its mean, the model is a constant
plus ln(1 + sum of b_k x_k). The intercept absorbs the constant, swapping a variant's alleles
changes only the sign of its b, and fits with beta0 <= 0 need no special care.

A missing call has x_k = 0, and its sample gains the mean of ln(1 + b_k x_k) over the called
samples. With one variant this is the rule that the scan uses.

With correlated errors the fit is GLS, so residuals and tangents lie in the whitened space. In the
shapes below, k counts the variants of a model and n the samples.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.model.errors.design import Whitened
from acmescan.model.layouts import LARGEST_FOLD

_MAX_STEPS = 200
_MAX_HALVINGS = 50
_TOLERANCE = 1e-13  # The descent ends when it expects to gain less than this share of the SSE.
_ACCEPTED = 1e-6  # A descent that rounding error ends sooner has converged if within this share.
_LEAST_LOG_MEAN = -28  # Below this, 1 + b x is mostly rounding error.
_LOG_FOLD_CHANGES = np.sinh(np.linspace(-3.3, 3.3, 45))  # `fit_one`'s grid, densest near 0


@dataclass(frozen=True)
class JointFit:
    """The fit of one model of k variants. It is at a minimum of the SSE only if `converged`."""

    b: NDArray[np.float64]  # (k,): the coefficients of the centred counts
    sse: float
    log_mean: NDArray[np.float64]  # (n,): the genetic part of the fitted values
    residuals: NDArray[np.float64]  # (n,)
    tangents: NDArray[np.float64]  # (k, n): d log_mean / d b, less the covariates' part
    mean_slopes: NDArray[np.float64]  # (k,): d log_mean / d b, averaged by `mean_weights`
    root: NDArray[np.float64]  # (k, k): root' root is the inverse of half the Hessian of the SSE
    converged: bool


def residualise(rows: NDArray, basis: NDArray) -> NDArray[np.float64]:
    """Remove from `rows` (..., n) their projection on the orthonormal `basis` (n, rank)."""
    flat = rows.reshape(-1, len(basis))
    return (flat - flat @ basis @ basis.T).reshape(rows.shape)


def unexplained(rows: NDArray, errors: Whitened) -> NDArray[np.float64]:
    """Whiten `rows` (..., n), and remove the part that the covariates explain."""
    return residualise(errors.whiten(rows), errors.basis)


def unwhitened_products(rows: NDArray, errors: Whitened) -> NDArray:
    """Apply the transpose of whitening to `rows` (count, n), which lie in the whitened space.

    Then x @ result.T equals whiten(x) @ rows.T, so that many variants x need not be whitened.
    """
    if errors.covariance is None:
        return rows
    return errors.covariance.solve(errors.colour(rows), errors.h2)


def mean_weights(errors: Whitened) -> tuple[NDArray[np.float64], float]:
    """The weights that average the samples into the fitted value at the mean covariates.

    Returns:
        The weights m (n,), and the variance of m'y in units of the error variance. With independent
        errors each weight is 1 / n, and so is the variance.
    """
    whitened = errors.basis @ errors.colour(errors.basis.T).mean(axis=1)
    return unwhitened_products(whitened[None], errors)[0], float(whitened @ whitened)


def fit_one(y: NDArray, errors: Whitened, x: NDArray, missing: NDArray) -> JointFit:
    """Fit one variant, at the global minimum of the SSE.

    The SSE can have two minima, so each dip along a grid of fold changes is followed down.

    Args:
        y: (n,) log expression.
        errors: The covariates and the errors' covariance, at the gene's h2.
        x: (1, n) the centred allele counts, 0 where missing.
        missing: (1, n) whether each call is missing.

    Returns:
        The fit with the least SSE.
    """
    fold = np.exp(_LOG_FOLD_CHANGES)
    # The b at which the levels of the largest and the smallest count differ by each fold.
    grid = ((fold - 1) / (x.max() - fold * x.min()))[:, None]
    residuals = unexplained(y - _log_mean(grid, x[None], missing[None]), errors)
    sse = np.r_[np.inf, np.vecdot(residuals, residuals), np.inf]
    dips = (sse[1:-1] <= sse[:-2]) & (sse[1:-1] <= sse[2:])
    return min(fit_many(y, errors, x[None], missing[None], grid[dips]), key=lambda fit: fit.sse)


def fit_many(
    y: NDArray, errors: Whitened, x: NDArray, missing: NDArray, start: NDArray
) -> list[JointFit]:
    """Fit several models of one gene side by side, by Newton's method with step halving.

    Args:
        y: (n,) log expression.
        errors: The covariates and the errors' covariance, at the gene's h2.
        x: (models, k, n) the centred allele counts, 0 where missing. (1, k, n) serves all models.
        missing: Whether each call is missing, in the shape of x.
        start: (models, k) the b to start from, at which every 1 + b x must be positive.

    Returns:
        For each model, the local minimum downhill of its start.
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
    fields = b, sse.tolist(), log_mean, residuals, tangents, mean_slopes, root, converged.tolist()
    return list(map(JointFit, *fields))


def _log_mean(b: NDArray, x: NDArray, missing: NDArray) -> NDArray:
    """The genetic part of the fitted values, (models, n)."""
    log_mean = np.log1p((b[:, None] @ x)[:, 0])
    if missing.any():
        own, called = _terms_of_incomplete(b, x, missing)
        log_mean += ((np.log1p(own).sum(axis=2) / called)[:, None] @ missing)[:, 0]
    return log_mean


def _terms_of_incomplete(b: NDArray, x: NDArray, missing: NDArray) -> tuple[NDArray, NDArray]:
    """Each variant's b_k x_k, or 0 if it misses no call; and its number of called samples."""
    return (b * missing.any(axis=2))[:, :, None] * x, x.shape[2] - missing.sum(axis=2)


def _derivatives(
    b: NDArray, x: NDArray, missing: NDArray, residuals: NDArray, errors: Whitened
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """The first and second derivatives that a Newton step needs, for each model.

    The curvature is measured along *axes*: combinations of the b whose tangents are orthonormal. In
    b itself, one fitted mean near zero makes a direction so steep that rounding drowns the others.

    Returns:
        The tangents and the slopes d log_mean / d b that they come from, both (models, k, n); and
        the axes and half the Hessian of the SSE along them, both (models, k, k).
    """
    shared = slopes = x / (1 + b[:, None] @ x)
    if gaps := missing.any():
        own, called = _terms_of_incomplete(b, x, missing)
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


def _corrected_levels(ref: NDArray, alt: NDArray, pseudocount: float) -> tuple[NDArray, NDArray]:
    """Take the pseudocount out of the fitted levels of the two homozygotes.

    Only older folders report such fold changes. The rule is that of the scan's quick estimates.

    Args:
        ref: The fitted c + x of the REF homozygote, in an array of any shape.
        alt: The fitted c + x of the ALT homozygote, in the same shape.
        pseudocount: c.

    Returns:
        The REF and ALT levels of x, with the lower one raised if their ratio would pass the cap.
        Both are NaN if neither level exceeds the pseudocount.
    """
    low, high = np.minimum(ref, alt), np.maximum(ref, alt)
    with np.errstate(divide="ignore", invalid="ignore"):
        cap = np.where(low > 0, np.maximum(high / low, LARGEST_FOLD), LARGEST_FOLD)
    least = np.where(high > pseudocount, (high - pseudocount) / cap, np.nan)
    return np.maximum(ref - pseudocount, least), np.maximum(alt - pseudocount, least)


@dataclass(frozen=True)
class JointEffects:
    """The effect of each variant's ALT allele in a joint fit. Arrays have shape (k,).

    Unless `status` is "ok", some estimates are NaN: `eta` and `eta_se` if it is "extrapolated"
    (beta0 <= 0), and all of them if it is "not_converged" or "collinear".
    """

    status: str
    beta0: float  # at average covariates, for a sample with no ALT allele of any variant
    beta: NDArray[np.float64]
    eta: NDArray[np.float64]  # beta / beta0
    eta_se: NDArray[np.float64]
    log2_afc: NDArray[np.float64]  # with the other variants at their mean counts
    log2_afc_se: NDArray[np.float64]

    @classmethod
    def missing(cls, status: str, variants: int) -> "JointEffects":
        """Effects that are all NaN, with the reason in `status`."""
        return cls(status, np.nan, *np.full((5, variants), np.nan))

    @classmethod
    def of(
        cls,
        y: NDArray,
        genotypes: NDArray,
        errors: Whitened,
        fit: JointFit,
        variance: float,
        pseudocount: float,
    ) -> "JointEffects":
        """Turn a fit in centred counts into effects, with standard errors by the delta method.

        Args:
            y: (n,) ln(pseudocount + expression).
            genotypes: (k, n) ALT calls or dosages, negative where missing.
            errors: The covariates and the errors' covariance, at the gene's h2.
            fit: The fit of y to these genotypes.
            variance: The estimate of the error variance.
            pseudocount: The pseudocount in y, which is taken out of the fold changes.

        Returns:
            The effects, in the order of the genotypes.
        """
        if not fit.converged:
            return cls.missing("not_converged", len(genotypes))
        means = genotypes.mean(axis=1, dtype=np.float64, where=genotypes >= 0)
        weights, mean_variance = mean_weights(errors)
        scale = np.exp(weights @ (y - fit.log_mean))  # the level at the mean counts
        baseline = 1 - fit.b @ means
        eta = fit.b / (baseline if baseline > 0 else np.nan)
        change = (np.eye(len(eta)) + np.outer(eta, means)) / baseline  # d eta / d b
        eta_se = np.sqrt(variance) * np.linalg.norm(change @ fit.root.T, axis=1)

        # of the two homozygotes
        levels = scale * (1 - fit.b * means), scale * (1 + fit.b * (2 - means))
        ref, alt = _corrected_levels(*levels, pseudocount)
        if not pseudocount:  # As in the scan, only a pseudocount brings a cap.
            ref, alt = np.where(np.minimum(*levels) > 0, levels, np.nan)
        shift = levels[1] / alt - levels[0] / ref  # d ln(fold change) / d ln(scale)
        # d ln(fold change) / d b, which includes what b does to the scale.
        turn = np.diag(scale * ((2 - means) / alt + means / ref)) - np.outer(shift, fit.mean_slopes)
        spread = np.sum((turn @ fit.root.T) ** 2, axis=1) + shift**2 * mean_variance
        folds = np.log2(alt / ref), np.sqrt(variance * spread) / np.log(2)
        status = "ok" if baseline > 0 else "extrapolated"
        return cls(status, float(scale * baseline), scale * fit.b, eta, eta_se, *folds)
