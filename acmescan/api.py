"""The public Python API. `acmescan/__init__.py` hands out these names on first use.

The functions that run a step are defined here, and the other names are gathered from their own
modules. Defaults and checks come from the declared settings, which the command line uses too.
"""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any, Literal, cast

from acmescan.analyses.running import run_in_folder
from acmescan.analyses.settings import (
    ColocSettings,
    FineMapSettings,
    MultiSnpSettings,
    PermuteSettings,
)
from acmescan.cells.settings import PseudobulkSettings
from acmescan.combining.reader import Combined as Combined
from acmescan.errors import InputError as InputError
from acmescan.jobs.registry import step_named
from acmescan.jobs.step import Step
from acmescan.model.arrays import Fit as Fit
from acmescan.model.arrays import Refit as Refit
from acmescan.model.arrays import fit_pair as fit_pair
from acmescan.model.arrays import fit_pairs as fit_pairs
from acmescan.model.arrays import refit_pair as refit_pair
from acmescan.options import REQUIRED, Count, File, Option, Text
from acmescan.results.reader import Results as Results
from acmescan.results.reader import open_results as open_results
from acmescan.scan.step import Scan
from acmescan.settings import CONTEXT
from acmescan.settings import ScanSettings as ScanSettings


def run_scan(
    settings: ScanSettings,
    out: str | PathLike[str],
    *,
    threads: int | None = None,
    overwrite: bool = False,
) -> Results:
    """Fit the ACME model to every gene-variant pair of a study, as `acmescan scan` does.

    An interrupted scan is resumed, and a finished one is left alone. Progress and warnings go to
    the logger "acmescan".

    Args:
        settings: The input files, and everything else that decides the results.
        out: The result folder. It is created if need be.
        threads: The most threads to use; by default, as many as the job was given. The results do
            not depend on it.
        overwrite: Start afresh, removing an earlier scan and its analyses from the folder.

    Returns:
        The finished results.

    Raises:
        InputError: An argument or an input file is bad, or the folder holds a scan with other
            settings or inputs and `overwrite` is false.
    """
    return _run(Scan(_scan_settings(settings), _folder("out", out)), threads, overwrite)


