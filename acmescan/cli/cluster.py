"""The commands for clusters: `submit`, `status`, `finalize`, and the rules behind `make scan`."""

import os
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from acmescan.cli.config import config_flag
from acmescan.cli.options import FOLDER, PATH, SHARD, Flag, command, overwrite_mode
from acmescan.cli.steps import ANALYSIS_COMMANDS, SCANS, make_step, run, whole_run
from acmescan.errors import InputError
from acmescan.options import REQUIRED, Choice, Count, Heading, Switch, Text
from acmescan.settings import CONTEXT
from acmescan.steps import STEPS

if TYPE_CHECKING:
    from acmescan.jobs.job import Job

# How a batch script or a Makefile calls this very installation. -P keeps a folder named acmescan
# in the working folder from being imported instead.
_PROGRAM = [sys.executable, "-P", "-m", "acmescan"]
# make ends a command at a line break, even between quotes. So a recipe takes that character from
# the environment, where these lines of the Makefile put it.
_DEFINE_NEWLINE = ["define ACMESCAN_NEWLINE", "", "", "endef", "export ACMESCAN_NEWLINE"]

_STEP = Flag("--step", Choice(*STEPS), "Only this one.  [default: all that were begun]")
_TASKS_HELP = "Name the missing tasks of an array of this size.  [default: the latest array's]"

_SUBMIT_HELP = """Run {name} on Slurm: a job array, and a finalize job that waits for it.

The inputs are checked first. The same command again sends only the tasks that are neither
finished nor in the queue. --threads sets each task's processors, 1 unless given.

\b
  acmescan submit [scan] OPTIONS
  acmescan submit trans OPTIONS
{analyses}
  acmescan submit run OPTIONS    (all of `run`, also over several contexts)
"""
_SUBMIT_RUN_HELP = """Do all of `run` on Slurm, over every context, as one chain of jobs.

Each job waits for those before it. The last one combines the contexts, and fails if any of them
did. --tasks are shared among the contexts that are not up to date, and each gets at least one.
--threads sets each task's processors, 1 unless given.
"""
_slurm_flag = partial(Flag, heading=Heading.SLURM)
_SLURM_FLAGS = [
    _slurm_flag("--tasks", Count(1), "The array's size.  [default: as before, else 16]"),
    _slurm_flag("--max-running", Count(1), "The most tasks to run at once."),
    _slurm_flag("--partition", Text(), "The Slurm partition."),
    _slurm_flag("--account", Text(), "The account to charge."),
    _slurm_flag("--time", Text(), "Each task's time limit, such as 30 (minutes) or 2:00:00."),
    _slurm_flag("--memory --mem", Text(), "Each task's memory, such as 4G."),
    _slurm_flag(
        "--sbatch",
        Text("OPTION"),
        "A further option for sbatch, as in --sbatch=--qos=long. May be repeated.",
        repeated=True,
    ),
    Flag("--dry-run", Switch(), "Print the batch scripts and write nothing."),
]
_CONFIG = config_flag("A scan's TOML file, for its threads and its [slurm] table. Flags win.")


class _ScanByDefault(click.Group):
    """Takes `submit OPTIONS` to mean `submit scan`, or with {context} in a path, `submit run`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not args or args[0] not in self.commands:
            args = ["run" if self._has_contexts(ctx, args) else "scan", *args]
        return super().parse_args(ctx, args)

    def _has_contexts(self, ctx: click.Context, args: list[str]) -> bool:
        """Whether any option holds {context}, on the command line or in its config."""
        given = self.commands["run"].make_context("run", [*args], ctx, resilient_parsing=True)
        return CONTEXT in str(given.params)


def _for_slurm(command: click.Command) -> click.Command:
    """The subcommand of `submit` for a command, with Slurm's options in place of --shard."""
    params = [param for param in command.params if param is not SHARD and param.name != "dry_run"]
    if command in ANALYSIS_COMMANDS:
        params.append(_CONFIG)
    params += _SLURM_FLAGS
    if command is run:
        return type(run)(run.name, callback=_submit_run, params=params, help=_SUBMIT_RUN_HELP)
    usages = [f"  acmescan submit {each.name} DIR [OPTIONS]" for each in ANALYSIS_COMMANDS]
    text = _SUBMIT_HELP.format(name=command.name, analyses="\n".join(usages))
    return type(command)(command.name, callback=_submit, params=params, help=text)


