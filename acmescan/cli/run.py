"""`run`: the scan and all that usually follows it."""

from pathlib import Path
from typing import Any

import click

from acmescan.cli.headings import HeadedCommand
from acmescan.cli.options import overwrite_mode, overwrite_options, threads_option
from acmescan.cli.scan import dry_run_option, scan
from acmescan.cli.settings import settings_options
from acmescan.settings import ScanSettings


@click.command(cls=HeadedCommand)
@settings_options()
@threads_option
@overwrite_options
@dry_run_option
@click.pass_context
def run(
    context: click.Context,
    out: Path,
    threads: int | None,
    overwrite: bool,
    refresh: bool,
    dry_run: bool,
    **settings: Any,
) -> None:
    """Do scan, permute, finemap, diagnose and report, as far as they are not up to date.

    An analysis that the folder already has keeps its own settings, unless you give --overwrite.
    """
    if dry_run:
        context.forward(scan, task=None)
        return
    chosen, mode = ScanSettings(**settings), overwrite_mode(overwrite, refresh)

    from acmescan.pipeline import run_all, run_summary

    click.echo(run_summary(out, run_all(chosen, out, threads, mode)))
