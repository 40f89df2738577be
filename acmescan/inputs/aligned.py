"""Reads a study's files and aligns them: `load_inputs` turns a scan's settings into arrays."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.inputs.chromosomes import match_chromosomes, warn_of_builds, warn_of_lost_genes
from acmescan.inputs.design.collinearity import warn_of_collinearity
from acmescan.inputs.design.context import ContextColumn
from acmescan.inputs.design.kinship import KinshipBlock
from acmescan.inputs.design.reading import read_sample_facts
from acmescan.inputs.genotypes import open_genotypes
from acmescan.inputs.genotypes.codings import warn_of_codings
from acmescan.inputs.genotypes.common.sites import Sites
from acmescan.inputs.genotypes.protocol import GenotypeSource
from acmescan.inputs.lists import read_genes, read_pairs
from acmescan.inputs.phenotypes import covariates as cov
from acmescan.inputs.phenotypes.expression import ExpressionMatrix, read_expression
from acmescan.inputs.phenotypes.factors import HiddenFactors, hidden_factors
from acmescan.inputs.phenotypes.genes import (
    Genes,
    report_skipped,
    select_genes,
    skip_genes,
    unusable_genes,
)
from acmescan.inputs.phenotypes.library_sizes import read_library_sizes, tmm_factors
from acmescan.inputs.phenotypes.locations import locate, read_locations
from acmescan.inputs.phenotypes.scale import (
    choose_scale,
    detection_limit,
    logged_pseudocount,
    sample_totals,
    take_logs,
    warn_of_few_genes,
)
from acmescan.inputs.phenotypes.zeros import check_zeros, declare_zeros_missing
from acmescan.inputs.samples import MatchedSamples, mapped_ids, read_sample_map
from acmescan.inputs.spellings import respell
from acmescan.inputs.tables.filematrix import location_matrix
from acmescan.inputs.transcript import Transcript
from acmescan.remarks import Remarks
from acmescan.settings import LOG_SCALES, ScanSettings

__all__ = ["Genes", "Inputs", "genotypes_of", "load_inputs"]


@dataclass(frozen=True)
class Inputs:
    """A study's aligned arrays and its open genotypes. Samples are in the genotypes' order.

    In a task of a job array `y` may lie on disk, so a step must take only rows of it, as
    `y[genes]`.
    """

    samples: list[str]  # as the expression file names them
    genes: Genes
    y: NDArray[np.float64]  # (genes, samples): natural-log expression, NaN where missing
    expression_scale: str  # as given or as decided
    covariates: NDArray[np.float64]  # (samples, p): with an intercept added, of full column rank
    covariate_names: list[str]
    kinship: list[KinshipBlock] | None  # as given, or of the samples that share a donor
    weights: NDArray[np.float64] | None  # (samples,)
    context: ContextColumn | None  # of --interaction; the covariates include it
    genotypes: GenotypeSource
    genotype_columns: NDArray[np.intp]  # each sample's index in `genotypes.samples`
    pairs: dict[int, list[str]] | None  # with --pairs: gene index to the wanted variant IDs
    variant_lists: dict[Path, Sites]  # each genotype file's variants, kept to be read only once
    remarks: Transcript
    pseudocount: float  # the c in y = ln(c + x), as given or as decided
    depths: NDArray[np.float64] | None = None  # (samples,): for counts, relative library sizes
    # (stretches, samples, PCs): for the genes of one stretch of the genome, what takes the place of
    # the expression PCs, which are the last covariates. See `phenotypes.factors`.
    distant_pcs: NDArray[np.float64] | None = None
    stretch: NDArray[np.intp] | None = None  # (genes,): each gene's index into `distant_pcs`


def genotypes_of(
    settings: ScanSettings, remarks: Remarks, variant_lists: dict[Path, Sites]
) -> GenotypeSource:
    """Open the genotypes that the settings name, reusing and adding to the `variant_lists`."""
    return open_genotypes(
        settings.genotypes,
        remarks,
        field=settings.genotype_field,
        variant_locations=settings.variant_locations,
        quality=settings.min_imputation_quality > 0,
        variant_lists=variant_lists,
    )


def _open_genotypes_and_expression(
    settings: ScanSettings, threads: int, remarks: Transcript, variant_lists: dict[Path, Sites]
) -> tuple[GenotypeSource, ExpressionMatrix]:
    """Open the two large inputs, side by side if there is a thread for each."""
    opening = partial(genotypes_of, settings, remarks, variant_lists)
    if threads == 1:
        return opening(), read_expression(settings.expression, remarks)
    later = Transcript(held=True)  # The log's order must not depend on which thread is faster.
    with ThreadPoolExecutor(1) as pool:
        opened = pool.submit(opening)
        try:
            data = read_expression(settings.expression, later)
        finally:
            genotypes = (
                opened.result()
            )  # If both fail, the genotypes' error wins, as on one thread.
    remarks.repeat(later.lines)
    return genotypes, data


def _match_samples(
    settings: ScanSettings, data: ExpressionMatrix, genotyped: list[str], remarks: Remarks
) -> MatchedSamples:
    """Match the expression's samples to the `genotyped` ones."""
    sample_map = settings.sample_map
    mapped = mapped_ids(sample_map, [*data.samples, *genotyped]) if sample_map else set()
    data.align_names(mapped.union(genotyped), remarks)
    genotyped = respell(genotyped, mapped.union(data.samples), "the genotypes", remarks)
    donors = read_sample_map(sample_map, data.samples, genotyped, remarks) if sample_map else {}
    return MatchedSamples(data.samples, genotyped, donors, remarks)


