"""The commands that compute: `run`, `scan`, the analyses, `diagnose`, `pseudobulk` and `simulate`.

The options of a scan or an analysis come from its declared settings. A command that runs a step
also takes --threads, --shard, --overwrite and --refresh, which change no result.
"""

import shlex
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import click

from acmescan.analyses.settings import ANALYSES, ColocSettings, DiagnoseSettings
from acmescan.cells.settings import PseudobulkSettings
from acmescan.cli.config import config_flag
from acmescan.cli.options import (
    FOLDER,
    FOLDERS,
    OVERWRITE_FLAGS,
    PATH,
    SHARD,
    THREADS,
    Flag,
    HeadedCommand,
    command,
    flags_of,
    overwrite_mode,
)
from acmescan.options import REQUIRED, File, Heading, Switch, Text, options_of
from acmescan.settings import ScanSettings
from acmescan.steps import STEPS

if TYPE_CHECKING:
    from acmescan.contexts.running import WholeRun
    from acmescan.jobs.step import Step

_CONFIG = config_flag("A TOML file of options. Flags win, and its paths are relative to the file.")
_OUT = Flag("--out", File(), "The result folder.", Heading.MAIN_FILES, REQUIRED)
_DRY_RUN = Flag("--dry-run", Switch(), "Check the inputs and print the plan.")
_JOB_FLAGS = (THREADS, SHARD, *OVERWRITE_FLAGS)


def make_step(name: str, values: dict[str, Any]) -> "Step":
    """The step that the command `name` runs, given its folder and the values of its settings."""
    if name not in ("scan", "trans"):
        return resolve_name(STEPS[name])(**values)
    given = {key: values[key] for key in options_of(ScanSettings) if key in values}
    settings = ScanSettings(**given, trans=name == "trans")
    return resolve_name(STEPS["scan"])(settings, values["out"])


def _run_step(
    name: str,
    threads: int | None,
    task: tuple[int, int] | None,
    overwrite: bool,
    refresh: bool,
    dry_run: bool = False,
    **values: Any,
) -> None:
    """Run the step of the command `name`, or one task of it. Print a summary once it is done."""
    step, mode = make_step(name, values), overwrite_mode(overwrite, refresh)

    from acmescan.analyses.running import run_in_folder
    from acmescan.jobs.job import Task
    from acmescan.jobs.runner import preview
    from acmescan.scan.printing import plan_summary

    own_task = Task(*task) if task else None
    if dry_run:
        job, units_left = preview(step, threads, mode)
        click.echo(plan_summary(job, len(set(units_left) & set(job.units_of(own_task)))))
    elif receipt := run_in_folder(step, threads, own_task, mode):
        click.echo(step.summary(step.folder, receipt))


def _scan_command(**defaults: Any) -> Any:
    """A decorator for a command with a scan's options, some of whose `defaults` may differ."""
    settings = flags_of(ScanSettings, **defaults)
    return command(_CONFIG, *settings, _OUT, *_JOB_FLAGS, _DRY_RUN, cls=HeadedCommand)


@_scan_command()
def scan(**values: Any) -> None:
    """Fit the ACME model to every cis gene-variant pair.

    The same command again resumes an interrupted scan, and leaves a finished one alone.
    """
    _run_step("scan", **values)


@_scan_command(p_threshold=1e-5)
def trans(**values: Any) -> None:
    """Fit the pairs outside the window, and keep the significant ones.

    This is exploratory: the model's reasoning, that each allele drives its own chromosome's copy
    of the gene, does not carry over to distant variants.
    """
    _run_step("trans", **values)


SCANS = [scan, trans]
ANALYSIS_COMMANDS = [
    click.Command(
        name,
        callback=partial(_run_step, name),
        params=[FOLDER, *flags_of(settings), *_JOB_FLAGS],
        help=settings.__doc__,
    )
    for name, settings in ANALYSES.items()
]


_CONTEXTS = Flag(
    "--context",
    Text("NAME"),
    "With {context} in a path, use only this context. May be repeated.  [default: all]",
    Heading.MAIN_FILES,
    repeated=True,
)
_GWAS = Flag(
    "--gwas",
    File(),
    "Colocalise the credible sets with this GWAS, as `coloc` does. May be repeated.",
    Heading.MAIN_FILES,
    repeated=True,
)


def whole_run(values: dict[str, Any]) -> "WholeRun":
    """What `run` is asked to do, given the values of its options."""
    settings = ScanSettings(**{k: values[k] for k in options_of(ScanSettings) if k in values})
    mode = overwrite_mode(values["overwrite"], values["refresh"])

    from acmescan.contexts.running import WholeRun

    return WholeRun(
        settings,
        values["out"],
        values["threads"],
        mode,
        values.get("context", ()),
        values.get("gwas", ()),
    )


