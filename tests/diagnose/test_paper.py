import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from acmescan import fit_pair
from benchmarks.paper import power, tail, timing
from benchmarks.paper.sampler import Case, Mixture, probability
from benchmarks.paper.setting import Setting
from tests.conftest import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("skewness", [-0.5, 0, 0.25])
def test_a_case_has_the_skewness_and_frequency_asked_for(skewness):
    case = Case(250, 0.1, skewness)
    expected = case.mean, 1 - case.mean**2, skewness
    np.testing.assert_allclose(
        stats.skewnorm.stats(case.shape, moments="mvs"), expected, atol=1e-12
    )
    assert (len(case.genotype), case.genotype.mean()) == (250, 0.2)


def test_the_sampler_finds_the_exact_level_on_normal_errors():
    for row in tail.error_rates(Case(100, 0.1, 0), 12_000, np.random.default_rng(1)):
        assert row["loglinear_se"] < 0.1
        assert abs(row["loglinear_ratio"] - 1) < 3.5 * row["loglinear_se"]


def test_the_sampler_agrees_with_direct_simulation_on_skewed_errors():
    case, rng = Case(40, 0.15, -0.5), np.random.default_rng(2)
    rows = tail.against_direct(
        tail.error_rates(case, 20_000, rng), tail.direct_pvalues(case, 200_000, rng)
    )
    assert rows[3]["direct_ratio"] > 2
    assert max(abs(row["z"]) for row in rows) < 3.5


@pytest.mark.parametrize(("skewness", "depth"), [(-0.5, -9), (0.5, -3.5)])
def test_weights_are_right_far_into_each_tail_of_the_skew_normal(skewness, depth):
    case = Case(100, 0.1, skewness)  # with one homozygote, whose error is its class's sum
    centre = [81 * case.mean, 18 * case.mean, depth, 99 + depth**2]
    draws = Mixture.centred(case, np.array([centre])).run(10_000, np.random.default_rng(3))
    estimate, se = probability(draws["weight"], draws["sums"][:, 2] < depth)
    exact = stats.skewnorm.cdf(depth, case.shape)
    assert exact < 1e-16
    assert abs(estimate - exact) < 3.5 * se < 0.2 * exact


@pytest.fixture
def instance():
    rng = np.random.default_rng(4)
    setting = Setting.draw(rng.binomial(2, 0.7, (3, 120)), rng.normal(5, 2, (120, 25)), rng)
    genotype = setting.genotypes[0]
    assert genotype.mean() < 1
    return setting.expression(genotype, np.array([2.0]), 1, rng)[0], genotype, setting.covariates


def test_predictions_and_timed_fits_agree_with_plain_regression(instance):
    y, s, z = instance
    ours, design = power.fit_models(y[None], s, z), np.column_stack([np.ones(105), s, s == 2, z])

    def predicted(values, columns):
        b = np.linalg.pinv(design * columns) @ values
        return np.array([b[0] + b[1], b[0] + 2 * b[1] + b[2]])

    linear = np.arange(22) != 2
    np.testing.assert_allclose(ours["loglinear"][0, 1:], np.exp(predicted(y, linear)))
    np.testing.assert_allclose(ours["raw"][0, 1:], predicted(np.exp(y), linear))
    np.testing.assert_allclose(ours["ancova"][0, 1:], np.exp(predicted(y, 1)))
    np.testing.assert_allclose(ours["acme"][0, 1:], [300, 500], rtol=0.35)
    assert timing.least_squares(y, s, z) == pytest.approx(ours["loglinear"][0, 0], rel=1e-6)
    assert timing.bfgs(y, s, z) == pytest.approx(np.log1p(2 * fit_pair(y, s, z).eta), abs=1e-4)


def test_one_part_runs_alone_on_a_simulated_study(tmp_path):
    arguments = ["--data", tmp_path / "absent", "--out", tmp_path, "--only", "null"]
    command = [sys.executable, "-m", "benchmarks.paper", *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert "a simulated study" in done.stdout
    assert {path.name for path in tmp_path.iterdir()} == {"null.png", "null.tsv", "null.txt"}
    rows = np.genfromtxt(tmp_path / "null.tsv", delimiter="\t", names=True)
    assert (rows["pairs"] == 1e6).all()
    # The simulated outliers fatten the null's tails, and so pull its median down.
    assert (abs(rows["lambda"] - 0.97) < 0.02).all()
