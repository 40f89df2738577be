"""Sends a step to Slurm: an array of its missing tasks, and a job that finalizes after them.

No Slurm job IDs are stored, only the clusters that were used. A Slurm job's name tells the folder,
the plan and the array's size, so the queue itself says which parts are on their way.
"""

import os
import re
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from acmescan.errors import InputError
from acmescan.jobs import runner
from acmescan.jobs.job import Job
from acmescan.jobs.registry import with_dependents
from acmescan.jobs.slurm_queue import (
    FINALIZE,
    call,
    cancel_commands,
    cancel_line,
    folder_tag,
    job_ids,
    on_cluster,
    queued_jobs,
    remember_cluster,
    still_queued,
)
from acmescan.jobs.step import Step
from acmescan.jobs.threads import available_threads
from acmescan.remarks import log

TASKS = 16  # the default size of an array
_RESERVED = ("--array", "--job-name", "--wrap", "--test-only")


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

    @property
    def clusters(self) -> list[str]:
        """The clusters that sbatch may choose from. An empty list means the default cluster."""
        named = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS", "")
        for name, _, value in (option.partition("=") for option in self.sbatch):
            if "--clusters".startswith(name):  # sbatch takes abbreviations
                named = value
        return [cluster for cluster in named.split(",") if cluster]

    def __post_init__(self) -> None:
        for option in self.options(1):
            if not (option.isprintable() and re.fullmatch(r"--[a-z-]+(=.*)?", option)):
                remedy = (
                    "Give each as --name or --name=value on one line, as in --sbatch=--qos=long."
                )
                raise InputError(f"{option!r} is not an option for sbatch.", remedy)
            name = option.partition("=")[0]
            if any(reserved.startswith(name) for reserved in _RESERVED):
                remedy = "Leave it out: submit names and tracks its own jobs."
                raise InputError(f"{name} cannot be passed to sbatch.", remedy)


class Script(NamedTuple):
    """A batch job: sbatch's options, and a line of shell."""

    options: list[str]
    line: str

    def __str__(self) -> str:
        directives = [f"#SBATCH {shlex.quote(option)}" for option in self.options]
        return "\n".join(["#!/bin/sh", *directives, f"exec {self.line}", ""])


