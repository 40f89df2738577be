import json
import signal
import subprocess
import sys
from typing import Any, NotRequired, TypedDict

import numpy as np
import pyarrow as pa
import pytest

from acmescan import InputError, open_results
from acmescan.jobs.job import Job, Task
from acmescan.jobs.runner import finalize, run
from acmescan.remarks import CodedWarning
from acmescan.results import records, sealed
from acmescan.study.stream import Study
from tests.cluster.tools import PART, assert_same, fault, snapshot
from tests.cluster.toy import Squares
from tests.conftest import ROOT, acmescan

TOTAL = f"The total is {59 * 60 * 119 // 6}.\n"


def toy(*arguments, status=0, **options):
    command = [sys.executable, "-m", "tests.cluster.toy", *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, **options)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done


@pytest.mark.slow
def test_a_new_step_resumes(out):
    killed = fault("SIGKILL", "os.rename", PART, 3)
    toy("squares", out, "--threads", 1, env=killed, status=-signal.SIGKILL)
    assert "2 of 6 parts done" in toy("status", out).stdout
    resumed = toy("squares", out)
    assert "Resuming: 2 of 6" in resumed.stderr and resumed.stdout == TOTAL
    before = snapshot(out)
    assert toy("squares", out).stdout == TOTAL
    assert "--count was 60 and is now 4" in toy("squares", out, "--count", 4, status=2).stderr
    assert snapshot(out) == before
    assert toy("squares", out, "--count", 4, "--refresh").stdout == "The total is 14.\n"


@pytest.mark.slow
def test_a_new_step_runs_as_an_array(out):
    toy("squares", out, "--shard", "2/3")
    assert "missing tasks of 3: 1,3" in toy("status", out, "--step", "squares").stdout
    assert "tasks 1,3 of 3" in toy("finalize", out, status=2).stderr
    script = toy("submit", "squares", out, "--dry-run").stdout
    assert "--array=1,3\n" in script and "--step squares" in script
    for task in ("1/3", "3/3"):
        toy("squares", out, "--shard", task)
    assert toy("finalize", out).stdout == TOTAL
    assert "squares: complete" in toy("status", out).stdout


def test_an_export_spares_the_files_of_a_new_step(finished):
    arguments = ["export", finished, "--format", "tensorqtl", "--out", finished / "total.parquet"]
    assert "needs this file" in toy(*arguments, status=2).stderr


def test_an_unfinished_job_of_another_method_is_started_again(out, monkeypatch, caplog):
    run(Squares(out, 60), threads=1, task=Task(1, 2))
    old = Job.load(Squares, out)
    monkeypatch.setattr(Squares, "method", Squares.method + 1)
    with pytest.raises(InputError, match="starts it again"):
        finalize(Job.load(Squares, out))
    with pytest.raises(InputError, match="--count was 60"):
        run(Squares(out, 70), threads=1)
    run(Squares(out, 60), threads=1, task=Task(2, 2))
    assert "started again" in caplog.text
    assert Job.load(Squares, out).missing_units() == old.units_of(Task(1, 2))
    assert run(Squares(out, 60), threads=1)["total"] == 59 * 60 * 119 // 6


def test_a_finished_job_of_another_method_stands(out, monkeypatch):
    receipt = run(Squares(out, 60), threads=1)
    before = snapshot(out)
    monkeypatch.setattr(Squares, "method", Squares.method + 1)
    assert run(Squares(out, 60), threads=1, overwrite="if-changed") == receipt
    assert snapshot(out) == before


class Doubtful(Squares):
    """Warns while it plans, works and finishes."""

    note_type = Any

    def plan(self):
        return super().plan()._replace(details={"warnings": [CodedWarning("early", "One.")]})

    def work(self, unit):
        return (yield from super().work(unit)) | {"warnings": [CodedWarning("midway", "Two.")]}

    @staticmethod
    def finish(done):
        earlier = [*done.details["warnings"], *done.parts[0].note["warnings"]]
        return Squares.finish(done) | {"warnings": [*earlier, CodedWarning("late", "Three.")]}


def test_the_codes_of_warnings_reach_the_receipt_from_another_process(out):
    run(Doubtful(out, 10), threads=1, task=Task(1, 1))
    finalize(Job.load(Doubtful, out))
    receipt = json.loads((out / "squares.json").read_text())
    assert receipt["warnings"] == ["One.", "Two.", "Three."]
    assert receipt["warning_codes"] == ["early", "midway", "late"]


