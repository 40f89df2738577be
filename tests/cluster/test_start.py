"""Reading the inputs side by side changes neither a message nor a fingerprint."""

import os
import threading

import pytest

from acmescan import InputError, ScanSettings
from acmescan.jobs import runner
from acmescan.scan.step import Scan


def scan_of(study, out, **changed):
    files = {"genotypes": study / "genotypes.pgen", "expression": study / "expression.bed.gz"}
    return Scan(ScanSettings(**files | changed, expression_scale="linear"), out)


@pytest.mark.parametrize(
    ("covariates", "cause"),
    [("absent", "cannot read"), ("pipe", "not a regular file"), ("empty", "in the way")],
)
def test_the_first_error_is_that_of_one_thread(study, out, tmp_path, covariates, cause):
    os.mkfifo(tmp_path / "pipe")
    out.mkdir()
    for path in (tmp_path / "empty", out / "genes.parquet"):
        path.touch()
    messages = set()
    for threads in (1, 2):
        step = scan_of(study, out, expression=tmp_path / "empty", covariates=tmp_path / covariates)
        with pytest.raises(InputError, match=cause) as refusal:
            runner.prepare(step, threads, "never")
        messages.add(str(refusal.value))
    assert len(messages) == 1


def test_the_job_is_the_same_and_no_thread_is_left(study, out):
    before = threading.active_count()
    jobs = [runner.prepare(scan_of(study, out), threads, "always")[0] for threads in (1, 2)]
    assert jobs[0] == jobs[1] and threading.active_count() == before
