import json
import os
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
from scipy import stats

import acmescan as package
from acmescan.jobs.threads import available_threads
from tests.cluster.tools import (
    COMMAND,
    PART,
    assert_same,
    fault,
    inputs,
    manifest,
    snapshot,
    wait_for,
)
from tests.conftest import acmescan, need

pytestmark = pytest.mark.slow

SCHEDULERS = ["SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "LSB_DJOB_NUMPROC", "NCPUS"]
SCHEDULERS += ["PBS_NUM_PPN"]
ONE_KERNEL = """
import sys, numpy
from acmescan.model.significance.pvalues import f_tail
print(f_tail(numpy.array([7.0]), 50)[0], "acmescan.jit.process" in sys.modules)
"""


def one_kernel(cache, before="", env=os.environ):
    command = [sys.executable, "-c", before + ONE_KERNEL]
    env = env | {"ACMESCAN_CACHE_DIR": str(cache)}
    return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)


def compiled(process):
    """Check the process's answer, and say whether it had to compile."""
    value, compiler = process.communicate(timeout=180)[0].split()
    assert float(value) == pytest.approx(stats.f.sf(7, 1, 50), rel=1e-6)
    return compiler == "True"


def test_the_kernel_cache_survives_crowds_damage_and_other_processors(tmp_path, gate):
    cache, held = tmp_path / "cache", fault("hold", "os.rename", r"cache/\w+\.tmp$", gate=gate)
    crowd = [one_kernel(cache, env=held) for _ in range(3)]
    wait_for(lambda: len(list(gate.iterdir())) == len(crowd))
    (gate / "open").touch()
    assert [compiled(process) for process in crowd] == [True] * len(crowd)
    (entry,) = cache.iterdir()
    assert not compiled(one_kernel(cache))

    damaged = bytearray(entry.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    entry.write_bytes(damaged)
    assert compiled(one_kernel(cache))
    assert not compiled(one_kernel(cache))

    other = "import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: 'generic'"
    assert compiled(one_kernel(cache, other))
    (foreign,) = set(cache.iterdir()) - {entry}
    foreign.replace(entry)  # Not even under this processor's name is it run.
    assert compiled(one_kernel(cache))


def test_a_read_only_install_without_a_home(study, reference, tmp_path):
    site, scratch, home = (tmp_path / name for name in ("site", "scratch", "home"))
    unwanted = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(package.__file__).parent, site / "acmescan", ignore=unwanted)
    home.mkdir()
    for path in (home, site, *site.rglob("*")):
        path.chmod(0o555)
    scratch.mkdir()
    scratch.chmod(0o1777)
    nobody = []
    if os.geteuid() == 0:  # Root writes anywhere. This user may only read what root can.
        nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
        nobody += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
        need(shutil.which("setpriv") and not subprocess.call([*nobody, "true"]), "setpriv")
    env = {"PATH": os.environ["PATH"], "HOME": home, "TMPDIR": scratch, "PYTHONPATH": site}
    env |= {name: value for name, value in os.environ.items() if name.startswith("OPENBLAS")}
    before = snapshot(site), snapshot(home)

    def scan(out):
        command = [*nobody, *COMMAND, "scan", *inputs(study), "--out", out]
        return subprocess.run(command, cwd=site, env=env, capture_output=True, text=True)

    try:
        done = scan(scratch / "out")
        assert done.returncode == 0, done.stderr
        assert_same(scratch / "out", reference)
        assert list(scratch.glob("acmescan-*/*.o"))
        refused = scan(home / "out")
        assert refused.returncode == 2 and "cannot be written here" in refused.stderr
        assert (snapshot(site), snapshot(home)) == before
    finally:
        for path in (site, *site.rglob("*")):
            path.chmod(0o755)


def run_after(before, *arguments):
    """The command line, in a Python that has run some code first."""
    program = f"{before}\nfrom acmescan.__main__ import main; main()"
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_manifest_lists_the_machines_that_wrote_parts(scan, out, reference):
    (here,) = manifest(reference)["machines"]
    assert here["processor"].startswith(os.uname().machine)
    for name in ("numpy", "scipy", "numba", "llvmlite", "pyarrow", "pgenlib"):
        assert here["libraries"][name] == version(name)
    elsewhere = (
        "from acmescan.jobs.machine import this_machine; this_machine()['processor'] = 'old'"
    )
    assert run_after(elsewhere, *scan, "--shard", "1/2").returncode == 0
    acmescan(*scan)
    assert sorted(each["processor"] for each in manifest(out)["machines"]) == sorted(
        [here["processor"], "old"]
    )


def test_windows_is_pointed_to_wsl_before_any_library_is_imported():
    windows = "import sys; sys.platform = 'win32'; sys.modules.update(click=None, numpy=None)"
    done = run_after(windows, "--help")
    assert done.returncode == 1 and done.stderr.startswith("Error:") and "WSL" in done.stderr
    last = run_after(f"{windows}\nfrom acmescan import run_scan").stderr.splitlines()[-1]
    assert last.startswith("ImportError") and "WSL" in last


@pytest.fixture
def large_node(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(48)), raising=False)
    for name in SCHEDULERS:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize("name", SCHEDULERS)
def test_threads_follow_the_scheduler(large_node, monkeypatch, tmp_path, name):
    for value, threads in {"6": 6, "100": 48, "": 48, "0": 48, "4(x2)": 48}.items():
        monkeypatch.setenv(name, value)
        assert available_threads(tmp_path) == threads


@pytest.mark.parametrize(
    ("group", "files", "threads"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 48),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/job/step", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ("0::/job", {"other/cpu.max": "100000 100000"}, 48),
        ("3:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": 500, "cpu/a/cpu.cfs_period_us": 100}, 5),
        ("3:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": -1, "cpu/a/cpu.cfs_period_us": 100}, 48),
    ],
)
def test_threads_follow_the_control_group(large_node, tmp_path, group, files, threads):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert available_threads(tmp_path) == threads


def test_threads_follow_the_affinity(scan):
    need(hasattr(os, "sched_setaffinity"), "CPU affinity")
    one = {min(os.sched_getaffinity(0))}
    done = acmescan(*scan, "--dry-run", preexec_fn=lambda: os.sched_setaffinity(0, one))
    assert "Threads: 1." in done.stderr


@pytest.mark.parametrize(("genotypes", "threads"), [("genotypes.pgen", 1), ("genotypes.vcf.gz", 3)])
def test_the_option_bounds_the_threads_that_run(study, out, gate, genotypes, threads):
    need(Path("/proc/self/task").is_dir(), "/proc")
    pools = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "8")
    env = fault("threads", "os.rename", PART, 4, gate) | pools
    # A first scan fills the kernel cache, so that no compiler's process is counted.
    acmescan("scan", *inputs(study, genotypes), "--out", out.with_name("first"))
    acmescan("scan", *inputs(study, genotypes), "--out", out, "--threads", threads, env=env)
    names = json.loads((gate / "threads").read_text())
    # The main thread waits for the workers, and the allocator's sleeps. So do the two threads that
    # hand a process pool its units.
    waiting = 1 if threads == 1 else 3
    assert 1 < len([name for name in names if "jemalloc" not in name]) <= threads + waiting, names
