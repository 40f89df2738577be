"""Undoes the winner's curse: how much of a top variant's effect a replication should find.

A gene's top variant was picked for its large z, so part of that z is luck. An empirical-Bayes model
of one effect for each gene says how large a part:

- A gene has no eQTL, or else one of its variants j is causal. The variant's prior weight depends on
  its *class*: how far it lies from the TSS, and whether it is rare.
- The causal variant's true z is drawn from a mixture of normals around 0, with the SDs `_SDS`.
- Any other variant t then has the true z of r_tj times that, where r is their correlation (LD).

Given the SD s, variant j has the Bayes factor exp(k z_j^2 / 2) / sqrt(1 + s^2) and the expected
true z of k z_j, where k = s^2 / (1 + s^2). So a gene enters only through a small table of sums over
each class and SD, which `gene_evidence` makes. `fit_prior` learns all the weights from the genes'
tables by EM. `replicating_shares` then gives each top variant's expected true z over its observed
z. A posterior expectation needs no allowance for how the variant or the gene was picked.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

FEWEST_GENES = 100  # Fewer genes say too little about the prior.

_DISTANCE_EDGES = np.array([10_000, 50_000, 250_000], np.int32)  # In bases from the TSS.
_RARE = 0.05  # The minor allele frequency under which a variant is rare.
_CLASSES = 2 * (len(_DISTANCE_EDGES) + 1)
_SDS = np.sqrt(2) ** np.arange(10)  # From 1 to 23.
_KEPT = _SDS**2 / (1 + _SDS**2)  # The k of each SD.

# The columns of a gene's evidence, which has a row for each class.
_VARIANTS = 0  # How many variants the class has.
_LOG_FACTORS = slice(1, 1 + len(_SDS))  # For each SD, the log of their summed Bayes factors.
_SHARES = slice(1 + len(_SDS), None)  # For each SD, the top variant's share if one is causal.
EVIDENCE_SHAPE = (_CLASSES, 1 + 2 * len(_SDS))

_MOST_GENES_FOR_PRIOR = 20_000  # More would cost time, and hardly change the prior.
_MOST_ROUNDS = 1000
_TOLERANCE = 1e-6  # EM stops when a round adds less than this to the log-likelihood of a gene.


class Prior(NamedTuple):
    """What all genes together say of eQTLs.

    Attributes:
        no_eqtl: The probability that a gene has no eQTL.
        sds: (SDs,) the probability that it has one whose true z is drawn with each SD.
        classes: (classes,) the relative chance that one variant of each class is the causal one.
    """

    no_eqtl: float
    sds: NDArray[np.float64]
    classes: NDArray[np.float64]


def variant_classes(distance: NDArray, af: NDArray) -> NDArray[np.int8]:
    """The class of each variant, from its distance to the TSS and its ALT frequency."""
    bands = (np.abs(distance) >= _DISTANCE_EDGES[:, None]).sum(axis=0, dtype=np.int8)
    return 2 * bands + (np.minimum(af, 1 - af) < _RARE)


def are_contenders(z: NDArray, top_z: NDArray | float) -> NDArray[np.bool_]:
    """Marks the variants whose LD with the top variant matters, so that it is needed of no others.

    A variant with under 0.6 of the top variant's z is in weak LD with it, and is unlikely to be
    causal. One whose z^2 is smaller by 30 is a million times less likely than the top variant.
    """
    return z * z >= np.maximum((0.6 * top_z) ** 2, top_z**2 - 30)


def gene_evidence(
    z: NDArray, classes: NDArray, contenders: NDArray, genotypes: NDArray, top: int
) -> NDArray[np.float64]:
    """Sum up one gene's variants into a table of shape `EVIDENCE_SHAPE`.

    Args:
        z: (variants,) the signed normal deviate of each variant's test.
        classes: (variants,) from `variant_classes`.
        contenders: The indices of the variants that `are_contenders` marks.
        genotypes: (contenders, samples) their ALT dosages, negative where missing.
        top: The place of the top variant among the contenders.
    """
    squares = z.astype(np.float32) ** 2 / 2
    members = (classes == np.arange(_CLASSES, dtype=np.int8)[:, None]).astype(np.float32)
    # The largest is taken out of the exponent, and the floor keeps the rest from underflowing.
    largest = squares.max()
    factors = np.exp(_KEPT.astype(np.float32)[:, None] * np.maximum(squares - largest, -60))
    sums = members @ factors.T
    at_top = _correlations(genotypes, top) * z[contenders] / (z[contenders[top]] or np.inf)
    shares = (members[:, contenders] * at_top) @ factors[:, contenders].T * _KEPT

    evidence = np.empty(EVIDENCE_SHAPE)
    evidence[:, _VARIANTS] = members.sum(axis=1)
    with np.errstate(divide="ignore"):  # An empty class has no Bayes factor.
        evidence[:, _LOG_FACTORS] = np.log(sums) + _KEPT * largest - np.log1p(_SDS**2) / 2
    evidence[:, _SHARES] = shares / np.where(sums > 0, sums, 1)
    return evidence


def _correlations(genotypes: NDArray, top: int) -> NDArray[np.float32]:
    """The correlation of each row with the row `top`. A missing call counts as the row's mean."""
    x, missing = genotypes.astype(np.float32), genotypes < 0
    if missing.any():
        x -= x.mean(axis=1, where=~missing, keepdims=True)
        x[missing] = 0
    else:
        x -= (x @ np.full(x.shape[1], 1 / x.shape[1], np.float32))[:, None]
    squares = np.vecdot(x, x)
    return x @ x[top] / np.sqrt(squares * squares[top])


