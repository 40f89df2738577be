"""Both tests hold their level, with shared donors and without, although the lead was selected."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from acmescan.model.pooling.evidence import gene_evidence, pooled_z
from acmescan.model.pooling.folds import ContextFolds, difference_pvalues
from benchmarks.grid import contexts as grid
from benchmarks.grid.cohorts import SHARED
from tests.conftest import need

pytestmark = pytest.mark.slow

SE = np.array([1, 1, 2, 3])
CORRELATION = 0.7 + 0.3 * np.eye(len(SE))


def exact_folds(effects, se):
    """Fold changes with symmetric intervals and known standard errors."""
    se, plenty = np.broadcast_to(se, effects.shape), np.full(effects.shape, 1e9)
    reach = 1.959964 * se
    return ContextFolds(effects, se, effects - reach, effects + reach, plenty, 0 * se, plenty)


def test_the_pooled_test_is_normal_and_independent_of_the_differences():
    z = np.random.default_rng(0).multivariate_normal(0 * SE, CORRELATION, 40_000).T
    precision = np.broadcast_to(1 / SE[:, None], z.shape)
    pooled = pooled_z(z, precision, CORRELATION, exact=True)
    assert abs(np.corrcoef(pooled, SE[0] * z[0] - SE[3] * z[3])[0, 1]) < 0.05
    z[1, ::2] = np.nan
    for exact in (True, False):
        assert pooled_z(z, precision, CORRELATION, exact).std() == pytest.approx(1, abs=0.015)


def test_with_known_errors_the_difference_test_is_cochrans():
    rng, se = np.random.default_rng(0), SE / 20
    effects = 1 + rng.normal(0, 1.5 * se, (50, len(se)))
    effects[::2, 0] = np.nan
    weights = np.isfinite(effects) / se**2
    mean = np.nansum(weights * effects, axis=1) / weights.sum(axis=1)
    q = np.nansum(weights * (effects - mean[:, None]) ** 2, axis=1)
    independent = np.broadcast_to(np.eye(len(se)), (50, len(se), len(se)))
    found = difference_pvalues(exact_folds(effects, se), independent, np.inf)
    np.testing.assert_allclose(
        found, stats.chi2.sf(q, np.isfinite(effects).sum(axis=1) - 1), rtol=1e-3
    )


def test_an_eqtl_of_one_context_in_fifty_is_found_at_its_variant():
    z = np.random.default_rng(0).normal(size=(50, 1000))
    z[17, 400] = 7.5
    own = stats.cauchy.sf(np.mean(1 / np.tan(2 * np.pi * stats.norm.sf(np.abs(z))), axis=1))
    pooled = pooled_z(z, np.ones(z.shape), None, exact=True)
    found = gene_evidence(z, pooled, own, 1000.0 * np.arange(1000))
    assert (found.lead, found.lead_context) == (400, 17)
    assert found.pvalue == pytest.approx(200 * own[17], rel=1e-3) and found.pvalue_pooled > 0.01


def test_a_small_row_of_the_truth_grid():
    """Made-up counts stand in for the real ones, so that this runs anywhere."""
    rng = np.random.default_rng(0)
    means = rng.lognormal(4, 1.5, (200, 1)) * rng.gamma(4, 1 / 4, (200, 90))
    cohort = grid.Cohort(rng.poisson(means), "counts", np.empty((90, 0)), library_sizes=np.ones(90))
    found = grid.figures(grid.combined_genes(grid.context_studies(cohort, "all", 3, 600, rng)))
    assert 0.3 < found["any eQTL, 0.05"] <= 1.5 and 0.3 < found["differs, 0.05"] <= 1.5
    assert found["one context found"] > 0.4 and found["estimate"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("sharing", grid.SHARING)
def test_the_truth_grid_on_real_expression(sharing):
    need(SHARED.is_dir(), "the real data in ../shared")
    genes = pd.concat(grid.measure(data, sharing, 3, 1500) for data in ("geuvadis", "cd4"))
    found = grid.figures(genes)
    assert (
        max(found[f"{t}, {level}"] for t in ("any eQTL", "differs") for level in (0.05, 0.01))
        <= 1.5
    )
    assert found["and differs"] > 0.4 and found["coverage"] > 0.91


def test_three_thirds_of_geuvadis_find_the_egenes_of_the_whole(geuvadis, tmp_path):
    found = grid.thirds(geuvadis, tmp_path, seed=0)
    assert found["share of those found"] >= 0.85 and found["genes that differ"] <= 2
