"""The tasks of an array take the inputs that the first one stored, and give the same results."""

import errno
import logging
import os
import shutil
import signal
import sys
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest

from acmescan import InputError, ScanSettings
from acmescan.analyses.finemap.step import FineMap
from acmescan.analyses.permute.step import Permute
from acmescan.inputs import aligned
from acmescan.inputs.genotypes import plink
from acmescan.inputs.tables import text
from acmescan.jobs import runner, shared, slurm
from acmescan.jobs.job import Job, Task
from acmescan.scan.step import Scan
from acmescan.study import provenance, sharing
from tests.cluster.tools import assert_same, fault, finish, manifest, start
from tests.conftest import acmescan
from tests.inputs.genotypes.studies import everything, make_calls, write

pytestmark = pytest.mark.slow

STORED = ".work/scan/inputs.bin"


@pytest.fixture
def settings(study, tmp_path):
    """Uses a copy of the study, which a test may change."""
    folder = shutil.copytree(study, tmp_path / "study")
    return ScanSettings(
        genotypes=folder / "genotypes.pgen",
        expression=folder / "expression.bed.gz",
        covariates=folder / "covariates.txt",
        expression_scale="linear",
    )


def forbid_reading(monkeypatch):
    def forbidden(path, *_):
        raise AssertionError(f"{path} was read again")

    monkeypatch.setattr(aligned, "read_expression", forbidden)
    monkeypatch.setattr(plink, "read_sites", forbidden)
    monkeypatch.setattr(provenance, "digest", forbidden)


def run_task(step, number, tasks=3):
    runner.run(step, task=Task(number, tasks), threads=1)
    return step