def run_permute(
    folder: str | PathLike[str],
    *,
    permutations: int = PermuteSettings.permutations,
    seed: int = PermuteSettings.seed,
    fdr: float = PermuteSettings.fdr,
    groups: str | PathLike[str] | None = None,
    stop_after: int | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> Results:
    """Find the eGenes of a scan by permutation, as `acmescan permute` does.

    Args:
        folder: A finished cis scan, whose input files must still be there, unchanged.
        permutations: How many permutations each gene gets; at least 10.
        seed: Decides the permutations.
        fdr: The largest q-value of an eGene. Changing only this repeats no permutation.
        groups: A table of phenotype and group, such as intron and gene. Each group is tested once.
        stop_after: Stop early for a gene once this many permutations have beaten its top pair.
        threads: The most threads to use, as in `run_scan`.
        overwrite: Replace an earlier permutation analysis. The scan is kept.

    Returns:
        The results, which now have `egenes()` and `significant_pairs()`.

    Raises:
        InputError: An argument is bad, the scan or its inputs are missing, or the folder holds
            this analysis with other settings and `overwrite` is false.
    """
    values = permutations, seed, fdr, groups, stop_after
    return _analyse("permute", folder, threads, overwrite, *values)


def run_multisnp(
    folder: str | PathLike[str],
    *,
    rule: Literal["entry", "adj-r2"] = cast(Any, MultiSnpSettings.rule),
    alpha: float = MultiSnpSettings.alpha,
    max_variants: int = MultiSnpSettings.max_variants,
    threads: int | None = None,
    overwrite: bool = False,
) -> Results:
    """Select and jointly fit several variants for each gene, as `acmescan multisnp` does.

    Args:
        folder: A finished cis scan, whose input files must still be there, unchanged.
        rule: When to add another variant. With "entry", while it passes a test that allows for
            the size of the window. With "adj-r2", while the adjusted R-squared rises.
        alpha: The significance level of the entry test.
        max_variants: The most variants in one gene's model.
        threads: The most threads to use, as in `run_scan`.
        overwrite: Replace an earlier multi-SNP analysis. The scan is kept.

    Returns:
        The results, which now have `multisnp()`.

    Raises:
        InputError: As for `run_permute`.
    """
    return _analyse("multisnp", folder, threads, overwrite, rule, alpha, max_variants)


def run_finemap(
    folder: str | PathLike[str],
    *,
    select: Literal["egenes", "all"] = cast(Any, FineMapSettings.select),
    fdr: float | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> Results:
    """Find credible sets of causal variants by SuSiE, as `acmescan finemap` does.

    If the eGenes have changed since an earlier fine-mapping, this one replaces it.

    Args:
        folder: A finished cis scan, whose input files must still be there, unchanged.
        select: Fine-map the "egenes" or "all" genes. The eGenes are those of `run_permute` if it
            was run, and otherwise go by the scan's Cauchy q-value.
        fdr: The largest q-value of an eGene; by default that of `run_permute`, or else 0.05. It
            cannot be given with `select="all"`.
        threads: The most threads to use, as in `run_scan`.
        overwrite: Replace an earlier fine-mapping. The scan is kept.

    Returns:
        The results, which now have `credible_sets()`.

    Raises:
        InputError: As for `run_permute`.
    """
    return _analyse("finemap", folder, threads, overwrite, select, fdr)


def run_coloc(
    folder: str | PathLike[str],
    gwas: str | PathLike[str],
    *,
    name: str | None = None,
    gwas_p: float = ColocSettings.gwas_p,
    p1: float = ColocSettings.p1,
    p2: float = ColocSettings.p2,
    p12: float = ColocSettings.p12,
    prior_sd: float | None = None,
    min_overlap: float = ColocSettings.min_overlap,
    min_pp: float = ColocSettings.min_pp,
    threads: int | None = None,
) -> Results:
    """Compare each credible set with the GWAS around it, as `acmescan coloc` does.

    An earlier result of the same name is replaced, and those of other names stay.

    Args:
        folder: A fine-mapped cis scan. The effects need its input files.
        gwas: Summary statistics, a fine-mapped result folder, or the eQTL Catalogue's table of
            Bayes factors, on the genotypes' genome build.
        name: The name of the result; by default that of the file, without its endings.
        gwas_p: The p-value that makes a GWAS signal.
        p1: The prior probability that a variant causes only the eQTL.
        p2: The prior probability that it causes only the GWAS signal.
        p12: The prior probability that it causes both.
        prior_sd: The prior standard deviation of a GWAS effect, in the trait's units. By default
            each window has its own, from its largest z.
        min_overlap: The share of each signal's probability that the variants in both studies must
            hold. With less, a set gets no verdict.
        min_pp: The posterior probability that a verdict must exceed.
        threads: The most threads to use, as in `run_scan`.

    Returns:
        The results, which now have `coloc(name)`.

    Raises:
        InputError: An argument is bad, the folder is not fine-mapped, or the GWAS cannot be read or
            is on another genome build.
    """
    from acmescan.analyses.coloc.product import Coloc

    priors = {"p1": p1, "p2": p2, "p12": p12, "prior_sd": prior_sd}
    limits = {"gwas_p": gwas_p, "min_overlap": min_overlap, "min_pp": min_pp}
    product = Coloc(_folder("folder", folder), gwas=gwas, name=name, **priors, **limits)
    product.make(Option(Count(0)).checked("threads", threads))
    return product.results


def combine(
    folders: Iterable[str | PathLike[str]], out: str | PathLike[str], *, threads: int | None = None
) -> Combined:
    """Find the eQTLs of several contexts and test whether they differ, as `acmescan combine` does.

    The report is written too. Results that are up to date are left alone, and others are replaced.

    Args:
        folders: The finished cis scan of each context, which takes its folder's name.
        out: A folder for the combined results. It is created if need be.
        threads: The most threads to use, as in `run_scan`.

    Returns:
        The combined results, with the tables `genes` and `contexts`.

    Raises:
        InputError: An argument is bad, there are fewer than two scans, or one of them is unfinished
            or was made with `p_threshold`.
    """
    from acmescan.combining.product import combine_folders

    scans = Option(File(), default=(), repeated=True, set_by="folders").checked("folders", folders)
    combine_folders(scans, out := _folder("out", out), Option(Count(0)).checked("threads", threads))
    return Combined(out)


def run_contexts(
    settings: ScanSettings,
    out: str | PathLike[str],
    *,
    contexts: Iterable[str] = (),
    gwas: str | PathLike[str] | Iterable[str | PathLike[str]] = (),
    threads: int | None = None,
    overwrite: bool = False,
) -> dict[str, Results]:
    """Scan, analyse and combine several tissues or cell types, as `acmescan run` does.

    Whatever is up to date is left alone. A context that fails does not stop the others: the error
    is raised only once they are finished and combined.

    Args:
        settings: The scans' settings, with {context} in at least one path. Each file that matches
            `expression` makes a context.
        out: The folder that gets a result folder for each context, and the folder `combined`.
        contexts: The names of the contexts to use. By default all are used.
        gwas: The files of any GWAS with which to colocalise each context, as `run_coloc` does.
        threads: The most threads to use, as in `run_scan`.
        overwrite: Start each context afresh.

    Returns:
        Each context's results, by its name.

    Raises:
        InputError: An argument is bad, or some contexts have bad input or too few samples. The
            message names them.
        ChildProcessError: Some context failed for another reason, such as a lack of memory.
    """
    from acmescan.contexts.running import WholeRun, run_studies

    run = WholeRun(
        _scan_settings(settings),
        _folder("out", out),
        Option(Count(0)).checked("threads", threads),
        "always" if overwrite else "never",
        Option(Text(), default=(), repeated=True, set_by="contexts").checked("contexts", contexts),
        Option(File(), default=(), repeated=True, set_by="gwas").checked("gwas", gwas),
    )
    if not run.has_contexts:
        remedy = f"Give a path such as expression='data/{CONTEXT}.bed.gz', or use run_scan."
        raise InputError(f"no path of the settings holds {CONTEXT}.", remedy)
    outcome = run_studies(run)
    outcome.raise_failures()
    return {name: open_results(run.out / name) for name in outcome.done}


def pseudobulk(
    cells: str | PathLike[str],
    out: str | PathLike[str],
    *,
    sample: str | Iterable[str],
    by: str | Iterable[str] | None = None,
    min_cells: int = PseudobulkSettings.min_cells,
    layer: str | None = None,
) -> dict[str, str]:
    """Sum the raw counts of single cells by sample and cell type, as `acmescan pseudobulk` does.

    Args:
        cells: An .h5ad file. Reading it needs the optional package anndata.
        out: The folder that gets CONTEXT.counts.tsv.gz and CONTEXT.samples.tsv for each context.
        sample: The column of obs that names each cell's donor or sample, or several columns, such
            as donor and then time.
        by: The column or columns whose values become the contexts. With None there is one context.
        min_cells: A sample with fewer cells in a context is dropped from that context.
        layer: "X", "raw" or the name of a layer. By default the raw counts are looked for.

    Returns:
        Each written context's label in the file, by the name that its files have.

    Raises:
        InputError: anndata is not installed, the file has no raw counts, a column or a layer does
            not exist, or no sample is left.
    """
    from acmescan.cells.summing import write_pseudobulk

    settings = PseudobulkSettings(cast(Any, sample), cast(Any, by), min_cells, layer)
    summed = write_pseudobulk(_folder("cells", cells), _folder("out", out), settings)
    return {each.name: each.label for each in summed.grouping.contexts if each.groups}


def _scan_settings(settings: Any) -> ScanSettings:
    if not isinstance(settings, ScanSettings):
        remedy = "Give acmescan.ScanSettings(genotypes=..., expression=...)."
        raise InputError(f"settings cannot be a {type(settings).__name__}.", remedy)
    return settings


def _analyse(name: str, folder: Any, threads: int | None, overwrite: bool, *values: Any) -> Results:
    """Run an analysis with the `values` of its settings, in the order of their declaration."""
    step_class: Any = step_named(name)  # Imported only now, since a scan needs no analysis.
    return _run(step_class(_folder("folder", folder), *values), threads, overwrite)


def _run(step: Step, threads: int | None, overwrite: bool) -> Results:
    threads = Option(Count(0)).checked("threads", threads)  # Both 0 and None ask for the default.
    run_in_folder(step, threads, None, "always" if overwrite else "never")
    return open_results(step.folder)


def _folder(name: str, value: Any) -> Path:
    return Option(File(), default=REQUIRED, set_by=name).checked(name, value)
