"""Options that several commands share."""

import math
import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from acmescan.cli.config import apply_config
from acmescan.errors import InputError
from acmescan.settings import CHOICES, FILES, ScanSettings, flag

if TYPE_CHECKING:
    from acmescan.scan.runner import Step

Decorator = Callable[[Any], Any]

# The library checks paths, and says more than Click can about what is wrong with them.
PATH = click.Path(path_type=Path, readable=False)


class Probability(click.FloatRange):
    """A number from 0 to 1. Click's own range lets NaN through."""

    def __init__(self, *, zero: bool) -> None:
        super().__init__(0, 1, min_open=not zero)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail(f"{value} is not a number.", param, ctx)
        return number


_HELP = {
    "genotypes": "VCF, BCF, PLINK 1 or 2, BGEN, or a matrix. For several files, repeat the option "
    "or give a pattern such as 'chr*.pgen'.",
    "expression": "BED, GCT, featureCounts output or a matrix, as text or Parquet.",
    "covariates": "A table with the samples in its rows or its columns.",
    "gene_locations": "A table, GTF or GFF3, for expression without locations.",
    "variant_locations": "A table, for a genotype matrix without locations.",
    "sample_map": "A table of expression sample IDs and genotype donor IDs.",
    "expression_scale": "Raw reads, normalised values such as TPM, natural logs, or base-2 logs. "
    "Needed unless the values leave no doubt.",
    "pseudocount": "Added to counts and linear values before taking logs.",
    "expression_pcs": "Add this many principal components of expression as covariates.",
    "genotype_field": "What to read from a VCF.  [default: GT, else DS, else GP]",
    "dosages": "Fit dosages as they are, or round them as the paper does.",
    "window": "Bases on each side of a gene.",
    "window_around": "The gene body, or the strand-aware transcription start.",
    "samples": "Keep only the samples in this list.",
    "exclude_samples": "Leave out the samples in this list.",
    "genes": "Keep only the genes in this list.",
    "region": "Keep only the variants in chr1 or chr1:100-200. May be repeated.",
    "pairs": "Keep only the gene-variant pairs in this table.",
    "maf": "Drop variants with a lower minor allele frequency.",
    "mac": "Drop variants with a lower minor allele count.",
    "max_missing": "Drop variants with a greater share of missing calls.",
    "min_expression": "Skip genes with a lower mean, on the file's own scale.",
    "compare": f"Add rival models, separated by commas: {','.join(CHOICES['compare'])}.",
    "p_threshold": "Write only the pairs with a p-value up to this.",
}
_REPEATED = {"genotypes": "PATH", "region": "REGION", "compare": "MODELS"}


def together(*decorators: Decorator) -> Decorator:
    """One decorator that applies several, in the order of the help page."""

    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def settings_options(**defaults: Any) -> Decorator:
    """--config, --out and an option for each of `ScanSettings`, whose defaults can be replaced."""
    options = []
    for field in fields(ScanSettings):
        if (name := field.name) not in _HELP:
            continue
        extra: dict[str, Any] = {}
        if name in ("genotypes", "expression"):
            extra["required"] = True
        elif (default := defaults.get(name, field.default)) not in (None, ()):
            extra |= {"default": default, "show_default": True}
        if name in _REPEATED:
            extra |= {"multiple": True, "metavar": _REPEATED[name]}
        if name in FILES:
            extra["type"] = PATH
        elif name in CHOICES and name not in _REPEATED:
            extra["type"] = click.Choice(CHOICES[name])
        elif name == "min_expression":
            extra["type"] = float
        options.append(click.option(flag(name), help=_HELP[name], **extra))
    options.insert(3, click.option("--out", type=PATH, required=True, help="The result folder."))
    config = click.option(
        "--config",
        type=PATH,
        is_eager=True,
        expose_value=False,
        callback=apply_config,
        help="A TOML file of options. Flags win, and its paths are relative to the file.",
    )
    return together(*options, config)


def _parse_shard(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d+)/(\d+)", text.strip())
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise click.BadParameter(f"{text!r} is not I/N with I from 1 to N, such as 3/20.")
    return int(match[1]), int(match[2])


folder_argument = click.argument("folder", metavar="DIR", type=PATH)
threads_option = click.option(
    "--threads",
    type=click.IntRange(1, 4096),
    metavar="N",
    help="The most threads to use.  [default: what the job was given]",
)
overwrite_options = together(
    click.option("--overwrite", is_flag=True, help="Start afresh, removing only acmescan's files."),
    click.option(
        "--refresh", is_flag=True, help="Start afresh only if the inputs or settings have changed."
    ),
)
job_options = together(
    threads_option,
    click.option("--shard", metavar="I/N", callback=_parse_shard, help="Do task I of N, from 1."),
    overwrite_options,
)


def overwrite_mode(overwrite: bool, refresh: bool) -> Any:
    """What the two flags ask of `acmescan.scan.runner`."""
    if overwrite and refresh:
        raise InputError("--overwrite and --refresh contradict each other.", "Give one of them.")
    return "always" if overwrite else "if-changed" if refresh else "never"


def run_step(
    step: "Step", threads: int | None, shard: tuple[int, int] | None, overwrite: bool, refresh: bool
) -> dict[str, Any] | None:
    """Run a step as `job_options` say. Returns its receipt if it is finished."""
    from acmescan.scan.job import Shard
    from acmescan.scan.runner import run

    task = Shard(*shard) if shard else None
    return run(step, threads=threads, shard=task, overwrite=overwrite_mode(overwrite, refresh))
