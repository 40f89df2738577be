"""What a joint fit of several variants says of each one's ALT allele."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.model.effects.intervals import corrected_levels
from acmescan.model.effects.joint import JointFit, mean_weights
from acmescan.model.errors.design import Whitened


@dataclass(frozen=True)
class JointEffects:
    """Estimates for y = ln(beta0 + sum of beta_k s_k) + covariates. Arrays have shape (k,).

    Unless `status` is "ok", some are NaN: `eta` and `eta_se` if "extrapolated" (beta0 <= 0), and
    all if "not_converged" or "collinear".
    """

    status: str
    beta0: float  # at average covariates, for a sample with no ALT allele of any variant
    beta: NDArray[np.float64]
    eta: NDArray[np.float64]
    eta_se: NDArray[np.float64]
    log2_afc: NDArray[np.float64]  # with the other variants at their mean counts
    log2_afc_se: NDArray[np.float64]

    @classmethod
    def missing(cls, status: str, variants: int) -> "JointEffects":
        """No estimates at all."""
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
        """From the fit of y (n,) = ln(pseudocount + x) to genotypes (k, n), negative if missing."""
        if not fit.converged:
            return cls.missing("not_converged", len(genotypes))
        means = genotypes.mean(axis=1, dtype=np.float64, where=genotypes >= 0)
        weights, mean_variance = mean_weights(errors)
        scale = np.exp(weights @ (y - fit.log_mean))  # the level at the mean counts
        baseline = 1 - fit.b @ means
        eta = fit.b / (baseline if baseline > 0 else np.nan)
        change = (np.eye(len(eta)) + np.outer(eta, means)) / baseline  # d eta / d b
        eta_se = np.sqrt(variance) * np.linalg.norm(change @ fit.root.T, axis=1)

        levels = scale * (1 - fit.b * means), scale * (1 + fit.b * (2 - means))
        ref, alt = corrected_levels(*levels, pseudocount)
        if not pseudocount:  # As in the scan, only a pseudocount brings a cap.
            ref, alt = np.where(np.minimum(*levels) > 0, levels, np.nan)
        shift = levels[1] / alt - levels[0] / ref  # d ln(fold change) / d ln(scale)
        turn = np.diag(scale * ((2 - means) / alt + means / ref)) - np.outer(shift, fit.mean_slopes)
        spread = np.sum((turn @ fit.root.T) ** 2, axis=1) + shift**2 * mean_variance
        folds = np.log2(alt / ref), np.sqrt(variance * spread) / np.log(2)
        status = "ok" if baseline > 0 else "extrapolated"
        return cls(status, float(scale * baseline), scale * fit.b, eta, eta_se, *folds)
