"""Wall time and peak memory of whole processes.

A child's peak memory starts from its parent's, so this process imports nothing large.
"""

import os
import shutil
import subprocess
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

CORES = 2
Command = Sequence[object]


class Measured(NamedTuple):
    """One run's wall time and peak memory."""

    seconds: float
    megabytes: float


@dataclass
class Case:
    """Commands that together do one job, CORES at a time, writing into `out`."""

    workload: str
    program: str
    commands: list[Command]
    out: Path
    most_runs: int = 99
    environment: dict[str, str] = field(default_factory=dict)
    start_from: Path | None = None  # a folder to copy to `out` before each run
    times_itself: bool = False  # whether the last line it prints is the time that counts
    share: float = 1.0  # of the workload's genes that the case gets

    @property
    def is_ours(self) -> bool:
        """Whether the program is acmescan."""
        return self.program.startswith("acmescan")

    def run(self, seconds_a_weighing: float | None = None) -> Measured:
        """Run once, from a clean folder and with no earlier writes still on their way to disk.

        With `seconds_a_weighing`, the memory of all its processes is added up that often.
        """
        shutil.rmtree(self.out, ignore_errors=True)
        if self.start_from:
            # Links will do, as acmescan replaces files and never changes one.
            shutil.copytree(self.start_from, self.out, copy_function=os.link)
        self.out.mkdir(parents=True, exist_ok=True)
        os.sync()
        peak = 0.0
        with ThreadPoolExecutor(CORES) as pool:
            started = time.perf_counter()
            futures = [pool.submit(self._process, command) for command in self.commands]
            while seconds_a_weighing and wait(futures, seconds_a_weighing).not_done:
                peak = max(peak, sum(map(_proportional_megabytes, _descendants(os.getpid()))))
            finished = [future.result() for future in futures]
            seconds = time.perf_counter() - started
        if self.times_itself:
            seconds = float(finished[0][1].split()[-1])
        return Measured(seconds, max(peak, sum(sorted(own for own, _ in finished)[-CORES:])))

    def _process(self, command: Command) -> tuple[float, str]:
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=os.environ | self.environment,
        )
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise SystemExit(f"{self.program} failed on {self.workload}:\n{output[-2000:]}")
        return usage.ru_maxrss * 1024 / 1e6, output


def _descendants(root: int) -> set[int]:
    parents = {}
    for name in filter(str.isdecimal, os.listdir("/proc")):
        with suppress(OSError):
            parents[int(name)] = int(
                Path("/proc", name, "stat").read_text().rsplit(")", 1)[1].split()[1]
            )
    family = {root}
    while more := {pid for pid, parent in parents.items() if parent in family} - family:
        family |= more
    return family - {root}


def _proportional_megabytes(pid: int) -> float:
    """A process's memory, with each shared page split among those that share it."""
    with suppress(OSError, IndexError):
        text = Path(f"/proc/{pid}/smaps_rollup").read_text()
        return int(text.split("\nPss:")[1].split()[0]) * 1024 / 1e6
    return 0.0


def call(*command: object) -> None:
    """Run a step of the preparation."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{command[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
