"""Reads all that is known of the samples beside their expression and genotypes.

Covariates, weights, context and kinship may each lack some samples. They are read in turn, and each
is then cut down to the samples that all of them have.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.design.column import read_weights
from acmescan.inputs.design.context import ContextColumn, read_context
from acmescan.inputs.design.extremes import check_context, check_size, check_weights
from acmescan.inputs.design.kinship import KinshipBlock, check_donors, read_kinship
from acmescan.inputs.phenotypes import covariates as cov
from acmescan.inputs.samples import MatchedSamples
from acmescan.remarks import Remarks, examples
from acmescan.settings import ScanSettings

NamedColumn = tuple[str, NDArray[np.float64]]


@dataclass(frozen=True)
class SampleFacts:
    """The covariates and the design, each over the samples that are in every file."""

    covariates: list[NamedColumn]  # including the context, as the interaction's main effect
    kinship: list[KinshipBlock] | None
    weights: NDArray[np.float64] | None
    context: ContextColumn | None


def read_sample_facts(
    settings: ScanSettings, matched: MatchedSamples, remarks: Remarks, earlier_kinship: bool = False
) -> SampleFacts:
    """Read the covariates, weights, context and kinship that the settings name.

    Args:
        settings: The scan's settings.
        matched: The study's samples. Those that any of the files lacks are dropped from it.
        remarks: Told what was decided and dropped.
        earlier_kinship: Read the kinship as the releases before format 3 did.
    """
    covariates = _read_covariates(settings, matched, remarks)
    with_covariates = matched.expression_columns
    weights = context = kinship = None
    if settings.sample_weights:
        weights = read_weights(settings.sample_weights, matched, remarks)
        check_weights(weights, matched.samples, settings.sample_weights, remarks)
    with_weights = matched.expression_columns
    if settings.interaction:
        context = read_context(settings.interaction, matched, remarks)
        if context.values is not None:
            check_size(context.name, context.values, matched.samples, settings.interaction, remarks)
    with_context = matched.expression_columns
    if settings.kinship:
        kinship = read_kinship(
            settings.kinship, matched, remarks, settings.kinship_ids, earlier_kinship
        )
    elif not earlier_kinship:
        check_donors(matched.donors)

    def still_matched(earlier: NDArray[np.intp]) -> NDArray[np.bool_]:
        return np.isin(earlier, matched.expression_columns)

    columns = cov.encode(covariates, still_matched(with_covariates), remarks)
    if context is not None:
        context = context.select(still_matched(with_context))
        columns += _not_spanned(_context_columns(context), columns)
    elif settings.interaction_covariate:
        named = _covariate_named(covariates, settings.interaction_covariate, settings)
        context = ContextColumn.of(
            replace(named, values=named.values[still_matched(with_covariates)])
        )
    if context is not None and context.values is None:
        levels = examples(context.levels, 6)
        remarks.decide(f"The levels of {context.name} are {levels}; the first is the reference.")
    elif context is not None and context.values is not None:
        path = settings.interaction or settings.covariates
        check_context(context.name, context.values, matched.samples, path, remarks)
    weights = None if weights is None else weights[still_matched(with_weights)]
    return SampleFacts(columns, kinship or _shared_donors(matched, remarks), weights, context)


def _read_covariates(
    settings: ScanSettings, matched: MatchedSamples, remarks: Remarks
) -> list[cov.Covariate]:
    """Read --covariates, and drop the samples that lack a value from `matched`."""
    if settings.covariates is None:
        return []
    file = cov.read_covariates(settings.covariates, matched.known, remarks)
    rows = matched.find(file.samples)
    matched.keep(rows >= 0, "not_in_covariates")
    remarks.drop("covariates", "donor_ids", file.donor_columns)
    # One table of samples often serves as the sample map too, and then must have such a column.
    is_map = settings.sample_map is not None and settings.sample_map.samefile(file.path)
    if file.donor_columns and not is_map and not np.diff(matched.genotype_columns).all():
        remarks.warn(
            "donor_as_covariate",
            f"The covariate {file.donor_columns[0]} names each sample's donor, so it would make "
            "every pair collinear, and is not fitted. Leave it out of --covariates: --sample-map "
            "alone allows for a donor's repeated samples.",
        )
    columns = cov.usable(file, rows[rows >= 0], remarks)
    complete = np.ones(len(matched.genotype_columns), bool)
    for column in columns:
        complete &= ~np.isnan(column.values)
    if not complete.all():
        gaps = [(column.name, np.isnan(column.values).sum()) for column in columns]
        worst = [f"{name} ({n:,})" for name, n in sorted(gaps, key=lambda gap: -gap[1]) if n]
        remarks.decide(f"Samples are dropped for missing covariates: {examples(worst)}.")
    matched.keep(complete, "missing_covariate")
    columns = [replace(column, values=column.values[complete]) for column in columns]
    samples = matched.samples
    for column in columns:
        check_size(column.name, column.values, samples, file.path, remarks)
    return columns


def _covariate_named(
    covariates: list[cov.Covariate], name: str, settings: ScanSettings
) -> cov.Covariate:
    """The covariate that --interaction names, in any letter case if that leaves only one."""
    exact = [each for each in covariates if each.name == name]
    alike = exact or [each for each in covariates if each.name.casefold() == name.casefold()]
    if len(alike) != 1:
        known = f": {examples((each.name for each in covariates), 8)}" if covariates else ""
        raise InputError(
            f"--interaction {name} is neither a file nor a covariate.",
            f"Give a table of samples and their context, or one of the covariates{known}",
            path=settings.covariates,
        )
    return alike[0]


def _context_columns(context: ContextColumn) -> list[NamedColumn]:
    """The context as covariates: its numbers, or an indicator for each level but the first."""
    if context.values is not None:
        return [(context.name, context.values)]
    return [
        (f"{context.name}={level}", np.array(context.codes == code, np.float64))
        for code, level in enumerate(context.levels)
        if code
    ]


def _not_spanned(new: list[NamedColumn], known: list[NamedColumn]) -> list[NamedColumn]:
    """The `new` columns that are no linear combination of the `known` ones and an intercept."""
    added: list[NamedColumn] = []
    for name, values in new:
        centred = np.array([each - each.mean() for _, each in (*known, *added, (name, values))])
        *others, own = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
        basis = np.reshape(others, (-1, len(own))).T
        if np.linalg.norm(own - basis @ np.linalg.lstsq(basis, own)[0]) > 1e-6:
            added.append((name, values))
    return added


def _shared_donors(matched: MatchedSamples, remarks: Remarks) -> list[KinshipBlock] | None:
    """A kinship of 1 between the samples of a donor, or None if no donor has several samples."""
    donors = matched.genotype_columns
    # Samples stand in the order of the genotypes, so those of one donor are side by side.
    if np.diff(donors).all():
        return None
    runs = np.split(np.arange(len(donors)), np.flatnonzero(np.diff(donors)) + 1)
    repeated = sum(len(run) > 1 for run in runs)
    remarks.decide(
        f"{repeated:,} of {len(runs):,} donors have several samples, so genes get a donor effect."
    )
    return [KinshipBlock(run, np.ones((len(run), len(run)))) for run in runs]
