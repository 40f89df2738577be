"""Wall time and peak memory of whole processes.

A child's peak memory starts from its parent's, so this process imports nothing large.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

CORES = 2
Command = Sequence[object]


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
    seconds: list[float] = field(default_factory=list)
    megabytes: list[float] = field(default_factory=list)

    def run(self, weigh: bool = False, timed: bool = True) -> None:
        """Run once, from a clean folder and with no earlier writes still on their way to disk.

        With `weigh`, the memory of all its processes is added up: seldom, if it is also `timed`.
        """
        shutil.rmtree(self.out, ignore_errors=True)
        if self.start_from:
            # Links will do, as acmescan replaces files and never changes one.
            shutil.copytree(self.start_from, self.out, copy_function=os.link)
        self.out.mkdir(parents=True, exist_ok=True)
        os.sync()
        with ThreadPoolExecutor(CORES) as pool:
            started = time.perf_counter()
            futures = [pool.submit(self._process, command) for command in self.commands]
            while weigh and wait(futures, 0.5 if timed else 0.01).not_done:
                self.megabytes.append(sum(map(_proportional_megabytes, _descendants(os.getpid()))))
            finished = [future.result() for future in futures]
            seconds = time.perf_counter() - started
        if not timed:
            return
        self.seconds.append(float(finished[0][1].split()[-1]) if self.times_itself else seconds)
        self.megabytes.append(sum(sorted(peak for peak, _ in finished)[-CORES:]))
        print(f"{self.workload}, {self.program}: {self.seconds[-1]:.2f} s", file=sys.stderr)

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

    def result(self) -> dict[str, object]:
        """The median time, its range, and the highest peak of memory."""
        return {
            "workload": self.workload,
            "program": self.program,
            "runs": len(self.seconds),
            "seconds": statistics.median(self.seconds),
            "fastest": min(self.seconds),
            "slowest": max(self.seconds),
            "megabytes": None if self.times_itself else max(self.megabytes),
        }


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


def interleaved(cases: list[Case], runs: int) -> list[dict[str, object]]:
    """Take the cases in turn, so that a drift in the machine's speed touches all alike."""
    pairs: dict[str, int] = {}
    # Our workers are processes, whose memory wait4 cannot add up. So a run is weighed: one of its
    # own, unless the case is so long that it runs once.
    ours = [case.program.startswith("acmescan") for case in cases]
    for case, weigh in zip(cases, ours, strict=True):
        if weigh and case.most_runs > 1:
            case.run(weigh=True, timed=False)
    for number in range(runs):
        for case, weigh in zip(cases, ours, strict=True):
            if number < case.most_runs:
                case.run(weigh=weigh and case.most_runs == 1)
                if case.workload not in pairs:  # A workload's first case is a scan of ours.
                    manifest = json.loads((case.out / "manifest.json").read_text())
                    pairs[case.workload] = manifest["counts"]["pairs_tested"]
    return [case.result() | {"pairs": pairs[case.workload]} for case in cases]


def call(*command: object) -> None:
    """Run a step of the preparation."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{command[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
