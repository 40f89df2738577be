"""Each product is up to date by its settings and inputs, and `run` makes it again as it was."""

import json
import shutil

import pandas as pd
import pytest

from acmescan import run_permute, run_scan, steps
from acmescan.analyses.diagnose.driver import Diagnostics
from acmescan.jobs import runner
from acmescan.jobs.product import SimpleProduct
from acmescan.pipeline import run_all
from acmescan.report.products import Report
from acmescan.results.manifest import read_manifest
from acmescan.results.receipt import scan_as_input
from acmescan.scan.step import Scan
from acmescan.study.provenance import fingerprint
from tests.study import make_study


@pytest.fixture
def study(tmp_path):
    study = make_study(tmp_path / "study", genes=8, variants=200)
    run_scan(study.settings(), tmp_path / "out", threads=1)
    return study


@pytest.fixture
def without_diagnose(monkeypatch):
    """The figures of diagnose take longer than all the rest of a run."""
    monkeypatch.setattr("acmescan.pipeline._ALWAYS_MADE", ("permute", "finemap", "report"))


def made(study, out, overwrite="if-changed", **settings):
    done = run_all(study.settings(**settings), out, 1, overwrite)
    return [name for name in done if done[name]]


def gene_plots(out):
    return (out / "report.html").read_text().count('<figure id="gene-')


def test_a_report_without_genotypes_never_regains_them(study, out, without_diagnose):
    Report(out, plots=1).make(1)
    assert gene_plots(out) == 1
    Report(out, plots=0).make(1)
    assert made(study, out) == ["permute", "finemap", "report"] and gene_plots(out) == 0
    study.y[0] += 1
    assert made(study.write(), out)[::3] == ["scan", "report"] and gene_plots(out) == 0
    for overwrite in ("if-changed", "always"):  # as when `run` is killed after its scan
        runner.run(Scan(study.settings(maf=0.1), out), threads=1, overwrite=overwrite)
        assert not (out / "report.json").exists()
    assert "report" in made(study, out, "always") and gene_plots(out) == 0


def test_refresh_keeps_the_seed_of_diagnose_and_overwrite_does_not(study, out, monkeypatch):
    def seed():
        return json.loads((out / "diagnose.json").read_text())["seed"]

    monkeypatch.setattr("acmescan.pipeline._ALWAYS_MADE", ("diagnose",))
    Diagnostics(out, seed=7).make(1)
    assert made(study, out) == []
    assert made(study, out, maf=0.1) == ["scan", "diagnose"] and seed() == 7
    assert made(study, out, "always") == ["scan", "diagnose"] and seed() == 1


def test_edited_groups_renew_permute_and_what_rests_on_it(study, out, without_diagnose):
    groups = study.folder / "groups.tsv"
    groups.write_text("g0\tA\ng1\tA\n")
    run_permute(out, groups=groups, permutations=100, threads=1)
    Report(out, plots=0).make(1)
    assert made(study, out) == ["finemap", "report"]
    groups.write_text("".join(f"g{k}\tA\n" for k in range(8)))
    assert made(study, out) == ["permute", "finemap", "report"]
    egenes = pd.read_parquet(out / "egenes.parquet")
    assert egenes.group_size.tolist() == [8] and egenes.permutations.tolist() == [100]
    groups.unlink()
    assert made(study, out) == []


class Copy(SimpleProduct):
    """A product with an input file and several named results, which declares nothing else."""

    name = "copy"
    rests_on = "scan"

    def __init__(self, folder, name, source):
        self.folder, self.settings, self._source = folder, {"name": name}, source

    @property
    def result_name(self):
        return self.settings["name"]

    def inputs(self):
        own = {"source": [fingerprint(self._source, self.folder)]}
        return scan_as_input(read_manifest(self.folder)["job"]) | own

    def write(self, threads, study):
        shutil.copy(self._source, self.folder / self.result_name)
        return {"job": read_manifest(self.folder)["job"], "files": [self.result_name]}


def test_a_new_product_with_named_results_is_kept_up_to_date(study, out, monkeypatch):
    monkeypatch.setitem(steps.OTHER_PRODUCTS, "copy", f"{__name__}:Copy")
    monkeypatch.setattr("acmescan.pipeline._ALWAYS_MADE", ())
    for name in "ab":
        (study.folder / name).write_text(name)
        Copy(out, name, study.folder / name).make()
    assert made(study, out) == []
    (study.folder / "a").write_text("edited")
    untouched = (out / "b").stat().st_mtime_ns
    assert made(study, out) == ["copy"] and (out / "b").stat().st_mtime_ns == untouched
    assert made(study, out, maf=0.1) == ["scan", "copy"]
    assert [(out / name).read_text() for name in "ab"] == ["edited", "b"]
    assert made(study, out, "always") == ["scan"] and not (out / "a").exists()