def _select_samples(
    settings: ScanSettings, matched: MatchedSamples, scanned: Sequence[str] | None
) -> None:
    """Apply the sample lists, or in their place the list of the samples that were `scanned`."""
    if scanned is not None:
        # This also repeats an earlier release's dropping of samples whose level is "-".
        matched.keep(np.isin(matched.samples, scanned), "not_in_scan")
        return
    if settings.samples:
        matched.keep(matched.listed(settings.samples), "not_selected")
    if settings.exclude_samples:
        matched.keep(~matched.listed(settings.exclude_samples), "excluded")


def _locate(
    settings: ScanSettings, data: ExpressionMatrix, genotypes: GenotypeSource, remarks: Remarks
) -> Genes:
    """Locate the genes, from --gene-locations or else from the expression file's own columns."""
    builds = dict(genotypes.builds)
    if path := settings.gene_locations or location_matrix(settings.expression):
        annotation = read_locations(path, data.ids, remarks)
        if data.locations:
            remarks.decide(f"The locations in {path.name} replace those in {data.path.name}.")
        if annotation.build:
            builds[path] = annotation.build
        genes = locate(data.ids, annotation.places, data.symbols, annotation.symbols)
    elif data.locations:
        genes = locate(data.ids, data.locations, data.symbols)
    else:
        raise InputError(
            "the file does not say where its genes lie.",
            "Give --gene-locations: a GTF or GFF3, or a table of gene_id, chr, start and end.",
            path=data.path,
        )
    warn_of_builds(builds, remarks)
    return match_chromosomes(genes, genotypes.chromosomes, remarks)


def _scale_and_pseudocount(
    settings: ScanSettings, data: ExpressionMatrix, remarks: Remarks
) -> tuple[str, float]:
    """The scale of the expression values, and the pseudocount c in y = ln(c + x)."""
    named = "counts" if settings.tmm or settings.library_sizes else settings.expression_scale
    if settings.zeros == "missing":
        declare_zeros_missing(data, remarks)
    scale = choose_scale(data, named, remarks)
    if settings.zeros is None:
        check_zeros(data, scale, settings.pseudocount, remarks)
    if scale not in LOG_SCALES:
        return scale, float(settings.pseudocount)
    pseudocount = logged_pseudocount(data.values, scale, settings.stated_pseudocount, remarks)
    if settings.min_detected and not pseudocount:
        remarks.warn(
            "detection_unknown",
            "--min-detected counts every value that is not missing: among logarithms without a "
            "pseudocount, none stands for 0. Give --pseudocount, or use --min-expression.",
        )
    return scale, pseudocount


def _depths(
    settings: ScanSettings,
    data: ExpressionMatrix,
    measured: NDArray[np.bool_],
    matched: MatchedSamples,
    remarks: Remarks,
) -> NDArray[np.float64]:
    """Find how deeply each sample of a file of counts was sequenced.

    Args:
        settings: Says whether sizes are totals, are corrected by TMM, or come from a file.
        data: The counts, with all of the file's samples.
        measured: (the file's samples,) which samples have any value.
        matched: The study's samples. Those without a size or without reads are dropped from it.
        remarks: Told where the sizes came from.

    Returns:
        (the file's samples,) each library size over the mean size. The mean is taken before any
        filter, so that leaving a sample out does not change the others' expression.
    """
    if settings.library_sizes:
        listed = read_library_sizes(settings.library_sizes, matched.known, remarks)
        rows, given = matched.find(list(listed)), np.array(list(listed.values()))
        matched.keep(rows >= 0, "no_library_size")
        sizes = np.full(len(data.samples), np.nan)
        sizes[matched.expression_columns] = given[rows[rows >= 0]]
        mean = given.mean()
    else:
        warn_of_few_genes(len(data.ids), remarks)
        sizes = sample_totals(data.values)
        if settings.tmm and sizes.any():
            factors = tmm_factors(data.values, sizes)
            remarks.decide(f"TMM factors run from {factors.min():.3g} to {factors.max():.3g}.")
            sizes *= factors
        mean = sizes[measured].mean()
    matched.keep(sizes[matched.expression_columns] > 0, "no_reads")
    return sizes / mean


