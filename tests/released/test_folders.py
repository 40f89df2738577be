"""Folders of format 1, as make.py made them, open whole with every command."""

import json
import re
import shutil
import tarfile

import pandas as pd
import pytest

from acmescan import InputError, open_results
from acmescan.results import sealed
from acmescan.results.versions import CURRENT
from tests.cluster.tools import assert_same, manifest, snapshot
from tests.conftest import acmescan
from tests.released.make import HERE, PERMUTE, SCAN, TRANS


@pytest.fixture
def root(tmp_path, monkeypatch):
    with tarfile.open(HERE / "folders.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(line, **options):
    return acmescan(*line.split(), **options)


def assert_same_values(path, stored):
    """The last digits may depend on the processor."""
    expected = pd.read_parquet(stored)
    pd.testing.assert_frame_equal(pd.read_parquet(path)[expected.columns], expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("work_folder", ["kept", "removed"])
def test_repeating_a_command_touches_nothing(root, work_folder):
    if work_folder == "removed":
        for name in ("cis", "trans"):
            shutil.rmtree(root / name / ".work")
    before = snapshot(root)
    for line in (f"{SCAN} cis", f"{PERMUTE} cis", "multisnp cis", f"{TRANS} trans --refresh"):
        done = run(line)
        assert "nothing to do" in done.stderr
        assert re.search("uncorrected.*--overwrite", done.stdout + done.stderr)
    assert run("status cis").stdout.count("complete") == 3
    assert run("finalize cis").stdout.count("Results are in") == 3
    assert "nothing to submit" in run(f"submit {SCAN} cis --dry-run").stderr
    assert snapshot(root) == before


@pytest.mark.parametrize("name", ["cis", "trans"])
def test_the_readers_give_the_stored_values(root, name):
    results, stored = open_results(name), pd.read_parquet(f"{name}/pairs")
    assert results.manifest == manifest(root / name) and type(results.manifest) is dict
    pd.testing.assert_frame_equal(results.pairs().to_pandas(), stored)
    assert sum(map(len, results.shards())) == len(stored) > 0
    best = stored.loc[stored.neg_log10_p.idxmax()]
    assert len(results.pairs(gene=best.gene_id)) == (stored.gene_id == best.gene_id).sum()
    gene, effect = run(f"query {name} --top 1 --columns gene_id,log2_afc").stdout.split()[2:]
    assert (gene, float(effect)) == (best.gene_id, pytest.approx(best.log2_afc))

    run(f"export {name} --format eqtl-catalogue --out all.tsv.gz")
    exported = pd.read_csv("all.tsv.gz", sep="\t")
    assert len(exported) == len(stored) and exported.an.eq(80).all()
    assert "Only the locus" not in run(f"plot {name} --gene {gene} --out gene.png").stderr
    assert "left out" not in run(f"report {name} --plots 1 --out page.html").stderr.lower()
    page = (root / "page.html").read_text()
    for words in ("100 permutations", "Several variants", "Box-Cox"):
        assert (words in page) == (name == "cis")


def test_the_other_exports_and_new_analyses(root):
    run("export cis --format tensorqtl --out all.parquet")
    assert len(pd.read_parquet("all.parquet")) == manifest(root / "cis")["counts"]["pairs"]
    run("export cis interrupted-permute --format mashr --out mashr")
    assert len(pd.read_csv("mashr/strong_bhat.tsv", sep="\t")) == 12
    for line in ("multisnp", "diagnose"):
        run(f"{line} interrupted-permute")
    assert_same_values("interrupted-permute/multisnp.parquet", "cis/multisnp.parquet")
    checks = [
        json.loads((root / f / "diagnose.json").read_text()) for f in ("cis", "interrupted-permute")
    ]
    assert set(checks[0]["files"]) <= set(checks[1]["files"])


@pytest.mark.slow
def test_an_interrupted_scan_is_started_again(root):
    folder = root / "interrupted-scan"
    assert "starts it again" in run(f"status {folder.name}").stdout
    assert "starts it again" in run(f"finalize {folder.name}", status=2).stderr
    assert "started again" in run(f"{SCAN} {folder.name}").stderr
    run(f"{SCAN} new")
    assert_same(folder, root / "new")
    assert manifest(folder)["format_version"] == CURRENT.version


@pytest.mark.slow
def test_an_interrupted_permute_is_started_again_and_gives_the_stored_values(root):
    folder = root / "interrupted-permute"
    assert "started again" in run(f"{PERMUTE} {folder.name} --shard 2/2").stderr
    assert "started again" not in run(f"{PERMUTE} {folder.name} --shard 1/2").stderr
    run(f"finalize {folder.name}")
    for name in ("egenes.parquet", "significant_pairs.parquet"):
        assert_same_values(folder / name, root / "cis" / name)
    resumed, stored = (json.loads((f / "permute.json").read_text()) for f in (folder, root / "cis"))
    for key in ("settings", "counts"):
        assert resumed[key] == stored[key]


def test_another_fdr_gives_the_released_pvalues(root):
    before = pd.read_parquet("cis/egenes.parquet").pvalue_perm
    assert "at 50% FDR" in run(f"{PERMUTE} cis --fdr 0.5").stdout
    assert pd.read_parquet("cis/egenes.parquet").pvalue_perm.equals(before)
    assert run("status cis").stdout.count("complete") == 3


def test_a_damaged_scan_with_analyses_is_not_started_again_unasked(root):
    next((root / "cis/pairs").iterdir()).unlink()
    before = snapshot(root)
    assert "would remove the analyses" in run(f"{SCAN} cis", status=2).stderr
    assert snapshot(root) == before


def test_the_released_checksums_still_show_damage(root):
    path = max((root / "cis/pairs").iterdir(), key=lambda each: each.stat().st_size)
    assert sealed.is_sound(path)
    data = bytearray(path.read_bytes())
    data[100] ^= 1
    path.write_bytes(data)
    assert f"damaged: {path.name}" in run("status cis").stdout


def test_starting_afresh_removes_all_that_was_built_on_the_scan(root):
    run(f"{SCAN} cis --maf 0.2 --overwrite")
    left = {path.name for path in (root / "cis").iterdir()}
    assert left == {".work", "pairs", "genes.parquet", "manifest.json"}
    assert manifest(root / "cis")["format_version"] == CURRENT.version
    assert {path.name for path in (root / "cis/.work").iterdir()} == {"scan", "remembered.json"}


@pytest.mark.parametrize("columns", [["gene_id", "log2_fac"], "log2_fac"])
def test_a_misspelt_column_is_refused_at_once(root, columns):
    results = open_results("cis")
    for read in (results.shards, lambda names: results.pairs(columns=names)):
        with pytest.raises(InputError, match=r"no column 'log2_fac'(.|\n)*log2_afc"):
            read(columns)
    with pytest.raises(InputError, match="no column 'z_robust'"):  # Format 1 lacks it.
        results.parts[0].read(["pos", "z_robust"])
