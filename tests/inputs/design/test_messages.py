"""Covariates that determine the genotypes, and numbers that are too extreme to compute with."""

import numpy as np
import pytest

from acmescan import InputError, ScanSettings, open_results, run_scan
from acmescan.inputs.aligned import load_inputs
from tests.inputs.small_study import DONORS, SAMPLES, write_study, write_table

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

N = len(SAMPLES)
NOISE = np.random.default_rng(0).uniform(1, 3, N)
TWICE = np.repeat(DONORS[: N // 2], 2)


@pytest.fixture
def settings(tmp_path):
    """Makes the settings of a study. A side table is given as a dict of its columns."""
    study = write_study(tmp_path)

    def make(**options):
        for name, value in options.items():
            if isinstance(value, dict):
                options[name] = write_table(tmp_path / f"{name}.tsv", sample=SAMPLES, **value)
        return ScanSettings(**(study | options))

    return make


def codes(inputs):
    return [warning.code for warning in inputs.remarks.warnings]


def test_a_covariate_that_determines_the_genotypes_is_named(settings, tmp_path):
    covariates = {"age": NOISE, "line": np.char.add("line", TWICE)}
    made = settings(sample_map={"donor": TWICE}, covariates=covariates, interaction="age")
    run_scan(made, tmp_path / "out", threads=1)
    manifest = open_results(tmp_path / "out").manifest
    assert manifest["counts"]["status"]["collinear"] == manifest["counts"]["pairs"]
    assert "The covariate line determines the genotypes" in manifest["warnings"][0]
    assert "Leave it out" in manifest["warnings"][0]
    assert "although some have enough carriers" in manifest["warnings"][1]


def test_many_levels_alone_draw_no_warning(settings):
    assert not codes(load_inputs(settings(covariates={"pair": np.char.add("p", TWICE)})))


def test_a_column_of_donors_is_no_covariate(settings):
    made = settings(sample_map={"donor": TWICE}, covariates={"patient": TWICE, "age": NOISE})
    inputs = load_inputs(made)
    assert (inputs.covariate_names, codes(inputs)) == (["age"], ["donor_as_covariate"])
    assert "The covariate patient" in inputs.remarks.warnings[0]


@pytest.mark.parametrize("donors", [DONORS, TWICE], ids=["one sample a donor", "two"])
def test_one_table_serves_as_map_covariates_and_weights(settings, donors):
    cells = np.arange(N) % 7 + 1
    path = settings(sample_map={"cells": cells, "reads": 1e5 * NOISE, "donor": donors}).sample_map
    inputs = load_inputs(settings(sample_map=path, covariates=path, sample_weights=path))
    rows = [SAMPLES.index(name) for name in inputs.samples]
    assert (len(rows), inputs.covariate_names, codes(inputs)) == (N, ["cells", "reads"], [])
    assert inputs.weights.tolist() == cells[rows].tolist()
    assert [DONORS[at] for at in inputs.genotype_columns] == [donors[row] for row in rows]


def with_one(value):
    return np.where(np.arange(N) == 3, value, NOISE)


@pytest.mark.parametrize(
    ("option", "values", "message"),
    [
        ("sample_weights", with_one(1e-300), r"1e-300 \(sample S3\).*by a factor"),
        ("sample_weights", with_one(1e300), r"1e\+300 \(sample S3\).*by a factor"),
        ("sample_weights", 1e-320 * NOISE, "too small"),
        ("covariates", 1e200 * NOISE, "too large"),
        ("covariates", 1e-200 * NOISE, "too small"),
        ("interaction", with_one(-1e308), "sample S3: x reaches .* too large"),
        ("interaction", with_one(999999), "sample S3: x is 999999"),
        ("interaction", 1e-12 * NOISE, "varies too little"),
        ("interaction", 1e13 + NOISE, "varies too little"),
    ],
)
def test_extreme_values_are_refused(settings, option, values, message):
    with pytest.raises(InputError, match=f"{option}.tsv.*{message}"):
        load_inputs(settings(**{option: {"x": values}}))


def test_a_covariate_is_checked_as_a_context(settings):
    with pytest.raises(InputError, match=r"covariates\.tsv, sample S3"):
        load_inputs(settings(covariates={"x": with_one(999999)}, interaction="x"))


def test_values_just_within_the_limits_give_the_same_tests(settings, tmp_path):
    def tests(weights, context):
        made = settings(sample_weights={"x": weights}, interaction={"x": context})
        run_scan(made, tmp_path / "out", threads=1, overwrite=True)
        return open_results(tmp_path / "out").pairs().to_pandas()[["pvalue", "int_pvalue"]]

    plain = tests(NOISE, NOISE)
    assert plain.notna().all(axis=None)
    for extreme in (
        (1e-30 * NOISE, 1e-6 * NOISE),
        (1e29 * NOISE, 1e29 * NOISE),
        (NOISE, 1e9 + NOISE),
    ):
        np.testing.assert_allclose(tests(*extreme), plain, rtol=1e-3)
