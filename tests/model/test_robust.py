import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from acmescan import fit_pair, fit_pairs
from acmescan.model.errors.design import Design
from acmescan.model.significance import robust
from acmescan.model.significance.pvalues import neg_log10_of_deviate
from acmescan.model.significance.robust import hashes, normal_scores
from tests import reference
from tests.model import cases


@pytest.mark.parametrize("dosages", [False, True])
@given(st.integers(0, 2**32), st.sampled_from(cases.SHAPES))
def test_it_is_the_t_test_on_the_scores(dosages, seed, shape):
    y, genotype, z = cases.pair(seed, shape, dosages)
    fit, (deviate, p) = fit_pair(y, genotype, z), reference.robust_test(y, genotype, z)
    assert fit.pvalue_robust == pytest.approx(p, rel=1e-6, abs=1e-300)
    assert fit.z_robust == pytest.approx(deviate, rel=1e-6, abs=1e-6) or p == 0


def test_z_goes_on_after_the_pvalue_underflows():
    rng = np.random.default_rng(0)
    s = rng.binomial(2, 0.5, 5000).astype(float)
    y = np.log(3 - s) + rng.normal(0, 0.05, len(s))
    fit, r = fit_pair(y, s), np.corrcoef(reference.robust_scores(y, None), s)[0, 1]
    with mpmath.workdps(40):
        p = mpmath.betainc((len(s) - 2) / 2, 0.5, 0, 1 - r * r, regularized=True)
        assert fit.pvalue_robust == 0 and fit.z_robust < -40
        assert float(mpmath.erfc(-fit.z_robust / mpmath.sqrt(2)) / p) == pytest.approx(1, rel=1e-4)
        expected = -float(mpmath.log10(p))
    assert neg_log10_of_deviate([fit.z_robust])[0] == pytest.approx(expected, abs=1e-4)


def test_tied_values_get_the_same_scores_in_any_order_of_samples():
    rng = np.random.default_rng(1)
    n = 60
    y = np.log1p(rng.poisson(0.5, (30, n)))
    batches = np.eye(31)[np.append(np.arange(n - 1) // 2, 30)]  # of two, and two of one
    genes, samples = hashes([f"g{k}" for k in range(30)]), hashes([f"s{k}" for k in range(n)])
    order = rng.permutation(n)
    scores = normal_scores(Design(batches).basis, y, genes, samples)
    other = normal_scores(Design(batches[order]).basis, y[:, order], genes, samples[order])
    np.testing.assert_allclose(other, scores[:, order], atol=1e-12)
    twins = normal_scores(Design(batches).basis, np.zeros((2, n)), genes[:2], samples)
    assert abs(np.corrcoef(twins)[0, 1]) < 0.6  # Each gene draws its own lots.


def test_outliers_and_rare_alleles_make_no_discoveries():
    rng = np.random.default_rng(2)
    n = 200
    z = rng.standard_t(3, (n, 20))
    y = rng.standard_t(2, (300, n)) + rng.normal(size=(300, 20)) @ z.T
    genotypes = rng.permuted(np.arange(n) < rng.integers(1, 12, (10_000, 1)), axis=1)
    fits = fit_pairs(y, genotypes, z)
    assert np.mean(fits["pvalue"] < 1e-4) > 10e-4
    assert np.mean(fits["pvalue_robust"] < 1e-4) < 1.5e-4
    assert stats.kstest(fits["z_robust"].diagonal(), "norm").pvalue > 0.01


def test_the_quick_order_tells_apart_values_that_differ_in_their_last_bit():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 300))
    values[::2, 7] = np.nextafter(values[::2, 200], np.inf)
    np.testing.assert_array_equal(robust._order(values), np.argsort(values, axis=1))


def test_an_outlier_that_a_covariate_singles_out_is_no_discovery():
    rng = np.random.default_rng(0)
    y, covariates = rng.standard_t(3, (3000, 60)), rng.normal(size=(60, 3))
    covariates[0, 0] = 25  # The leverage of this sample is 0.9.
    y[:, 0] *= 30
    y += np.outer(rng.normal(size=3000), np.clip(covariates[:, 0], -3, 3))
    assert fit_pairs(y, np.arange(60) == 0, covariates)["pvalue_robust"].min() > 1e-3
