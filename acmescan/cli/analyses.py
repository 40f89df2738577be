"""`permute`, `multisnp` and `finemap`."""

from pathlib import Path
from typing import Any

import click

from acmescan.cli.options import PATH, Probability, folder_argument, job_options, run_step

_PROBABILITY = Probability(zero=False)


@click.command(context_settings={"show_default": True})
@folder_argument
@click.option("--permutations", type=click.IntRange(10, 10**7), default=1000, metavar="N")
@click.option("--seed", type=click.IntRange(0), default=1, metavar="N")
@click.option("--fdr", type=_PROBABILITY, default=0.05, help="The q-value that makes an eGene.")
@click.option(
    "--groups",
    type=PATH,
    help="A table of phenotype and group, such as intron and gene. Each group is tested once.",
)
@click.option(
    "--stop-after",
    type=click.IntRange(1),
    metavar="N",
    help="Stop early for a gene once N permutations have beaten it.",
)
@job_options
def permute(
    folder: Path,
    threads: int | None,
    task: tuple[int, int] | None,
    overwrite: bool,
    refresh: bool,
    **settings: Any,
) -> None:
    """Find the eGenes in DIR by permutation, and their pairs."""
    from acmescan.analyses.permute.step import Permute

    run_step(Permute(folder, **settings), threads, task, overwrite, refresh)


@click.command(context_settings={"show_default": True})
@folder_argument
@click.option(
    "--rule",
    type=click.Choice(["entry", "adj-r2"]),
    default="entry",
    help="Add a variant while it passes a test that allows for the window's size, or while the "
    "adjusted R-squared rises, as ACMEeqtl does.",
)
@click.option("--alpha", type=_PROBABILITY, default=0.05, help="The level of the entry test.")
@click.option("--max-variants", type=click.IntRange(1), default=10, metavar="N")
@job_options
def multisnp(
    folder: Path,
    threads: int | None,
    task: tuple[int, int] | None,
    overwrite: bool,
    refresh: bool,
    **settings: Any,
) -> None:
    """Select and jointly fit several variants for each gene in DIR."""
    from acmescan.analyses.multisnp import MultiSnp

    run_step(MultiSnp(folder, **settings), threads, task, overwrite, refresh)


@click.command(context_settings={"show_default": True})
@folder_argument
@click.option(
    "--select",
    type=click.Choice(["egenes", "all"]),
    default="egenes",
    help="The eGenes are permute's if it was run, and otherwise go by the Cauchy q-value.",
)
@click.option(
    "--fdr",
    type=_PROBABILITY,
    help="The q-value that makes an eGene.  [default: as permute had it, else 0.05]",
)
@job_options
def finemap(
    folder: Path,
    threads: int | None,
    task: tuple[int, int] | None,
    overwrite: bool,
    refresh: bool,
    **settings: Any,
) -> None:
    """Find credible sets for the eGenes in DIR, by SuSiE.

    The same command again starts afresh if the eGenes have changed.
    """
    from acmescan.analyses.finemap import FineMap

    run_step(FineMap(folder, **settings), threads, task, overwrite, refresh)
