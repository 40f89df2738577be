"""--pair-columns lean stores fewer columns, changes no value, and serves every command."""

import numpy as np
import pandas as pd
import pytest

from acmescan import InputError, run_scan
from tests.study import make_study

LEAN = [
    *("gene_id", "variant_id", "chrom", "pos", "ref", "alt", "n", "af", "log2_afc", "log2_afc_se"),
    *("status", "z_robust", "pvalue_robust"),
]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("study"))


def both(study, folder, **options):
    kinds = ("all", "lean")
    return [run_scan(study.settings(pair_columns=k, **options), folder / k) for k in kinds]


@pytest.mark.parametrize(
    ("options", "added"),
    [
        ({}, []),
        ({"test": "f"}, ["pvalue", "neg_log10_p"]),
        ({"p_threshold": 0.01}, []),
        ({"trans": True, "p_threshold": 0.01}, []),
    ],
)
def test_lean_pairs_and_their_genes_are_those_of_a_full_scan(study, tmp_path, options, added):
    full, lean = both(study, tmp_path, **options)
    pairs = pd.read_parquet(lean.folder / "pairs")
    assert sorted(pairs) == sorted(LEAN + added) and len(pairs) > 10
    pd.testing.assert_frame_equal(pairs, full.pairs(columns=list(pairs)).to_pandas())
    assert lean.genes.equals(full.genes)


def test_a_lacking_column_is_named_with_its_remedy(run, study, tmp_path):
    lean = run_scan(study.settings(pair_columns="lean"), tmp_path)
    with pytest.raises(InputError, match=r"(?s)no column 'eta'.*--pair-columns all"):
        lean.pairs(columns=["eta"])
    assert "no column 'pvalue'" in run("query", tmp_path, "--columns=pvalue", status=2).stderr
    found = run("query", tmp_path, "--p-max=0.001", "--columns=pvalue_robust")
    expected = lean.pairs().to_pandas().query("pvalue_robust <= 0.001")
    assert len(found.stdout.split()) == 1 + len(expected) > 1
    assert "applies to pvalue_robust" in found.stderr


@pytest.mark.slow
def test_every_command_takes_a_lean_folder(run, study, tmp_path):
    full, lean = both(study, tmp_path, interaction_covariate="c0")
    for results in (full, lean):
        folder = results.folder
        for analysis in ("permute", "finemap", "multisnp"):
            run(analysis, folder, "--threads=1")
        run("export", folder, "--format=tensorqtl", "--out", folder / "t.parquet")
        run("plot", folder, "--gene=g0", "--variant", _variant(full), "--out", folder / "g.png")
    for table in ("egenes", "credible_sets", "multisnp"):
        assert getattr(lean, table)().equals(getattr(full, table)())
    significant = lean.significant_pairs()
    assert significant.equals(full.significant_pairs().select(significant.column_names))
    assert (lean.folder / "g.png").read_bytes() == (full.folder / "g.png").read_bytes()
    ours, theirs = (pd.read_parquet(each.folder / "t.parquet") for each in (lean, full))
    np.testing.assert_allclose(*(t.slope / t.slope_se for t in (ours, theirs)), rtol=1e-6)
    assert np.nanmedian(np.abs(ours.slope_se / theirs.slope_se - 1)) < 0.01

    layouts = {"eqtl-catalogue": "c.tsv.gz", "eqtl-catalogue-susie": "s", "genes": "g.tsv"}
    for layout, name in layouts.items():
        run("export", lean.folder, "--format", layout, "--out", tmp_path / name)
    run("export", lean.folder, full.folder, "--format=mashr", "--out", tmp_path / "mashr")
    run("query", lean.folder, "--top=3", "--columns=gene_id,effect,effect_se")
    run("coloc", lean.folder, "--gwas", full.folder, "--name=itself", "--threads=1")
    run("combine", lean.folder, full.folder, "--out", tmp_path / "combined", "--threads=1")
    run("diagnose", lean.folder, "--threads=1")
    run("report", lean.folder, "--plots=1", "--threads=1")


def _variant(results):
    pairs = results.pairs(gene="g0").to_pandas()
    return pairs.variant_id[pairs.af.between(0.2, 0.8)].iloc[0]
