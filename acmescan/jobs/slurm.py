"""Sends a step to Slurm: an array of its missing tasks, and a job that finalizes after them.

Nothing about the jobs is stored. Their names tell the folder, the plan and the array's size, so
the queue itself says which parts are on their way.
"""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from acmescan.errors import InputError
from acmescan.jobs import runner
from acmescan.jobs.job import Job
from acmescan.jobs.registry import with_dependents
from acmescan.jobs.step import Step
from acmescan.jobs.threads import available_threads
from acmescan.remarks import log

_TASKS = 16
_FINALIZE = "finalize"
_RESERVED = ("--array", "--job-name", "--wrap", "--clusters", "--test-only")


@dataclass(frozen=True, kw_only=True)
class SlurmRequest:
    """What to ask of Slurm. Resources are for each task, in sbatch's own notation."""

    tasks: int | None = None
    max_running: int | None = None
    threads: int | None = None
    partition: str | None = None
    account: str | None = None
    time: str | None = None
    memory: str | None = None
    sbatch: tuple[str, ...] = ()

    def options(self, cpus: int) -> list[str]:
        """The arguments of sbatch for a job with `cpus` processors."""
        named = {"cpus-per-task": cpus, "partition": self.partition, "account": self.account}
        named |= {"time": self.time, "mem": self.memory}
        return [f"--{name}={value}" for name, value in named.items() if value] + [*self.sbatch]

    def __post_init__(self) -> None:
        for option in self.options(1):
            if not (option.isprintable() and re.fullmatch(r"--[a-z-]+(=.*)?", option)):
                remedy = (
                    "Give each as --name or --name=value on one line, as in --sbatch=--qos=long."
                )
                raise InputError(f"{option!r} is not an option for sbatch.", remedy)
            if (name := option.partition("=")[0]) in _RESERVED:
                remedy = "Leave it out: submit names and tracks its own jobs."
                raise InputError(f"{name} cannot be passed to sbatch.", remedy)


class Script(NamedTuple):
    """A batch job: sbatch's options, and a line of shell."""

    options: list[str]
    line: str

    def __str__(self) -> str:
        directives = [f"#SBATCH {shlex.quote(option)}" for option in self.options]
        return "\n".join(["#!/bin/sh", *directives, f"exec {self.line}", ""])


class Queued(NamedTuple):
    """A job, or a task of an array, that is waiting or running."""

    id: str  # the whole array's, for a task
    task: str
    name: str
    step: str


