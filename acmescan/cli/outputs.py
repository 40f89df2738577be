"""The commands that turn a result folder into other files: `plot`, `report` and `export`."""

import shlex
from pathlib import Path

import click

from acmescan.analyses.settings import ReportSettings
from acmescan.cli.options import FOLDER, FOLDERS, THREADS, Flag, command, flags_of
from acmescan.errors import InputError
from acmescan.options import REQUIRED, Choice, Count, File, Text
from acmescan.remarks import log
from acmescan.results.folder import is_combined

_PICTURES = (".png", ".svg", ".pdf")
_FORMATS = ("tensorqtl", "eqtl-catalogue", "eqtl-catalogue-susie", "mashr", "genes")


@command(
    FOLDER,
    Flag("--gene", Text("ID"), "The gene's ID or symbol.", default=REQUIRED),
    Flag("--variant", Text("ID"), "The variant to draw.  [default: the gene's top variant]"),
    Flag("--coloc", Text("NAME"), "The GWAS to draw.  [default: one that colocalises]"),
    Flag("--out", File(), "A .png, .svg or .pdf file.  [default: GENE.png]"),
)
def plot(folder: Path, gene: str, variant: str | None, coloc: str | None, out: Path | None) -> None:
    """Draw a gene's locus, and its expression by genotype.

    After `scan --interaction`, a second row shows the gene's top interaction, or --variant, with a
    line for each level or tertile. For the folder of `combine`, it draws the gene's forest plot.
    After `coloc`, the GWAS's locus stands above that of a gene that colocalises.
    """
    if out is not None and out.suffix.lower() not in _PICTURES:
        remedy = f"End --out with one of {', '.join(_PICTURES)}."
        raise InputError("this name does not say what to draw it as.", remedy, path=out)

    if is_combined(folder):
        from acmescan.combining.outputs import write_forest_plot
        from acmescan.combining.reader import Combined

        if variant is not None:
            cause = "combined results hold only each gene's lead, so --variant cannot be drawn."
            raise InputError(cause, "Plot it from the folder of one context.", path=folder)
        if coloc is not None:
            cause = "combined results hold no locus, so --coloc cannot be drawn."
            raise InputError(cause, "Plot it from the folder of one context.", path=folder)
        click.echo(write_forest_plot(Combined(folder), gene, out))
        return

    from acmescan.report.plot import write_plot
    from acmescan.results.reader import Results

    click.echo(write_plot(Results(folder), gene, variant, out, coloc))


@command(
    FOLDER,
    Flag("--out", File(), "An .html file.  [default: DIR/report.html]"),
    *flags_of(ReportSettings),
    THREADS,
)
def report(folder: Path, out: Path | None, plots: int, threads: int | None) -> None:
    """Sum up DIR in one HTML page that can be mailed."""
    if out is not None and out.suffix.lower() not in (".html", ".htm"):
        raise InputError("the report is a web page.", "End --out with .html.", path=out)

    from acmescan.combining.product import CombinedReport
    from acmescan.report.products import Report

    product = (CombinedReport if is_combined(folder) else Report)(folder, plots, out)
    product.make(threads)
    click.echo(product.page)


_EXPORT_FORMAT = (
    "genes: the table for a paper. tensorqtl and eqtl-catalogue: every pair. eqtl-catalogue-susie: "
    "the fine-mapping. mashr: the inputs of that R package."
)
_EXPORT_OUT = (
    "tensorqtl: a .parquet file, or a prefix for one file a chromosome. eqtl-catalogue: a .tsv.gz "
    "file. eqtl-catalogue-susie: a prefix. mashr: a folder. genes: a .tsv file."
)


@command(
    FOLDERS,
    Flag("--format layout", Choice(*_FORMATS), _EXPORT_FORMAT, default=REQUIRED),
    Flag("--out", File(), _EXPORT_OUT, default=REQUIRED),
    Flag("--random", Count(1), "For mashr, how many pairs the random set has.", default=20_000),
    Flag("--seed", Count(0), "For mashr, the seed that draws the random set.", default=1),
    THREADS,
)
def export(
    folders: tuple[Path, ...], layout: str, out: Path, random: int, seed: int, threads: int | None
) -> None:
    """Write a table of the genes for a paper, or the pairs in another program's layout.

    DIR is a result folder. For mashr, give one for each tissue or cell type. For the table of
    genes, DIR may also be the folder of `combine`.

    The p-values are those of the scan's --test. The effect is log2_afc, except for some weak pairs,
    and its SE is set so that effect / SE is the z of that test.
    """
    from acmescan.export.layouts import write_layout

    if layout == "genes" and len(folders) == 1 and is_combined(folders[0]):
        from acmescan.combining.outputs import write_genes
        from acmescan.combining.reader import Combined

        files = write_genes(Combined(folders[0]), out)
    else:
        files = write_layout(layout, folders, out, random, seed, threads)
    click.echo("".join(f"{path}\n" for path in files), nl=False)
    if layout == "eqtl-catalogue":
        log.info(f"To index it: tabix -s2 -b3 -e3 -S1 {shlex.quote(str(out))}")
