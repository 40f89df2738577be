"""`export`."""

import shlex
from pathlib import Path

import click

from acmescan.cli.options import PATH, seed_option, threads_option
from acmescan.remarks import log

_FORMATS = ("tensorqtl", "eqtl-catalogue", "eqtl-catalogue-susie", "mashr", "genes")


@click.command(context_settings={"show_default": True})
@click.argument("folders", metavar="DIR...", type=PATH, nargs=-1, required=True)
@click.option("--format", "layout", type=click.Choice(_FORMATS), required=True)
@click.option(
    "--out",
    type=PATH,
    required=True,
    help="tensorqtl: a .parquet file, or a prefix for one file a chromosome. "
    "eqtl-catalogue: a .tsv.gz file. eqtl-catalogue-susie: a prefix. "
    "mashr: a folder. genes: a .tsv file.",
)
@click.option(
    "--random",
    type=click.IntRange(1),
    default=20_000,
    metavar="N",
    help="mashr: the pairs in the random set.",
)
@seed_option("mashr: for that set.")
@threads_option
def export(
    folders: tuple[Path, ...], layout: str, out: Path, random: int, seed: int, threads: int | None
) -> None:
    """Write the pairs in the layout that another program reads, or a table of the genes.

    P-values are those of the scan's test, and effect / SE is its z. The effect is log2_afc, except
    for some weak pairs. mashr takes one DIR for each tissue; the other formats take one.
    """
    from acmescan.export.layouts import write_layout

    files = write_layout(layout, folders, out, random, seed, threads)
    click.echo("".join(f"{path}\n" for path in files), nl=False)
    if layout == "eqtl-catalogue":
        log.info(f"To index it: tabix -s2 -b3 -e3 -S1 {shlex.quote(str(out))}")
