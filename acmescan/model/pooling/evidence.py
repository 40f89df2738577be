"""A gene's evidence of an eQTL over all contexts, and the choice of its lead variant.

Let z hold a variant's normal deviates in the contexts, and C their correlation without an eQTL. If
the variant has one small fold change everywhere, z is expected to be proportional to a, the
contexts' precisions. The most powerful test of that is

    pooled z = w'z / sqrt(w'Cw),        w = C^-1 a

Any weights would hold the level. These also make the pooled z independent of the differences
between the contexts' effects, so picking a lead by it does not bias the test of a difference.

Pooling dilutes an eQTL that acts in few contexts. So the gene's p-value is the Cauchy combination
of two things: the pooled tests of its variants, and each context's own p-value for the gene. Most
eQTLs lie near the transcription start, so half of the pooled tests' weight goes by nearness to it.
The other half is spread evenly, so that a distant eQTL's p-value is at most doubled.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from acmescan.model.significance.pvalues import cauchy_pvalue

_POOLED_SHARE = 0.75  # The pooled tests' weight in a gene's p-value. The contexts share the rest.
_NEAR = 50_000.0  # In bases. A variant this far from the start has a quarter of the nearness.
_RIDGE = 0.02  # Keeps the weights finite where two contexts are all but copies of each other.
_LEAST_P, _LARGEST_P = 1e-300, 0.9999  # The limits of a term, as in a scan's Cauchy combination.
# A lead can be compared only where it is tested. So in choosing one, a variant's z^2 is raised by
# this much times its share of the contexts. A close proxy in all then beats a variant in few.
_FOR_PRESENCE = 0.5
# A context's own top variant replaces the pooled lead only if its z^2 there is larger by this much,
# which makes it 100 times as likely to be the cause. Otherwise the pooled lead tags it well enough.
_CLEARLY_BETTER = 2 * np.log(100)


class GeneEvidence(NamedTuple):
    """What the contexts say of one gene.

    Attributes:
        pvalue: The p-value for an eQTL in any context.
        pvalue_pooled: The p-value of the pooled tests alone, or NaN if no variant could be pooled.
        lead: The index of the lead variant.
        lead_context: The context whose top variant the lead is, or -1 if the pooled test chose it.
        variants: How many variants have a test in any context.
    """

    pvalue: float
    pvalue_pooled: float
    lead: int
    lead_context: int
    variants: int


def pooled_z(z: NDArray, precision: NDArray, correlation: NDArray | None, exact: bool) -> NDArray:
    """Pool the contexts' tests of each of a gene's variants.

    Args:
        z: (contexts, variants) normal deviates, NaN where a context has no test.
        precision: (contexts, variants) about 1 / SE of the fold change, or 0 to leave a test out.
        correlation: (contexts, contexts) of the deviates without an eQTL, or None if there is none.
        exact: False if `correlation` is only an upper bound. The weights must then be positive for
            the test to hold its level, so they are the precisions themselves.

    Returns:
        (variants,) the pooled deviates, NaN for a variant without a test.
    """
    weights = precision * (z == z)
    if correlation is None:
        variance = np.einsum("kv,kv->v", weights, weights)
    else:
        if exact:
            inverse = np.linalg.inv(correlation + _RIDGE * np.eye(len(correlation)))
            weights = (inverse.astype(z.dtype) @ weights) * (weights > 0)
        variance = np.einsum("kv,kv->v", weights, correlation.astype(z.dtype) @ weights)
    # Of a number and NaN, fmax gives the number. This is much quicker than np.nan_to_num.
    total = np.einsum("kv,kv->v", weights, np.fmax(z, -1e4))
    return total / np.sqrt(np.where(variance > 0, variance, np.nan))


def gene_evidence(z: NDArray, pooled: NDArray, own: NDArray, distance: NDArray) -> GeneEvidence:
    """Give a gene its p-value and its lead.

    Args:
        z: (contexts, variants) normal deviates, NaN where missing. Every context has some.
        pooled: (variants,) from `pooled_z`.
        own: (contexts,) each context's own p-value for the gene.
        distance: (variants,) from the gene's transcription start, in bases.
    """
    own_terms = _cauchy_terms(own) / len(own)
    best = int(np.argmax(own_terms))
    size = np.fmax(np.abs(z[best]), -1)
    contexts = (z == z).sum(axis=0, dtype=np.int16)  # How many test each variant.
    top, variants = int(np.argmax(size)), int(np.count_nonzero(contexts))
    if len(own) == 1:
        return GeneEvidence(float(own[0]), float(own[0]), top, -1, variants)
    if not len(tested := np.flatnonzero(pooled == pooled)):
        return GeneEvidence(_cauchy_tail(own_terms.sum()), np.nan, top, best, variants)

    strength = np.abs(pooled[tested], dtype=np.float64)
    lead = int(tested[np.argmax(strength**2 * (1 + _FOR_PRESENCE / len(own) * contexts[tested]))])
    terms = _cauchy_terms(2 * ndtr(-strength))
    nearness = 1 / (_NEAR + np.abs(distance[tested])) ** 2
    pooled_term = (terms.mean() + terms @ nearness / nearness.sum()) / 2
    total = _POOLED_SHARE * pooled_term + (1 - _POOLED_SHARE) * own_terms.sum()
    pvalues = _cauchy_tail(total), _cauchy_tail(pooled_term)
    # The deviates decide where both p-values are too small to tell apart.
    stronger_alone = (1 - _POOLED_SHARE) * own_terms[best] > _POOLED_SHARE * pooled_term or (
        own[best] < 1e4 * _LEAST_P and size[top] > strength.max()
    )
    if stronger_alone and size[top] ** 2 - max(size[lead], 0) ** 2 > _CLEARLY_BETTER:
        return GeneEvidence(*pvalues, top, best, variants)
    return GeneEvidence(*pvalues, lead, -1, variants)


def _cauchy_terms(p: NDArray) -> NDArray[np.float64]:
    """cot(pi p), which has the standard Cauchy distribution if p is uniform."""
    return 1 / np.tan(np.pi * np.clip(p, _LEAST_P, _LARGEST_P))


def _cauchy_tail(term: float) -> float:
    """The p-value of a weighted mean of `_cauchy_terms`."""
    return float(cauchy_pvalue(np.array(term), np.array(1)))