def forget(folder, step, receipt, setting):
    """Make a folder look as if it were older than a setting."""
    for path in (folder / receipt, folder / ".work" / step / "plan.json"):
        record = json.loads(path.read_text())
        del record["settings"][setting]
        path.write_text(json.dumps(record))


def test_a_setting_that_a_scan_lacks_has_its_earlier_value(scan, finished, monkeypatch):
    forget(finished, "scan", "manifest.json", "maf")
    assert "nothing to do" in acmescan(*scan).stderr
    assert "--maf was 0.0 and is now 0.2" in acmescan(*scan, "--maf", 0.2, status=2).stderr
    assert "maf" not in open_results(finished).manifest["settings"]
    monkeypatch.setattr("acmescan.study.provenance.earlier_values", lambda: {"maf": 0.25})
    assert Study.reopen(finished).settings.maf == 0.25


def test_a_setting_that_an_analysis_lacks_has_its_earlier_value(finished):
    command = ["multisnp", finished, "--max-variants", 1]
    acmescan(*command)
    forget(finished, "multisnp", "multisnp.json", "alpha")
    assert "nothing to do" in acmescan(*command).stderr
    assert "--alpha was 0.05 and" in acmescan(*command, "--alpha", 0.5, status=2).stderr


class Inner(TypedDict):
    unit: tuple[str, int]
    extra: NotRequired[float | None]


class Outer(TypedDict):
    items: list[Inner]
    counts: dict[str, int]
    free: Any


@pytest.mark.parametrize(
    ("change", "valid"),
    [
        ({"unknown": [1]}, True),
        ({"items": [{"unit": ["a", 1], "extra": 2}, {"unit": ["a", 1], "extra": None}]}, True),
        ({"items": [{"unit": ["a", 1], "extra": "2"}]}, False),
        ({"items": [{"unit": ["a"]}]}, False),
        ({"items": [{"unit": [1, "a"]}]}, False),
        ({"items": [{}]}, False),
        ({"items": {}}, False),
        ({"counts": {"a": 1.5}}, False),
        ({"counts": {"a": True}}, False),
    ],
)
def test_records_are_checked_against_their_types(change, valid):
    record = {"items": [{"unit": ["a", 1]}], "counts": {"a": 1}, "free": None}
    assert records.conforms(record | change, Outer) == valid


def test_the_checksum_notices_two_values_that_trade_places(tmp_path):
    path, values = tmp_path / "a.parquet", np.random.default_rng(0).random(100_000)
    table = pa.table({"x": values})
    with sealed.write(path, table.schema, compression="none", use_dictionary=False) as writer:
        writer.write(table)
    assert sealed.is_sound(path)
    data = path.read_bytes()
    for k in (10, 70_000):
        swapped = data.replace(values[[k, k + 1]].tobytes(), values[[k + 1, k]].tobytes())
        path.write_bytes(swapped)
        assert swapped != data and not sealed.is_sound(path)


@pytest.mark.parametrize("name", ["SIGSEGV", "SIGKILL"])
def test_a_crash_is_told_by_its_signal(scan, out, name):
    env = fault(f"worker {name}", "os.rename", PART, 3)
    message = acmescan(*scan, "--threads", 2, env=env, status=1).stderr
    assert name in message and ("memory" in message.partition("Error")[2]) == (name == "SIGKILL")


def test_sigterm_to_the_workers_too_leaves_no_draft(scan, out):
    env = fault("group SIGTERM", "open", PART, 3)
    stopped = acmescan(*scan, "--threads", 2, env=env, status=1, start_new_session=True)
    assert "again to resume" in stopped.stderr
    assert not list(out.rglob("*.tmp"))


def test_without_semaphores_the_workers_are_threads(scan, out, reference):
    program = (
        "import _multiprocessing\n"
        "class Absent:\n"
        "    SEM_VALUE_MAX = 1\n"
        "    def __init__(self, *_): print('no semaphore'); raise OSError(38, 'not implemented')\n"
        "_multiprocessing.SemLock = Absent\n"
        "from acmescan.cli import main; main()"
    )
    command = [sys.executable, "-c", program, *map(str, scan), "--threads", "2"]
    assert b"no semaphore" in subprocess.run(command, check=True, capture_output=True).stdout
    assert_same(out, reference)