@command(
    *(param for param in scan.params if param is not SHARD), _CONTEXTS, _GWAS, cls=HeadedCommand
)
def run(dry_run: bool, **values: Any) -> None:
    """Do scan, permute, finemap, diagnose and report, as far as they are not up to date.

    This finds the genes with an eQTL, fine-maps them, checks the study and writes OUT/report.html.
    After an interruption, give the same command again.

    An analysis that the folder already has keeps its own settings, unless you give --overwrite.

    For several tissues or cell types, put {context} in any input's path, as in
    --expression 'data/{context}.bed.gz'. Each match is run into OUT/CONTEXT, and all are combined
    in OUT/combined. A context that fails does not stop the others, and the exit status tells.
    """
    wanted = whole_run(values)

    from acmescan.contexts.running import outcome_summary, preview_studies, run_studies

    if dry_run:
        text, outcome = preview_studies(wanted)
    else:
        outcome = run_studies(wanted)
        text = outcome_summary(wanted, outcome)
    click.echo(text)
    outcome.raise_failures()


@command(FOLDER, *flags_of(ColocSettings), THREADS)
def coloc(folder: Path, threads: int | None, **options: Any) -> None:
    """Find the credible sets in DIR that share their causal variant with a GWAS signal.

    DIR must be fine-mapped. It may also hold the folders of a run's contexts. Summary statistics
    are taken to have one signal in each gene's window, and a window with several is flagged.
    """
    from acmescan.contexts.coloc import colocalise

    click.echo(colocalise(folder, threads, **options))


@command(
    click.Argument(["cells"], metavar="CELLS.h5ad", type=PATH),
    *flags_of(PseudobulkSettings),
    Flag("--out", File(), "The folder for the sums.", default=REQUIRED),
)
def pseudobulk(cells: Path, out: Path, **values: Any) -> None:
    """Sum the raw counts of single cells by sample and cell type, ready for `run`.

    Each cell type gets CONTEXT.counts.tsv.gz, of genes by samples, and CONTEXT.samples.tsv, which
    can serve as covariates and as a sample map. This needs the optional package anndata.
    """
    settings = PseudobulkSettings(**values)

    from acmescan.cells.printing import pseudobulk_summary
    from acmescan.cells.summing import write_pseudobulk

    click.echo(pseudobulk_summary(write_pseudobulk(cells, out, settings)))


@command(FOLDER, *flags_of(DiagnoseSettings), THREADS)
def diagnose(folder: Path, seed: int, threads: int | None) -> None:
    """Check the study in DIR for swaps, outliers and a wrong build, and how ACME fits it."""
    from acmescan.analyses.diagnose.driver import Diagnostics, verdict_text

    click.echo(verdict_text(Diagnostics(folder, seed).make(threads)))
    click.echo(f"\nThe detail is in {folder / 'diagnose'}, and `acmescan report` shows it.")


@command(FOLDERS, Flag("--out", File(), "A folder for the results.", default=REQUIRED), THREADS)
def combine(folders: tuple[Path, ...], out: Path, threads: int | None) -> None:
    """Find the eQTLs of several tissues, cell types or cohorts, and test whether they differ.

    Each DIR is the finished scan of one context, which takes the folder's name. Contexts may share
    donors. Nothing is done if the results are up to date.
    """
    from acmescan.combining.outputs import combine_summary
    from acmescan.combining.product import combine_folders
    from acmescan.combining.reader import Combined

    done = combine_folders(folders, out, threads)
    click.echo(combine_summary(Combined(out), done))


@click.command(context_settings={"show_default": True})
@click.option("--out", type=PATH, required=True, help="The folder for the study.")
@click.option("--samples", default=300, metavar="N", help="How many donors.")
@click.option("--genes", default=200, metavar="N", help="How many genes.")
@click.option("--variants", default=20_000, metavar="N", help="How many variants in all.")
@click.option("--covariates", default=5, metavar="N", help="How many covariates.")
@click.option("--dosages", is_flag=True, help="Write imputed dosages instead of hard calls.")
@click.option("--vcf/--no-vcf", default=True, help="Write a VCF beside the PLINK 2 files.")
@click.option("--families", default=1, metavar="SIZE", help="Siblings in each family.")
@click.option("--repeats", default=1, metavar="N", help="Expression samples from each donor.")
@click.option(
    "--interaction", is_flag=True, help="Treat half of the samples, which changes some effects."
)
@click.option("--cells", default=0, metavar="N", help="Also write about N single cells a donor.")
@click.option("--seed", default=1, metavar="N", help="The same seed gives the same files.")
def simulate(out: Path, **options: Any) -> None:
    """Write a made-up study with known eQTLs: genotypes, TPM, covariates and the true effects."""
    from acmescan.analyses.simulate.study import simulate as write_study

    write_study(out, **options)
    click.echo(f"The study is in {out}, with the true effects in truth.tsv. To analyse it:\n")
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
    click.echo("  acmescan run " + " \\\n      ".join(flags))
    if options["cells"]:
        cells = shlex.quote(str(out / "cells.h5ad"))
        click.echo("\nThe cells' true effects are in cells_truth.tsv. To sum the cells:\n")
        click.echo(f"  acmescan pseudobulk {cells} --sample donor --by cell_type --out pseudobulk")
