"""`diagnose`."""

from pathlib import Path

import click

from acmescan.cli.options import folder_argument, seed_option, threads_option


@click.command(context_settings={"show_default": True})
@folder_argument
@seed_option("Decides the sample of pairs and the resampled residuals.")
@threads_option
def diagnose(folder: Path, seed: int, threads: int | None) -> None:
    """Check the study in DIR for swaps, outliers and a wrong build, and how ACME fits it."""
    from acmescan.report.diagnostics import diagnose as write_diagnostics
    from acmescan.report.diagnostics_record import verdict_text

    click.echo(verdict_text(write_diagnostics(folder, seed, threads)))
    click.echo(f"\nThe detail is in {folder / 'diagnose'}, and `acmescan report` shows it.")
