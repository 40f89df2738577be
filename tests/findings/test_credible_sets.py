"""The eQTL Catalogue's tables of fine-mapping, and their way through coloc."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from acmescan import run_finemap, run_scan
from tests.conftest import ROOT, acmescan, need, rscript_with
from tests.model.test_susie import linked_calls
from tests.study import Study, make_study

GENE = "ENSG00000184674"


def exported(folder, prefix):
    done = acmescan("export", folder, "--format", "eqtl-catalogue-susie", "--out", prefix)
    return [pd.read_csv(path, sep="\t") for path in done.stdout.split()]


def test_the_tables_hold_the_sets_and_every_bayes_factor(tmp_path):
    study = make_study(tmp_path / "study", n=200)
    results = run_finemap(run_scan(study.settings(), tmp_path / "out").folder)
    shutil.rmtree(results.folder / ".work")
    shutil.rmtree(study.folder)
    sets, factors = exported(results.folder, tmp_path / "x")

    def named(table):
        return table.assign(variant=table.chrom + "_" + table.pos.astype(str) + "_A_G")

    stored = named(results.credible_sets().to_pandas()).merge(
        results.pairs().to_pandas(), on=["gene_id", "variant_id"]
    )
    assert list(sets.cs_id) == list(stored.gene_id + "_L" + stored.set.astype(str))
    assert list(sets.variant) == list(stored.variant) and sets.cs_size.max() > 1
    assert sets.cs_size.equals(sets.groupby("cs_id").pip.transform("size"))
    expected = [stored.pip, stored.purity**2, stored.pvalue_robust, stored.z_robust]
    np.testing.assert_allclose(sets[["pip", "cs_min_r2", "pvalue", "z"]].T, expected, rtol=1e-5)

    stored = named(pd.read_parquet(results.folder / "bayes_factors.parquet"))
    both = factors.merge(
        stored, left_on=["molecular_trait_id", "variant"], right_on=["gene_id", "variant"]
    )
    assert len(both) == len(factors) == len(stored)
    for k in range(1, 11):
        np.testing.assert_allclose(both[f"lbf_variable{k}"], both[f"lbf_{k}"].fillna(0), rtol=1e-6)
    for gene, rows in both.groupby("gene_id"):
        regions = {*rows.region, *sets.region[sets.gene_id == gene]}
        assert regions == {f"{rows.chrom.iloc[0]}:{rows.pos.min()}-{rows.pos.max()}"}

    need(shutil.which("tabix"), "tabix")  # It refuses a file that is not sorted.
    path = tmp_path / "x.lbf_variable.txt.gz"
    subprocess.run(["tabix", "-s4", "-b5", "-e5", "-S1", path], check=True)
    found = subprocess.check_output(["tabix", path, "10"], text=True)
    assert found.count("\n") == (factors.chromosome == 10).sum() > 0


@pytest.mark.slow
def test_without_sets_or_without_their_pairs(tmp_path):
    study = make_study(tmp_path / "study", genes=6)
    folder = run_scan(study.settings(p_threshold=1e-300), tmp_path / "out").folder
    arguments = ["export", folder, "--format", "eqtl-catalogue-susie", "--out", tmp_path / "x"]
    assert "finemap has not been run" in acmescan(*arguments, status=2).stderr
    run_finemap(folder, fdr=1e-300)
    assert [table.shape for table in exported(folder, tmp_path / "x")] == [(0, 13), (0, 15)]
    run_finemap(folder, overwrite=True)
    sets, _ = exported(folder, tmp_path / "x")
    assert len(sets) and sets.beta.isna().all() and sets.pip.notna().all()


@pytest.mark.slow
def test_coloc_tells_a_shared_signal_from_a_distinct_one(tmp_path):
    rscript = rscript_with("coloc")
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"chrom": "chr1", "pos": range(1, 301), "variant_id": "."})
    genes = pd.DataFrame({"gene_id": [GENE], "chrom": "chr1", "start": 1, "end": 1, "strand": "+"})
    for name, causal in {"liver": [40, 150], "other": [150, 260]}.items():
        calls = linked_calls(rng, 300, 400).astype(float)
        y = np.log(10 + [8, 4] @ calls[causal]) + rng.normal(0, 0.2, (1, 400))
        study = Study(tmp_path / name, sites, calls, genes, y, rng.normal(size=(400, 1))).write()
        folder = run_finemap(run_scan(study.settings(), study.folder / "out").folder).folder
        exported(folder, tmp_path / name)

    blocks = re.findall(r"```r\n(.*?)```", (ROOT / "docs/export.md").read_text(), re.S)
    (recipe,) = (block for block in blocks if "bf_bf" in block)
    script = f"found <- local({{\n{recipe}}})\nwrite.csv(found, 'found.csv')"
    (tmp_path / "recipe.R").write_text(script)
    subprocess.run([rscript, "recipe.R"], cwd=tmp_path, check=True)
    found = pd.read_csv(tmp_path / "found.csv", index_col=["idx1", "idx2"])
    assert len(found) == 4 and found["PP.H4.abf"][2, 1] > 0.9
    assert found["PP.H3.abf"].drop((2, 1)).gt(0.99).all()
