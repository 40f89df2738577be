from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acmescan import InputError, fit_pair, fit_pairs
from tests import reference
from tests.model import cases

seeds = st.integers(0, 2**32)


def check(y, genotype, covariates=None, tolerance=1e-7):
    ours = asdict(fit_pair(y, genotype, covariates))
    expected = reference.fit(y, genotype, covariates)
    reference.assert_agrees(ours, expected, tolerance)
    return expected


@pytest.mark.parametrize("shape", cases.SHAPES)
@given(seeds)
def test_hard_calls_agree_with_the_reference(shape, seed):
    check(*cases.pair(seed, shape))


@pytest.mark.parametrize("shape", cases.SHAPES)
@given(seeds)
def test_dosages_agree_with_the_reference(shape, seed):
    check(*cases.pair(seed, shape, dosages=True), tolerance=1e-4)


@pytest.mark.parametrize("blur", [0, 2**-6])
def test_the_lower_of_two_minima_is_reported(blur):
    rng = np.random.default_rng(0)
    signs = []
    for _ in range(40):
        s = rng.permutation(np.repeat([0.0, 1, 2], [6, 50, 6]))
        y = 12 * (s == 1) + rng.normal(0, 0.5) * (s == 2) + rng.normal(0, 0.3, len(s))
        expected = check(y, np.abs(s - blur * (s == 1)), tolerance=1e-4 if blur else 1e-7)
        if expected["minima"] == 2:
            signs.append(np.sign(expected["log2_afc"]))
    assert min(signs.count(1), signs.count(-1)) >= 3


@pytest.mark.parametrize("dosages", [False, True])
@settings(max_examples=25)
@given(seeds, st.sampled_from(cases.SHAPES))
def test_swapping_the_alleles_changes_only_the_sign(dosages, seed, shape):
    y, genotype, covariates = cases.pair(seed, shape, dosages)
    if np.nanmean(genotype) == 1:
        return  # At a tie ALT counts as minor either way.
    a, b = fit_pair(y, genotype, covariates), fit_pair(y, 2 - genotype, covariates)
    assert (a.status, a.pvalue) == (b.status, b.pvalue)
    np.testing.assert_array_equal([a.log2_afc, a.log2_afc_se], [-b.log2_afc, b.log2_afc_se])
    np.testing.assert_allclose(b.beta0, a.beta0 + 2 * a.beta1, 1e-6, 1e-9 * np.nan_to_num(a.beta0))


@pytest.fixture
def study():
    rng = np.random.default_rng(3)
    s = rng.binomial(2, 0.3, 100).astype(float)
    return np.log(5 + 2 * s) + rng.normal(0, 0.2, 100), s, rng.normal(size=(100, 3))


@pytest.mark.parametrize("major", [False, True])
def test_a_line_through_zero_is_extrapolated(study, major):
    y, s, z = study
    s = np.minimum(s, 1)
    fit = fit_pair(y - 2 * s, 2 - s if major else s, z)
    assert fit.status == "extrapolated"
    assert fit.pvalue < 1e-20
    assert np.isnan(fit.log2_afc) and np.isnan(fit.log2_afc_se)
    assert np.isnan(fit.eta) if major else -1 < fit.eta <= -0.5
    check(y - 2 * s, 2 - s if major else s, z)


@pytest.mark.parametrize("scale", [1, 0.75])
def test_a_variant_that_the_covariates_explain_is_collinear(study, scale):
    y, s, z = study
    fit = asdict(fit_pair(y, s * scale, np.column_stack([z, 3 * s - z[:, 0]])))
    assert fit.pop("status") == "collinear"
    assert np.isnan(list(fit.values())).all()


def test_nothing_to_explain_and_nothing_to_explain_it_with(study):
    y, s, z = study
    assert fit_pair(z[:, 0] + 1, s, z).status == "collinear"
    assert fit_pair(np.full(100, 0.1), s).status == "collinear"
    assert fit_pair(y, np.ones(100), z).status == "collinear"
    assert fit_pair(y, np.full(100, np.nan), z).status == "collinear"


@pytest.mark.parametrize(("effect", "status"), [(-2, "boundary"), (0, "ok")])
def test_a_covariate_that_marks_the_homozygotes(study, effect, status):
    y, s, z = study
    assert check(y + effect * (s == 1), s, np.column_stack([z, s == 2]))["status"] == status


def test_redundant_covariates_cost_no_degree_of_freedom(study):
    y, s, z = study
    more = np.column_stack([z * [1e9, 1, 1e-9], z.sum(axis=1), np.full(100, 7.0)])
    assert fit_pair(y, s, more).pvalue == pytest.approx(fit_pair(y, s, z).pvalue, rel=1e-9, abs=0)


def test_a_perfect_fit_stays_finite(study):
    _, s, _ = study
    fit = fit_pair(np.log(5 + 2 * s), s)
    assert (fit.beta0, fit.beta1) == (pytest.approx(5), pytest.approx(2))
    assert 500 < fit.neg_log10_p < np.inf


def test_a_pair_is_the_same_to_the_bit_among_any_others():
    rng = np.random.default_rng(5)
    n = 700
    genotypes = np.array([cases.calls(rng, n) for _ in range(45)])
    genotypes[::3] = [cases.blur(rng, s) for s in genotypes[::3]]
    genotypes[[7, 20]] = genotypes[1], 2 - genotypes[1]
    genotypes[::4, :30] = np.nan
    y, z = rng.normal(0, 1, (20, n)), rng.normal(size=(n, 18))
    y[3, :9] = np.nan
    together = fit_pairs(y, genotypes, z)
    for gene, variant in [(0, 0), (3, 4), (17, 20), (19, 44), (16, 7), (5, 42), (3, 33)]:
        alone = asdict(fit_pair(y[gene], genotypes[variant], z))
        np.testing.assert_equal({k: v[gene, variant] for k, v in together.items()}, alone)
        check(y[gene], genotypes[variant], z, 1e-4)


@pytest.mark.parametrize("dosages", [False, True])
@pytest.mark.parametrize("eta", [-0.3, 0, 1.5])
def test_intervals_cover_95_percent(eta, dosages):
    rng = np.random.default_rng(11)
    s, z = rng.binomial(2, 0.3, 200).astype(float), rng.normal(size=(200, 10))
    s = np.clip(s + rng.normal(0, 0.15, 200), 0, 2) if dosages else s
    y = np.log(20 * (1 + eta * s)) + z @ rng.normal(size=10) + rng.normal(0, 0.4, (6000, 200))
    fits = fit_pairs(y, s, z)
    for name, truth in [("eta", eta), ("log2_afc", np.log2(1 + 2 * eta))]:
        covered = np.abs(fits[name] - truth) < 1.973 * fits[f"{name}_se"]  # t with 188 df
        assert covered.mean() == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(5), np.ones(6)), "do not agree"),
        ((np.arange(5), [0, 1, 2, 3, 0]), "3 is outside 0 to 2"),
        ((np.arange(5), [0, 1, 2, -9, 0]), "NaN"),
        (([0, 1, 2, -np.inf, 1], [0, 1, 2, 1, 0]), "pseudocount"),
        ((np.arange(5), [0, 1, 2, 1, 0], np.eye(5)[:, :3]), "too few"),
        ((np.ones((2, 5)), np.ones(5)), "fit_pairs"),
    ],
)
def test_bad_arrays_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        fit_pair(*arguments)
