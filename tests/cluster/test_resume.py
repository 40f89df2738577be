import json
import os
import resource
import shlex
import shutil
import signal
import subprocess

import pytest

from acmescan import InputError, open_results
from acmescan.study.provenance import digest
from tests.cluster.tools import (
    COMMAND,
    PART,
    assert_same,
    assert_whole_parts,
    fault,
    finish,
    inputs,
    manifest,
    part_files,
    snapshot,
    start,
    wait_for,
)
from tests.conftest import acmescan


def test_a_finished_folder_is_not_touched(scan, out):
    first = acmescan(*scan)
    before = snapshot(out)
    for again in (scan, [*scan, "--refresh"], ["finalize", out]):
        assert acmescan(*again).stdout == first.stdout
    acmescan(*scan, "--shard", "1/3")
    assert snapshot(out) == before


@pytest.mark.parametrize(
    ("event", "pattern", "nth", "kept"),
    [
        ("os.link", "plan.json", 1, 0),
        ("open", PART, 5, 2),  # about to be written
        ("open", PART, 6, 2),  # written, and not yet sealed
        ("os.rename", PART, 6, 5),
        ("os.rename", "genes.parquet", 1, None),
        ("os.rename", "manifest.json", 1, None),
    ],
)
def test_sigkill_loses_no_finished_part(scan, out, reference, event, pattern, nth, kept):
    env = fault("SIGKILL", event, pattern, nth)
    acmescan(*scan, "--threads", 1, env=env, status=-signal.SIGKILL)
    assert len(part_files(out)) == (len(part_files(reference)) if kept is None else kept)
    assert_whole_parts(out, reference)
    with pytest.raises(InputError, match="not finished"):
        open_results(out)
    done = {name: stamp for name, stamp in snapshot(out).items() if name.startswith("pairs/")}
    acmescan(*scan)
    assert_same(out, reference)
    assert done.items() <= snapshot(out).items()


@pytest.mark.parametrize(("pattern", "nth"), [("genes.parquet", 1), ("part-", 4)])
def test_sigkill_during_overwrite_mixes_nothing(scan, finished, reference, pattern, nth):
    other = [*scan, "--maf", 0.2]
    env = fault("SIGKILL", "os.remove", pattern, nth)
    acmescan(*other, "--overwrite", env=env, status=-signal.SIGKILL)
    assert not (finished / "manifest.json").exists()
    assert "--maf" in acmescan(*other, status=2).stderr
    acmescan(*scan)
    assert_same(finished, reference)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
def test_a_signal_stops_cleanly(scan, out, reference, name):
    stopped = acmescan(*scan, "--threads", 2, env=fault(name, "os.rename", PART, 3), status=1)
    assert "again to resume" in stopped.stderr
    assert not (out / "manifest.json").exists()
    assert not list(out.rglob("*.tmp"))
    assert_whole_parts(out, reference)
    assert "Resuming" in acmescan(*scan).stderr
    assert_same(out, reference)


def test_ctrl_c_while_a_library_loads(scan, out):
    stopped = acmescan(*scan, env=fault("SIGINT", "import", r"^pyarrow\.lib$"), status=1)
    assert "interrupted" in stopped.stderr
    assert not out.exists()


@pytest.mark.parametrize("room_for", ["no plan", "small parts"])
def test_a_file_size_limit(scan, out, reference, room_for):
    most = (
        100 if room_for == "no plan" else max(p.stat().st_size for p in part_files(reference)) - 1
    )

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))

    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    assert "Make room" in acmescan(*scan, preexec_fn=limit, env=env, status=1).stderr
    assert not (out / "manifest.json").exists()
    assert not list(out.rglob("*.tmp"))
    assert_whole_parts(out, reference)
    acmescan(*scan)
    assert_same(out, reference)


def test_a_full_disk(study, reference, tmp_path):
    (tmp_path / "disk").mkdir()
    room = sum(path.stat().st_size for path in part_files(reference)) // 2
    mount = f"mount -t tmpfs -o size={room} tmpfs disk"

    def with_own_mounts(script):
        command = ["unshare", "--mount", "sh", "-ec", script]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    if not shutil.which("unshare") or with_own_mounts(mount).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    scan = shlex.join([*COMMAND, "scan", *map(str, inputs(study)), "--out", "disk/out"])
    done = with_own_mounts(
        f"""{mount}
        {scan} || echo "status $?"
        cp -r disk/out full
        mount -o remount,size=50m disk
        {scan}
        cp -r disk/out resumed"""
    )
    assert done.returncode == 0, done.stderr
    assert "status 1" in done.stdout
    assert "No space left" in done.stderr and "Make room" in done.stderr
    assert "Traceback" not in done.stderr
    assert part_files(tmp_path / "full") and not (tmp_path / "full" / "manifest.json").exists()
    assert_whole_parts(tmp_path / "full", reference)
    assert_same(tmp_path / "resumed", reference)


