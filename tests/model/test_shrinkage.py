"""The model of the winner's curse, on z scores that are drawn around a planted truth."""

import numpy as np
import pytest
from scipy import stats

from acmescan.model.effects import shrinkage

VARIANTS, SAMPLES = 200, 300
DISTANCE = np.linspace(-400_000, 400_000, VARIANTS)
AF = np.where(np.arange(VARIANTS) % 2, 0.3, 0.02)
CLASSES = shrinkage.variant_classes(DISTANCE, AF)


@pytest.fixture(scope="module")
def genotypes():
    """Each call repeats the previous variant's nine times in ten."""
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.3, (VARIANTS, SAMPLES)).astype(np.int8)
    for k in range(1, VARIANTS):
        calls[k] = np.where(rng.random(SAMPLES) < 0.9, calls[k - 1], calls[k])
    return calls


def evidence_of(z, genotypes):
    top = np.abs(z).argmax()
    rows = np.flatnonzero(shrinkage.are_contenders(z, z[top]))
    return shrinkage.gene_evidence(z, CLASSES, rows, genotypes[rows], rows.tolist().index(top))


@pytest.mark.parametrize("top_z", [4.5, -7, 60])
def test_the_share_is_the_posterior_mean_summed_over_every_variant(genotypes, top_z):
    rng, ld, sds = np.random.default_rng(1), np.corrcoef(genotypes), 2 ** (np.arange(10) / 2)
    z = top_z * ld[90] + rng.normal(0, 0.3, VARIANTS)
    prior = shrinkage.Prior(0.5, rng.dirichlet(np.ones(10)) / 2, rng.uniform(0.2, 5, 8))
    top, weights = np.abs(z).argmax(), prior.classes[CLASSES] / prior.classes[CLASSES].sum()
    logs = stats.norm.logpdf(z[:, None], 0, np.hypot(1, sds)) - stats.norm.logpdf(z[:, None])
    joint = weights[:, None] * prior.sds * np.exp(logs - logs.max())
    posterior = joint / (joint.sum() + 0.5 * np.exp(-logs.max()))
    expected = np.sum(posterior * np.outer(ld[top] * z, sds**2 / (1 + sds**2))) / z[top]
    (share,) = shrinkage.replicating_shares(evidence_of(z, genotypes)[None], prior)
    assert share == pytest.approx(expected, rel=0.01)


def test_shrunk_effects_match_a_planted_truth_that_the_top_effects_overstate(genotypes):
    # The effects are exponential, which is not the prior's own family, and rare variants' are
    # small.
    rng, ld, genes = np.random.default_rng(2), np.corrcoef(genotypes), 4000
    weights = np.exp(-np.abs(DISTANCE) / 50_000)
    causal = rng.choice(VARIANTS, genes, p=weights / weights.sum())
    effects = rng.laplace(0, 5, genes) * (rng.random(genes) < 0.6) * np.sqrt(AF[causal] / 0.3)
    truth = effects[:, None] * ld[causal]
    z = truth + rng.normal(size=truth.shape) @ np.linalg.cholesky(ld).T
    evidence = np.array([evidence_of(row, genotypes) for row in z])
    prior = shrinkage.fit_prior(evidence)
    at_top = np.arange(genes), np.abs(z).argmax(axis=1)
    seen, true = np.abs(z[at_top]), (truth * np.sign(z))[at_top]
    shrunk = seen * shrinkage.replicating_shares(evidence, prior)

    for low, high in [(0, 3.3), (3.3, 4.5), (4.5, 6), (6, np.inf)]:
        own = (low < seen) & (seen <= high)
        assert true[own].mean() == pytest.approx(shrunk[own].mean(), rel=0.1, abs=0.05)
    weak = (seen > 3.3) & (seen <= 4.5)
    assert true[weak].sum() / seen[weak].sum() < 0.7
    assert prior.classes[0] > 20 * prior.classes[6]  # Near the TSS, against far from it.


def test_effects_vanish_where_no_gene_has_an_eqtl(genotypes):
    rng = np.random.default_rng(3)
    z = rng.normal(size=(300, VARIANTS)) @ np.linalg.cholesky(np.corrcoef(genotypes)).T
    evidence = np.array([evidence_of(row, genotypes) for row in z])
    assert np.median(shrinkage.replicating_shares(evidence, shrinkage.fit_prior(evidence))) < 0.05
