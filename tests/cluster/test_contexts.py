"""`run` and `submit` over several contexts. The fixtures for Slurm are test_submit's."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest

import acmescan as package
from acmescan import InputError, ScanSettings
from acmescan.contexts import running
from acmescan.contexts.paths import find_contexts
from tests.cluster.test_submit import (  # noqa: F401
    drain,
    jobs,
    mock_queue,
    no_other_cluster,
    slurm,
)
from tests.cluster.tools import PART, assert_same, fault, manifest, snapshot
from tests.conftest import ROOT, acmescan, need
from tests.study import WINDOW, make_study

pytestmark = pytest.mark.slow

# ruff: noqa: F811
# A test names an imported fixture as its argument.

CONFIG = f"""
genotypes = "genotypes.vcf"
expression = "reads_{{context}}.bed"
covariates = "{{context}}.v8.covariates.txt"
expression_scale = "log"
window = {WINDOW}
threads = 1
out = "out"
"""


def write_tissues(folder):
    """Liver and lung, with different donors, and a tissue with too few. Returns the config."""
    make_study(folder, n=100, genes=8, variants=200)
    bed = pd.read_csv(folder / "expression.bed", sep="\t")
    for name, columns in {"liver": (6, 56), "lung": (56, 106), "tiny": (6, 10)}.items():
        part = pd.concat([bed.iloc[:, :6], bed.iloc[:, slice(*columns)]], axis=1)
        part.to_csv(folder / f"reads_{name}.bed", sep="\t", index=False, na_rep="NA")
        shutil.copy(folder / "covariates.txt", folder / f"{name.title()}.v8.covariates.txt")
    (folder / "study.toml").write_text(CONFIG)
    return folder / "study.toml"


@pytest.fixture
def config(tmp_path):
    return write_tissues(tmp_path / "my [study]")


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """The folder of the tissues after one `run`, and what that printed."""
    config = write_tissues(tmp_path_factory.mktemp("tissues") / "my [study]")
    return config.parent, acmescan("run", "--config", config, status=2)


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ({"expression": "{context}.bed"}, ["a", "B", "c d.1"]),
        ({"expression": "{context}/{context}.tsv"}, ["x"]),
        ({"expression": "{context}/x.tsv"}, ["x", "y"]),
        ({"genotypes": "{context}.pgen", "samples": "{context}/x.tsv"}, ["x", "y"]),
        ({"genotypes": "{context}"}, ["afr", "eur"]),
        ({"genotypes": "split/{context}.chr{chrom}.bcf"}, ["eas"]),
        ({"interaction": "{context}/x.tsv"}, ["x", "y"]),
    ],
)
def test_contexts_are_the_matches_of_a_path(tmp_path, monkeypatch, paths, names):
    monkeypatch.chdir(tmp_path)
    touch(tmp_path, "a.bed", "a.bed.tbi", "B.bed", "c d.1.bed", ".hidden.bed", "folder.bed/file")
    touch(tmp_path, "x/x.tsv", "y/x.tsv", "afr.pgen", "afr.pvar", "eur.pgen")
    touch(tmp_path, "split/eas.chr1.bcf", "split/eas.chr2.bcf")
    found = find_contexts(ScanSettings(**{"genotypes": "g", "expression": "e"} | paths))
    assert list(found) == names
    for name, settings in found.items():
        filled = {role: Path(path.replace("{context}", name)) for role, path in paths.items()}
        assert settings == ScanSettings(**{"genotypes": "g", "expression": "e"} | filled)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "--expression", "none/{context}.bed"], "no file matches --expression"),
        (["run", "--context", "heart"], "The contexts are liver, lung, tiny"),
        (["run", "--out", "out/{context}"], "--out cannot hold"),
        (["scan"], "Use `run` in place of `scan`"),
        (["submit", "scan", "--dry-run"], "Use `run` in place of `scan`"),
    ],
)
def test_misuse_is_explained(config, words, message):
    assert message in acmescan(*words, "--config", config, status=2, cwd=config.parent).stderr
    assert not (config.parent / "out").exists()


def test_a_context_that_is_too_small_is_named_and_the_others_are_ordinary(first_run, tmp_path):
    folder, done = first_run
    assert re.search(r"Error: tiny failed.\ntiny:\n  too few samples: 4", done.stderr)
    assert re.search(r"(?m)^tiny .* FAILED", done.stdout)
    combined = pd.read_parquet(folder / "out/combined/contexts.parquet")
    assert set(combined.context) == {"liver", "lung"} and "Genes that differ" in done.stdout
    for name in ("liver", "lung"):
        files = ["--expression", folder / f"reads_{name}.bed"]
        files += ["--covariates", folder / "covariates.txt", "--out", tmp_path / name]
        acmescan("scan", "--config", folder / "study.toml", *files)
        assert_same(folder / "out" / name, tmp_path / name)
        egenes = (pd.read_parquet(folder / "out" / name / "egenes.parquet").qvalue <= 0.05).sum()
        assert re.search(rf"(?m)^{name} +50 +8 +{egenes} .* scan, permute, .*report", done.stdout)


def test_make_leaves_what_is_up_to_date(first_run):
    need(shutil.which("make"), "make")
    folder, before = first_run[0], snapshot(first_run[0] / "out")
    (folder / "two.toml").write_text(CONFIG + 'context = ["liver", "lung"]')
    env = {k: v for k, v in os.environ.items() if not k.startswith(("MAKE", "MFLAGS"))}
    command = ["make", "run", f"CONFIG='{folder}/two.toml'"]
    command.append(f"ACMESCAN={sys.executable} -m acmescan")
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, check=True)
    assert done.stdout.count("up to date") == 3 and snapshot(folder / "out") == before
    assert acmescan("status", folder / "out").stdout.count("finemap: complete") == 2


def test_any_fault_in_one_context_spares_the_others(first_run, monkeypatch):
    folder, run_all = first_run[0], running.run_all
    settings = ScanSettings(
        genotypes=folder / "genotypes.vcf",
        expression=folder / "reads_{context}.bed",
        covariates=folder / "{context}.v8.covariates.txt",
        expression_scale="log",
        window=WINDOW,
    )
    results = package.run_contexts(settings, folder / "out", contexts=["liver", "lung"])
    assert {name: each.folder for name, each in results.items()} == {
        name: folder / "out" / name for name in ("liver", "lung")
    }
    with pytest.raises(InputError, match="tiny failed"):
        package.run_contexts(settings, folder / "out", threads=1)

    def failing(settings, out, *more, **named):
        return 1 / 0 if out.name == "liver" else run_all(settings, out, *more, **named)

    monkeypatch.setattr(running, "run_all", failing)
    outcome = running.run_studies(running.WholeRun(settings, folder / "out", 1))
    assert list(outcome.done) == ["lung"] and "left from an earlier run" in outcome.warnings[-1]
    with pytest.raises(ChildProcessError, match=r"liver, tiny failed(.|\n)*ZeroDivisionError"):
        outcome.raise_failures()


def test_a_dry_run_checks_every_context(config):
    done = acmescan("run", "--config", config, "--dry-run", status=2)
    assert re.findall("Context: (.*)", done.stdout) == ["liver", "lung"]
    assert "tiny failed" in done.stderr and not (config.parent / "out").exists()


def test_each_job_of_the_chain_waits_for_all_before_it(mock_queue, config):
    (config.parent / "Tiny.v8.covariates.txt").unlink()
    given = ["submit", "--config", config, "--tasks", 7, "--sbatch=--clusters=near,far"]
    done = acmescan(*given, status=2)
    assert "Contexts to do: liver, lung\n" in done.stdout and "tiny failed" in done.stderr
    sent = json.loads(mock_queue.read_text())
    assert [len(job["tasks"]) for job in sent] == [2, 6, 2, 6, 2, 6, 2, 1]
    assert {job["cluster"] for job in sent} == {"far"}
    assert sent[-1]["options"]["--dependency"] == "afterany:1:2:3:4:5:6:7"
    assert "already in the queue" in acmescan(*given).stdout
    assert "scancel --clusters=far 1 2" in acmescan(*given, "--overwrite", status=2).stderr
    assert json.loads(mock_queue.read_text()) == sent


def test_only_contexts_with_work_are_sent_and_only_the_first_job_starts_afresh(first_run):
    given = ["submit", "run", "--config", first_run[0] / "study.toml", "--dry-run"]
    printed = acmescan(*given, "--tasks", 1).stdout
    assert re.findall(r"(--context=.*) --link (\S+)", printed) == [
        ("--context=tiny", "finish"),
        ("--context=liver --context=lung --context=tiny", "gather"),
    ]
    assert "nothing to submit" in acmescan(*given, "--context=liver", "--context=lung").stderr
    printed = acmescan(*given, "--overwrite").stdout
    assert re.findall("--overwrite|--refresh", printed) == ["--overwrite"] + 7 * ["--refresh"]


def assert_same_analyses(folder, reference):
    assert_same(folder, reference)
    for name in ("egenes.parquet", "credible_sets.parquet"):
        assert pq.read_table(folder / name).equals(pq.read_table(reference / name))
    assert (folder / "report.html").is_file()


def test_slurm_gives_what_run_gives(slurm, config, first_run):
    out, reference = config.parent / "out", first_run[0] / "out"
    drain(*jobs(acmescan("submit", "--config", config, "--tasks", 6)))
    for name in ("liver", "lung"):
        assert_same_analyses(out / name, reference / name)
    for name in ("combined/genes.parquet", "combined/contexts.parquet"):
        assert pq.read_table(out / name).equals(pq.read_table(reference / name))
    logs = out / ".work/run/logs"
    for step in ("scan", "permute", "finemap"):
        assert "Task 2 of 2 is done" in next(logs.glob(f"*_4-work-{step}.log")).read_text()
    assert "tiny:\n  too few samples" in next(logs.glob("*-gather.log")).read_text()


def test_a_killed_context_is_named_and_sent_again_alone(slurm, config, first_run):
    out, given = config.parent / "out", ["submit", "--config", config, "--tasks", 1]
    given += ["--context", "liver", "--context", "lung"]
    drain(*jobs(acmescan(*given, env=fault("SIGKILL", "os.rename", PART, 2, tasks=[1]))))
    assert "liver:\n  its job ended early" in next(out.glob(".work/run/logs/*gather*")).read_text()
    assert manifest(out / "lung") and not (out / "liver/manifest.json").exists()
    again = acmescan(*given)
    assert "Contexts to do: liver\nUp to date: lung" in again.stdout
    drain(*jobs(again))
    assert_same_analyses(out / "liver", first_run[0] / "out/liver")
