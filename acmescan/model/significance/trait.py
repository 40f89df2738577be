"""What the robust test makes its scores of: each sample's or donor's evidence on a gene.

A score test of a variant sums, over the samples, the genotype times a weighted residual. Those
weighted residuals do not depend on the variant, so they can serve as the trait. The test then has
the power of a weighted fit. Yet it is still a test against the plain allele count, which holds its
level whether or not the weights are right.

- For counts, the residual is (x - mu) / (1 + phi mu), from the gene's negative binomial null model.
  So a shallow sample counts for less than a deep one.
- With sample weights or repeated donors, the residuals are multiplied by the inverse of their
  covariance, and summed for each donor.
- Otherwise the trait is the log expression itself.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.effects import layouts as at
from acmescan.model.effects.means import Dosages, Expression, fit_means
from acmescan.model.errors.design import Design
from acmescan.model.sample_model import SampleModel
from acmescan.model.significance.robust import normal_scores

_TOLERANCE = 0.05  # In standard errors. The scores remove what the null fit leaves of a covariate.
_CELLS_AT_A_TIME = 1 << 15  # So that the arrays of a fit stay in the processor's cache.


def trait_to_test(
    samples: SampleModel,
    design: Design,
    expression: Expression,
    genes: NDArray,
    known: NDArray | None = None,
) -> NDArray[np.float64]:
    """The values (genes, tested samples) of which `robust_traits` makes the scores.

    Args:
        samples: The model of the samples that have expression.
        design: The design of the genes' fit.
        expression: The expression of the genes, in the samples of the design.
        genes: (genes,) the hashes of their IDs, to break ties.
        known: (genes, variants, samples) genotypes that the null model of counts should include.
    """
    if samples.models_counts:
        residuals, roots = _count_residuals(design.uncorrelated, expression, known)
        if samples.sums_trait:
            weighting = samples.trait_design(design)
            assert weighting.covariance is not None
            residuals = weighting.covariance.solve(residuals, weighting.traits(residuals).h2)
        trait = samples.donor_sums(roots * residuals)
    elif samples.sums_trait:
        # Ranking first keeps one outlier from deciding its donor's sum, or the weights.
        scores = normal_scores(design.basis, expression.y, genes, samples.hashes)
        trait = samples.donor_sums(samples.trait_design(design).traits(scores).residuals())
    else:
        return expression.y
    # Values that differ only by rounding must tie, or the order of the samples would rank them.
    return trait.astype(np.float32).astype(np.float64)


def _count_residuals(
    design: Design, expression: Expression, known: NDArray | None
) -> NDArray[np.float64]:
    """(2, genes, samples): the null model's bounded Pearson residuals, and its weights' roots."""
    out, step = np.empty((2, *expression.y.shape)), max(1, _CELLS_AT_A_TIME // design.n)
    known = np.empty((len(expression.y), 0, design.n)) if known is None else known
    for rows in (slice(start, start + step) for start in range(0, len(expression.y), step)):
        fit, _ = fit_means(design, expression.select(rows), Dosages.of(known[rows]), _TOLERANCE)
        out[:, rows] = fit.of_samples(at.RESIDUAL), np.sqrt(fit.of_samples(at.WEIGHT))
    return out