def test_damaged_parts_and_only_they_are_redone(scan, out, reference):
    acmescan(*scan)
    flipped, cut, emptied, gone, swapped, other = part_files(out)[1:7]
    data, times = bytearray(flipped.read_bytes()), flipped.stat()
    data[len(data) // 2] ^= 1
    flipped.write_bytes(data)
    os.utime(flipped, ns=(times.st_atime_ns, times.st_mtime_ns))
    cut.write_bytes(cut.read_bytes()[:-5])
    emptied.write_bytes(b"")
    gone.unlink()
    shutil.copy(other, swapped)
    before = snapshot(out / "pairs")

    told = acmescan("status", out).stdout
    assert f"damaged: {flipped.name} {cut.name} {emptied.name} {swapped.name}\n" in told
    assert "5 of" in acmescan("finalize", out, status=2).stderr
    assert not (out / "manifest.json").exists()
    acmescan(*scan)
    assert_same(out, reference)
    redone = {name for name, stamp in snapshot(out / "pairs").items() if before.get(name) != stamp}
    assert redone - {"."} == {path.name for path in (flipped, cut, emptied, gone, swapped)}


def test_a_rerun_notices_one_flipped_bit_behind_an_unchanged_date(scan, out, reference):
    acmescan(*scan)
    path = part_files(out)[0]
    data, times = bytearray(path.read_bytes()), path.stat()
    data[100] ^= 4
    path.write_bytes(data)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert "damaged" in acmescan(*scan).stderr
    assert path.read_bytes() == (reference / "pairs" / path.name).read_bytes()


@pytest.mark.parametrize("lost", ["genes.parquet", "pairs/part-00002.parquet"])
def test_a_folder_is_mended_without_its_work_folder(scan, finished, reference, lost):
    shutil.rmtree(finished / ".work")
    (finished / lost).unlink()
    assert "same scan command" in acmescan("status", finished).stdout
    acmescan(*scan)
    assert_same(finished, reference)


def test_parts_of_a_forgotten_scan_do_not_stay(scan, finished, reference):
    shutil.rmtree(finished / ".work")
    (finished / "manifest.json").unlink()
    acmescan(*scan, "--region", "chr1")
    listed = [finished / part["file"] for part in manifest(finished)["parts"]]
    assert part_files(finished) == listed and len(listed) < len(part_files(reference))


def test_changes_are_named_and_nothing_is_touched(study, finished, tmp_path):
    copy = shutil.copytree(study, tmp_path / "study")
    text = (copy / "covariates.txt").read_text()
    place = text.rindex(".") + 1
    digit = "1" if text[place] != "1" else "2"
    (copy / "covariates.txt").write_text(text[:place] + digit + text[place + 1 :])
    shutil.copystat(study / "covariates.txt", copy / "covariates.txt")
    before = snapshot(finished)
    changed = ["--window", 5000, "--region", "chr2"]
    message = acmescan("scan", *inputs(copy), "--out", finished, *changed, status=2).stderr
    assert "--window was 1000000 and is now 5000" in message
    assert "--region was not given and is now chr2" in message
    assert f"--covariates: {copy / 'covariates.txt'} is new or has changed" in message
    assert "--overwrite" in message and "--genotypes" not in message
    assert "is a cis scan" in acmescan("trans", *inputs(study), "--out", finished, status=2).stderr
    assert snapshot(finished) == before


def test_overwrite_removes_only_our_files(scan, study, finished, tmp_path):
    acmescan("multisnp", finished, "--max-variants", 1)
    foreign = ["notes.txt", "pairs/_part-mine.parquet", "egenes.parquet", "permute.json"]
    for name in foreign:
        (finished / name).write_text("mine")
    acmescan(*scan, "--region", "chr1", "--overwrite")
    acmescan("scan", *inputs(study), "--region", "chr1", "--out", tmp_path / "fresh")
    assert_same(finished, tmp_path / "fresh")
    assert [(finished / name).read_text() for name in foreign] == ["mine"] * len(foreign)
    assert not list(finished.rglob("multisnp*"))


def test_overwrite_with_bad_input_removes_nothing(scan, finished, tmp_path):
    (tmp_path / "samples.txt").write_text("nobody\n")
    before = snapshot(finished)
    acmescan(*scan, "--samples", tmp_path / "samples.txt", "--overwrite", status=2)
    assert snapshot(finished) == before


@pytest.mark.parametrize(
    ("name", "text"),
    [("genes.parquet", "mine"), ("manifest.json", '{"format_version": 1, "name": "mine"}')],
)
def test_a_foreign_file_in_the_way_is_kept(scan, out, name, text):
    out.mkdir()
    (out / name).write_text(text)
    assert name in acmescan(*scan, "--overwrite", status=2).stderr
    assert [path.read_text() for path in out.iterdir()] == [text]


def test_a_run_stops_when_its_folder_is_started_afresh(scan, out, reference, gate):
    old = start(*scan, "--maf", 0.2, "--threads", 1, env=fault("hold", "open", PART, 2, gate))
    wait_for(lambda: any(gate.iterdir()))
    acmescan(*scan, "--overwrite")
    (gate / "open").touch()
    assert "started afresh" in finish(old, status=2)
    assert_same(out, reference)


def test_a_copied_study_resumes_and_is_analysed(study, reference, tmp_path):
    first = shutil.copytree(study, tmp_path / "first")
    acmescan("scan", *inputs(first), "--out", first / "out", "--shard", "1/2")
    second = shutil.copytree(first, tmp_path / "second", copy_function=shutil.copy)
    shutil.rmtree(first)
    assert "Resuming" in acmescan("scan", *inputs(second), "--out", second / "out").stderr
    assert_same(second / "out", reference)
    acmescan("multisnp", second / "out", "--max-variants", 1)


def test_a_huge_file_is_fingerprinted_from_a_few_megabytes(tmp_path, monkeypatch):
    path, read, pread = tmp_path / "sparse", [], os.pread
    monkeypatch.setattr(os, "pread", lambda *a: read.append(a[1]) or pread(*a))
    with path.open("wb", buffering=0) as file:
        file.truncate(100 * 10**9)
        digests = [digest(path)]
        assert 0 < sum(read) <= 16 << 20
        for place in (0, 100 * 10**9 - 1, 100 * 10**9):
            os.pwrite(file.fileno(), b"x", place)
            digests.append(digest(path))
    assert digest(path.rename(tmp_path / "renamed")) == digests[-1]
    (tmp_path / "renamed").unlink()
    assert len(set(digests)) == 4


def test_a_newer_format_is_refused(scan, finished):
    newer = {"format_version": manifest(finished)["format_version"] + 1, "program_version": "9.9"}
    (finished / "manifest.json").write_text(json.dumps(newer))
    before = snapshot(finished)
    for command in ([*scan, "--overwrite"], ["status", finished], ["permute", finished]):
        message = acmescan(*command, status=2).stderr
        assert "format version" in message and "9.9" in message
    with pytest.raises(InputError, match="Upgrade"):
        open_results(finished)
    assert snapshot(finished) == before


def test_the_version_number_alone_does_not_stop_resuming(scan, finished, reference):
    plan = finished / ".work" / "scan" / "plan.json"
    plan.write_text(json.dumps(json.loads(plan.read_text()) | {"program_version": "0.0.1"}))
    assert "nothing to do" in acmescan(*scan, "--refresh").stderr
    part_files(finished)[0].unlink()
    assert "Resuming" in acmescan(*scan).stderr
    assert_same(finished, reference)


def test_a_damaged_manifest_can_be_deleted_and_made_again(scan, finished, reference):
    record = manifest(finished)
    del record["parts"]
    (finished / "manifest.json").write_text(json.dumps(record))
    assert "delete it" in acmescan(*scan, status=2).stderr
    (finished / "manifest.json").unlink()
    acmescan("finalize", finished)
    assert_same(finished, reference)


def test_a_killed_worker_is_told_and_the_rerun_is_whole(scan, out, reference):
    stopped = acmescan(
        *scan, "--threads", 2, env=fault("worker SIGKILL", "os.rename", PART, 3), status=1
    )
    assert "a worker was killed" in stopped.stderr
    assert not (out / "manifest.json").exists()
    acmescan(*scan)
    assert_same(out, reference)


def test_workers_do_not_outlive_a_killed_scan(scan, out, reference, gate):
    running = start(*scan, "--threads", 2, env=fault("hold", "os.rename", PART, 2, gate))
    wait_for(lambda: list(gate.glob("held-*")))
    worker = next(gate.glob("held-*")).name.removeprefix("held-")
    assert int(worker) != running.pid
    running.kill()
    running.communicate(timeout=60)  # returns once no process holds the scan's output open
    assert_whole_parts(out, reference)
    acmescan(*scan)
    assert_same(out, reference)
