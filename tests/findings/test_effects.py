"""The exported p-value, effect and standard error agree with the scan's test."""

import io
import re
import subprocess
import tarfile

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from acmescan import run_scan
from tests.conftest import ROOT, rscript_with
from tests.findings.study import all_pairs
from tests.released.make import HERE
from tests.study import Study

STRONG = "ENSG00000184674"


def study_of(folder, genotypes, y):
    """Every gene pairs with every variant."""
    sites = pd.DataFrame({"chrom": "chr1", "pos": np.arange(1, len(genotypes) + 1)})
    sites["variant_id"] = [f"v{k}" for k in sites.index]
    genes = pd.DataFrame({"gene_id": [STRONG, *(f"g{k}" for k in range(1, len(y)))]})
    genes = genes.assign(chrom="chr1", start=1, end=1, strand="+")
    covariates = np.random.default_rng(9).normal(size=(y.shape[1], 1))
    return Study(folder, sites, genotypes, genes, y, covariates).write()


def queried(run, folder):
    names = "gene_id,variant_id,log2_afc,beta1,neg_log10_p,z_robust,pvalue_robust,effect,effect_se"
    printed = run("query", folder, "--columns", names).stdout
    return pd.read_csv(io.StringIO(printed), sep="\t")


@pytest.fixture(scope="module")
def underflowing(tmp_path_factory):
    """The first gene's eQTL, the fourth variant, is beyond the range of doubles in either test."""
    rng, root = np.random.default_rng(1), tmp_path_factory.mktemp("underflowing")
    genotypes = rng.binomial(2, 0.45, (30, 1500)).astype(float)
    y = np.log(1 + np.outer([3, 0], genotypes[3])) + rng.normal(0, 0.1, (2, 1500))
    return run_scan(study_of(root, genotypes, y).settings(), root / "results", threads=1).folder


@pytest.mark.parametrize("kind", ["cis", "f", "matrix"])
def test_the_ratio_is_the_tests_z(run, scans, kind):
    pairs = queried(run, scans[kind])
    z = pairs.z_robust
    if kind == "f":
        size = -special.ndtri_exp(-np.log(10) * pairs.neg_log10_p - np.log(2))
        z = size * np.sign(pairs.beta1.fillna(z))
    assert pairs.log2_afc.isna().any() and z.notna().all()
    np.testing.assert_allclose(pairs.effect / pairs.effect_se, z, rtol=1e-5, atol=1e-6)
    assert (pairs.effect_se > 0).all()
    kept = pairs.effect == pairs.log2_afc
    assert kept[(z.abs() > 3.3) & (z * pairs.log2_afc > 0)].all()
    assert kept.mean() > (0.99 if kind == "f" else 0.5)


@pytest.mark.parametrize("imputed", ["well", "poorly"])
def test_null_pairs_are_normal_and_have_sane_errors(run, tmp_path, imputed):
    rng, n = np.random.default_rng(2), 200
    af = np.geomspace(0.005, 0.5, 300)[:, None]
    genotypes = rng.binomial(2, af, (300, n)).astype(float)
    if imputed == "poorly":
        genotypes = np.round(2 * af + 0.05 * (genotypes - 2 * af), 3)
    study = study_of(tmp_path, genotypes, 5 + 0.3 * rng.standard_t(3, (30, n)))
    folder = run_scan(study.settings(), tmp_path / "results", threads=1).folder
    run("export", folder, "--format", "mashr", "--out", tmp_path)
    bhat, shat, pairs = (
        pd.read_csv(tmp_path / f"random_{name}.tsv", sep="\t") for name in ("bhat", "shat", "pairs")
    )
    z = bhat.results / shat.results
    assert z.count() == len(all_pairs(folder)) > 8000
    assert abs(z.mean()) < 0.05 and 0.95 < z.std() < 1.05 and z.abs().max() < 5
    assert abs(stats.kurtosis(z)) < 0.3
    typical = shat.results.groupby(pairs.variant_id).transform("median")
    of_common_variants = (shat.results / typical)[pairs.pos > 200]
    assert of_common_variants.min() > 1 / 5 and of_common_variants.quantile(0.999) < 25


def test_no_pvalue_is_zero(run, underflowing, tmp_path):
    top = all_pairs(underflowing).nlargest(1, "z_robust").iloc[0]
    assert top.pvalue == top.pvalue_robust == 0
    layouts = {
        "tensorqtl": ("x.parquet", "pval_nominal", "slope", "slope_se"),
        "eqtl-catalogue": ("x.tsv.gz", "pvalue", "beta", "se"),
        "genes": ("x.tsv", "pvalue_nominal", "effect", "effect_se"),
    }
    for layout, (name, p, effect, se) in layouts.items():
        run("export", underflowing, "--format", layout, "--out", (out := tmp_path / name))
        found = pd.read_parquet(out) if layout == "tensorqtl" else pd.read_csv(out, sep="\t")
        assert 0 < found[p].min() < 1e-307
        assert (found[effect] / found[se]).max() == pytest.approx(top.z_robust)


def test_format_version_1_is_exported_as_stored(run, tmp_path):
    with tarfile.open(HERE / "folders.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    folder, out = tmp_path / "cis", tmp_path / "x.tsv.gz"
    assert "uncorrected" in run("export", folder, "--format", "eqtl-catalogue", "--out", out).stderr
    found = pd.read_csv(out, sep="\t")[["pvalue", "beta", "se"]]
    stored = all_pairs(folder)[["pvalue", "log2_afc", "log2_afc_se"]]
    np.testing.assert_allclose(found, stored, rtol=1e-7)
    assert "uncorrected" in run("query", folder, "--top", 1).stderr
    assert not run("query", folder, "--top", 1, "--columns", "pvalue").stderr
    assert "uncorrected" in run("export", folder, "--format", "genes", "--out", out).stderr
    genes = pd.read_csv(out, sep="\t")
    assert set(genes.qvalue_from + " " + genes.signals_from) == {"permutations multisnp"}
    assert genes.log2_afc_low.isna().all() and genes.effect.equals(genes.log2_afc)


@pytest.mark.parametrize(("causal", "verdict"), [(4, "PP.H4.abf"), (9, "PP.H3.abf")])
def test_the_documented_coloc_recipe(run, underflowing, tmp_path, causal, verdict):
    rscript = rscript_with("coloc")
    section = (ROOT / "docs/export.md").read_text().split("## coloc\n")[1]
    command = re.search(r"acmescan query results (.*) > gene.tsv", section)[1]
    (tmp_path / "gene.tsv").write_text(run("query", underflowing, *command.split()).stdout)
    recipe = re.search(r"```r\n(.*?)```", section, re.S)[1]
    script = f"""
        gwas <- list(type = "cc", snp = paste0("chr1_", 1:30, "_A_G"), position = 1:30,
                     beta = 0.2 * (1:30 == {causal}), varbeta = rep(0.02^2, 30))
        found <- local({{\n{recipe}}})
        cat("", found$summary[["{verdict}"]])
    """
    (tmp_path / "recipe.R").write_text(script)
    printed = subprocess.check_output([rscript, "recipe.R"], cwd=tmp_path, text=True)
    assert float(printed.split()[-1]) > 0.99
