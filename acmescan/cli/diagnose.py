"""`diagnose`."""

import textwrap
from pathlib import Path

import click

from acmescan.cli.options import folder_argument, threads_option


@click.command(context_settings={"show_default": True})
@folder_argument
@click.option(
    "--seed",
    type=click.IntRange(0),
    default=1,
    metavar="N",
    help="Decides the sample of pairs and the resampled residuals.",
)
@threads_option
def diagnose(folder: Path, seed: int, threads: int | None) -> None:
    """Check whether ACME can be trusted on the study in DIR."""
    from acmescan.report.diagnostics import diagnose as write_diagnostics

    for finding in write_diagnostics(folder, seed, threads)["findings"]:
        click.echo(textwrap.fill(finding, 88, break_on_hyphens=False) + "\n")
    click.echo(f"Tables and figures are in {folder / 'diagnose'}.")
