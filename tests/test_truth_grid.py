"""The truth grid plants what it says it plants, and the scan meets the grid's targets."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.grid import measure_cell, misses
from benchmarks.grid.analyses import linked_study, measure
from benchmarks.grid.cohorts import SHARED, Cohort
from benchmarks.grid.designs import DESIGNS, impute, mix_samples
from benchmarks.grid.estimands import estimands_of, estimates
from benchmarks.grid.measures import Figure, accuracy, rate_over_level
from benchmarks.grid.scanning import scanned
from benchmarks.grid.studies import plant
from benchmarks.grid.variants import draw_genotypes, null_variants
from tests.conftest import need

# The small version of the grid: every design in sparse counts and in RPKM, and one cell of each
# other data set.
CELLS = [
    *product(["monocytes", "geuvadis"], DESIGNS),
    ("intensities", "missing"),
    ("montgomery", "plain"),
    ("cd4", "weights"),
]


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def made_up_cohort(rng, scale, genes=300, samples=240, reads=50, noise=0.3):
    """Independent samples with a mean of `reads`, in libraries of size 1."""
    values = reads * rng.gamma(noise**-2, noise**2, (genes, samples))
    covariates = rng.normal(size=(samples, 2))
    if scale == "counts":
        return Cohort(rng.poisson(values), scale, covariates, library_sizes=np.ones(samples))
    return Cohort(values, scale, covariates)


def planted(cohort, log2_afc, rng):
    genotypes = draw_genotypes(cohort, np.full(len(cohort.values), 0.4), rng)
    return plant(cohort, genotypes, np.broadcast_to(log2_afc, (len(genotypes), 2)), rng)


def neighbour_correlation(values, step):
    return np.corrcoef(values[:, 0::step].ravel(), values[:, 1::step].ravel())[0, 1]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("scale", "fold"), [("counts", 4), ("counts", 1 / 16), ("linear", 1.5)])
def test_the_genotypes_means_have_the_planted_fold_change(design, scale, fold, rng):
    cohort = DESIGNS[design].arrange(made_up_cohort(rng, scale), rng)
    study = planted(cohort, np.log2(fold), rng)
    copies = study.true_genotypes.repeat(cohort.samples_per_donor, axis=1)
    ref, het, alt = (study.values[copies == each].mean() for each in range(3))
    assert alt / ref == pytest.approx(fold, rel=0.05)
    assert het == pytest.approx((ref + alt) / 2, rel=0.04)
    assert study.depth.mean() == pytest.approx(study.values.mean(), rel=0.02)


def test_thinned_poisson_counts_are_poisson(rng):
    study = planted(made_up_cohort(rng, "counts", reads=8, noise=1e-4), -2, rng)
    counts = study.values[study.true_genotypes == 2]
    shares = np.bincount(counts)[:6] / len(counts)
    assert shares == pytest.approx(stats.poisson.pmf(range(6), 2), abs=0.015)


def test_mixing_correlates_the_biological_noise_but_not_the_counting_noise(rng):
    mixed = mix_samples(made_up_cohort(rng, "linear"), 4, 0.6, rng).values
    assert neighbour_correlation(mixed, 4) == pytest.approx(0.6, abs=0.02)
    assert neighbour_correlation(mixed[:, 3:-1], 4) == pytest.approx(0, abs=0.02)
    poisson = made_up_cohort(rng, "counts", noise=1e-4)
    dealt = mix_samples(poisson, 4, 0.6, rng).values
    assert neighbour_correlation(dealt, 4) == pytest.approx(0, abs=0.02)
    assert np.array_equal(dealt.sum(1), poisson.values.sum(1))


def test_mixed_library_sizes_are_the_mixed_samples_totals(rng):
    sizes = rng.uniform(1e5, 1e6, 12)
    cohort = Cohort(rng.poisson(sizes / 50, (50, 12)), "counts", np.eye(12), library_sizes=sizes)
    mixed = mix_samples(cohort, 3, 0.3, rng)
    assert mixed.values.sum(0) == pytest.approx(mixed.library_sizes, rel=0.01)


def test_siblings_genotypes_correlate_as_the_kinship_says(rng):
    cohort = replace(made_up_cohort(rng, "linear", samples=9), sibship_size=3)
    genotypes = draw_genotypes(cohort, np.full(20_000, 0.3), rng)
    assert np.corrcoef(genotypes.T) == pytest.approx(cohort.relatedness, abs=0.03)


def test_null_variants_have_the_copies_of_their_class(rng):
    cohort = replace(made_up_cohort(rng, "linear"), sibship_size=3)
    for allele_class, (low, high) in enumerate([(1, 1), (2, 6), (7, 35), (36, 444)]):
        copies = null_variants(cohort, allele_class, 300, rng).sum(1)
        assert low <= copies.min() <= copies.max() <= high


@pytest.mark.parametrize("frequency", [0.02, 0.3])
def test_dosages_are_calibrated_and_uncertain(frequency, rng):
    genotypes = rng.binomial(2, frequency, (2000, 200)).astype(np.int8)
    dosages = impute(genotypes, rng)
    for low in (0, 0.25, 0.5, 0.75, 1):
        near = (low <= dosages) & (dosages < low + 0.25)
        assert genotypes[near].mean() == pytest.approx(dosages[near].mean(), abs=0.03)
    assert 0.5 < dosages.var() / genotypes.var() < 0.95


@pytest.mark.parametrize("design", ["donors", "relatives", "missing", "dosages", "interaction"])
def test_the_files_give_each_gene_its_own_variant_and_effect(design, rng):
    cohort = DESIGNS[design].arrange(made_up_cohort(rng, "log2", genes=6, noise=0.05), rng)
    truth = np.array([[-2, -2], [1, 1], [2, 2], [-1, -1], [1, -1], [0, 2]])
    study = planted(cohort, truth if design == "interaction" else truth[:, :1], rng)
    study = replace(study, genotypes=DESIGNS[design].observe(study.genotypes, rng))
    with scanned(study, compare="qn") as results:
        assert results.pairs().num_rows == 6
        for estimand in estimands_of(study):
            table = estimates(study, results, estimand)
            assert len(table) >= 4
            assert list(table.estimate) == pytest.approx(list(table.truth), abs=0.4)


def test_accuracy_recovers_a_known_bias_and_a_known_excess_of_the_se(rng):
    truth, spread = rng.choice([-2.0, 1.0], 20_000), rng.uniform(0.05, 0.2, 20_000)
    table = pd.DataFrame({"truth": truth, "estimate": rng.normal(1.1 * truth, spread)})
    table = table.assign(se=2 * spread, low=table.estimate - 0.1 * truth - spread, high=np.inf)
    figures = accuracy(table)
    for name, right in {"estimate": 1.1, "SE": 2, "coverage": stats.norm.cdf(1)}.items():
        assert abs(figures[name].value - right) < 3 * figures[name].error < 0.03 * right


def test_false_positives_in_one_gene_have_a_wider_error_than_scattered_ones():
    scattered = rate_over_level(np.arange(100), np.arange(100), 1_000_000)
    assert scattered[:2] == pytest.approx((1, 0.1))
    assert rate_over_level(np.zeros(100), np.arange(100), 1_000_000)[:2] == pytest.approx((1, 1))


def test_misses_tell_clear_faults_from_doubtful_and_hidden_ones():
    good = {name: Figure(1, 0.01, 100) for name in ("common", "estimate", "coverage", "SE")}
    assert misses({"all": good}) == []
    assert misses({"all": good | {"common": Figure(2, 0.1, 100)}}) == ["common"]
    assert misses({"all": good | {"common": Figure(1.6, 0.1, 100)}}) == ["common?"]
    assert misses({"all": good, "16-fold": {"SE": Figure(3, 0.1, 100)}}) == ["SE (16-fold)"]
    assert misses({"all": {}}) == ["estimate", "coverage", "SE"]


@pytest.mark.slow
@pytest.mark.parametrize(("data", "design"), CELLS)
def test_the_scan_meets_the_targets(data, design):
    folder = "geuvadis" if data == "intensities" else data
    need((SHARED / folder).is_dir(), f"the real data in ../shared/{folder}")
    figures = measure_cell(data, design).figures
    assert figures["fold change"]["all"]["common"].value > 0.2  # The null pairs were counted.
    assert {name: misses(each) for name, each in figures.items()} == {name: [] for name in figures}


@pytest.mark.slow
@pytest.mark.parametrize("design", ["plain", "weights", "donors"])
def test_permute_and_finemap_are_calibrated_on_sparse_counts(design):
    need((SHARED / "monocytes").is_dir(), "the real data in ../shared/monocytes")
    false_positives, false_egenes, sets, intervals = measure(
        linked_study("monocytes", design, 900)
    ).values()
    assert 0.02 < false_positives.mean() < 0.08 and false_egenes.mean() < 0.08
    assert len(sets) > 150 and sets.mean() > 0.92 and intervals.mean() > 0.88