class Submission:
    """The Slurm jobs that a step still needs, given its finished parts and the queue.

    Args:
        step: The step to submit.
        request: What to ask of Slurm.
        program: The command that starts acmescan on a node.
        arguments: The arguments with which that command runs the whole step.
        overwrite: When to remove the folder's earlier job, as for `runner.run`.
        dry: Write nothing. Otherwise the plan and the shared inputs are stored at once.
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
        queue = (
            queued_jobs(step.folder, request.clusters) if not dry or _was_submitted(step) else []
        )
        cleared = {kind.name for kind in with_dependents(type(step), step.folder)}
        affected = [each for each in queue if each.step in cleared]
        if affected and runner.starts_afresh(step, overwrite):
            raise still_queued(step.folder, affected)
        threads = min(request.threads or 1, available_threads())
        if dry:
            self.job, missing = runner.preview(step, threads, overwrite)
            self.complete = not missing and self.job.receipt() is not None
        else:
            self.job, receipt = runner.prepare(step, threads, overwrite)
            self.complete = receipt is not None
            missing = [] if self.complete else self.job.missing_units()
            if missing:
                runner.share(step, self.job)

        self._prefix = f"acmescan-{step.name}-{folder_tag(step.folder)}-{self.job.id[:8]}-"
        ours = [each for each in queue if each.name.startswith(self._prefix)]
        self.finalizers = [each for each in ours if each.name.endswith(FINALIZE)]
        self.on_their_way = [each for each in ours if each.task.isdecimal()]
        self.size = request.tasks or self.job.remembered_tasks() or TASKS
        self.tasks = self.job.missing_tasks(self.size, sorted(set(missing) - self._covered()))
        # A job can wait only for those of its own cluster, so the rest follow the first.
        self.cluster = self.on_their_way[0].cluster if self.on_their_way else None
        elsewhere = request.clusters and not {self.cluster, "all"} & set(request.clusters)
        if self.on_their_way and self.tasks and elsewhere:
            where = self.cluster or "the default cluster"
            raise InputError(
                f"tasks for this folder are in the queue of {where}.",
                f"Submit the rest there too, or wait for them, or run: {cancel_line(ours)}",
                path=step.folder,
            )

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
            *on_cluster(self.cluster),
        ]
        words = shlex.join([*self._program, *self._arguments])
        return Script(options, f'{words} --shard "$SLURM_ARRAY_TASK_ID/{self.size}"')

    def finalizer(self) -> Script | None:
        """The job that finishes the step, unless the one in the queue will do."""
        if self.complete or (self.finalizers and not self.tasks):
            return None
        words = [
            *self._program,
            FINALIZE,
            str(self.job.folder.absolute()),
            "--step",
            self.job.kind.name,
        ]
        options = [f"--job-name={self._prefix}{FINALIZE}", *self.request.options(1)]
        return Script(options + on_cluster(self.cluster), shlex.join(words))

    def send(self) -> tuple[str | None, str | None]:
        """Submit what is needed. Returns the job IDs of the array and of the finalizer."""
        if (finalizer := self.finalizer()) is None:
            return None, None
        self.logs.mkdir(exist_ok=True)
        awaited, array_id = job_ids(self.on_their_way), None
        if array := self.array():
            array_id = self._sbatch(array, "%A_%a")
            self.job.remember_tasks(self.size)
            awaited.append(array_id)
            finalizer = self.finalizer() or finalizer  # now for the cluster that sbatch named
        # After a failed task, an afterok job would wait for ever. This one names what is missing.
        dependency = [f"--dependency=afterany:{':'.join(awaited)}"] if awaited else []
        finalizer_id = self._sbatch(finalizer, f"%j-{FINALIZE}", *dependency)
        for command in cancel_commands(self.finalizers):  # They would run too early.
            try:
                call(*command)
            except InputError as error:
                log.warning(f"An earlier finalize job stays in the queue. {error}")
        return array_id, finalizer_id

    def _sbatch(self, script: Script, log_name: str, *more: str) -> str:
        """Submit a script, and return its job ID."""
        job_id, cluster = sbatch(script, self.logs, log_name, *more)
        self.cluster = cluster or self.cluster
        return job_id


def sbatch(script: Script, logs: Path, log_name: str, *more: str) -> tuple[str, str | None]:
    """Submit a script. Its options go on the command line too, where SBATCH_* cannot override them.

    Args:
        script: The job.
        logs: The folder for the job's output. The cluster is noted in the folder above it.
        log_name: The name of the log without its suffix, which may hold Slurm's patterns.
        more: Further options for sbatch.

    Returns:
        The job's ID, and its cluster if sbatch names one.
    """
    folder = str(logs.absolute())
    if "\\" in folder:  # With a backslash Slurm expands no pattern, so the jobs share a log.
        output = folder.replace("\\", "\\\\") + "/all.log"
    else:
        output = f"{folder.replace('%', '%%')}/{log_name}.log"
    options = ["--parsable", f"--output={output}", "--open-mode=append", *script.options, *more]
    answer = call("sbatch", *options, text=str(script))
    if not (found := re.search(r"^(\d+)(?:;(\S+))?$", answer, re.MULTILINE)):
        raise InputError(f"sbatch named no job: {answer.strip()!r}.", "Check with squeue.")
    if found[2]:
        remember_cluster(logs.parent, found[2])
    return found[1], found[2]


def _was_submitted(step: Step) -> bool:
    job = Job.load(type(step), step.folder)
    return bool(job and (job.work / "logs").is_dir() and shutil.which("squeue"))
