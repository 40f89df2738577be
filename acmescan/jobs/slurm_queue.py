"""Calls Slurm's programs, and finds a folder's jobs on whichever clusters they were sent to."""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from acmescan.errors import InputError
from acmescan.remarks import log
from acmescan.results.folder import WORK

FINALIZE = "finalize"
_CLUSTERS = "clusters.txt"  # in a step's work folder; lists the clusters that sbatch has named


class Queued(NamedTuple):
    """A job, or a task of an array, that is waiting or running."""

    id: str  # A task has its array's ID. IDs are unique only within a cluster.
    task: str
    name: str
    step: str
    cluster: str | None  # None for the default one


def folder_tag(folder: Path) -> str:
    """A short digest of a folder's path, which stands for the folder in its jobs' names."""
    return hashlib.sha256(bytes(folder.resolve())).hexdigest()[:8]


def job_ids(jobs: list[Queued]) -> list[str]:
    """The distinct IDs of some jobs. The tasks of an array share one."""
    return list(dict.fromkeys(each.id for each in jobs))


def on_cluster(cluster: str | None) -> list[str]:
    """The option that directs any of Slurm's programs to a cluster."""
    return [f"--clusters={cluster}"] if cluster else []


def cancel_commands(jobs: list[Queued]) -> list[list[str]]:
    """The commands that cancel some jobs: one scancel for each cluster."""
    return [
        ["scancel", *on_cluster(cluster), *job_ids([j for j in jobs if j.cluster == cluster])]
        for cluster in dict.fromkeys(each.cluster for each in jobs)
    ]


def cancel_line(jobs: list[Queued]) -> str:
    """The line of shell that a user would type to cancel some jobs."""
    return "; ".join(map(shlex.join, cancel_commands(jobs)))


def still_queued(folder: Path, jobs: list[Queued]) -> InputError:
    """The error for starting a folder afresh while some jobs that write it are in the queue."""
    return InputError(
        "jobs for this folder are still in the queue, so it cannot be started afresh.",
        f"Wait for them, or run: {cancel_line(jobs)}",
        path=folder,
    )


def remember_cluster(work: Path, cluster: str) -> None:
    """Note that a step has jobs on a cluster, so that every later command looks at its queue."""
    with (work / _CLUSTERS).open("a") as file:
        file.write(f"{cluster}\n")


def queued_jobs(folder: Path, asked: Collection[str]) -> list[Queued]:
    """This user's jobs for a folder: on the default cluster, those `asked` and those noted.

    Jobs that Slurm calls COMPLETING are left out, as they will write nothing more.
    """
    noted = {
        cluster: path
        for path in sorted((folder / WORK).glob(f"*/{_CLUSTERS}"))
        for cluster in path.read_text().split()
    }
    options = ["--noheader", "--all", "--array", f"--user={os.getuid()}", "--format=%F %K %T %j"]
    line = rf"^(\d+) (\S+) (\S+) (acmescan-(\w+)-{folder_tag(folder)}-\w+-(?:\d+|{FINALIZE}))$"
    jobs: dict[tuple[str, str, str], Queued] = {}  # The default cluster may be a named one too.
    for cluster in [None, *sorted({*asked, *noted} - {"all"})]:
        remedy = None
        if cluster in noted:
            remedy = f"Try again. If the cluster {cluster} is gone, delete {noted[cluster]}."
        answer = call("squeue", *options, *on_cluster(cluster), remedy=remedy)
        for id, task, state, name, step in re.findall(line, answer, re.MULTILINE):
            if state != "COMPLETING":
                jobs[id, task, name] = Queued(id, task, name, step, cluster)
    return list(jobs.values())


def call(program: str, *arguments: str, text: str = "", remedy: str | None = None) -> str:
    """Run one of Slurm's programs with `text` as its input. Returns its output."""
    if shutil.which(program) is None:
        raise InputError(
            f"Slurm's {program} is not on the PATH.",
            "Submit from a login node, or add --dry-run to see the script. With another "
            "scheduler, run the command with --shard I/N and then `acmescan finalize`.",
        )
    # These variables would hide jobs from squeue and scancel, or make scancel ask questions.
    unwanted = () if program == "sbatch" else ("SQUEUE_", "SCANCEL_", "SLURM_CLUSTERS")
    env = {name: value for name, value in os.environ.items() if not name.startswith(unwanted)}
    done = subprocess.run(
        [program, *arguments], input=os.fsencode(text), capture_output=True, env=env
    )
    complaint = done.stderr.decode(errors="replace").strip()
    if done.returncode:
        if "Invalid job array specification" in complaint:
            remedy = (
                "Give a --tasks below the cluster's MaxArraySize, which `scontrol show config` "
                "shows. Each task then does more parts, so allow it more --time or --threads."
            )
        raise InputError(
            f"{program} failed: {complaint}",
            remedy
            or "Correct that and submit again; what is finished or queued is not sent twice.",
        )
    if complaint:
        log.info(complaint)
    return done.stdout.decode(errors="replace")
