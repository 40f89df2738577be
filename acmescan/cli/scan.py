"""`scan` and `trans`."""

from pathlib import Path
from typing import Any

import click

from acmescan.cli.headings import HeadedCommand
from acmescan.cli.options import job_options, overwrite_mode, run_step
from acmescan.cli.settings import settings_options
from acmescan.settings import ScanSettings

dry_run_option = click.option(
    "--dry-run", is_flag=True, help="Check the inputs and print the plan."
)


@click.command(cls=HeadedCommand)
@settings_options()
@job_options
@dry_run_option
def scan(**options: Any) -> None:
    """Fit the ACME model to every cis gene-variant pair.

    The same command again resumes an interrupted scan, and leaves a finished one alone.
    """
    _scan(**options)


@click.command(cls=HeadedCommand)
@settings_options(p_threshold=1e-5)
@job_options
@dry_run_option
def trans(**options: Any) -> None:
    """Fit the pairs outside the window, and keep the significant ones.

    This is exploratory: the model's reasoning, that each allele drives its own chromosome's copy
    of the gene, does not carry over to distant variants.
    """
    _scan(trans=True, **options)


def _scan(
    out: Path,
    threads: int | None,
    task: tuple[int, int] | None,
    overwrite: bool,
    refresh: bool,
    dry_run: bool,
    **settings: Any,
) -> None:
    chosen = ScanSettings(**settings)

    from acmescan.jobs.job import Task
    from acmescan.jobs.runner import preview
    from acmescan.scan.printing import plan_summary
    from acmescan.scan.step import Scan

    step = Scan(chosen, out)
    if dry_run:
        job, left = preview(step, threads, overwrite_mode(overwrite, refresh))
        mine = job.units_of(Task(*task) if task else None)
        click.echo(plan_summary(job, len(set(left) & set(mine))))
    else:
        run_step(step, threads, task, overwrite, refresh)
