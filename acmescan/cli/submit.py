"""The `submit` command, which sends a scan or an analysis to Slurm as a job array."""

import shlex
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from acmescan.cli import jobs, steps
from acmescan.cli.config import config_flag
from acmescan.cli.options import SHARD, Flag, overwrite_mode
from acmescan.options import Count, Heading, Option, Switch, Text

_HELP = """Run {name} on Slurm: a job array, and a finalize job that waits for it.

The inputs are checked first. The same command again sends only the tasks that are neither
finished nor in the queue. --threads sets each task's processors, 1 unless given.

\b
  acmescan submit [scan] OPTIONS
  acmescan submit trans OPTIONS
{analyses}
"""
_SLURM_FLAGS = [
    Flag(names, Option(kind, text, Heading.SLURM))
    for names, kind, text in [
        ("--tasks", Count(1), "The array's size.  [default: as before, else 16]"),
        ("--max-running", Count(1), "The most tasks to run at once."),
        ("--partition", Text(), "The Slurm partition."),
        ("--account", Text(), "The account to charge."),
        ("--time", Text(), "Each task's time limit, such as 30 (minutes) or 2:00:00."),
        ("--memory --mem", Text(), "Each task's memory, such as 4G."),
    ]
]
_SBATCH_HELP = "A further option for sbatch, as in --sbatch=--qos=long. May be repeated."
_SBATCH = Flag(
    "--sbatch", Option(Text(), _SBATCH_HELP, Heading.SLURM, metavar="OPTION", repeated=True)
)
_DRY_RUN = Flag("--dry-run", Option(Switch(), "Print the batch scripts and write nothing."))
_CONFIG = config_flag("A scan's TOML file, for its threads and its [slurm] table. Flags win.")


class _ScanByDefault(click.Group):
    """Takes `submit OPTIONS` to mean `submit scan OPTIONS`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        named = args and args[0] in self.commands
        return super().parse_args(ctx, args if named else ["scan", *args])


def _for_slurm(command: click.Command) -> click.Command:
    """The subcommand of `submit` for a command, with Slurm's options in place of --shard."""
    params = [param for param in command.params if param is not SHARD and param.name != "dry_run"]
    if command not in steps.SCANS:
        params.append(_CONFIG)
    params += [*_SLURM_FLAGS, _SBATCH, _DRY_RUN]
    usages = [f"  acmescan submit {each.name} DIR [OPTIONS]" for each in steps.ANALYSIS_COMMANDS]
    text = _HELP.format(name=command.name, analyses="\n".join(usages))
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
    step, mode = steps.make_step(name, values), overwrite_mode(overwrite, refresh)
    submission = Submission(step, request, jobs.PROGRAM, arguments, mode, dry_run)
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


submit = _ScanByDefault(
    "submit",
    [_for_slurm(command) for command in (*steps.SCANS, *steps.ANALYSIS_COMMANDS)],
    help="Run a scan or an analysis as a Slurm job array.",
)