def _check_genotypes(settings: ScanSettings, inputs: Inputs) -> None:
    """Warn of chromosomes that the genotypes lack, and of doubts about those that are scanned."""
    genes, source = inputs.genes, inputs.genotypes
    wanted = {Region.parse(text).chrom for text in settings.region}
    if settings.trans:
        needed = set(source.chromosomes)
    else:
        warn_of_lost_genes(genes, source.chromosomes, wanted, inputs.remarks)
        needed = {c for c, skipped in zip(genes.chrom, genes.skipped, strict=True) if not skipped}
    scanned = needed & wanted if wanted else needed
    warn_of_codings(source, inputs.genotype_columns, scanned, inputs.remarks)
    regions = [*map(Region.parse, settings.region)] or [*map(Region, source.chromosomes)]
    regions = [region for region in regions if region.chrom in scanned & source.chromosomes.keys()]
    names, columns = inputs.covariate_names, inputs.genotype_columns
    warn_of_collinearity(source, columns, regions, names, inputs.covariates, inputs.remarks)


def load_inputs(
    settings: ScanSettings,
    threads: int = 1,
    guarded_pcs: bool = True,
    scanned: Sequence[str] | None = None,
    earlier_kinship: bool = False,
    variant_lists: dict[Path, Sites] | None = None,
) -> Inputs:
    """Read, check and align a study's files.

    Args:
        settings: Names the files and the filters.
        threads: The most threads to use.
        guarded_pcs: Whether the expression PCs leave out the donors and each gene's own eQTL.
        scanned: The samples of a scan that an earlier release made of these files, if that scan is
            being reopened. Only they are used, and what that release accepted is not refused.
        earlier_kinship: Read the kinship as the releases before format 3 did.
        variant_lists: Those that another study has read of the same genotype files. It gains any
            that it lacks.

    Returns:
        The aligned inputs. Every gene of the expression file keeps its row, and one that cannot be
        analysed is marked in `genes.skipped`. Samples that are not in every file are dropped.
        `remarks` counts both. Only a few genotypes are decoded, to check their coding.
    """
    remarks = Transcript()
    remarks.lenient = scanned is not None
    variant_lists = {} if variant_lists is None else variant_lists
    genotypes, data = _open_genotypes_and_expression(
        settings, max(threads, 1), remarks, variant_lists
    )
    matched = _match_samples(settings, data, genotypes.samples, remarks)
    _select_samples(settings, matched, scanned)
    scale, pseudocount = _scale_and_pseudocount(settings, data, remarks)
    genes = _locate(settings, data, genotypes, remarks)
    pairs = read_pairs(settings.pairs, data.ids, remarks) if settings.pairs else None
    listed = read_genes(settings.genes, data.ids, remarks) if settings.genes else None

    measured = ~np.isnan(np.fmax.reduce(data.values, axis=0))
    matched.keep(measured[matched.expression_columns], "no_expression_values")
    depths = _depths(settings, data, measured, matched, remarks) if scale == "counts" else None
    facts = read_sample_facts(settings, matched, remarks, earlier_kinship)
    columns = list(facts.covariates)
    samples, order = matched.samples, matched.expression_columns
    fewest_pcs = 0 if settings.expression_pcs == "auto" else int(settings.expression_pcs)
    cov.check_samples_suffice(len(samples), fewest_pcs, len(columns) + fewest_pcs)
    data.keep(order)
    depths = None if depths is None else depths[order]

    unusable = unusable_genes(data.values, settings, detection_limit(scale, pseudocount))
    genes = skip_genes(select_genes(genes, listed, pairs), unusable)
    used = np.array([reason is None for reason in genes.skipped])
    y = take_logs(data, scale, pseudocount, depths, used)
    # A gene whose counts follow the library sizes becomes constant only now, and up to rounding.
    low, high = np.fmin.reduce(y, axis=1), np.fmax.reduce(y, axis=1)
    flat = ~(high - low > 1e-13 * abs(high))
    factors = HiddenFactors(np.empty((len(samples), 0)))
    if settings.expression_pcs:
        informative = np.flatnonzero(~np.logical_or.reduce([flat, *unusable.values()]))
        room = len(samples) - len(columns) - 3
        places = genes if guarded_pcs and not settings.trans else None
        kinship = facts.kinship if guarded_pcs else None
        asked = settings.expression_pcs
        factors = hidden_factors(asked, y, informative, room, remarks, places, kinship)
        columns += factors.columns
    names, matrix = cov.full_rank(columns, len(samples), remarks)
    sparse = len(samples) - np.isnan(y).sum(axis=1) < len(names) + 3
    genes = skip_genes(genes, {"constant": flat, "too_few_samples": sparse})
    report_skipped(genes, remarks)
    inputs = Inputs(
        samples=samples,
        genes=genes,
        y=y,
        expression_scale=scale,
        covariates=matrix,
        covariate_names=names,
        kinship=facts.kinship,
        weights=facts.weights,
        context=facts.context,
        genotypes=genotypes,
        genotype_columns=matched.genotype_columns,
        pairs=pairs,
        variant_lists=variant_lists,
        remarks=remarks,
        pseudocount=pseudocount,
        depths=depths,
        distant_pcs=factors.distant_among(names),
        stretch=factors.stretch,
    )
    _check_genotypes(settings, inputs)
    return inputs
