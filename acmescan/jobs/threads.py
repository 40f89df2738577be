"""Finds how many threads may be used, and keeps the libraries from starting more."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_SCHEDULER_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",  # SGE
    "LSB_DJOB_NUMPROC",  # LSF
    "NCPUS",  # PBS Pro
    "PBS_NUM_PPN",  # Torque
)
# Libraries size their pools from these as they load. All parallelism is acmescan's own.
_POOL_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "ARROW_IO_THREADS",
)
_pools_prevented: list[bool] = []  # gains True if the variables were set before NumPy loaded


def available_threads(root: Path = Path("/")) -> int:
    """The least of the CPU affinity, the cgroup quota and the scheduler's allocation."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1, *_cgroup_quotas(root)]
    given = (os.environ.get(name, "") for name in _SCHEDULER_VARIABLES)
    limits += [int(value) for value in given if value.isdecimal() and int(value)]
    return max(1, min(limits))


def _cgroup_quotas(root: Path) -> Iterator[int]:
    """The quotas of this process's control groups and their parents, in versions 1 and 2."""
    groups = ["/"]
    with suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
        entries = [line.split(":", 2) for line in lines]
        groups += [path for _, kinds, path in entries if not kinds or "cpu" in kinds.split(",")]
    for group in {parent for path in groups for parent in (Path(path), *Path(path).parents)}:
        for mount, names in [("", ["max"]), ("cpu", ["cfs_quota_us", "cfs_period_us"])]:
            folder = root / "sys/fs/cgroup" / mount / str(group).lstrip("/")
            with suppress(OSError, ValueError):  # no such file, or "max"
                text = " ".join((folder / f"cpu.{name}").read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield math.ceil(quota / period)


def start_no_library_pools() -> None:
    """Keep libraries from starting thread pools. The command line calls this before NumPy loads."""
    os.environ.update(dict.fromkeys(_POOL_VARIABLES, "1"))
    _pools_prevented.append("numpy" not in sys.modules)


def owns_process() -> bool:
    """Whether this is acmescan's own process, in which no library has started a pool."""
    return any(_pools_prevented)


@contextmanager
def single_threaded_libraries() -> Iterator[None]:
    """Hold BLAS and Arrow to one thread for a while, inside a program that calls acmescan."""
    if owns_process():
        yield
        return
    import pyarrow as pa
    from threadpoolctl import threadpool_limits

    before = pa.cpu_count()
    pa.set_cpu_count(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        pa.set_cpu_count(before)
