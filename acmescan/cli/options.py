"""Options that several commands share."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from acmescan.errors import InputError

if TYPE_CHECKING:
    from acmescan.jobs.runner import Overwrite
    from acmescan.jobs.step import Step

Decorator = Callable[[Any], Any]

# The library checks paths, and says more than Click can about what is wrong with them.
PATH = click.Path(path_type=Path, readable=False)


class Probability(click.FloatRange):
    """A number from 0 to 1. Click's own range lets NaN through."""

    def __init__(self, *, zero: bool) -> None:
        super().__init__(0, 1, min_open=not zero)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail(f"{value} is not a number.", param, ctx)
        return number


def together(*decorators: Decorator) -> Decorator:
    """One decorator that applies several, in the order of the help page."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _parse_task(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d+)/(\d+)", text.strip())
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise click.BadParameter(f"{text!r} is not I/N with I from 1 to N, such as 3/20.")
    return int(match[1]), int(match[2])


folder_argument = click.argument("folder", metavar="DIR", type=PATH)
threads_option = click.option(
    "--threads",
    type=click.IntRange(1, 4096),
    metavar="N",
    help="The most threads to use.  [default: what the job was given]",
)
overwrite_options = together(
    click.option("--overwrite", is_flag=True, help="Start afresh, removing only acmescan's files."),
    click.option(
        "--refresh", is_flag=True, help="Start afresh only if the inputs or settings have changed."
    ),
)
job_options = together(
    threads_option,
    click.option(
        "--shard", "task", metavar="I/N", callback=_parse_task, help="Do task I of N, from 1."
    ),
    overwrite_options,
)


def seed_option(text: str | None = None) -> Decorator:
    """--seed, with this help."""
    return click.option("--seed", type=click.IntRange(0), default=1, metavar="N", help=text)


def overwrite_mode(overwrite: bool, refresh: bool) -> "Overwrite":
    """What the two flags ask of `acmescan.jobs.runner`."""
    if overwrite and refresh:
        raise InputError("--overwrite and --refresh contradict each other.", "Give one of them.")
    if overwrite:
        return "always"
    return "if-changed" if refresh else "never"


def run_step(
    step: "Step", threads: int | None, task: tuple[int, int] | None, overwrite: bool, refresh: bool
) -> None:
    """Run a step as `job_options` say, and print its summary if it is finished."""
    from acmescan.analyses.running import run_in_folder
    from acmescan.jobs.job import Task

    mode = overwrite_mode(overwrite, refresh)
    if receipt := run_in_folder(step, threads, Task(*task) if task else None, mode):
        click.echo(step.summary(step.folder, receipt))
