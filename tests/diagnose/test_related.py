"""Diagnostics of studies whose errors have a covariance."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from acmescan import ScanSettings, run_scan
from acmescan.analyses.diagnose import study_checks
from acmescan.analyses.diagnose.evidence import examine
from acmescan.analyses.diagnose.sample import with_independent_errors
from acmescan.analyses.diagnose.swaps import check_labels
from acmescan.analyses.diagnose.tables import tables
from acmescan.analyses.simulate.study import simulate
from acmescan.inputs.design.kinship import KinshipBlock
from acmescan.model.errors.covariance import ErrorCovariance, connected_blocks
from acmescan.model.errors.design import Design
from acmescan.study.stream import Study

pytestmark = pytest.mark.slow


def test_residuals_are_those_of_a_whitened_fit():
    rng, donor = np.random.default_rng(1), np.repeat(np.arange(20), 3)
    kinship, weights = np.equal.outer(donor, donor) * 1.0, rng.uniform(0.2, 3, 60)
    y, z, s = rng.normal(size=60), rng.normal(size=(60, 2)), rng.binomial(2, 0.4, 20)[donor] * 1.0
    errors = Design(z, ErrorCovariance(connected_blocks(kinship), weights)).whitened(0.6)

    scale = np.sqrt(weights * np.mean(1 / weights))
    values, vectors = np.linalg.eigh(0.6 * np.outer(scale, scale) * kinship + 0.4 * np.eye(60))
    root = vectors / np.sqrt(values) @ vectors.T * scale
    x = np.column_stack([z, s == 0, s == 1, s == 2])
    fitted = x @ np.linalg.lstsq(root @ x, root @ y)[0]
    expected = fitted + root @ (y - fitted)
    np.testing.assert_allclose(with_independent_errors(y, s, errors), expected, atol=1e-9)


def test_repeated_donors_with_weights(tmp_path):
    """Normal errors, of which a donor's samples share most. Every tenth sample is noisy."""
    donors, repeats = 60, 3
    simulate(tmp_path, samples=donors, repeats=repeats, genes=60, variants=1500, vcf=False)
    bed, rng = pd.read_csv(tmp_path / "expression.bed.gz", sep="\t"), np.random.default_rng(2)
    samples = pd.read_csv(tmp_path / "sample_map.tsv", sep="\t")["sample"].tolist()
    weights = np.where(np.arange(len(samples)) % 10, 1, 0.05)
    y = rng.normal(0, 0.5, (len(bed), donors)).repeat(repeats, axis=1)
    bed[samples] = 3 + y + rng.normal(0, 0.25, y.shape) / np.sqrt(weights)
    bed.to_csv(tmp_path / "e.bed", sep="\t", index=False)
    pd.Series(weights, samples, name="weight").rename_axis("sample").to_csv(tmp_path / "w.csv")
    settings = ScanSettings(
        genotypes=tmp_path / "genotypes.pgen",
        expression=tmp_path / "e.bed",
        expression_scale="log",
        sample_map=tmp_path / "sample_map.tsv",
        sample_weights=tmp_path / "w.csv",
    )
    folder = run_scan(settings, tmp_path / "out", threads=1).folder

    found = tables(examine(folder, threads=1))
    for row in found["null"]:
        if row["variants"] == "common" and row["model"] in ("acme", "robust"):
            assert 0.9 < row["lambda"] < 1.1 and 0.7 < row["ratio_at_1e-2"] < 1.3
    assert found["residuals"][1]["non_normal"] < 0.15
    assert found["duplicates"] == found["sample_swaps"] == found["outlying_samples"] == []


def labels_of(folder, **design):
    simulate(folder, genes=40, variants=600, vcf=False, **design)
    settings = ScanSettings(
        genotypes=folder / "genotypes.pgen",
        expression=folder / "expression.bed.gz",
        expression_scale="linear",
        sample_map=folder / "sample_map.tsv",
        interaction=folder / "context.tsv" if design.get("interaction") else None,
    )
    results = run_scan(settings, folder / "out", threads=1)
    return results.genes.to_pandas(), check_labels(results, Study.reopen(results.folder), 1)


def test_swaps_are_not_judged_by_interacting_eqtls(tmp_path):
    genes, labels = labels_of(tmp_path, samples=150, repeats=2, interaction=True)
    egenes = genes[genes.qvalue_cauchy < 0.05]
    assert 0 < labels.eqtls <= (~(egenes.int_qvalue < 0.05)).sum() < len(egenes)


def test_swaps_are_not_judged_among_a_few_donors_with_many_samples(tmp_path):
    _, labels = labels_of(tmp_path, samples=20, repeats=12)
    assert labels.few_donors and labels.matches is None


@pytest.mark.parametrize(("chromosomes", "expected"), [(3, [(4, 5)]), (22, [(2, 3), (4, 5)])])
def test_likeness_that_the_kinship_explains(chromosomes, expected):
    """Twins, siblings and strangers have the same genotypes. On few chromosomes siblings may."""
    genotypes = np.random.default_rng(3).binomial(2, 0.4, (300, 40)).astype(np.float32)
    genotypes[:, [1, 3, 5]] = genotypes[:, [0, 2, 4]]
    kinship = np.eye(40)
    kinship[[0, 1], [1, 0]], kinship[[2, 3], [3, 2]] = 1, 0.5
    inputs = SimpleNamespace(
        genotype_columns=np.arange(40),
        genes=SimpleNamespace(chrom=list(map(str, range(22)))),
        kinship=[KinshipBlock(*block) for block in connected_blocks(kinship)],
    )
    sample = SimpleNamespace(variants=genotypes, leads=range(chromosomes))
    assert [pair[:2] for pair in study_checks._duplicates(inputs, sample)] == expected
