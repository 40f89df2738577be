"""`submit`: any command that takes --shard, as a Slurm job array."""

import shlex
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from acmescan.cli import jobs
from acmescan.cli.config import config_option
from acmescan.cli.options import overwrite_mode
from acmescan.steps import STEPS

_HELP = """Run {name} on Slurm: a job array, and a finalize job that waits for it.

The inputs are checked first. The same command again sends only the tasks that are neither
finished nor in the queue. --threads sets each task's processors, 1 unless given.

\b
  acmescan submit [scan] OPTIONS
  acmescan submit trans OPTIONS
{analyses}
"""
_COUNT: dict[str, Any] = {"type": click.IntRange(1), "metavar": "N"}
_OPTIONS = [
    click.Option(["--tasks"], **_COUNT, help="The array's size.  [default: as before, else 16]"),
    click.Option(["--max-running"], **_COUNT, help="The most tasks to run at once."),
    click.Option(["--partition"], help="The Slurm partition."),
    click.Option(["--account"], help="The account to charge."),
    click.Option(["--time"], help="Each task's time limit, such as 30 (minutes) or 2:00:00."),
    click.Option(["--memory", "--mem"], help="Each task's memory, such as 4G."),
    click.Option(
        ["--sbatch"],
        multiple=True,
        metavar="OPTION",
        help="A further option for sbatch, as in --sbatch=--qos=long. May be repeated.",
    ),
    click.Option(["--dry-run"], is_flag=True, help="Print the batch scripts and write nothing."),
]
_CONFIG = click.Option(
    ["--config"],
    **config_option("A scan's TOML file, for its threads and its [slurm] table. Flags win."),
)


class _ScanByDefault(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        named = args and args[0] in self.commands
        return super().parse_args(ctx, args if named else ["scan", *args])


def add_if_step(command: click.Command) -> None:
    """Let `submit` take a command that has --shard, with Slurm's options in place of that."""
    names = [param.name for param in command.params]
    if "task" not in names:
        return
    params = [param for param in command.params if param.name not in ("task", "dry_run")]
    if "config" not in names:
        params.append(_CONFIG)
    usages = [f"  acmescan submit {name} DIR [OPTIONS]" for name in STEPS if name != "scan"]
    text = _HELP.format(name=command.name, analyses="\n".join(usages))
    submit.add_command(
        type(command)(command.name, callback=_submit, params=params + _OPTIONS, help=text)
    )


def _words(context: click.Context, values: dict[str, Any]) -> Iterator[str]:
    """The values as a command line that depends on no config file and no working folder."""
    for param in context.command.params:
        name = param.name or ""
        if name in values and context.get_parameter_source(name) != ParameterSource.DEFAULT:
            for value in values[name] if param.multiple else [values[name]]:
                text = str(value.absolute() if isinstance(value, Path) else value)
                yield from [param.opts[0], text] if isinstance(param, click.Option) else [text]


def _submit(overwrite: bool, refresh: bool, dry_run: bool, **values: Any) -> None:
    from acmescan.jobs.runner import spans
    from acmescan.jobs.slurm import SlurmRequest, Submission

    context = click.get_current_context()
    name = context.command.name or ""
    request = SlurmRequest(**{field.name: values.pop(field.name) for field in fields(SlurmRequest)})
    arguments = [name, *_words(context, values | {"threads": request.threads})]
    step, mode = jobs.make_step(name, values), overwrite_mode(overwrite, refresh)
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


submit = _ScanByDefault("submit", help="Run a scan or an analysis as a Slurm job array.")
