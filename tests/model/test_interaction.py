"""Interactions, against known truths and a direct computation."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from scipy import stats

from acmescan.model.acme.tile import Pairs
from acmescan.model.effects.means import Expression
from acmescan.model.effects.refit import refit_levels
from acmescan.model.errors.covariance import ErrorCovariance, connected_blocks
from acmescan.model.errors.design import Design
from acmescan.model.interaction.context import Context
from acmescan.model.interaction.pairs import Interactions, chi_square_tail
from acmescan.model.interaction.space import Space, spaces
from acmescan.model.significance.pvalues import cauchy_pvalue
from acmescan.model.variants import Variants
from benchmarks.interaction import simulation
from benchmarks.interaction.fits import rates

N = 300
KINDS = ["two levels", "four levels", "cell fraction"]


def design_of(context, covariance=None):
    others = np.random.default_rng(0).normal(size=(len(context.values), 5))
    return Design(np.column_stack([others, context.features.T]), covariance)


def fit(y, genotypes, context, pseudocount=1, covariance=None, each=False):
    """Every gene with every variant, or `each` with the variant of its own number."""
    first = np.arange(len(y)) if each else np.zeros(len(y), int)
    pairs = Pairs.spanning(first, first + (1 if each else len(genotypes)))
    tests = Interactions(design_of(context, covariance), y, pseudocount, context)
    return tests.fit(Variants.of(genotypes), pairs)


def draw_calls(rng, count, n=N):
    return rng.binomial(2, rng.uniform(0.2, 0.8, (count, 1)), (count, n)).astype(np.int8)


def expressed(calls, log2_fold, level, errors):
    fold = 2.0**log2_fold
    return np.log1p(level * (2 + (fold - 1) * calls) / (1 + fold) * np.exp(errors))


def donors(n=N):
    return ErrorCovariance(connected_blocks(np.kron(np.eye(n // 2), np.ones((2, 2)))))


def test_copies_of_a_variant_get_the_results_that_each_has_alone():
    rng = np.random.default_rng(1)
    context = simulation.draw_context("cell fraction", N, rng)
    values = draw_calls(rng, 20)[rng.integers(20, size=50)]
    values[::7] = 2 - values[::7]
    values[::9, -1] = -9
    y, first = expressed(values[1:4], 1, 5, rng.normal(0, 0.3, (3, N))), np.array([0, 13, 31])
    tests = Interactions(design_of(context), y, 1, context)
    pairs = Pairs.spanning(first, first + 19)
    got = tests.fit(Variants.of(values), pairs)
    assert not np.isnan(got.log2_afc).any()
    for k, (gene, variant) in enumerate(zip(pairs.gene, pairs.variant, strict=True)):
        alone = tests.fit(Variants.of(values[[variant]]), Pairs.where(np.c_[np.arange(3) == gene]))
        assert (got.log2_afc[k], got.pvalue[k]) == (alone.log2_afc[0], alone.pvalue[0])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dosages", [False, True])
def test_the_statistic_is_that_of_a_direct_computation(kind, dosages):
    rng = np.random.default_rng(1)
    context, values = simulation.draw_context(kind, N, rng), draw_calls(rng, 20)
    if dosages:
        values = np.abs(values - rng.beta(0.3, 2, values.shape)).astype(np.float32)
    y = rng.standard_t(4, (20, N)) + values * (1 + context.features[0])
    values[rng.random(values.shape) < 0.05] = -9
    got, basis = fit(y, values, context, 0, each=True), design_of(context).basis
    assert (~got.too_few).sum() > 15
    for k in np.flatnonzero(~got.too_few):
        s = np.where(values[k] < 0, np.nan, values[k].astype(float))
        s, bend = (np.nan_to_num(each - np.nanmean(each)) for each in (s, s * (2 - s)))
        null = np.linalg.qr(np.column_stack([basis, s, bend]))[0]
        p, x = np.eye(N) - null @ null.T, context.features
        e, d, df = p @ y[k], (x * s) @ p, N - null.shape[1]
        d /= np.linalg.norm(d, axis=1, keepdims=True)
        left = 1 - (basis**2).sum(axis=1)
        limit = 2.5 * np.sqrt(e @ e / df * left)
        e = np.clip(e, -limit, limit)
        terms = d * e / np.sqrt(np.diag(p)), x * e / np.sqrt(x**2 @ left)[:, None]
        sandwich, shuffled = (d @ e @ np.linalg.solve(each @ each.T, d @ e) for each in terms)
        narrowness = max(np.sum(np.mean(d**2, axis=0) ** 2) - 1 / df, 0)
        share = min(sandwich / max(1 - sandwich * narrowness / 2, 0.5), shuffled) / df
        assert got.pvalue[k] == pytest.approx(
            stats.beta.sf(share, len(x) / 2, (df - len(x)) / 2), 0.02
        )
        assert got.strength[k] == pytest.approx(-(df - len(x) / 2 - 1) * np.log1p(-share), 1e-8)


@pytest.mark.parametrize("df", [1, 2, 3, 6, 9])
def test_chi_square_tail(df):
    x = np.array([0, 1e-3, 1, 10, 50, 200, np.nan])
    np.testing.assert_allclose(chi_square_tail(x, df), stats.chi2.sf(x, df), rtol=2e-3)
    assert chi_square_tail(np.array([1e5]), df)[0] > 0


@pytest.mark.parametrize("level", [1, 50])
@pytest.mark.parametrize(("main", "change"), [(0, 0.5), (-1, 2), (2, -1)])
@pytest.mark.parametrize("numeric", [False, True])
def test_estimates_have_the_true_size(level, main, change, numeric):
    rng = np.random.default_rng(2)
    x = rng.random(N) if numeric else rng.integers(2, size=N)
    calls = draw_calls(rng, 600)
    y = expressed(calls, main + change * x, level * 3.0**x, rng.normal(0, 0.3, calls.shape))
    got = fit(y, calls, Context(x * 10.0) if numeric else Context(x, 2), each=True)
    truth = change / 10 if numeric else change
    assert np.median(got.log2_afc) == pytest.approx(truth, rel=0.06)
    assert 0.91 < np.mean(np.abs(got.log2_afc - truth) < 1.96 * got.log2_afc_se) < 0.98


@pytest.mark.parametrize("kind", KINDS)
def test_a_raised_and_noisier_level_is_no_interaction_for_a_strong_eqtl(kind):
    rng = np.random.default_rng(3)
    context, calls = simulation.draw_context(kind, N, rng), draw_calls(rng, 3000)
    x = context.values / context.values.max()
    y = expressed(calls, 3, 4**x, rng.normal(0, 0.15, calls.shape) * 2**x)
    p = fit(y, calls, context, each=True).pvalue
    assert 0.01 < np.mean(p[p >= 0] < 0.05) < 0.065  # A joint test errs on the safe side here.
    assert np.mean(fit(y, calls, context, 0, each=True).pvalue < 0.05) > 0.5


@pytest.mark.parametrize("shared", [False, True])
def test_repeated_donors_are_calibrated(shared):
    rng = np.random.default_rng(4)
    x = rng.integers(2, size=N // 2).repeat(2) if shared else np.arange(N) % 2
    calls = draw_calls(rng, 200, N // 2).repeat(2, axis=1)
    y = 2 * rng.normal(size=(100, N // 2)).repeat(2, axis=1) + rng.normal(size=(100, N)) * (1 + x)
    p, naive = (fit(y, calls, Context(x, 2), 0, each).pvalue for each in (donors(), None))
    assert 0.04 < np.mean(p < 0.05) < 0.06
    assert not 0.02 < np.mean(naive < 0.05) < 0.1


def test_a_dense_kinship_keeps_a_donors_samples_together():
    rng = np.random.default_rng(13)
    kinship = np.corrcoef(rng.normal(size=(N // 2, 2000))).repeat(2, axis=0).repeat(2, axis=1)
    context = Context(np.arange(N) % 2, 2)
    design = design_of(context, ErrorCovariance(connected_blocks(kinship), rng.uniform(1, 9, N)))
    (space,) = spaces(design, context, design.traits(rng.normal(size=(1, N)), 0.8).h2)[0].values()
    assert space.clusters.tolist() == (np.arange(N) // 2 * 2).tolist()
    rows = rng.normal(size=(3, N))
    space = Space(design.basis, context, design.covariance, 0.8)
    np.testing.assert_allclose(space.whiten(rows), design.covariance.whiten(rows, 0.8), atol=1e-10)


def test_an_allele_frequency_that_varies_with_the_context_is_no_interaction():
    rng = np.random.default_rng(14)
    x = rng.integers(2, size=N)
    calls = rng.binomial(2, rng.uniform(0.1, 0.6, (2000, 1)) + 0.3 * x).astype(np.int8)
    y = expressed(calls, 2, 4.0**x, rng.normal(0, 0.1, calls.shape))
    got = fit(y, calls, Context(x, 2), each=True)
    assert np.mean(got.pvalue < 0.01) < 0.015
    assert abs(np.nanmedian(got.log2_afc)) < 0.06


def test_the_cauchy_combination_is_about_uniform():
    rng = np.random.default_rng(15)
    context = simulation.draw_context("two levels", N, rng)
    got = fit(rng.normal(3, 0.3, (2000, N)), draw_calls(rng, 100), context)
    p = cauchy_pvalue(got.cauchy().reshape(2000, 100).sum(axis=1), np.full(2000, 100))
    for level in (0.05, 0.2, 0.5):
        assert np.mean(p < level) == pytest.approx(level, rel=0.25)
    assert np.isfinite(replace(got, pvalue=np.array([0.0, 1.0])).cauchy().sum())


def test_weights_add_power():
    rng = np.random.default_rng(5)
    context, calls = simulation.draw_context("two levels", N, rng), draw_calls(rng, 300)
    weights = rng.lognormal(0, 1.2, N)
    y = expressed(calls, context.values, 50, rng.normal(0, 0.4, calls.shape) / np.sqrt(weights))
    weighted = fit(y, calls, context, 1, ErrorCovariance(None, weights), each=True)
    assert weighted.strength.mean() > 1.5 * fit(y, calls, context, each=True).strength.mean()
    assert np.median(weighted.log2_afc) == pytest.approx(1, rel=0.06)


def test_outliers_and_zeros_make_no_discoveries():
    rng = np.random.default_rng(6)
    context = simulation.draw_context("one in five", N, rng)
    y = np.vstack([rng.normal(5, 0.1, (100, N)), np.log1p(rng.poisson(0.4, (100, N)))])
    y[np.arange(100), rng.choice(np.flatnonzero(context.values), 100)] += 20
    p = fit(y, rng.binomial(2, 0.12, (1000, N)).astype(np.int8), context).pvalue
    assert (p >= 0).sum() > 100_000
    assert np.mean(p[p >= 0] < 1e-3) < 1.5e-3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("related", [False, True])
def test_alleles_and_batches_change_nothing_else(kind, related):
    rng = np.random.default_rng(7)
    context, calls = simulation.draw_context(kind, N, rng), draw_calls(rng, 40)
    errors = rng.normal(0, 0.3, (20, N)) + rng.normal(0, rng.random((20, 1)), (20, N // 2)).repeat(
        2, 1
    )
    y = expressed(calls[:20], 1, 2 + context.values, errors)
    calls[rng.random(calls.shape) < 0.05] = -9
    covariance = donors() if related else None
    whole = fit(y, calls, context, 1, covariance)
    swapped = fit(y, np.where(calls < 0, calls, 2 - calls), context, 1, covariance)
    np.testing.assert_equal(astuple(replace(swapped, log2_afc=-swapped.log2_afc)), astuple(whole))
    part = fit(y[3:19:5], calls[7:30].astype(np.float32), context, 1, covariance)
    for some, everything in zip(astuple(part), astuple(whole), strict=True):
        np.testing.assert_array_equal(some, everything.reshape(20, 40)[3:19:5, 7:30].ravel())
    assert np.isfinite(part.pvalue).any()


def test_pairs_with_too_little_on_a_side_are_null():
    rng = np.random.default_rng(8)
    x = np.arange(N, dtype=float)
    calls = np.zeros((4, N), np.int8)
    calls[:, :30], calls[:, -9:] = 1, 1
    calls[1, -1], calls[2], calls[3, -10] = 2, 2 - calls[2], -9
    y = rng.normal(3, 0.3, (3, N))
    y[1, 9 : N // 2], y[2] = 0, 3
    got = fit(y, calls, Context(x))
    assert got.too_few.reshape(3, 4).tolist() == [[1, 0, 1, 1], [1, 1, 1, 1], [1, 0, 1, 1]]
    for column in (got.log2_afc, got.log2_afc_se, got.pvalue):
        assert np.flatnonzero(~np.isnan(column)).tolist() == [1]


@pytest.mark.parametrize("context", [Context(np.ones(N)), Context(np.ones(N, int), 3)])
def test_a_constant_context_has_no_tests(context):
    rng = np.random.default_rng(9)
    got = fit(rng.normal(3, 0.3, (2, N)), draw_calls(rng, 3), context)
    assert got.too_few.all()
    assert np.isnan(got.pvalue).all()


def test_absent_levels_and_the_coding_do_not_change_the_test():
    rng = np.random.default_rng(10)
    x, calls = rng.integers(2, size=N), draw_calls(rng, 10)
    y = expressed(calls, x, 1 + x, rng.normal(0, 0.3, calls.shape))
    plain, gapped = fit(y, calls, Context(x, 2)), fit(y, calls, Context(2 * x, 3))
    np.testing.assert_array_equal(gapped.pvalue, plain.pvalue)
    assert np.isnan(gapped.log2_afc).all()
    for context, unit in [
        (Context(1 - x, 2), -1),
        (Context(5.0 + 4 * x), 4),
    ]:
        other = fit(y, calls, context)
        np.testing.assert_allclose(other.pvalue, plain.pvalue, rtol=1e-5)
        np.testing.assert_allclose(other.log2_afc * unit, plain.log2_afc, rtol=1e-5)


@pytest.mark.parametrize("related", [False, True])
def test_each_group_has_its_own_fold_change_and_level(related):
    rng = np.random.default_rng(11)
    x, folds = rng.integers(3, size=N), np.array([-1, 0.5, 2])
    context = Context(x, 4)
    design, fits = design_of(context, donors() if related else None), []
    for calls in draw_calls(rng, 100):
        y = expressed(calls, folds[x], 2.0**x, rng.normal(0, 0.2, N))
        calls = np.where(rng.random(N) < 0.03, -9, calls)[None]
        fit = refit_levels(design, Expression(y[None], 1), calls, *context.groups())
        fits.append(np.vstack([fit.log2_afc, fit.log2_afc_se, fit.ref_level]))
    estimates, errors, levels = np.swapaxes(fits, 0, 1)
    assert np.isnan(estimates[:, 3]).all()
    np.testing.assert_allclose(np.median(estimates[:, :3], axis=0), folds, rtol=0.06)
    assert 0.9 < np.mean(np.abs(estimates[:, :3] - folds) < 1.96 * errors[:, :3]) < 0.99
    truth = np.expm1(expressed(0, folds, 2.0 ** np.arange(3), 0))
    np.testing.assert_allclose(levels[:, :3].mean(axis=0), truth, rtol=0.06)


def test_numbers_are_grouped_in_tertiles():
    group, count = Context(np.arange(9.0)[::-1] ** 2).groups()
    assert (group.tolist(), count) == ([2, 2, 2, 1, 1, 1, 0, 0, 0], 3)


def test_real_residuals_are_calibrated_where_the_ordinary_test_is_not(geuvadis):
    data, rng = simulation.geuvadis(geuvadis), np.random.default_rng(12)
    trial = simulation.simulate(data, simulation.Scenario("one in five", noise=2), rng)
    ours, ranked, _ = rates(iter([trial]))[:, -1] / 1e-4
    assert 0.4 < ours < 2
    assert ranked > 10
