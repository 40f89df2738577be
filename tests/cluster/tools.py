import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pyarrow.parquet as pq

COMMAND = [sys.executable, "-m", "acmescan"]
PART = r"\.part-\d+\.parquet\."  # a part's draft


def inputs(study, genotypes="genotypes.pgen"):
    return [
        *("--genotypes", study / genotypes, "--expression", study / "expression.bed.gz"),
        *("--covariates", study / "covariates.txt", "--expression-scale", "linear"),
    ]


def fault(action, event, pattern, nth=1, gate=None, tasks=None):
    """An environment in which the nth matching audit event sets off `action`.

    That is a signal's name, alone or after "worker" or "group"; "threads"; or "hold", which waits
    for `gate`/open.
    """
    plan = {"action": action, "event": event, "pattern": pattern, "nth": nth, "tasks": tasks}
    return os.environ | {
        "PYTHONPATH": str(Path(__file__).with_name("faults")),
        "FAULT": json.dumps(plan | {"gate": str(gate)}),
    }


def start(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def finish(*processes, status=0):
    """Wait for the processes, and return their messages."""
    messages = [process.communicate(timeout=180)[1] for process in processes]
    for process, message in zip(processes, messages, strict=True):
        assert process.returncode == status, message
        assert "Traceback" not in message
    return "".join(messages)


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline, "this never came about"
        time.sleep(0.05)


def snapshot(folder):
    """What would change if a file or a folder were written, replaced or touched."""
    paths = {str(path.relative_to(folder)): path.stat() for path in [folder, *folder.rglob("*")]}
    return {name: (s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in paths.items()}


def part_files(folder):
    return sorted((folder / "pairs").glob("*"))


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def assert_same(folder, reference):
    """A plain Parquet reader sees the same tables, the manifests agree, and no draft is left."""
    for name in ("pairs", "genes.parquet"):
        assert pq.read_table(folder / name).equals(pq.read_table(reference / name)), name
    for key in ("job", "counts", "dropped", "parts", "top_hits"):
        assert manifest(folder)[key] == manifest(reference)[key]
    assert not list(folder.rglob("*.tmp"))


def assert_whole_parts(folder, reference):
    """Whatever a reader finds in pairs/ is a finished part."""
    for path in part_files(folder):
        assert pq.read_table(path).equals(pq.read_table(reference / "pairs" / path.name))
