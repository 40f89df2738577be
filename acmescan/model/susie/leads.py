"""The fold changes of the lead variants of a gene's credible sets, from one joint ACME fit."""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.effects.joint import JointEffects, fit_many, fit_one, residualise
from acmescan.model.errors.design import Whitened

# A lead is left out if the covariates and the earlier leads leave less than this share of it.
_LEAST_SHARE_LEFT = 1e-4


def fit_leads(
    y: NDArray, genotypes: NDArray, errors: Whitened, pseudocount: float
) -> tuple[list[int], JointEffects]:
    """Fit a gene's lead variants jointly, leaving out any that the earlier ones explain.

    Args:
        y: (samples,) ln(pseudocount + expression).
        genotypes: (leads, samples) ALT calls or dosages, negative where missing.
        errors: The covariates and the errors' covariance, at the gene's h2.
        pseudocount: The pseudocount in y, which is taken out of the fold changes.

    Returns:
        The rows of `genotypes` that were fitted, and their effects in that order.
    """
    kept = independent_leads(genotypes, errors)
    if not kept:
        return kept, JointEffects.missing("collinear", 0)
    x, missing = _centred(genotypes[kept]), genotypes[kept] < 0
    fit = fit_one(y, errors, x[:1], missing[:1])
    for count in range(2, len(kept) + 1):  # Each fit starts from the one before.
        start = np.append(fit.b, 0)[None]
        (fit,) = fit_many(y, errors, x[None, :count], missing[None, :count], start)
    variance = fit.sse / (len(y) - errors.basis.shape[1] - len(kept))
    return kept, JointEffects.of(y, genotypes[kept], errors, fit, variance, pseudocount)


def _centred(genotypes: NDArray) -> NDArray[np.float64]:
    """Genotypes (leads, samples) less their means, with 0 for a missing call."""
    called = genotypes >= 0
    means = genotypes.mean(axis=1, dtype=np.float64, where=called, keepdims=True)
    return np.where(called, genotypes - means, 0)


def independent_leads(genotypes: NDArray, errors: Whitened) -> list[int]:
    """The leads that the covariates and earlier leads do not explain, for as long as df remain."""
    kept, basis = [], errors.basis
    for row, values in enumerate(errors.whiten(_centred(genotypes))):
        left = residualise(values, basis)
        if left @ left > _LEAST_SHARE_LEFT * (values @ values) and basis.shape[1] + 1 < len(basis):
            kept.append(row)
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
    return kept
