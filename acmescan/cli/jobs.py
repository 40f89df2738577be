"""The commands that look after jobs: `status`, `finalize`, and the rules behind `make scan`."""

import re
import shlex
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from acmescan.cli.options import FOLDER, PATH, Flag, command
from acmescan.cli.steps import make_step
from acmescan.errors import InputError
from acmescan.options import Choice, Count, Option
from acmescan.steps import STEPS

if TYPE_CHECKING:
    from acmescan.jobs.job import Job

# This installation, whatever the PATH and the working folder hold.
PROGRAM = [sys.executable, "-P", "-m", "acmescan"]

_STEP = Flag("--step", Option(Choice(*STEPS), "Only this one.  [default: all that were begun]"))
_TASKS_HELP = "Name the missing tasks of an array of this size.  [default: the latest array's]"


def _jobs(folder: Path, only: str | None) -> list["Job"]:
    from acmescan.jobs.job import Job
    from acmescan.jobs.registry import products_in, step_named
    from acmescan.results.manifest import read_manifest

    names = [only] if only else [kind.name for kind in products_in(folder) if kind.name in STEPS]
    if not (jobs := [job for name in names if (job := Job.load(step_named(name), folder))]):
        if only and step_named(only).rests_on:
            read_manifest(folder)  # Say so if it is the scan that is missing.
        remedy = "Name the folder that the tasks were given, once the first has started."
        raise InputError(f"no {only or 'scan'} has been begun here.", remedy, path=folder)
    return jobs


@command(FOLDER, _STEP, Flag("--tasks", Option(Count(1), _TASKS_HELP)))
def status(folder: Path, step: str | None, tasks: int | None) -> None:
    """Show what is done in DIR, and which tasks are missing.

    Every part is read and checked against its checksum.
    """
    from acmescan.jobs.runner import spans
    from acmescan.results.reader import Results

    for job in _jobs(folder, step):
        total = len(job.indices)
        if job.receipt(reread=True):
            click.echo(f"{job.kind.name}: complete, {total:,} of {total:,} parts")
            if job.kind.name == "finemap":
                with suppress(InputError):  # The scan's or permute's line tells of that.
                    Results(folder).warn_if_sets_are_stale()
            continue
        if job.outdated and not job.from_receipt:
            click.echo(f"{job.kind.name}: not finished, and begun by another version of acmescan")
            click.echo(f"  next: run the same {job.kind.name} command, which starts it again")
            continue
        missing = job.missing_units()
        click.echo(
            f"{job.kind.name}: not finished, {total - len(missing):,} of {total:,} parts done"
        )
        if damaged := [job.part(index) for index in missing if job.part(index).exists()]:
            click.echo(f"  damaged: {' '.join(path.name for path in damaged)}")
        if not missing and not job.from_receipt:
            click.echo(f"  next: acmescan finalize {shlex.quote(str(folder))}")
        elif missing and not job.outdated and (size := tasks or job.remembered_tasks()):
            click.echo(f"  missing tasks of {size}: {spans(job.missing_tasks(size, missing))}")
        else:
            click.echo(f"  next: run the same {job.kind.name} command again")


@command(FOLDER, _STEP)
def finalize(folder: Path, step: str | None) -> None:
    """Finish the job arrays in DIR once all their tasks are done.

    It checks every part, then writes the tables and, last, the manifest. It can be repeated.
    """
    from acmescan.analyses.running import follow_egenes
    from acmescan.jobs import runner

    unfinished: dict[str, str] = {}
    for job in _jobs(folder, step):
        if job.kind.rests_on in unfinished:
            continue
        try:
            click.echo(job.kind.summary(folder, runner.finalize(job)))
            if job.kind.name == "permute":
                follow_egenes(folder)
        except InputError as error:
            unfinished[job.kind.name] = str(error)
    if unfinished:
        raise InputError("\n".join(unfinished.values()))


@click.command(hidden=True)
@click.argument("configs", nargs=-1, required=True, type=PATH)
@click.option("--command", "verb", type=click.Choice(["scan", "run"]), default="scan")
@click.pass_context
def make_rules(context: click.Context, configs: tuple[Path, ...], verb: str) -> None:
    """Print a Makefile whose targets are the manifests of the scans in CONFIGS.

    File times miss an input that is replaced by an older one and a pattern that loses a file, and
    a touch or a copy fools them. So the fingerprints say which manifests are out of date.
    `run` is always called, as it knows best what is left to do.
    """
    from acmescan.jobs.runner import up_to_date
    from acmescan.results.folder import MANIFEST

    root: Any = context.find_root()
    owners: dict[Path, Path] = {}
    lines = [".PHONY: scan out-of-date", "scan:"]
    for number, config in enumerate({path.resolve(): path for path in configs}.values()):
        arguments = ["--config", str(config), "--refresh"]
        try:
            values = root.command.commands["scan"].make_context("scan", [*arguments], root).params
        except click.UsageError as error:
            raise InputError(error.format_message(), "Mend the config.", path=config) from error
        if (owner := owners.setdefault(values["out"].resolve(), config)) != config:
            raise InputError(f"{owner} has the same out.", "Give each its own.", path=config)
        current = False
        with suppress(InputError):  # The recipe will report it, and `make -k` do the other scans.
            current = verb == "scan" and up_to_date(make_step("scan", values))
        target = str(values["out"] / MANIFEST)
        if not re.fullmatch(r"[\w./+,@ -]+", target):  # make cannot spell it
            target = f"scan-{number}"
            lines.append(f".PHONY: {target}")
        target = target.replace(" ", "\\ ")
        lines += [f"scan: {target}", f".PRECIOUS: {target}"]
        if not current:
            recipe = shlex.join([*PROGRAM, verb, *arguments]).replace("$", "$$")
            lines += [f"{target}: out-of-date", f"\t{recipe}"]
    click.echo("\n".join(lines))
