"""Warns of a covariate that determines the genotypes, and so leaves no eQTL to be estimated.

The usual one names each sample's patient, as in a paired test of differential expression. It may
also name a cell line or a strain, which no sample map shows, so the check is made on real variants.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.inputs.genotypes.protocol import MISSING, GenotypeSource
from acmescan.model.layouts import COLLINEAR_SHARE
from acmescan.remarks import Remarks, examples

_VARIANTS = 64  # how many variants are looked at


def warn_of_collinearity(
    source: GenotypeSource,
    columns: NDArray[np.intp],
    regions: Sequence[Region],
    names: Sequence[str],
    covariates: NDArray[np.float64],
    remarks: Remarks,
) -> None:
    """Warn if the covariates explain most variants completely, and name the one at fault.

    Args:
        source: The open genotypes.
        columns: (samples,) each sample's index in `source.samples`.
        regions: What will be scanned. The first variants in them are looked at.
        names: The names of the covariates' columns, with NAME=LEVEL for a categorical one.
        covariates: (samples, columns) of full rank, without the intercept.
        remarks: Takes the warning.
    """
    batch = None
    with suppress(InputError):  # A bad record is reported if the scan needs it.
        batches = (each for region in regions for each in source.read(region, columns, _VARIANTS))
        batch = next(batches, None) if names else None
    if batch is None:
        return
    # Variants in perfect LD count once, or conditioning on one of them could set the warning off.
    values = np.array(list({row.tobytes(): row for row in batch.values[:_VARIANTS]}.values()))
    called = values != MISSING
    means = np.sum(values, axis=1, where=called, dtype=float) / np.maximum(called.sum(axis=1), 1)
    variants = ((values - means[:, None]) * called).T
    variants = variants[:, np.square(variants).sum(axis=0) > 1e-6]
    design = covariates / abs(covariates).max(axis=0)
    design -= design.mean(axis=0)
    design /= np.linalg.norm(design, axis=0)
    slopes = np.linalg.lstsq(design, variants)[0]
    left = np.square(variants - design @ slopes).sum(axis=0)
    collinear = left <= COLLINEAR_SHARE * np.square(variants).sum(axis=0)
    if 2 * collinear.sum() <= max(len(collinear), 2):
        return
    # A patient's sex takes part too, but the covariate with the most columns is the one at fault.
    used = abs(slopes[:, collinear]).max(axis=1) > 1e-6
    sizes = Counter(
        name.partition("=")[0] for name, is_used in zip(names, used, strict=True) if is_used
    )
    at_fault = [name for name, size in sizes.items() if size == max(sizes.values())]
    subject, pronoun = f"The covariate {at_fault[0]} determines", "it"
    if len(at_fault) > 1:
        subject, pronoun = f"The covariates {examples(at_fault, 5)} determine", "them"
    remarks.warn(
        "covariate_determines_genotypes",
        f"{subject} the genotypes of {collinear.sum()} of the {len(collinear)} variants looked at, "
        f"so most pairs are collinear and cannot be tested. Leave {pronoun} out of --covariates. "
        "To allow for several samples of one donor, give --sample-map and nothing else.",
    )
