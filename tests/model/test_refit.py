"""The refit on expression's own scale, against general optimisers and planted truths."""

from dataclasses import astuple

import numpy as np
import pytest
from scipy import optimize, stats

from acmescan import InputError, refit_pair
from acmescan.model.effects.means import Expression
from acmescan.model.effects.refit import refit, refit_levels, trend
from acmescan.model.errors.covariance import ErrorCovariance
from acmescan.model.errors.design import Design

N = 200


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def study(rng, log2_afc, level=20, n=N):
    """Genotypes, covariates, library sizes and the expected expression in a library of size 1."""
    s, z = rng.binomial(2, 0.35, n), rng.normal(size=(n, 2))
    mean = level * np.exp(z @ [0.4, -0.2]) * (1 + (2.0**log2_afc - 1) * s / 2)
    return s, z, rng.lognormal(0, 0.7, n), mean


def log_mean(parameters, s, z):
    log2_afc, level, *gamma = parameters
    return level + z @ gamma + np.log1p((2**log2_afc - 1) * s / 2)


def noise(rng, shape, sd=0.3):
    return rng.gamma(sd**-2, sd**2, shape)


@pytest.mark.parametrize("log2_afc", [-3, -0.5, 1, 4])
@pytest.mark.parametrize("level", [1.5, 50])
def test_counts_get_the_negative_binomial_estimate(log2_afc, level, rng):
    s, z, sizes, mean = study(rng, log2_afc, level)
    x = rng.poisson(mean * sizes * noise(rng, N))

    def deviance(parameters):
        mu, shape = sizes * np.exp(log_mean(parameters[1:], s, z)), np.exp(parameters[0])
        return -stats.nbinom.logpmf(x, shape, shape / (shape + mu)).sum()

    best = optimize.minimize(deviance, [2, log2_afc, np.log(level), 0, 0])
    found = refit_pair(x, s, z, library_sizes=sizes)
    assert abs(found.log2_afc - best.x[1]) < 0.25 * found.log2_afc_se
    assert found.log2_afc_se == pytest.approx(np.sqrt(best.hess_inv[1, 1]), rel=0.3)


@pytest.mark.parametrize("log2_afc", [-4, 0.3, 2])
def test_logarithms_get_least_squares(log2_afc, rng):
    s, z, _, mean = study(rng, log2_afc)
    y = np.log(mean) + rng.normal(0, 0.4, N)
    best = optimize.least_squares(lambda p: y - log_mean(p, s, z), [0, 0, 0, 0], xtol=1e-12)
    found = refit_pair(y / np.log(2), s, z, expression_scale="log2")
    assert abs(found.log2_afc - best.x[0]) < 0.01 * found.log2_afc_se


