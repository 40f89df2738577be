"""`plot` and `report`."""

from pathlib import Path

import click

from acmescan.cli.options import PATH, folder_argument, threads_option
from acmescan.errors import InputError
from acmescan.report import DEFAULT_PLOTS

_PICTURES = (".png", ".svg", ".pdf")


@click.command()
@folder_argument
@click.option("--gene", required=True, metavar="ID", help="An ID or a symbol.")
@click.option("--variant", metavar="ID", help="[default: the gene's top variant]")
@click.option("--out", type=PATH, help="A .png, .svg or .pdf file.  [default: GENE.png]")
def plot(folder: Path, gene: str, variant: str | None, out: Path | None) -> None:
    """Draw a gene's locus, and its expression by genotype.

    After `scan --interaction`, a second row shows the gene's top interaction, or --variant, with a
    line for each level or tertile.
    """
    if out is not None and out.suffix.lower() not in _PICTURES:
        remedy = f"End --out with one of {', '.join(_PICTURES)}."
        raise InputError("this name does not say what to draw it as.", remedy, path=out)

    from acmescan.report.plot import write_plot
    from acmescan.results.reader import Results

    click.echo(write_plot(Results(folder), gene, variant, out))


@click.command()
@folder_argument
@click.option("--out", type=PATH, help="An .html file.  [default: DIR/report.html]")
@click.option(
    "--plots",
    type=click.IntRange(0, 100),
    default=DEFAULT_PLOTS,
    show_default=True,
    metavar="N",
    help="How many top eGenes, and top interactions, to draw. Their plots show individual "
    "samples, without names.",
)
@threads_option
def report(folder: Path, out: Path | None, plots: int, threads: int | None) -> None:
    """Sum up DIR in one HTML page that can be mailed."""
    if out is not None and out.suffix.lower() not in (".html", ".htm"):
        raise InputError("the report is a web page.", "End --out with .html.", path=out)

    from acmescan.report.page import write_report
    from acmescan.results.folder import REPORT
    from acmescan.results.reader import Results

    out = out or folder / REPORT
    write_report(Results(folder), out, plots, threads)
    click.echo(out)