class Submission:
    """What is left to send for a step. Unless `dry`, making one stores the step's plan.

    `program` starts acmescan on a node, and `arguments` make it run the whole step.
    """

    def __init__(
        self,
        step: Step,
        request: SlurmRequest,
        program: list[str],
        arguments: list[str],
        overwrite: runner.Overwrite = "never",
        dry: bool = False,
    ) -> None:
        self.request, self._program, self._arguments = request, program, arguments
        # The queue is read before the parts, so a task that ends meanwhile is seen in one of them.
        queue = _queue(step.folder) if not dry or _was_submitted(step) else []
        cleared = {kind.name for kind in with_dependents(type(step), step.folder)}
        affected = [each for each in queue if each.step in cleared]
        if affected and runner.starts_afresh(step, overwrite):
            raise InputError(
                "jobs for this folder are still in the queue, so it cannot be started afresh.",
                f"Wait for them, or run: scancel {' '.join(_ids(affected))}",
                path=step.folder,
            )
        threads = min(request.threads or 1, available_threads())
        if dry:
            self.job, missing = runner.preview(step, threads, overwrite)
            self.complete = not missing and self.job.receipt() is not None
        else:
            self.job, receipt = runner.prepare(step, threads, overwrite)
            self.complete = receipt is not None
            missing = [] if self.complete else self.job.missing_units()

        self._prefix = f"acmescan-{step.name}-{_tag(step.folder)}-{self.job.id[:8]}-"
        ours = [each for each in queue if each.name.startswith(self._prefix)]
        self.finalizers = [each for each in ours if each.name.endswith(_FINALIZE)]
        self.on_their_way = [each for each in ours if each.task.isdecimal()]
        self.size = request.tasks or self.job.remembered_tasks() or _TASKS
        self.tasks = self.job.missing_tasks(self.size, sorted(set(missing) - self._covered()))

    @property
    def logs(self) -> Path:
        """The folder of the jobs' output."""
        return self.job.work / "logs"

    def _covered(self) -> set[int]:
        """The units of the tasks in the queue, whatever the sizes of their arrays."""
        arrays: dict[int, set[int]] = {}
        for each in self.on_their_way:
            arrays.setdefault(int(each.name.removeprefix(self._prefix)), set()).add(int(each.task))
        return {
            index
            for size, tasks in arrays.items()
            for index, owner in enumerate(self.job.assignment(size))
            if owner in tasks
        }

    def array(self) -> Script | None:
        """The job array, unless every missing part is on its way."""
        if not self.tasks:
            return None
        limit = f"%{self.request.max_running}" if self.request.max_running else ""
        options = [
            f"--job-name={self._prefix}{self.size}",
            f"--array={runner.spans(self.tasks)}{limit}",
            *self.request.options(self.request.threads or 1),
        ]
        words = shlex.join([*self._program, *self._arguments])
        return Script(options, f'{words} --shard "$SLURM_ARRAY_TASK_ID/{self.size}"')

    def finalizer(self) -> Script | None:
        """The job that finishes the step, unless the one in the queue will do."""
        if self.complete or (self.finalizers and not self.tasks):
            return None
        words = [
            *self._program,
            _FINALIZE,
            str(self.job.folder.absolute()),
            "--step",
            self.job.kind.name,
        ]
        options = [f"--job-name={self._prefix}{_FINALIZE}", *self.request.options(1)]
        return Script(options, shlex.join(words))

    def send(self) -> tuple[str | None, str | None]:
        """Submit what is needed. Returns the job IDs of the array and of the finalizer."""
        if (finalizer := self.finalizer()) is None:
            return None, None
        self.logs.mkdir(exist_ok=True)
        awaited, array_id = _ids(self.on_their_way), None
        if array := self.array():
            array_id = self._sbatch(array, "%A_%a")
            self.job.remember_tasks(self.size)
            awaited.append(array_id)
        # After a failed task, an afterok job would wait for ever. This one names what is missing.
        dependency = [f"--dependency=afterany:{':'.join(awaited)}"] if awaited else []
        finalizer_id = self._sbatch(finalizer, f"%j-{_FINALIZE}", *dependency)
        if self.finalizers:  # They would run too early.
            try:
                _call("scancel", *_ids(self.finalizers))
            except InputError as error:
                log.warning(f"An earlier finalize job stays in the queue. {error}")
        return array_id, finalizer_id

    def _sbatch(self, script: Script, log_name: str, *more: str) -> str:
        """The options go on the command line too, where SBATCH_* variables cannot override them."""
        folder = str(self.logs.absolute())
        if "\\" in folder:  # With a backslash Slurm expands no pattern, so the jobs share a log.
            output = folder.replace("\\", "\\\\") + "/all.log"
        else:
            output = f"{folder.replace('%', '%%')}/{log_name}.log"
        options = ["--parsable", f"--output={output}", "--open-mode=append", *script.options, *more]
        answer = _call("sbatch", *options, text=str(script))
        if not (found := re.search(r"^(\d+)(;.*)?$", answer, re.MULTILINE)):
            raise InputError(f"sbatch named no job: {answer.strip()!r}.", "Check with squeue.")
        return found[1]


def _tag(folder: Path) -> str:
    return hashlib.sha256(bytes(folder.resolve())).hexdigest()[:8]


def _ids(jobs: list[Queued]) -> list[str]:
    return list(dict.fromkeys(each.id for each in jobs))


def _was_submitted(step: Step) -> bool:
    job = Job.load(type(step), step.folder)
    return bool(job and (job.work / "logs").is_dir() and shutil.which("squeue"))


def _queue(folder: Path) -> list[Queued]:
    """This user's jobs for a folder. One that is completing has done all that it will."""
    options = ["--noheader", "--all", "--array", f"--user={os.getuid()}", "--format=%F %K %T %j"]
    name = rf"acmescan-(\w+)-{_tag(folder)}-\w+-(?:\d+|{_FINALIZE})"
    lines = re.findall(rf"^(\d+) (\S+) (\S+) ({name})$", _call("squeue", *options), re.MULTILINE)
    return [
        Queued(id, task, name, step)
        for id, task, state, name, step in lines
        if state != "COMPLETING"
    ]


def _call(program: str, *arguments: str, text: str = "") -> str:
    if shutil.which(program) is None:
        raise InputError(
            f"Slurm's {program} is not on the PATH.",
            "Submit from a login node, or add --dry-run to see the script. With another "
            "scheduler, run the command with --shard I/N and then `acmescan finalize`.",
        )
    # These variables would hide jobs from squeue and scancel, or make scancel ask questions.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    done = subprocess.run(
        [program, *arguments], input=os.fsencode(text), capture_output=True, env=env
    )
    complaint = done.stderr.decode(errors="replace").strip()
    if done.returncode:
        raise InputError(
            f"{program} failed: {complaint}",
            "Correct that and submit again; what is finished or queued is not sent twice.",
        )
    if complaint:
        log.info(complaint)
    return done.stdout.decode(errors="replace")
