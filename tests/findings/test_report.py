"""The report of each kind of folder, and when it is out of date."""

import html
import json
import re
import shutil
import tarfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from acmescan import open_results, run_scan
from acmescan.analyses.multisnp import MultiSnp
from acmescan.analyses.permute.step import Permute
from acmescan.jobs import runner
from acmescan.jobs.freshness import up_to_date
from acmescan.report.findings import Findings
from acmescan.report.gene_table import gene_table
from acmescan.report.methods import what_was_run
from acmescan.report.products import Report
from acmescan.results.records import write_record
from acmescan.scan.summary import doubt_rare_alleles
from tests.conftest import acmescan
from tests.findings.diagnosis import add_diagnosis
from tests.findings.study import GENES, all_pairs
from tests.released.make import HERE
from tests.study import make_study


@pytest.mark.parametrize(
    ("kind", "pictures", "words"),
    [
        ("trans", 4, "not corrected for the number of pairs"),
        ("matrix", 4, "by the Cauchy combination"),
        ("empty", 3, "no pair with a p-value"),
        ("untested", 0, "Warning: </b>No pair was tested"),
        ("orphan", 3, "The gene plots are left out"),
    ],
)
def test_every_kind_of_folder(run, scans, tmp_path, kind, pictures, words):
    run("report", scans[kind], "--out", tmp_path / "r.html", "--plots", 1)
    page = (tmp_path / "r.html").read_text()
    assert page.count("<img ") == pictures
    assert words in page
    assert not (scans[kind] / "report.json").exists()
    if kind == "trans":
        best = all_pairs(scans[kind]).nsmallest(1, "pvalue_robust").iloc[0]
        assert best.gene_id == GENES[3]
        assert re.search(r"<td[^>]*>(chr\d+:\d+)<", page)[1] == f"{best.chrom}:{best.pos}"


@pytest.mark.parametrize(
    ("archive", "name", "said", "unsaid"),
    [
        ("folders", "cis", ["The F test", "not refitted", "format version 1 lacks"], "quasi"),
        ("folders-2", "counts", ["made of log expression", "profile intervals"], "binomial"),
    ],
)
def test_the_methods_are_those_of_an_older_folder(tmp_path, archive, name, said, unsaid):
    with tarfile.open(HERE / f"{archive}.tar.xz") as file:
        file.extractall(tmp_path, filter="data")
    methods = what_was_run(Findings(open_results(tmp_path / name)))
    assert all(words in methods for words in said) and unsaid not in methods


def test_the_methods_and_the_table_of_counts_with_shrunk_fold_changes(tmp_path):
    study = make_study(tmp_path / "study", genes=100)
    study.y = np.exp(study.y).round()
    folder = run_scan(
        study.write().settings(expression_scale="counts"), tmp_path / "out", threads=1
    ).folder
    assert "permute, which has not been run" in what_was_run(Findings(open_results(folder)))
    runner.run(Permute(folder, permutations=20), threads=1)
    findings = Findings(results := open_results(folder))
    for words in ("residuals from a negative binomial", "library size as an", "empirical-Bayes"):
        assert words in what_was_run(findings)
    data = json.loads(re.search('id="gene-data">(.*?)</script>', gene_table(findings, 0))[1])
    shown = pd.DataFrame(data["rows"], columns=data["names"]).set_index("gene_id")
    egenes = results.egenes().to_pandas().set_index("gene_id").loc[shown.index]
    np.testing.assert_allclose(shown.fold_shrunk.astype(float), 2**egenes.log2_afc_shrunk, 0.006)


@pytest.mark.slow
def test_only_egenes_are_drawn(run, cis_copy):
    run("report", cis_copy, "--plots", 100)
    page = (cis_copy / "report.html").read_text()
    genes = pd.read_parquet(cis_copy / "genes.parquet").query("qvalue_cauchy <= 0.05")
    drawn = re.findall(r'<figure id="gene-\d+">.*? alt="(.*?)"', page)
    assert list(map(html.unescape, drawn)) == genes.sort_values("pvalue_cauchy").gene_id.tolist()
    assert "ncorrected" not in page


def test_the_scans_count_of_egenes_gives_way_to_that_of_permute(run, awkward, tmp_path):
    folder = awkward.scan(tmp_path / "scan", test="f")
    manifest = open_results(folder).manifest
    (doubt,) = doubt_rare_alleles(pa.table({"af": [0.01] * 77, "n": [80] * 77}), 0.05)
    write_record(folder / "manifest.json", manifest | {"warnings": [doubt]})
    for shown in (True, False):
        run("report", folder, "--plots", 0)
        page = (folder / "report.html").read_text()
        assert ("of 77 eGenes" in page) == shown and "by the F test" in page
        runner.run(Permute(folder, permutations=100), threads=1)


def test_version_1_is_called_uncorrected(run, tmp_path):
    with tarfile.open(HERE / "folders.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    folder = tmp_path / "cis"
    assert not up_to_date(Report(folder, plots=0))
    assert "uncorrected" in run("report", folder, "--plots", 0).stderr
    page = (folder / "report.html").read_text()
    assert "its fold changes are uncorrected" in page and str(tmp_path) not in page
    gene = open_results(folder).manifest["top_hits"][0]["gene_id"]
    assert "uncorrected" in run("plot", folder, "--gene", gene, "--out", tmp_path / "a.svg").stderr
    assert "Uncorrected" in (tmp_path / "a.svg").read_text()


@pytest.mark.slow
def test_a_report_is_current_until_anything_changes(run, cis_copy):
    changes = [
        lambda: None,
        lambda: runner.run(Permute(cis_copy, permutations=100), threads=1),
        lambda: runner.run(Permute(cis_copy, permutations=100, fdr=0.1), threads=1),
        lambda: add_diagnosis(cis_copy),
        (cis_copy / "diagnose.json").unlink,
        lambda: (cis_copy / "report.html").write_text("cut short"),
        (cis_copy / "report.html").unlink,
    ]
    for change in changes:
        change()
        assert not up_to_date(Report(cis_copy, plots=0))
        run("report", cis_copy, "--plots", 0)
        assert up_to_date(Report(cis_copy, plots=0))
    runner.run(MultiSnp(cis_copy), threads=1)
    run("report", cis_copy, "--plots", 0, "--out", cis_copy / "other.html")
    assert not up_to_date(Report(cis_copy, plots=0))


def test_nothing_stale_is_shown_or_kept(run, awkward, scans, tmp_path):
    folder = shutil.copytree(scans["untested"], tmp_path / "scan")
    add_diagnosis(folder, job="another")
    run("report", folder)
    run("report", folder, "--out", folder / "second.html")
    page = (folder / "report.html").read_text()
    assert "of an earlier scan" in page
    assert "A finding" not in page
    assert "End --out with .html" in run("report", folder, "--out", folder, status=2).stderr
    files = ["--genotypes", "genotypes.vcf", "--expression", "expression.bed"]
    options = ["--expression-scale", "log", "--out", folder, "--overwrite", "--region", "2:1-9000"]
    acmescan("scan", *files, *options, cwd=awkward.folder)
    assert not [*folder.glob("*.html"), *folder.glob("report.*")]
