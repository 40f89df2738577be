"""The tests with the `slurm` fixture use the private cluster of .ci/slurm, and never another."""

import json
import os
import re
import shutil
import subprocess
import sys

import pyarrow.parquet as pq
import pytest

from tests.cluster.tools import PART, assert_same, fault, inputs, manifest, snapshot, wait_for
from tests.conftest import acmescan, need

AWKWARD = 'it\'s "a" $HOME `id` 100%j; #\n$(touch oops)'


@pytest.fixture(autouse=True)
def no_other_cluster(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
        monkeypatch.delenv(name)
    (tmp_path / "empty.conf").touch()
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "empty.conf"))


@pytest.fixture
def slurm(no_other_cluster, monkeypatch):
    conf = os.environ.get("ACMESCAN_TEST_SLURM_CONF")
    need(conf, "a private Slurm: see .ci/slurm")
    monkeypatch.setenv("SLURM_CONF", conf)


def ask(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def jobs(done):
    """The IDs that a call of submit printed."""
    return re.findall(r": job (\d+)", done.stdout)


def states(*ids):
    lines = ask("squeue", "--noheader", "--array", "--format=%F %i %T").splitlines()
    return {task: state for job, task, state in map(str.split, lines) if job in ids}


def drain(*ids):
    wait_for(lambda: not states(*ids))


def test_the_printed_script_runs_and_keeps_paths_as_text(study, reference, tmp_path):
    shutil.copytree(study, tmp_path / AWKWARD)
    before, here = snapshot(tmp_path), tmp_path.joinpath(AWKWARD).relative_to(tmp_path)
    arguments = [*inputs(here), "--out", here / "out", "--tasks", 2, "--dry-run"]
    printed = acmescan("submit", *arguments, cwd=tmp_path).stdout
    assert snapshot(tmp_path) == before
    _, array, finalizer = printed.split("#!/bin/sh\n")
    (elsewhere := tmp_path / "elsewhere").mkdir()
    for script, task in [(array, "2"), (array, "1"), (finalizer, "")]:
        env = os.environ | {"SLURM_ARRAY_TASK_ID": task}
        subprocess.run(["sh", "-c", script], cwd=elsewhere, env=env, check=True)
    assert_same(tmp_path / here / "out", reference)
    assert not any(elsewhere.iterdir())
    assert acmescan("submit", *arguments, cwd=tmp_path).stdout == ""


def test_only_missing_tasks_are_in_the_script(scan):
    acmescan(*scan, "--shard", "2/4")
    assert "#SBATCH --array=1,3-4\n" in acmescan("submit", *scan, "--dry-run").stdout


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--partition", "a\ntouch oops"], "not an option for sbatch"),
        (["--sbatch", "script.sh"], "not an option for sbatch"),
        (["--sbatch=--array=1-3"], "cannot be passed"),
        (["--sbatch=--arr=1-3"], "cannot be passed"),
        (["--sbatch=--job=mine"], "cannot be passed"),
        ([], "not on the PATH"),
    ],
)
def test_a_refusal_writes_nothing(scan, out, tmp_path, extra, message):
    env = os.environ | {"PATH": str(tmp_path)}
    assert message in acmescan("submit", *scan, *extra, env=env, status=2).stderr
    assert not out.exists()


MOCK_SLURM = """
import json, os, pathlib, sys
program = pathlib.Path(sys.argv[0])
state = program.with_name("jobs.json")
jobs, options = json.loads(state.read_text()), dict(a.partition("=")[::2] for a in sys.argv[1:])
named = os.environ.get("SLURM_CLUSTERS")
if program.name == "sbatch":
    named = os.environ.get("SBATCH_CLUSTERS", named)
for name, _, value in (each.partition("=") for each in sys.argv[1:]):
    named = value if "--clusters".startswith(name) else named
choices = (named or "home").split(",")
cluster = choices[(len(jobs) + 1) % len(choices)]  # whichever is free
if program.name == "sbatch":
    first, _, last = options.get("--array", "N/A").partition("-")
    tasks = list(range(int(first), int(last) + 1)) if last else [first]
    job = {"id": str(len(jobs) + 1), "cluster": cluster, "tasks": tasks, "options": options}
    jobs.append(job)
    print(job["id"] + (f";{cluster}" if named else ""))
for job in (job for job in jobs if job["cluster"] == cluster):
    if program.name == "squeue":
        for task in job["tasks"]:
            print(job["id"], task, "PENDING", job["options"]["--job-name"])
    if program.name == "scancel" and job["id"] in options:
        job["tasks"] = []
state.write_text(json.dumps(jobs))
"""


