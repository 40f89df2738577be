"""The commands that compute results: `run`, `scan`, `trans`, the analyses and `diagnose`.

Their options come from the declared settings. A command that runs a step also takes --threads,
--shard, --overwrite and --refresh, which say how to run it and change no result.
"""

from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import click

from acmescan.analyses.settings import ANALYSES, DiagnoseSettings
from acmescan.cli.config import config_flag
from acmescan.cli.options import (
    FOLDER,
    OVERWRITE_FLAGS,
    SHARD,
    THREADS,
    Flag,
    HeadedCommand,
    command,
    flags_of,
    overwrite_mode,
)
from acmescan.options import REQUIRED, File, Heading, Option, Switch, options_of
from acmescan.settings import ScanSettings
from acmescan.steps import STEPS

if TYPE_CHECKING:
    from acmescan.jobs.step import Step

_CONFIG = config_flag("A TOML file of options. Flags win, and its paths are relative to the file.")
_OUT = Flag("--out", Option(File(), "The result folder.", Heading.MAIN_FILES, REQUIRED))
_DRY_RUN = Flag("--dry-run", Option(Switch(), "Check the inputs and print the plan."))
_JOB_FLAGS = (THREADS, SHARD, *OVERWRITE_FLAGS)


def make_step(name: str, values: dict[str, Any]) -> "Step":
    """The step that the command `name` runs, given its folder and the values of its settings."""
    if name not in ("scan", "trans"):
        return resolve_name(STEPS[name])(**values)
    given = {key: values[key] for key in options_of(ScanSettings) if key in values}
    settings = ScanSettings(**given, trans=name == "trans")
    return resolve_name(STEPS["scan"])(settings, values["out"])


def _run_step(
    name: str,
    threads: int | None,
    task: tuple[int, int] | None,
    overwrite: bool,
    refresh: bool,
    dry_run: bool = False,
    **values: Any,
) -> None:
    """Run the step of the command `name`, or one task of it. Print a summary once it is done."""
    step, mode = make_step(name, values), overwrite_mode(overwrite, refresh)

    from acmescan.analyses.running import run_in_folder
    from acmescan.jobs.job import Task
    from acmescan.jobs.runner import preview
    from acmescan.scan.printing import plan_summary

    own_task = Task(*task) if task else None
    if dry_run:
        job, units_left = preview(step, threads, mode)
        click.echo(plan_summary(job, len(set(units_left) & set(job.units_of(own_task)))))
    elif receipt := run_in_folder(step, threads, own_task, mode):
        click.echo(step.summary(step.folder, receipt))


@command(_CONFIG, *flags_of(ScanSettings), _OUT, *_JOB_FLAGS, _DRY_RUN, cls=HeadedCommand)
def scan(**values: Any) -> None:
    """Fit the ACME model to every cis gene-variant pair.

    The same command again resumes an interrupted scan, and leaves a finished one alone.
    """
    _run_step("scan", **values)


@command(
    _CONFIG,
    *flags_of(ScanSettings, p_threshold=1e-5),
    _OUT,
    *_JOB_FLAGS,
    _DRY_RUN,
    cls=HeadedCommand,
)
def trans(**values: Any) -> None:
    """Fit the pairs outside the window, and keep the significant ones.

    This is exploratory: the model's reasoning, that each allele drives its own chromosome's copy
    of the gene, does not carry over to distant variants.
    """
    _run_step("trans", **values)


SCANS = [scan, trans]
ANALYSIS_COMMANDS = [
    click.Command(
        name,
        callback=partial(_run_step, name),
        params=[FOLDER, *flags_of(settings), *_JOB_FLAGS],
        help=settings.__doc__,
    )
    for name, settings in ANALYSES.items()
]


@command(*(param for param in scan.params if param is not SHARD), cls=HeadedCommand)
def run(
    out: Path, threads: int | None, overwrite: bool, refresh: bool, dry_run: bool, **values: Any
) -> None:
    """Do scan, permute, finemap, diagnose and report, as far as they are not up to date.

    An analysis that the folder already has keeps its own settings, unless you give --overwrite.
    """
    if dry_run:
        click.get_current_context().forward(scan, task=None)
        return
    settings, mode = ScanSettings(**values), overwrite_mode(overwrite, refresh)

    from acmescan.pipeline import run_all, run_summary

    click.echo(run_summary(out, run_all(settings, out, threads, mode)))


@command(FOLDER, *flags_of(DiagnoseSettings), THREADS)
def diagnose(folder: Path, seed: int, threads: int | None) -> None:
    """Check the study in DIR for swaps, outliers and a wrong build, and how ACME fits it."""
    from acmescan.report.diagnostics import diagnose as write_diagnostics
    from acmescan.report.diagnostics_record import verdict_text

    click.echo(verdict_text(write_diagnostics(folder, seed, threads)))
    click.echo(f"\nThe detail is in {folder / 'diagnose'}, and `acmescan report` shows it.")
