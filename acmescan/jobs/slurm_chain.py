"""Sends Slurm a chain of jobs for one folder, in which each job waits for all those before it."""

import shlex
import shutil
from contextlib import suppress
from pathlib import Path

from acmescan.errors import InputError
from acmescan.jobs.slurm import Script, SlurmRequest, sbatch
from acmescan.jobs.slurm_queue import (
    FINALIZE,
    call,
    folder_tag,
    on_cluster,
    queued_jobs,
)
from acmescan.results.folder import WORK


class JobChain:
    """A chain of batch jobs, which is built with `add` and then sent.

    Args:
        name: One word that names the chain in its jobs' names, and its folder under WORK.
        folder: The folder that the jobs write.
        request: What to ask of Slurm for each task.
        dry: The chain will only be printed, so Slurm's programs need not be there.

    Attributes:
        queued: The folder's jobs that are already in the queue.
        scripts: The jobs to send, in order and by label.
        logs: The folder of the jobs' output.
        cluster: The cluster that Slurm named, once the first job has been sent.
    """

    def __init__(self, name: str, folder: Path, request: SlurmRequest, dry: bool) -> None:
        self._name, self._folder, self._request = name, folder, request
        self.logs = folder / WORK / name / "logs"
        ask = not dry or (self.logs.is_dir() and shutil.which("squeue"))
        self.queued = queued_jobs(folder, request.clusters) if ask else []
        self.scripts: dict[str, Script] = {}
        self.cluster: str | None = None

    def add(self, label: str, words: list[str], tasks: int | None) -> None:
        """Append a job that runs the command `words`.

        With `tasks` the job is an array of that size, and each task also gets --shard I/N.
        """
        name = f"acmescan-{self._name}-{folder_tag(self._folder)}-{label.replace('-', '_')}"
        options, line = [f"--job-name={name}-{tasks or FINALIZE}"], shlex.join(words)
        if tasks:
            limit = f"%{self._request.max_running}" if self._request.max_running else ""
            options.append(f"--array=1-{tasks}{limit}")
            line += f' --shard "$SLURM_ARRAY_TASK_ID/{tasks}"'
        options += self._request.options(self._request.threads or 1)
        self.scripts[label] = Script(options, line)

    def send(self) -> dict[str, str]:
        """Submit the jobs, and return their IDs by label. If Slurm refuses one, none is left."""
        self.logs.mkdir(parents=True, exist_ok=True)
        sent: dict[str, str] = {}
        try:
            for label, script in self.scripts.items():
                # A job can wait only for those of its own cluster, so the rest follow the first.
                more = on_cluster(self.cluster)
                if sent:  # After a failed task, an afterok job would wait for ever.
                    more.append(f"--dependency=afterany:{':'.join(sent.values())}")
                is_array = any(option.startswith("--array=") for option in script.options)
                log_name = f"%A_%a-{label}" if is_array else f"%j-{label}"
                sent[label], cluster = sbatch(script, self.logs, log_name, *more)
                self.cluster = cluster or self.cluster
        except (InputError, KeyboardInterrupt):
            if sent:  # The last goes first, so that none starts because an earlier one has ended.
                with suppress(InputError):
                    call("scancel", *on_cluster(self.cluster), *reversed(sent.values()))
            raise
        return sent
