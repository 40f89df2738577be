"""`permute`, `multisnp` and `finemap`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from acmescan.cli.options import (
    PATH,
    Probability,
    folder_argument,
    job_options,
    run_step,
    seed_option,
)

if TYPE_CHECKING:
    from acmescan.jobs.step import Step

_PROBABILITY = Probability(zero=False)


@click.command(context_settings={"show_default": True})
@folder_argument
@click.option("--permutations", type=click.IntRange(10, 10**7), default=1000, metavar="N")
@seed_option()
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
def permute(**options: Any) -> None:
    """Find the eGenes in DIR by permutation, and their pairs."""
    from acmescan.analyses.permute.step import Permute

    _run(Permute, **options)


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
def multisnp(**options: Any) -> None:
    """Select and jointly fit several variants for each gene in DIR."""
    from acmescan.analyses.multisnp import MultiSnp

    _run(MultiSnp, **options)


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
def finemap(**options: Any) -> None:
    """Find credible sets for the eGenes in DIR, by SuSiE.

    The same command again starts afresh if the eGenes have changed.
    """
    from acmescan.analyses.finemap.step import FineMap

    _run(FineMap, **options)


def _run(
    kind: Callable[..., "Step"],
    folder: Path,
    threads: int | None,
    task: tuple[int, int] | None,
    overwrite: bool,
    refresh: bool,
    **settings: Any,
) -> None:
    run_step(kind(folder, **settings), threads, task, overwrite, refresh)
