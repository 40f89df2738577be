"""`export`."""

import shlex
from pathlib import Path

import click

from acmescan.cli.options import PATH
from acmescan.errors import InputError
from acmescan.remarks import log


@click.command(context_settings={"show_default": True})
@click.argument("folders", metavar="DIR...", type=PATH, nargs=-1, required=True)
@click.option(
    "--format", "layout", type=click.Choice(["tensorqtl", "eqtl-catalogue", "mashr"]), required=True
)
@click.option(
    "--out",
    type=PATH,
    required=True,
    help="tensorqtl: a .parquet file, or a prefix for one file a chromosome. "
    "eqtl-catalogue: a .tsv.gz file. mashr: a folder.",
)
@click.option(
    "--random",
    type=click.IntRange(1),
    default=20_000,
    metavar="N",
    help="mashr: the pairs in the random set.",
)
@click.option("--seed", type=click.IntRange(0), default=1, metavar="N", help="mashr: for that set.")
def export(folders: tuple[Path, ...], layout: str, out: Path, random: int, seed: int) -> None:
    """Write the pairs in the layout that another program reads.

    The effect is log2_afc. mashr takes one DIR for each tissue; the other formats take one.
    """
    from acmescan.analyses.genewise import cis_results
    from acmescan.export import catalogue, mashr, tensorqtl
    from acmescan.jobs.progress import progress
    from acmescan.results.reader import Results
    from acmescan.study.stream import Study

    if layout != "mashr" and len(folders) > 1:
        raise InputError(f"--format {layout} takes one folder.", "Export each on its own.")
    indexed = layout == "eqtl-catalogue"
    scans = [Results(f) if indexed else cis_results(f, f"--format {layout}") for f in folders]
    rows = sum(results.manifest["counts"]["pairs"] for results in scans)
    if layout == "mashr":
        with progress("export", 2 * rows) as advance:
            files = mashr.write(scans, out, random, seed, advance)
    else:
        (results,) = scans
        if (threshold := results.settings["p_threshold"]) < 1:
            log.warning(f"The scan kept only the pairs with p up to {threshold:g}: {rows:,}.")
        try:
            study = Study.reopen(results.folder)
        except InputError as error:
            study = None
            log.warning(f"The allele counts are left empty, as they need the inputs. {error}")
        with progress("export", rows) as advance:
            files = (catalogue if indexed else tensorqtl).write(results, out, study, advance)
    click.echo("".join(f"{path}\n" for path in files), nl=False)
    if indexed:
        log.info(f"To index it: tabix -s2 -b3 -e3 -S1 {shlex.quote(str(out))}")