def varied(settings, kind):
    folder = settings.expression.parent
    samples = [line.split()[0] for line in (folder / "genotypes.psam").read_text().splitlines()[1:]]

    def table(name, lines):
        (folder / name).write_text("".join(f"{line}\n" for line in lines))
        return folder / name

    if kind == "counts":
        left_out = table("out.txt", samples[:7])
        options = {"tmm": True, "expression_pcs": 2, "exclude_samples": left_out}
        return replace(settings, expression_scale="counts", **options)
    if kind == "relatives":
        entries = [
            [name, *(str((a == b) / 2 + (a // 2 == b // 2) / 2) for b in range(len(samples)))]
            for a, name in enumerate(samples)
        ]
        kinship = table("kinship.txt", map("\t".join, [["id", *samples], *entries]))
        weights = table("weights.txt", (f"{name}\t{1 + k % 3}" for k, name in enumerate(samples)))
        return replace(settings, kinship=kinship, sample_weights=weights)
    if kind == "interaction":
        levels = table("context.txt", (f"{name}\t{'ab'[k % 2]}" for k, name in enumerate(samples)))
        return replace(settings, interaction=levels)
    if kind == "structural":
        header, *rows = [
            line.split("\t") for line in (folder / "genotypes.pvar").read_text().splitlines()
        ]
        for k, row in enumerate(rows):
            row[4:] = [row[4], "."] if k % 50 else ["<DEL>", f"END={int(row[1]) + 300_000}"]
        rows[1][1] = "0"
        table("genotypes.pvar", map("\t".join, [[*header, "INFO"], *rows]))
        return settings
    if kind == "trans":
        return replace(settings, trans=True, p_threshold=0.01)
    return replace(settings, genotypes=folder / "genotypes.vcf.gz")


@pytest.mark.parametrize(
    "kind", ["counts", "relatives", "interaction", "structural", "trans", "vcf"]
)
def test_later_tasks_read_no_input_and_agree(settings, out, tmp_path, monkeypatch, caplog, kind):
    monkeypatch.setattr(text, "_CHUNK_BYTES", 1 << 14)
    settings, plain = varied(settings, kind), tmp_path / "plain"
    runner.run(Scan(settings, plain), threads=1)
    assert not (plain / STORED).exists()

    def told(number):
        caplog.clear()
        with caplog.at_level(logging.INFO, "acmescan"):
            run_task(Scan(settings, out), number)
        return caplog.record_tuples[:-2]  # without the progress and the task's number

    first = told(2)
    forbid_reading(monkeypatch)
    assert told(1) == told(3) == first != []
    runner.finalize(Job.load(Scan, out))
    assert_same(out, plain)
    for key in ("decisions", "warnings"):
        assert manifest(out)[key] == manifest(plain)[key]
    assert not (out / STORED).exists()


def test_a_task_reads_only_its_own_genes_and_names(settings, out, monkeypatch):
    monkeypatch.setattr(text, "_FIRST_BYTES", 1 << 12)
    monkeypatch.setattr(text, "_CHUNK_BYTES", 1 << 12)
    run_task(Scan(settings, out), 1, 20)
    taken, read = {}, shared.StoredPieces.__getitem__

    def watched(pieces, index):
        taken.setdefault(pieces, set()).add(int(index))
        return read(pieces, index)

    monkeypatch.setattr(shared.StoredPieces, "__getitem__", watched)
    run_task(Scan(settings, out), 2, 20)
    assert len(taken) == 2
    assert all(len(indices) < len(pieces) / 2 for pieces, indices in taken.items())


def test_submit_stores_the_inputs_unless_dry(settings, out, reference, monkeypatch):
    monkeypatch.setattr(slurm, "queued_jobs", lambda *_: [])
    for dry in (True, False):
        slurm.Submission(Scan(settings, out), slurm.SlurmRequest(), [sys.executable], [], dry=dry)
        assert (out / STORED).exists() != dry
    forbid_reading(monkeypatch)
    runner.run(Scan(settings, out), threads=2)
    assert_same(out, reference)


@pytest.mark.parametrize("make", [lambda out: Permute(out, 50), lambda out: FineMap(out, "all")])
def test_the_analyses_share_too(finished, reference, tmp_path, monkeypatch, make):
    plain = shutil.copytree(reference, tmp_path / "plain")
    runner.run(make(plain), threads=1)
    kind = type(run_task(make(finished), 1, 2))
    forbid_reading(monkeypatch)
    run_task(make(finished), 2, 2)
    runner.finalize(Job.load(kind, finished))
    for name in kind.outputs:
        assert pq.read_table(finished / name).equals(pq.read_table(plain / name))
    assert not list(finished.rglob("inputs.bin"))


def test_a_changed_input_is_noticed_though_it_keeps_its_size_and_time(settings, out, tmp_path):
    run_task(Scan(settings, out), 1)
    path = settings.covariates
    before, (header, rest) = path.stat(), path.read_text().split("\n", 1)
    path.write_text(f"{header}\n{rest.replace('3', '4')}")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(InputError, match="has changed"):
        run_task(Scan(settings, out), 2)
    runner.run(Scan(settings, out), overwrite="if-changed")
    runner.run(Scan(settings, tmp_path / "plain"))
    assert_same(out, tmp_path / "plain")


@pytest.mark.parametrize("harm", ["emptied", "cut short", "another job's"])
def test_an_unsound_copy_is_replaced(settings, out, reference, tmp_path, harm):
    run_task(Scan(settings, out), 1)
    sound = (out / STORED).read_bytes()
    run_task(Scan(replace(settings, expression_pcs=1), tmp_path / "other"), 1)
    other = (tmp_path / "other" / STORED).read_bytes()
    (out / STORED).write_bytes({"emptied": b"", "cut short": sound[:-100]}.get(harm, other))
    assert not run_task(Scan(settings, out), 2).shared
    assert run_task(Scan(settings, out), 3).shared
    runner.finalize(Job.load(Scan, out))
    assert_same(out, reference)


def test_a_damaged_row_is_never_used(settings, out, reference):
    y = run_task(Scan(settings, out), 1, 20).study.inputs.y
    sound = (out / STORED).read_bytes()
    assert y.tobytes() in sound
    (out / STORED).write_bytes(sound.replace(y.tobytes(), np.sqrt(y).tobytes()))
    with pytest.raises(InputError, match="was damaged"):
        run_task(Scan(settings, out), 2, 20)
    runner.run(Scan(settings, out))
    assert_same(out, reference)


def test_a_killed_writer_is_succeeded(scan, out, reference):
    killed = start(*scan, "--shard", "1/3", env=fault("SIGKILL", "os.rename", "inputs.bin"))
    finish(killed, status=-signal.SIGKILL)
    acmescan(*scan, "--shard", "1/3")  # For all it knows, the writer is at work.
    assert not (out / STORED).exists()
    os.utime(out / ".work/scan/.inputs.bin.tmp", (0, 0))
    acmescan(*scan, "--shard", "2/3")
    assert (out / STORED).exists()
    acmescan(*scan, "--shard", "3/3", "--threads", 2)
    acmescan("finalize", out)
    assert_same(out, reference)


def test_a_task_goes_on_without_room_for_the_copy(settings, out, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(shared, "_append", full)
    run_task(Scan(settings, out), 1)
    assert "each task will read them" in caplog.text
    assert list((out / "pairs").iterdir()) and not list(out.rglob("*inputs.bin*"))


@pytest.mark.parametrize(("form", "most_alts"), [("pgen", 3), ("bed", 1), ("bgen", 1)])
def test_stored_variant_lists_give_the_same_calls(tmp_path, form, most_alts):
    calls = make_calls(most_alts=most_alts)
    halves = {"a": calls.part(slice(60)), "b": calls.part(slice(60, None))}
    paths = tuple(write(half, form, tmp_path, name)[0] for name, half in halves.items())
    levels = np.random.default_rng(1).lognormal(size=len(calls.samples))
    rows = [["#chr", "start", "end", "gene_id", *calls.samples], [2, 10, 11, "g", *levels]]
    expression = tmp_path / "expression.bed"
    expression.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    settings = ScanSettings(genotypes=paths, expression=expression, expression_scale="linear")
    inputs = aligned.load_inputs(settings)
    shared.write_shared(tmp_path, "job", sharing.stored_inputs(inputs, settings))
    restored = sharing.restored_inputs(shared.read_shared(tmp_path, "job"), settings)
    assert len(restored.variant_lists) == 2
    assert everything(restored.genotypes) == everything(inputs.genotypes)
    assert len(everything(restored.genotypes)) == len(calls.rows())
