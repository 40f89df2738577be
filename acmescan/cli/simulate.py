"""The `simulate` command, which writes a study and prints the command that scans it."""

import shlex
from pathlib import Path
from typing import Any

import click

from acmescan.cli.options import PATH


@click.command(context_settings={"show_default": True})
@click.option("--out", type=PATH, required=True, help="The folder for the study.")
@click.option("--samples", default=300, metavar="N", help="How many donors.")
@click.option("--genes", default=200, metavar="N")
@click.option("--variants", default=20_000, metavar="N")
@click.option("--covariates", default=5, metavar="N")
@click.option("--dosages", is_flag=True, help="Write imputed dosages instead of hard calls.")
@click.option("--vcf/--no-vcf", default=True, help="Write a VCF beside the PLINK 2 files.")
@click.option("--families", default=1, metavar="SIZE", help="Siblings in each family.")
@click.option("--repeats", default=1, metavar="N", help="Expression samples from each donor.")
@click.option(
    "--interaction", is_flag=True, help="Treat half of the samples, which changes some effects."
)
@click.option("--seed", default=1, metavar="N")
def simulate(out: Path, **options: Any) -> None:
    """Write a study of reads drawn from the ACME model, and its true effects."""
    from acmescan.analyses.simulate.study import simulate as write_study

    write_study(out, **options)
    click.echo(f"The study is in {out}, with the true effects in truth.tsv. To scan it:\n")
    files = {"genotypes": "genotypes.pgen", "expression": "expression.bed.gz"}
    if options["covariates"]:
        files["covariates"] = "covariates.txt"
    if options["families"] > 1:
        files["kinship"] = "kinship.tsv"
    if options["repeats"] > 1:
        files["sample-map"] = "sample_map.tsv"
    if options["interaction"]:
        files["interaction"] = "context.tsv"
    flags = [f"--{option} {shlex.quote(str(out / name))}" for option, name in files.items()]
    flags.append("--expression-scale linear --out results")
    click.echo("  acmescan scan " + " \\\n      ".join(flags))
