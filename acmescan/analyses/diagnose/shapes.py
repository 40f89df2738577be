"""The shape of the sampled genes' residuals, whitened where the errors have a covariance."""

import numpy as np
from numpy.typing import NDArray

from acmescan.analyses.diagnose.sample import Sample
from acmescan.model.checks.residuals import Shape, residual_shape
from acmescan.model.effects.joint import unexplained
from acmescan.model.errors.design import Whitened
from acmescan.study.stream import Study


def residual_shapes(study: Study, sample: Sample) -> dict[int, Shape]:
    """By the gene's row in the study, for those that leave enough residuals."""
    shapes = {}
    for gene, lead in sample.leads.items():
        (gene_set,) = study.gene_sets(np.array([gene]))
        y = with_independent_errors(gene_set.y[0], lead.genotype, gene_set.errors())
        if shape := residual_shape(y, lead.genotype, gene_set.design.basis):
            shapes[gene] = shape
    return shapes


def with_independent_errors(y: NDArray, genotype: NDArray, errors: Whitened) -> NDArray:
    """(samples,): the GLS fit of y plus its whitened residuals, which are independent and alike.

    The fit has the covariates and a level for each genotype (samples,), which is NaN if missing.
    """
    if errors.covariance is None:
        return y
    terms = np.array([genotype, genotype**2], np.float64)
    terms = np.nan_to_num(terms - np.nanmean(terms, axis=1, keepdims=True))
    _, singular, directions = np.linalg.svd(unexplained(terms, errors), full_matrices=False)
    directions = directions[singular > 1e-7 * np.linalg.norm(terms)]
    residuals = unexplained(y, errors)
    residuals -= directions @ residuals @ directions
    return y - errors.colour(residuals) + residuals
