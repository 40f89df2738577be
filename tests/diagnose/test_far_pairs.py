"""The test of real expression against far variants sees what makes a scan's p-values too small."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from acmescan import open_results
from acmescan.analyses.diagnose.evidence import examine
from acmescan.analyses.diagnose.tables import tables
from acmescan.analyses.diagnose.verdict import verdict
from acmescan.results.versions import FORMATS
from acmescan.study.stream import Study
from tests.diagnose.test_command import scan

LOCI, N = 200, 120
SAMPLES = [f"S{k}" for k in range(N)]


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture(autouse=True)
def without_the_slow_checks_of_residuals(monkeypatch):
    monkeypatch.setattr("acmescan.analyses.diagnose.evidence.residual_shapes", lambda *_: {})


def scanned(folder, y, calls, **settings):
    folder.mkdir(exist_ok=True)
    return scan(folder, y, calls, spacing=3_000_000, **settings)


def judged(folder, title="robust test", study=None):
    """The verdict's line on the p-values of a test."""
    evidence = examine(folder, threads=1, study=study)
    (line,) = (each for each in verdict(evidence, tables(evidence)) if title in each.text)
    return line


def side_table(path, values):
    pd.DataFrame(values, SAMPLES).rename(columns="x{}".format).to_csv(path, index_label="id")
    return path


def test_far_pairs_are_those_over_5_mb_apart_with_the_real_expression(tmp_path, rng):
    calls, y = rng.binomial(2, 0.4, (6, N)), rng.normal(4, 0.5, (6, N))
    y[2, :9] = np.nan
    evidence = examine(scanned(tmp_path, y, calls))
    p = evidence.null.pvalues["loglinear"][:, np.argsort(evidence.sample.places)]
    for gene, variant in np.ndindex(p.shape):
        present = ~np.isnan(y[gene])
        expected = stats.linregress(calls[variant, present], y[gene, present]).pvalue
        expected = expected if abs(gene - variant) > 1 else np.nan
        assert p[gene, variant] == pytest.approx(expected, rel=1e-4, nan_ok=True)


def test_without_far_variants_the_verdict_says_so(tmp_path, rng):
    folder = scan(tmp_path, rng.normal(4, 0.5, (30, N)), rng.binomial(2, 0.4, (200, N)))
    line = judged(folder, "P-values")
    assert line.state == "unknown" and "no sampled variant lies on another" in line.text


@pytest.mark.slow
def test_population_structure_is_seen_until_it_is_a_covariate(tmp_path, rng):
    population = np.arange(N) % 2
    calls = rng.binomial(2, rng.uniform(0.25, 0.5, (LOCI, 2))[:, population])
    y = rng.normal(4, 0.5, (LOCI, N)) + rng.normal(0, 0.7, (LOCI, 1)) * population
    line = judged(scanned(tmp_path / "a", y, calls))
    assert line.state == "warning" and "principal components of the genotypes" in line.text
    covariates = side_table(tmp_path / "c.csv", population)
    assert judged(scanned(tmp_path / "b", y, calls, covariates=covariates)).state == "fine"


@pytest.mark.slow
def test_siblings_are_seen_until_the_kinship_names_them(tmp_path, rng):
    family = np.arange(N) // 4
    parents = rng.random((2, 2, LOCI, N // 4))[..., family] < 0.4
    calls = np.where(rng.random((2, LOCI, N)) < 0.5, *parents).sum(axis=0)
    kinship = (np.equal.outer(family, family) + np.eye(N)) / 2
    y = 4 + rng.multivariate_normal(np.zeros(N), 0.8 * kinship + 0.2 * np.eye(N), LOCI) / 2
    line = judged(scanned(tmp_path / "a", y, calls))
    assert line.state == "warning" and "--kinship" in line.text
    pd.DataFrame(kinship, SAMPLES, SAMPLES).to_csv(tmp_path / "k.csv", index_label="id")
    assert judged(scanned(tmp_path / "b", y, calls, kinship=tmp_path / "k.csv")).state == "fine"


@pytest.mark.slow
def test_weights_that_an_older_format_took_as_exact_are_seen(tmp_path, rng):
    calls, cells = rng.binomial(2, 0.3, (LOCI, N)), rng.lognormal(5, 1.2, N)
    y = rng.normal(4, np.sqrt(0.1 + 1 / cells), (LOCI, N))
    weights = side_table(tmp_path / "w.csv", cells)
    folder = scanned(tmp_path, y, calls, sample_weights=weights)
    assert judged(folder).state == "fine"
    older = Study(Study.reopen(folder).settings, folder_format=FORMATS[2])
    line = judged(folder, study=older)
    assert line.state == "warning" and "takes the weights as exact" in line.text


@pytest.mark.slow
def test_the_f_test_fails_for_rare_variants_and_skewed_errors(tmp_path, rng):
    calls = rng.binomial(2, np.tile([0.015, 0.4], LOCI // 2)[:, None], (LOCI, N))
    y = 2 + rng.exponential(0.5, (2 * LOCI, N))
    line = judged(scanned(tmp_path / "a", y, calls, test="f"), "F test")
    assert "too small for rare" in line.text and "--test robust" in line.text
    assert "hold for common and rare" in judged(scanned(tmp_path / "b", y, calls)).text


@pytest.mark.slow
def test_the_test_of_interaction_is_checked_too(tmp_path, rng):
    """The populations differ in how they respond to the context, which no covariate says."""
    population, context = np.arange(N) % 2, np.arange(N) // 2 % 2
    calls = rng.binomial(2, rng.uniform(0.2, 0.7, (LOCI, 2))[:, population])
    given = {
        "covariates": side_table(tmp_path / "c.csv", population),
        "interaction": side_table(tmp_path / "x.csv", np.array(["a", "b"])[context]),
    }
    for response, state in ((0, "fine"), (1.5, "warning")):
        y = (
            rng.normal(6, 0.4, (LOCI, N))
            + rng.normal(0, response, (LOCI, 1)) * population * context
        )
        folder = scanned(tmp_path / state, y, calls, **given)
        assert "int_pvalue" in open_results(folder).schema.names
        assert judged(folder, "interaction test").state == state
