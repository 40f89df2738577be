import mpmath
import numpy as np
import pytest
from scipy import stats

from acmescan import fit_pair
from acmescan.model.significance import pvalues


def exact_log10(f_stat, df):
    with mpmath.workdps(40):
        x = mpmath.mpf(df) / (df + mpmath.mpf(f_stat))
        return float(mpmath.log10(mpmath.betainc(df / 2, 0.5, 0, x, regularized=True)))


@pytest.mark.parametrize("df", [1, 2, 3, 10, 57, 303, 5000, 49_939, 1_000_000])
def test_the_tail_is_exact(df):
    f_stat = np.append(0, np.geomspace(1e-12, 1e15, 3000))
    expected = stats.f.sf(f_stat, 1, df)
    normal = expected > 1e-250
    np.testing.assert_allclose(pvalues.f_tail(f_stat, df)[normal], expected[normal], rtol=1e-8)


@pytest.mark.parametrize(("n", "noise"), [(300, 0.02), (300, 1e-5), (5000, 0.1), (5000, 1e-3)])
def test_the_logarithm_is_right_after_the_pvalue_underflows(n, noise):
    rng = np.random.default_rng(1)
    s = rng.binomial(2, 0.4, n)
    fit = fit_pair(np.log(1 + s) + rng.normal(0, noise, n), s)
    assert fit.pvalue == 0
    assert fit.neg_log10_p == pytest.approx(-exact_log10(fit.f_stat, n - 2), abs=1e-7)


@pytest.mark.parametrize("p", [1, 0.3, 1e-5, 1e-200])
def test_the_quantile_inverts_the_tail(p):
    assert stats.f.sf(pvalues.f_quantile(p, 200), 1, 200) == pytest.approx(p, rel=1e-6, abs=0)


def test_qvalues_are_benjamini_hochberg_and_pass_over_nan():
    p = np.random.default_rng(2).random(50) ** 3
    q = pvalues.qvalues(np.append(p, np.nan))
    np.testing.assert_allclose(q, np.append(stats.false_discovery_control(p), np.nan))
