"""Tied values, outliers, rare alleles and collinear pairs, from the files to the summaries."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from acmescan import InputError, open_results, run_scan
from acmescan.analyses.diagnose.evidence import examine
from acmescan.analyses.multisnp import MultiSnp
from acmescan.analyses.permute.step import Permute
from acmescan.jobs.runner import run
from acmescan.model.effects import joint
from tests.conftest import acmescan
from tests.study import Study, make_study


def scanned(folder, genotypes, y, covariates=None, **settings):
    """Every gene with every variant."""
    sites = pd.DataFrame({"chrom": "chr1", "pos": 100 + np.arange(len(genotypes))})
    sites["variant_id"] = [f"v{k}" for k in sites.index]
    genes = pd.DataFrame({"gene_id": [f"g{k}" for k in range(len(y))], "chrom": "chr1"})
    genes = genes.assign(start=100, end=100, strand="+")
    z = np.empty((len(y[0]), 0)) if covariates is None else covariates
    study = Study(
        folder / "study", sites, np.array(genotypes, float), genes, np.array(y), z
    ).write()
    options = {"covariates": None} if covariates is None else {}
    return run_scan(study.settings(**options, **settings), folder / "out")


def test_a_pvalue_of_one_does_not_hide_a_genes_eqtl(tmp_path):
    y = np.repeat([2.0, 3.0], 30)
    causal, balanced = (np.arange(60) >= 25), np.arange(60) % 3
    scan = scanned(tmp_path, [causal, balanced], [y], test="f")
    strong, none = scan.pairs()["pvalue"].to_pylist()
    assert none == pytest.approx(1) and 1e-17 < strong < 1e-12
    assert scan.genes["pvalue_cauchy"][0].as_py() == pytest.approx(2 * strong, rel=1e-6, abs=0)
    assert scan.manifest["warnings"] == []


def test_one_outlier_in_a_singletons_carrier_makes_no_egene(tmp_path):
    rng = np.random.default_rng(0)
    y = rng.normal(4, 0.01, (3, 40))
    y[:, 7] = 9
    genotypes = [np.arange(40) == 7, *rng.binomial(2, 0.3, (20, 40))]
    (tmp_path / "default").mkdir()
    default = scanned(tmp_path / "default", genotypes, y).manifest
    assert (default["counts"]["egenes_cauchy"], default["warnings"]) == (0, [])

    scan = scanned(tmp_path, genotypes, y, test="f")
    assert "For 3 of 3 eGenes, the top variant has at most 5" in scan.manifest["warnings"][-1]

    run(Permute(scan.folder, 2000))
    egenes = pd.read_parquet(scan.folder / "egenes.parquet")
    low, high = stats.binom.interval(0.999, 2000, 1 / 40)  # The outlier falls on the carrier.
    assert egenes.pvalue_perm.between(low / 2000, high / 2000).all()
    assert egenes.pvalue_beta.equals(egenes.pvalue_perm) and egenes.beta_shape1.isna().all()


def test_genes_that_the_covariates_explain_are_told(tmp_path):
    rng = np.random.default_rng(1)
    calls, z = rng.binomial(2, 0.4, (5, 40)), rng.integers(1, 9, (40, 1)).astype(float)
    scan = scanned(tmp_path, calls, [rng.normal(4, 1, 40), 3 + z[:, 0] / 2], z)
    for step in (Permute(scan.folder, 20), MultiSnp(scan.folder)):
        receipt = run(step)
        assert receipt["counts"]["genes"] == 1
        assert "all collinear are left out: 1 (g1)" in receipt["warnings"][0]
    assert "(g1)" in MultiSnp.summary(scan.folder, receipt)


def test_conditioning_on_the_only_variant_is_named_as_the_cause(tmp_path):
    rng = np.random.default_rng(2)
    calls = rng.binomial(2, 0.4, (1, 40))
    folder = scanned(tmp_path, calls, rng.normal(4, 1, (1, 40)), calls.T).folder
    for analyse in (examine, lambda folder: run(MultiSnp(folder))):
        with pytest.raises(InputError, match="the covariates explain"):
            analyse(folder)


def test_a_joint_fit_that_stops_short_is_flagged(tmp_path, monkeypatch):
    rng = np.random.default_rng(3)
    calls = rng.binomial(2, 0.4, (2, 80))
    y = np.log(5 + np.array([9, 6]) @ calls) + rng.normal(0, 0.1, 80)
    folder = scanned(tmp_path, calls, [y]).folder
    assert run(MultiSnp(folder))["warnings"] == []
    assert list(pd.read_parquet(folder / "multisnp.parquet").status) == ["ok", "ok"]

    monkeypatch.setattr(joint, "_MAX_STEPS", 2)
    assert "no minimum" in run(MultiSnp(folder), overwrite="always")["warnings"][0]
    models = pd.read_parquet(folder / "multisnp.parquet")
    assert set(models.status) == {"not_converged"}
    assert models[["beta0", "beta", "eta", "eta_se"]].isna().all(axis=None)


def test_trans_counts_only_distant_pairs_as_dropped(tmp_path):
    study = make_study(tmp_path / "study")
    scan = run_scan(study.settings(trans=True, p_threshold=1e-3), tmp_path / "out")
    fixed = study.varies()[0] & ~study.varies()
    assert (fixed & study.near()).any()
    dropped = scan.manifest["dropped"]["pairs"]["monomorphic_in_gene_samples"]
    assert dropped == (fixed & ~study.near()).sum()


@pytest.mark.parametrize(
    ("command", "option"), [("permute", "--fdr"), ("multisnp", "--alpha"), ("query", "--p-max")]
)
def test_nan_is_no_probability(tmp_path, command, option):
    assert "nan is not a number" in acmescan(command, tmp_path, option, "nan", status=2).stderr


def test_a_manifest_that_lacks_its_content_is_refused(tmp_path):
    record = {"format_version": 1, "program_version": "1"}
    (tmp_path / "manifest.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match="not written by acmescan"):
        open_results(tmp_path)
