"""The fold changes of a gene's lead variants, from the ACME model of them all."""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.effects.joint import fit_many, fit_one, residualise
from acmescan.model.effects.joint_effects import JointEffects
from acmescan.model.errors.design import Whitened

_LEAST_SHARE_LEFT = 1e-4  # of a lead's variance, given the covariates and the earlier leads


def fit_leads(
    y: NDArray, genotypes: NDArray, errors: Whitened, pseudocount: float
) -> tuple[list[int], JointEffects]:
    """The leads that can be told from those before them, and the joint effects of these.

    y is (samples,), ln(pseudocount + x). genotypes is (leads, samples), negative where missing.
    `errors` holds the covariates, at the gene's h2.
    """
    missing = genotypes < 0
    means = genotypes.mean(axis=1, dtype=np.float64, where=~missing, keepdims=True)
    x = np.where(missing, 0, genotypes - means)
    kept = _independent(errors.whiten(x), errors.basis)
    if not kept:
        return kept, JointEffects.missing("collinear", 0)
    x, missing = x[kept], missing[kept]
    fit = fit_one(y, errors, x[:1], missing[:1])
    for count in range(2, len(kept) + 1):  # Each fit starts from the one before.
        start = np.append(fit.b, 0)[None]
        (fit,) = fit_many(y, errors, x[None, :count], missing[None, :count], start)
    variance = fit.sse / (len(y) - errors.basis.shape[1] - len(kept))
    return kept, JointEffects.of(y, genotypes[kept], errors, fit, variance, pseudocount)


def _independent(x: NDArray, basis: NDArray) -> list[int]:
    """The rows of x (leads, samples) that add a direction, while a degree of freedom is left."""
    kept = []
    for row, values in enumerate(x):
        left = residualise(values, basis)
        if left @ left > _LEAST_SHARE_LEFT * (values @ values) and basis.shape[1] + 1 < len(basis):
            kept.append(row)
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
    return kept