@pytest.fixture
def mock_queue(tmp_path, monkeypatch):
    """The file in which stand-ins for Slurm's programs keep several clusters' jobs."""
    (folder := tmp_path / "bin").mkdir()
    for name in ("sbatch", "squeue", "scancel"):
        (folder / name).write_text(f"#!{sys.executable} -S{MOCK_SLURM}")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    (folder / "jobs.json").write_text("[]")
    return folder / "jobs.json"


@pytest.mark.parametrize(
    ("extra", "variables"),
    [
        (["--sbatch=--cluster=far"], {}),
        (["--sbatch=--clusters=near,far"], {}),
        (["--sbatch=--clus=far"], {"SBATCH_CLUSTERS": "near"}),
        ([], {"SBATCH_CLUSTERS": "far"}),
        ([], {"SLURM_CLUSTERS": "far"}),
    ],
)
def test_jobs_are_followed_to_the_cluster_that_sbatch_names(mock_queue, scan, extra, variables):
    env = os.environ | variables
    assert "Cluster: far" in acmescan("submit", *scan, "--tasks", 3, *extra, env=env).stdout
    assert not jobs(acmescan("submit", *scan, *extra, env=env))
    refused = acmescan("submit", *scan, "--overwrite", status=2).stderr
    assert "scancel --clusters=far 1 2" in refused
    assert [job["cluster"] for job in json.loads(mock_queue.read_text())] == ["far", "far"]


def test_a_lost_task_joins_the_others_on_their_cluster(mock_queue, scan):
    acmescan("submit", *scan, "--tasks", 3, "--sbatch=--cluster=far")
    array, finalizer = json.loads(mock_queue.read_text())
    mock_queue.write_text(json.dumps([array | {"tasks": [1, 3]}, finalizer]))
    refused = acmescan("submit", *scan, "--sbatch=--cluster=near", status=2).stderr
    assert "in the queue of far" in refused
    assert "Submitted tasks 2 of 3" in acmescan("submit", *scan).stdout
    sent = json.loads(mock_queue.read_text())
    assert [job["cluster"] for job in sent] == ["far"] * 4
    assert (sent[1]["tasks"], sent[3]["options"]["--dependency"]) == ([], "afterany:1:3")


def test_an_array_past_the_limit_is_told_what_to_do(mock_queue, scan):
    complaint = "sbatch: error: Batch job submission failed: Invalid job array specification"
    mock_queue.with_name("sbatch").write_text(f"#!/bin/sh\necho '{complaint}' >&2; exit 1")
    assert "--tasks below the cluster's MaxArraySize" in acmescan("submit", *scan, status=2).stderr


def test_an_array_with_resources_and_awkward_paths(slurm, study, reference, tmp_path):
    folder = shutil.copytree(study, tmp_path / AWKWARD)
    arguments = [*inputs(folder), "--out", folder / "out", "--tasks", 2, "--threads", 2]
    arguments += ["--partition", "other", "--account", "lab", "--time", 7, "--memory", "900M"]
    env = os.environ | {"SBATCH_PARTITION": "main"}
    done = acmescan("submit", *arguments, "--sbatch=--comment=a b", env=env, cwd=tmp_path)
    array, finalizer = jobs(done)
    drain(array, finalizer)
    assert_same(folder / "out", reference)
    for job, cpus in [(array, 2), (finalizer, 1)]:
        asked = ask("squeue", "-h", "--states=all", "-j", job, "--format=%P %a %l %m %C %k")
        assert set(asked.splitlines()) == {f"other lab 7:00 900M {cpus} a b"}
    assert "Task 2 of 2 is done" in (folder / f"out/.work/scan/logs/{array}_2.log").read_text()
    assert not (tmp_path / "oops").exists()
    assert "nothing to submit" in acmescan("submit", *arguments).stdout