def _words(context: click.Context, values: dict[str, Any]) -> Iterator[str]:
    """Yield the values that the user gave, as the words of a command line for a batch script.

    The words depend on no config file and no working folder, as either may change in the queue.
    """
    for param in context.command.params:
        name = param.name or ""
        if name in values and context.get_parameter_source(name) != ParameterSource.DEFAULT:
            for value in values[name] if param.multiple else [values[name]]:
                text = str(value.absolute() if isinstance(value, Path) else value)
                yield from [param.opts[0], text] if isinstance(param, click.Option) else [text]


def _submit(overwrite: bool, refresh: bool, dry_run: bool, **values: Any) -> None:
    """Send what is left of the step to Slurm, or with `dry_run` print the batch scripts."""
    from acmescan.jobs.runner import spans
    from acmescan.jobs.slurm import SlurmRequest, Submission

    context = click.get_current_context()
    name = context.command.name or ""
    request = SlurmRequest(**{field.name: values.pop(field.name) for field in fields(SlurmRequest)})
    arguments = [name, *_words(context, values | {"threads": request.threads})]
    step, mode = make_step(name, values), overwrite_mode(overwrite, refresh)
    submission = Submission(step, request, _PROGRAM, arguments, mode, dry_run)
    folder = shlex.quote(str(step.folder))
    if submission.complete:
        click.echo(f"The {name} in {folder} is complete; there is nothing to submit.", err=dry_run)
        return
    lines = []
    if waiting := sorted({int(each.task) for each in submission.on_their_way}):
        lines.append(f"Already in the queue: tasks {spans(waiting)}")
    if dry_run:
        scripts = (submission.array(), submission.finalizer())
        click.echo("\n".join(str(script) for script in scripts if script), nl=False)
        click.echo("\n".join([*lines, "Nothing was written or submitted."]), err=True)
        return
    array, finalizer = submission.send()
    if array:
        lines.append(f"Submitted tasks {spans(submission.tasks)} of {submission.size}: job {array}")
    lines.append(f"Submitted finalize: job {finalizer}" if finalizer else "Nothing more to submit.")
    if submission.cluster:
        lines.append(f"Cluster: {submission.cluster}")
    lines += [f"Logs: {shlex.quote(str(submission.logs))}", f"Progress: acmescan status {folder}"]
    click.echo("\n".join(lines))


def _submit_run(dry_run: bool, **values: Any) -> None:
    """Send what is left of a run to Slurm, or with `dry_run` print the batch scripts."""
    from acmescan.contexts.chain import RunSubmission
    from acmescan.jobs.slurm import SlurmRequest
    from acmescan.jobs.slurm_queue import cancel_line

    wanted = whole_run(values)
    request = SlurmRequest(**{field.name: values.pop(field.name) for field in fields(SlurmRequest)})
    for name in ("context", "overwrite", "refresh"):  # These differ from job to job.
        del values[name]
    words = _words(click.get_current_context(), values | {"threads": request.threads})
    submission = RunSubmission(wanted, request, [*_PROGRAM, "run-link", *words], dry_run)
    chain, lines = submission.chain, []
    if chain.queued:
        lines.append("Jobs for this folder are already in the queue, so nothing more is submitted.")
        lines.append(f"To cancel them: {cancel_line(chain.queued)}")
    elif not chain.scripts:
        folder = shlex.quote(str(wanted.out))
        click.echo(f"The run in {folder} is complete; there is nothing to submit.", err=dry_run)
        return
    elif wanted.has_contexts:
        current = wanted.studies.keys() - {*submission.pending, *submission.outcome.failures}
        lists = {"Contexts to do": submission.pending, "Up to date": sorted(current)}
        lines += [f"{label}: {', '.join(names)}" for label, names in lists.items() if names]
    if dry_run:
        click.echo("\n".join(map(str, chain.scripts.values())), nl=False)
        click.echo("\n".join([*lines, "Nothing was written or submitted."]), err=True)
    else:
        sent = submission.send() if chain.scripts else {}
        lines += [f"Submitted {link}: job {job}" for link, job in sent.items()]
        if chain.cluster:
            lines.append(f"Cluster: {chain.cluster}")
        lines.append(f"Logs: {shlex.quote(str(chain.logs))}; that of gather has the summary")
        click.echo("\n".join([*lines, f"Progress: acmescan status {shlex.quote(str(wanted.out))}"]))
    submission.outcome.raise_failures()