def fit_prior(evidence: NDArray) -> Prior:
    """Find the likeliest prior by EM, from the `gene_evidence` of all genes, stacked.

    The genes must not have been picked by their results. Each weight counts a fraction of a gene
    beside the real ones, so that none falls to zero.
    """
    evidence = evidence[:: -(-len(evidence) // _MOST_GENES_FOR_PRIOR)]
    variants, (null, factors) = evidence[..., _VARIANTS].astype(np.float64), _factors(evidence)
    prior = Prior(0.5, np.full(len(_SDS), 0.5 / len(_SDS)), np.ones(_CLASSES))
    last = -np.inf
    for _ in range(_MOST_ROUNDS):
        whole = variants @ prior.classes  # The total weight of each gene's variants.
        by_sd = prior.classes @ factors * prior.sds / whole[:, None]
        by_class = factors @ prior.sds * prior.classes / whole[:, None]
        likelihood = prior.no_eqtl * null + by_sd.sum(axis=1)
        if (now := np.log(likelihood).mean()) - last < _TOLERANCE:
            break
        counts = np.append(prior.no_eqtl * null @ (1 / likelihood), 1 / likelihood @ by_sd)
        counts = (counts + 1 / len(counts)) / (len(evidence) + 1)
        # A class's weight is the causal variants that it holds, over those that it would hold if
        # its weight were the average, which is kept at 1.
        exposure = (by_sd.sum(axis=1) / likelihood / whole) @ variants
        classes = (1 / likelihood @ by_class + 1 / _CLASSES) / (exposure + 1 / _CLASSES)
        classes *= variants.sum() / (variants @ classes).sum()
        prior, last = Prior(counts[0], counts[1:], classes), now
    return prior


def replicating_shares(evidence: NDArray, prior: Prior) -> NDArray[np.float64]:
    """(genes,): each top variant's expected true z over its observed z, from 0 to 1.

    Args:
        evidence: The `gene_evidence` of some genes, stacked.
        prior: From `fit_prior`.
    """
    null, factors = _factors(evidence)
    factors *= prior.classes[:, None] * prior.sds
    whole = prior.no_eqtl * null * (evidence[..., _VARIANTS] @ prior.classes)
    expected = (factors * evidence[..., _SHARES]).sum(axis=(1, 2))
    return np.clip(expected / (whole + factors.sum(axis=(1, 2))), 0, 1)


def _factors(evidence: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The relative likelihoods of no eQTL (genes,), and of one (genes, classes, SDs)."""
    logs = evidence[..., _LOG_FACTORS].astype(np.float64)
    largest = logs.max(axis=(1, 2))
    return np.exp(-largest), np.exp(logs - largest[:, None, None])