def test_only_a_cancelled_task_is_sent_again(slurm, scan, out, reference, gate):
    held = fault("hold", "os.rename", PART, 2, gate, tasks=[2, 3])
    array, early = jobs(acmescan("submit", *scan, "--tasks", 3, env=held))
    wait_for(lambda: len(list(gate.iterdir())) == 2 and f"{array}_1" not in states(array))

    idle = acmescan("submit", *scan, env=os.environ | {"SQUEUE_STATES": "FAILED"})
    assert not jobs(idle) and "in the queue: tasks 2-3" in idle.stdout
    refused = acmescan("submit", *scan, "--overwrite", status=2).stderr
    assert set(refused.partition("scancel")[2].split()) == {array, early}

    ask("scancel", f"{array}_2")
    wait_for(lambda: f"{array}_2" not in states(array))
    kept = {name: stamp for name, stamp in snapshot(out).items() if name.startswith("pairs/")}
    again = acmescan("submit", *scan)
    assert "Submitted tasks 2 of 3" in again.stdout
    second, finalizer = jobs(again)
    drain(second, early)
    assert states(finalizer) == {finalizer: "PENDING"}
    assert "missing tasks of 3: 3\n" in acmescan("status", out).stdout

    (gate / "open").touch()
    drain(array, finalizer)
    assert_same(out, reference)
    assert kept.items() <= snapshot(out).items()


def test_finalize_does_not_wait_for_ever_after_a_failure(slurm, study, reference, tmp_path):
    out = tmp_path / "back\\slash %j"
    scan = [*inputs(study), "--out", out]
    killed = fault("SIGKILL", "os.rename", PART, 2, tasks=[1])
    drain(*jobs(acmescan("submit", *scan, "--tasks", 2, env=killed)))
    assert not (out / "manifest.json").exists()
    assert "Run tasks 1 of 2 again" in (out / ".work/scan/logs/all.log").read_text()
    drain(*jobs(acmescan("submit", *scan)))
    assert_same(out, reference)


def test_bad_input_and_slurms_refusal_are_told_at_once(slurm, scan, out, tmp_path):
    (tmp_path / "samples.txt").write_text("nobody\n")
    acmescan("submit", *scan, "--samples", tmp_path / "samples.txt", status=2)
    assert not out.exists()
    refused = acmescan("submit", *scan, "--partition", "absent", status=2)
    assert "invalid partition" in refused.stderr


def test_the_analyses_are_submitted_alike(slurm, study, finished, reference, tmp_path):
    (config := tmp_path / "slurm.toml").write_text("maf = 0.4\n[slurm]\ntasks = 2\n")
    single = shutil.copytree(reference, tmp_path / "single")
    commands = [["permute", "--permutations", 50], ["multisnp", "--max-variants", 2]]
    trans = ["trans", *inputs(study), "--p-threshold", 0.001, "--out"]
    sent = jobs(acmescan("submit", *trans, tmp_path / "trans", "--tasks", 2))
    for command in commands:
        sent += jobs(acmescan("submit", *command, finished, "--config", config))
        acmescan(*command, single)
    acmescan(*trans, tmp_path / "single trans")
    drain(*sent)
    for name in ("egenes.parquet", "multisnp.parquet"):
        assert pq.read_table(finished / name).equals(pq.read_table(single / name))
    assert manifest(tmp_path / "trans")["counts"]["pairs"] > 0
    assert_same(tmp_path / "trans", tmp_path / "single trans")
