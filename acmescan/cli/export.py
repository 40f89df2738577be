"""`export`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from acmescan.cli.options import PATH, threads_option
from acmescan.errors import InputError
from acmescan.remarks import log

if TYPE_CHECKING:
    from acmescan.results.reader import Results
    from acmescan.study.stream import Study

_FORMATS = ("tensorqtl", "eqtl-catalogue", "eqtl-catalogue-susie", "mashr", "genes")
_CIS_ONLY = ("tensorqtl", "eqtl-catalogue-susie", "mashr")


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
@click.option("--seed", type=click.IntRange(0), default=1, metavar="N", help="mashr: for that set.")
@threads_option
def export(
    folders: tuple[Path, ...], layout: str, out: Path, random: int, seed: int, threads: int | None
) -> None:
    """Write the pairs in the layout that another program reads, or a table of the genes.

    P-values are those of the scan's test, and effect / SE is its z. The effect is log2_afc, except
    for some weak pairs. mashr takes one DIR for each tissue; the other formats take one.
    """
    from acmescan.analyses.genewise import cis_results
    from acmescan.export import catalogue, genes, mashr, tensorqtl
    from acmescan.jobs.progress import progress
    from acmescan.jobs.threads import available_threads
    from acmescan.results.reader import Results, warn_if_uncorrected

    if layout != "mashr" and len(folders) > 1:
        raise InputError(f"--format {layout} takes one folder.", "Export each on its own.")
    scans = [
        cis_results(folder, f"--format {layout}") if layout in _CIS_ONLY else Results(folder)
        for folder in folders
    ]
    for results in scans:
        warn_if_uncorrected(results)
    threads = threads or available_threads()
    results, rows = scans[0], sum(each.manifest["counts"]["pairs"] for each in scans)
    if layout == "mashr":
        with progress("export", 2 * rows) as advance:
            files = mashr.write(scans, out, random, seed, threads, advance)
    elif layout == "eqtl-catalogue-susie":
        from acmescan.export import credible_sets

        files = credible_sets.write(results, out, threads)
    elif layout == "genes":
        files = genes.write(results, out, _study(results, threads), threads)
    else:
        if (threshold := results.settings["p_threshold"]) < 1:
            log.warning(f"The scan kept only the pairs with p up to {threshold:g}: {rows:,}.")
        write = tensorqtl.write if layout == "tensorqtl" else catalogue.write
        study = _study(results, threads)
        with progress("export", rows) as advance:
            files = write(results, out, study, threads, advance)
    click.echo("".join(f"{path}\n" for path in files), nl=False)
    if layout == "eqtl-catalogue":
        log.info(f"To index it: tabix -s2 -b3 -e3 -S1 {shlex.quote(str(out))}")


def _study(results: "Results", threads: int) -> "Study | None":
    """For the counts of alleles and genotypes."""
    from acmescan.study.stream import Study

    try:
        return Study.reopen(results.folder, threads)
    except InputError as error:
        log.warning(f"The allele counts are left empty, as they need the inputs. {error}")
        return None