@command(*run.params, SHARD, Flag("--link", Text(), default=REQUIRED), hidden=True)
def run_link(link: str, task: tuple[int, int] | None, **values: Any) -> None:
    """Do one task of a job in the chain of `submit run`."""
    from acmescan.contexts import chain
    from acmescan.contexts.running import outcome_summary
    from acmescan.jobs.job import Task

    wanted = whole_run(values)
    if task:
        chain.run_link(wanted, link, Task(*task))
        return
    outcome = chain.gather(wanted)
    click.echo(outcome_summary(wanted, outcome))
    outcome.raise_failures()


submit = _ScanByDefault(
    "submit",
    [_for_slurm(command) for command in (*SCANS, *ANALYSIS_COMMANDS, run)],
    help="Send a scan, an analysis or all of `run` to Slurm.",
)


def _jobs(folder: Path, only: str | None) -> list["Job"]:
    """The jobs that were begun in the folder, in order, or that of the step named `only`."""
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


@command(FOLDER, _STEP, Flag("--tasks", Count(1), _TASKS_HELP))
def status(folder: Path, step: str | None, tasks: int | None) -> None:
    """Show what is done in DIR, and which tasks are missing.

    Every part is read and checked against its checksum. DIR may also hold the folders of a run's
    contexts.
    """
    from acmescan.results.folder import MANIFEST, WORK

    is_scan = (folder / MANIFEST).exists() or (folder / WORK / "scan").exists()
    contexts = [] if is_scan else sorted(path.parents[1] for path in folder.glob(f"*/{WORK}/scan"))
    if not contexts:
        _show_status(folder, step, tasks)
    for number, context in enumerate(contexts):
        click.echo("\n" * bool(number) + f"Context: {context.name}")
        try:
            _show_status(context, step, tasks)
        except InputError as error:
            click.echo(str(error))


def _show_status(folder: Path, step: str | None, tasks: int | None) -> None:
    """Print how far each job in one result folder has come."""
    from acmescan.jobs.runner import spans
    from acmescan.results.reader import Results

    for job in _jobs(folder, step):
        total = len(job.indices)
        if job.receipt(reread=True):
            click.echo(f"{job.kind.name}: complete, {total:,} of {total:,} parts")
            if job.kind.name == "finemap":
                with suppress(InputError):  # The line of the scan or permute reports such faults.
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
            continue  # Its error would only repeat that of the step on which it rests.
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
    With --command run the recipe is always called, since `run` decides itself what is left to do.
    """
    from acmescan.jobs.freshness import up_to_date
    from acmescan.results.folder import MANIFEST

    root: Any = context.find_root()
    owners: dict[Path, Path] = {}
    lines = [*_DEFINE_NEWLINE, ".PHONY: scan out-of-date", "scan:"]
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
        if not re.fullmatch(r"[\w./+,@ -]+", target):  # A Makefile cannot spell this path.
            target = f"scan-{number}"
            lines.append(f".PHONY: {target}")
        target = target.replace(" ", "\\ ")
        lines += [f"scan: {target}", f".PRECIOUS: {target}"]
        if not current:
            lines += [f"{target}: out-of-date", _recipe([*_PROGRAM, verb, *arguments])]
    click.echo(os.fsencode("\n".join(lines)))  # as bytes, since a file's name need not be text


def _recipe(words: list[str]) -> str:
    """The line of a Makefile that runs a command with exactly these words, whatever they hold."""
    quoted = shlex.join(words).replace("\n", "'\"$ACMESCAN_NEWLINE\"'")
    return "\t" + quoted.replace("$", "$$")


HIDDEN = [run_link, make_rules]  # Only batch scripts and the Makefile call these commands.