def test_relatives_get_generalised_least_squares(rng):
    """With a strong family effect, the estimate follows the one made within families."""
    s, z, _, mean = study(rng, 1)
    family = np.arange(N) // 4
    y = np.log(mean) + rng.normal(0, 1, N // 4)[family] + rng.normal(0, 0.1, N)

    def within(parameters):
        left = (y - log_mean([parameters[0], 0, *parameters[1:]], s, z)).reshape(-1, 4)
        return (left - left.mean(axis=1, keepdims=True)).ravel()

    best = optimize.least_squares(within, [0, 0, 0])
    found = refit_pair(y, s, z, expression_scale="log", kinship=family[:, None] == family)
    assert abs(found.log2_afc - best.x[0]) < 0.5 * found.log2_afc_se < 0.03


def test_the_unit_the_order_and_the_reference_allele_do_not_matter(rng):
    s, z, _, mean = study(rng, 1.5)
    x, order = mean * noise(rng, N), rng.permutation(N)
    s = np.where(rng.random(N) < 0.1, np.nan, s)
    effect, se, low, high = found = astuple(refit_pair(x, s, z))
    for other in (refit_pair(x * 1e-6, s, z), refit_pair(x[order], s[order], z[order] * 9 + 1)):
        assert astuple(other) == pytest.approx(found, abs=0.02 * se)
    swapped = astuple(refit_pair(x, 2 - s, z))
    assert swapped == pytest.approx((-effect, se, -high, -low), abs=0.02 * se)


def test_one_extreme_sample_cannot_decide_the_fit(rng):
    s, z, _, mean = study(rng, 1)
    x = mean * noise(rng, N)
    before = refit_pair(x, s, z)
    x[np.flatnonzero(s == 0)[0]] *= 3000
    assert abs(refit_pair(x, s, z).log2_afc - before.log2_afc) < before.log2_afc_se


def test_a_silenced_allele_reaches_the_cap_and_keeps_one_limit(rng):
    s, z, sizes, mean = study(rng, -30)
    found = refit_pair(rng.poisson(mean * sizes), s, z, library_sizes=sizes)
    assert found.log2_afc == pytest.approx(-np.log2(100)) == found.log2_afc_low
    assert found.log2_afc_high < -4


@pytest.mark.parametrize("case", ["one genotype", "a covariate", "no expression"])
def test_what_cannot_be_estimated_is_nan(case, rng):
    s, z, _, x = study(rng, 1)
    given = {
        "one genotype": (x, 0 * s, z),
        "a covariate": (x, s, s),
        "no expression": (0 * x, s, z),
    }
    assert np.isnan(astuple(refit_pair(*given[case]))).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"expression": -np.ones(9)}, "negative"),
        ({"expression": np.ones((2, 9))}, "vectors"),
        ({"expression_scale": "tpm"}, "Choose from"),
        ({"library_sizes": np.zeros(9)}, "positive"),
        ({"library_sizes": np.ones(9), "expression_scale": "log"}, "raw reads"),
    ],
)
def test_bad_arguments_are_explained(changes, message):
    with pytest.raises(InputError, match=message):
        refit_pair(**({"expression": np.arange(9), "genotype": np.arange(9) % 3} | changes))


@pytest.mark.parametrize("logarithms", [False, True])
def test_missing_calls_do_not_bias_a_strong_effect(logarithms, rng):
    s = rng.binomial(2, 0.15, (300, N))
    x = 100 * (1 + 7.5 * s) * noise(rng, s.shape, 0.1)
    seen = np.where(rng.random(s.shape) < 0.2, -9, s)[:, None]
    expression = Expression(np.log(x), 0, logarithms=logarithms)
    found = refit(Design(np.empty((N, 0))), expression, seen)
    assert np.mean((found.log2_afc_low < 4) & (found.log2_afc_high > 4)) > 0.91
    assert found.log2_afc.mean() == pytest.approx(4, abs=0.01)


def test_two_variants_are_fitted_together(rng):
    genes = 200
    first = rng.binomial(2, 0.4, (genes, N))
    second = np.where(rng.random((genes, N)) < 0.5, first, rng.binomial(2, 0.4, (genes, N)))
    x = (10 + 5 * first) * noise(rng, (genes, N))
    found = refit(
        Design(np.empty((N, 0))), Expression(np.log1p(x), 1), np.stack([first, second], 1)
    )
    assert np.median(found.log2_afc, axis=0) == pytest.approx([1, 0], abs=0.04)


@pytest.mark.parametrize("places", [(0, 1), (2, 5, 11)])
def test_the_trend_over_levels_allows_for_donors_in_every_level(places, rng):
    genes, donors, levels = 300, 60, len(places)
    donor, level = np.divmod(np.arange(donors * levels), levels)
    truth = 0.2 + (np.array(places) - places[0]) / np.ptp(places)
    s = rng.binomial(2, 0.4, (genes, donors))[:, donor]
    x = 50 * (1 + (2 ** truth[level] - 1) * s / 2) * noise(rng, (genes, donors), 0.4)[:, donor]
    x *= noise(rng, x.shape, 0.15)
    design = Design(np.empty((len(donor), 0)), ErrorCovariance.of_groups(donor))
    refits = refit_levels(design, Expression(np.log1p(x), 1), s, level, levels)
    slope, se = trend(refits, np.array(places, float))
    assert np.median(slope) == pytest.approx(1 / np.ptp(places), rel=0.05)
    assert np.median(se) == pytest.approx(slope.std(), rel=0.25)
