"""`scan` and `trans`."""

from pathlib import Path
from typing import Any

import click

from acmescan.cli import printing
from acmescan.cli.options import job_options, overwrite_mode, run_step
from acmescan.cli.settings import settings_options
from acmescan.settings import ScanSettings

_dry_run = click.option("--dry-run", is_flag=True, help="Check the inputs and print the plan.")


@click.command()
@settings_options()
@job_options
@_dry_run
def scan(**options: Any) -> None:
    """Fit the ACME model to every cis gene-variant pair.

    The same command again resumes an interrupted scan, and leaves a finished one alone.
    """
    _scan(**options)


@click.command()
@settings_options(p_threshold=1e-5)
@job_options
@_dry_run
def trans(**options: Any) -> None:
    """Fit the pairs outside the window, and keep the significant ones.

    This is exploratory: the model's reasoning, that each allele drives its own chromosome's copy
    of the gene, does not carry over to distant variants.
    """
    _scan(trans=True, **options)


def _scan(
    out: Path,
    threads: int | None,
    shard: tuple[int, int] | None,
    overwrite: bool,
    refresh: bool,
    dry_run: bool,
    **settings: Any,
) -> None:
    chosen = ScanSettings(**settings)

    from acmescan.jobs.runner import preview
    from acmescan.scan.step import Scan

    step = Scan(chosen, out)
    if dry_run:
        job, left = preview(step, threads, overwrite_mode(overwrite, refresh))
        click.echo(printing.plan(job, left, shard))
    elif manifest := run_step(step, threads, shard, overwrite, refresh):
        click.echo(printing.scan_summary(out, manifest))
