import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from acmescan import fit_pairs
from tests import reference
from tests.model import cases
from tests.model.test_mcc import sweep


def expected_columns(y, genotype, z):
    called = ~np.isnan(genotype)
    qn = stats.norm.ppf(stats.rankdata(y) / (len(y) + 1))
    out = {}
    for prefix, values in [("ll", y), ("qn", qn), ("raw", np.expm1(y))]:
        _, df, beta, se = reference.least_squares(values, [reference.impute(genotype, called)], z)
        out[f"{prefix}_slope"], out[f"{prefix}_slope_se"] = beta[0], se[0]
        out[f"{prefix}_pvalue"] = 2 * stats.t.sf(abs(beta[0] / se[0]), df)

    s = np.rint(genotype)
    classes = np.unique(s[called])
    dummies = [reference.impute(s == k, called) for k in classes[1:]]
    sst, null_df, *_ = reference.least_squares(y, [], z)
    full, df, *_ = reference.least_squares(y, dummies, z)
    with np.errstate(invalid="ignore"):
        f_stat = (sst - full) / (null_df - df) / (full / df)
    out["ancova_pvalue"] = stats.f.sf(f_stat, null_df - df, df)
    out |= dict.fromkeys(["gof_acme_pvalue", "gof_ll_pvalue", "gof_qn_pvalue"], np.nan)
    if len(classes) == 3:
        assert df == len(y) - (0 if z is None else z.shape[1]) - 3
        acme = sst / (1 + reference.fit(y, s, z)["f_stat"] / (df + 1))
        out["gof_acme_pvalue"] = stats.f.sf((acme - full) / (full / df), 1, df)
        for prefix, values in [("ll", y), ("qn", qn)]:
            nested = reference.least_squares(values, [reference.impute(s, called)], z)[0]
            full = reference.least_squares(values, dummies, z)[0]
            out[f"gof_{prefix}_pvalue"] = stats.f.sf((nested - full) / (full / df), 1, df)
    return out


@pytest.mark.parametrize("dosages", [False, True])
@given(st.integers(0, 2**32), st.sampled_from(["null", "acme", "overdominant"]))
def test_rivals_agree_with_least_squares(dosages, seed, shape):
    y, genotype, z = cases.pair(seed, shape, dosages)
    y = np.round(y, 1)  # ties
    ours = fit_pairs(y, genotype, z, compare=["loglinear", "ancova", "qn", "raw"])
    for name, expected in expected_columns(y, genotype, z).items():
        np.testing.assert_allclose(ours[name].item(), expected, 1e-4, 1e-250, err_msg=name)


@pytest.mark.parametrize("dosages", [False, True])
def test_without_covariates_mcc_is_the_two_vector_test(dosages):
    rng = np.random.default_rng(4)
    genotypes = rng.binomial(2, [[0.1], [0.4], [0.9]], (3, 80)).astype(float)
    genotypes = np.array([cases.blur(rng, s) for s in genotypes]) if dosages else genotypes
    y = rng.exponential(size=(4, 80))
    expected = [[sweep(s, gene, np.corrcoef(s, gene)[0, 1:])[0] for s in genotypes] for gene in y]
    np.testing.assert_allclose(
        fit_pairs(y, genotypes, compare=["mcc"])["mcc_pvalue"], expected, 1e-6
    )


def test_rivals_may_be_named_in_one_string():
    y, genotype, z = cases.pair(1, "acme")
    for text, listed in [("qn", ["qn"]), ("raw, loglinear", ["loglinear", "raw"])]:
        expected = fit_pairs(y, genotype, z, compare=listed)
        np.testing.assert_equal(fit_pairs(y, genotype, z, compare=text), expected)
