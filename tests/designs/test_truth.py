"""Each study design gives true numbers, in made-up studies that provoke its known faults."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.grid.cohorts import Cohort
from benchmarks.grid.designs import DESIGNS
from benchmarks.grid.estimands import estimands_of, estimates
from benchmarks.grid.measures import accuracy, false_egenes
from benchmarks.grid.scanning import scanned, variant_numbers, warning_codes
from benchmarks.grid.studies import null_of, plant
from benchmarks.grid.variants import draw_genotypes

GENES, SAMPLES = 300, 240


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def pseudobulk(rng, scale="counts", reads=40):
    """Samples of 10 to 2,000 cells. Their biological noise does not shrink with the cells."""
    sizes = np.exp(rng.uniform(np.log(10), np.log(2000), SAMPLES))
    level = reads * rng.lognormal(0, 0.3, (GENES, SAMPLES))
    covariates = rng.normal(size=(SAMPLES, 2))
    if scale != "counts":
        return Cohort(level, scale, covariates)
    counts = rng.poisson(level * sizes / sizes.mean())
    return Cohort(counts, scale, covariates, library_sizes=sizes, pseudobulk=True)


def planted(cohort, log2_afc, rng):
    genotypes = draw_genotypes(cohort, np.full(GENES, 0.4), rng)
    study = plant(cohort, genotypes, np.full((GENES, 1), float(log2_afc)), rng)
    return replace(study, frequency=np.full(GENES, 0.4))


def null_figures(study):
    """The false positives over the level: of pairs at 0.001, and of genes."""
    with scanned(study) as results:
        pvalues = results.pairs(columns=["pvalue_robust"])["pvalue_robust"].to_numpy()
        return np.mean(pvalues < 1e-3) / 1e-3, false_egenes(results).value


@pytest.mark.parametrize("scale", ["counts", pytest.param("linear", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "designs",
    [
        "weights",
        "donors",
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in ("relatives", "donors weights", "relatives weights")
        ),
    ],
)
def test_pairs_and_genes_hold_their_level(scale, designs, rng):
    first, *others = designs.split()
    study = null_of(pseudobulk(rng, scale), first, 0.18, rng)
    if others:
        study = replace(study, cohort=DESIGNS["weights"].arrange(study.cohort, rng))
    pairs, genes = null_figures(study)
    assert 0.6 < pairs < 1.3
    assert 0.25 < genes < 1.8


def test_undeclared_relatives_do_not_hold_the_level(rng):
    study = null_of(pseudobulk(rng, "linear"), "relatives", 0.18, rng)
    pairs, genes = null_figures(replace(study, cohort=replace(study.cohort, sibship_size=1)))
    assert pairs > 2 and genes > 2


@pytest.mark.parametrize(
    ("scale", "design", "log2_afc", "reads"),
    [
        ("counts", "plain", 1, 4),
        ("counts", "weights", -2, 40),
        ("counts", "donors", 2, 40),
        ("linear", "donors", 3, 40),
        ("linear", "pooled", 1, 100),
        ("linear", "plain", 4, 0.1),
    ],
)
def test_reported_fold_changes_and_their_errors_are_true(scale, design, log2_afc, reads, rng):
    study = planted(DESIGNS[design].arrange(pseudobulk(rng, scale, reads), rng), log2_afc, rng)
    with scanned(study, compare="qn") as results:
        figures = accuracy(estimates(study, results, estimands_of(study)[0]))
    assert figures["estimate"].value == pytest.approx(1, abs=0.05)
    assert 0.91 <= figures["coverage"].value < 0.99
    assert figures["SE"].value == pytest.approx(1, abs=0.2)


def test_a_strong_eqtl_does_not_widen_the_quick_se_of_repeated_donors(rng):
    cohort = DESIGNS["donors"].arrange(pseudobulk(rng, "linear"), rng)
    with scanned(planted(cohort, 3, rng)) as results:
        pairs = results.pairs().to_pandas()
    assert pairs.log2_afc_se.median() == pytest.approx(pairs.log2_afc.std(), rel=0.2)


@pytest.mark.parametrize(("design", "warns"), [("pooled", True), ("plain", False)])
def test_the_scan_warns_where_quick_estimates_are_far_from_the_refits(design, warns, rng):
    cohort = DESIGNS[design].arrange(pseudobulk(rng, "linear"), rng)
    with scanned(planted(cohort, 2, rng)) as results:
        assert ("quick_estimates_far" in warning_codes(results)) == warns
        quick = np.median(results.pairs()["log2_afc"])
    assert (abs(quick - 2) > 0.2) == warns


@pytest.mark.parametrize(("reads", "warns"), [(1.5, True), (40, False)])
def test_the_scan_warns_of_few_reads_in_a_level_of_the_context(reads, warns, rng):
    cohort = DESIGNS["interaction"].arrange(pseudobulk(rng, reads=reads), rng)
    genotypes = draw_genotypes(cohort, np.full(GENES, 0.4), rng)
    with scanned(plant(cohort, genotypes, np.zeros((GENES, 2)), rng)) as results:
        assert ("few_reads_in_groups" in warning_codes(results)) == warns


def test_a_gene_with_reads_in_one_sample_makes_no_discovery(rng):
    counts = np.eye(30, dtype=int)[rng.integers(30, size=600)] * rng.integers(1, 3, (600, 1))
    sizes = rng.lognormal(0, 0.7, 30)
    covariates = np.column_stack([sizes, rng.standard_t(3, (30, 9))])
    study = null_of(Cohort(counts, "counts", covariates, 1, sizes), "plain", 0.05, rng)
    with scanned(study) as results:
        pairs = results.pairs(columns=["pos", "pvalue_robust"])
    has_one_copy = study.allele_class[variant_numbers(pairs)] == 0
    assert np.nanmin(pairs["pvalue_robust"].to_numpy()[has_one_copy]) > 1e-3
