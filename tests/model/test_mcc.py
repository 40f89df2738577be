from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from acmescan.model.rivals import mcc
from benchmarks import mcc_calibration
from benchmarks.multisnp_recovery import read_study


def centred_moments(*vectors):
    return [mcc.moments((vector - vector.mean())[None]) for vector in vectors]


def f_test(r, df):
    return stats.f.sf(df * r**2 / (1 - r**2), 1, df)


def sweep(x, y, r):
    """P-values at each correlation in `r` for vectors shaped like x and y."""
    moments = [np.repeat(rows, len(r), axis=0) for rows in centred_moments(x, y)]
    return mcc.pvalues(r, *moments, len(x), len(x) - 2)


@pytest.mark.parametrize("n", [4, 5, 8])
def test_moments_equal_those_of_all_permutations(n):
    x, y = np.random.default_rng(n).exponential(size=(2, n))
    r = stats.pearsonr(x, np.array(list(permutations(y))), axis=1).statistic
    skew, kurtosis = mcc.null_shape(*centred_moments(x, y), n, n - 2)
    assert skew[0] == pytest.approx(stats.skew(r), rel=1e-9)
    assert kurtosis[0] == pytest.approx(stats.kurtosis(r), rel=1e-9)


def test_tails_are_those_of_the_beta_with_these_moments():
    x, y = np.random.default_rng(1).gamma(3, size=(2, 8))
    r = stats.pearsonr(x, np.array(list(permutations(y))), axis=1).statistic
    target = np.array([stats.skew(r), stats.kurtosis(r)])
    shapes = optimize.fsolve(lambda ab: stats.beta.stats(*ab, moments="sk") - target, [3, 3])
    beta = stats.beta(*shapes)
    left = beta.cdf(beta.mean() + r[0] / r.std() * beta.std())
    assert sweep(x, y, r[:1]) == pytest.approx([2 * min(left, 1 - left)])
    assert sweep(-x, y, -r[:1]) == pytest.approx([2 * min(left, 1 - left)])


def test_agrees_with_the_r_package(geuvadis):
    study = read_study(geuvadis)
    expected = pd.read_csv(geuvadis / "expected_mcc.tsv", sep="\t")
    rows = {name: row for row, name in enumerate(study.variant_ids)}
    assert len(expected) == 588
    for gene, variant, _, _, doubled in expected.itertuples(index=False):
        pair = np.array([study.calls[rows[variant]], study.y[study.gene_ids.index(gene)]])
        x, y = pair - pair @ study.basis @ study.basis.T
        found = sweep(x, y, np.corrcoef(x, y)[0, 1:])
        assert found == pytest.approx([doubled], rel=1e-8, abs=0)


@pytest.mark.parametrize("p", [1e-3, 2e-12, 1e-30])
def test_normal_data_with_53_covariates_give_the_f_test(p):
    rng, n, df = np.random.default_rng(3), 358, 303
    basis = np.linalg.qr(np.column_stack([np.ones(n), rng.normal(size=(n, 53))]))[0]
    x, y = rng.binomial(2, 0.25, (500, n)), rng.normal(size=(500, n))
    moments = [mcc.moments(rows - rows @ basis @ basis.T) for rows in (x, y)]
    t = stats.t.isf(p / 2, df)
    ratio = np.log(mcc.pvalues(np.full(500, t / np.sqrt(t**2 + df)), *moments, n, df)) / np.log(p)
    assert np.median(ratio) == pytest.approx(1, abs=0.01)
    assert np.percentile(ratio, [5, 95]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("maf", [0.02, 0.3])
def test_calibrated_on_skewed_errors_where_its_rivals_are_not(maf):
    found = mcc_calibration.inflation("exponential, skewness 2", maf, studies=4)
    assert found["MCC"][:2] == pytest.approx(1, abs=0.25)
    assert found["MCC"][2] < 2
    assert found["naive MCC"][1] > 1.7
    assert (found["F test"][2] > 5) == (maf == 0.02)


def test_tails_too_heavy_for_a_beta_stay_near_the_permutation_p_value():
    rng = np.random.default_rng(4)
    x, y = rng.standard_t(3, (2, 40))
    x, y = np.r_[x, -x], np.r_[y, -y]
    assert mcc.null_shape(*centred_moments(x, y), 80, 78)[1] > 0
    r = stats.pearsonr(x, rng.permuted(np.tile(y, (100_000, 1)), axis=1), axis=1).statistic
    levels = np.array([0.1, 0.01, 0.001])
    ratio = sweep(x, y, np.quantile(np.abs(r), 1 - levels)) / levels
    assert ratio.min() > 0.8
    assert ratio.max() < 2


def test_the_end_of_the_support_makes_no_tiny_p_values():
    x, y = np.arange(150) < 3, np.random.default_rng(5).beta(1, 3, size=150)
    r = np.linspace(-0.6, -0.1, 2000)
    ratio = np.log(sweep(x, y, r) / 2) / np.log(f_test(r, 148) / 2)
    assert ratio.max() == pytest.approx(1.5)
    assert ratio[0] <= 1  # outside the support
    assert (sweep(x, y, np.array([-1, 1, 1 + 1e-15])) > 0).all()


def test_nan_in_gives_nan_out():
    good, flat = mcc.moments(np.array([[-2.0, -1, 0, 0, 0, 3], np.zeros(6)]))
    r = np.array([np.nan, 0.3, 0.3, 0.3])
    found = mcc.pvalues(
        r, np.array([good, flat, good, good]), np.array([good, good, flat, good]), 6, 4
    )
    assert np.isnan(found).tolist() == [True, True, True, False]


@pytest.mark.parametrize("df", [1, 2, 3, 5])
def test_few_degrees_of_freedom_give_valid_p_values(df):
    rng = np.random.default_rng(df)
    design = np.column_stack([np.ones(20), rng.normal(size=(20, 18 - df))])
    x, y = rng.normal(size=(2, 5000, df + 1)) @ np.linalg.svd(design)[0][:, -df - 1 :].T
    found = mcc.pvalues(
        stats.pearsonr(x, y, axis=1).statistic, mcc.moments(x), mcc.moments(y), 20, df
    )
    assert ((found > 0) & (found <= 1)).all()
    assert np.mean(found < 0.05) < 0.065
