"""What the models of fine-mapping take of a locus."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.significance.robust import whitened_residuals
from acmescan.model.susie import Candidates
from acmescan.model.susie.leads import fit_leads
from acmescan.study.block import Block
from acmescan.study.loci import Locus, ScatteredLocus
from acmescan.study.stream import Study


class Regression(NamedTuple):
    """What SuSiE takes of a locus beside its genotypes. `Candidates.of` explains the last two."""

    trait: NDArray[np.float64]  # (samples,)
    basis: NDArray[np.float64]  # (samples, rank)
    whiten: Callable[[NDArray], NDArray] | None


def regression_of(study: Study, locus: Locus | ScatteredLocus) -> Regression:
    """The trait of the scan's test, and what it is adjusted for."""
    gene_set = locus.gene_set
    traits = gene_set.scores() if study.settings.test == "robust" else gene_set.traits
    errors = gene_set.errors(traits)
    whiten = errors.whiten if errors.covariance else None
    return Regression(whitened_residuals(traits, errors)[0], errors.basis, whiten)


class SharedCandidates:
    """Prepares each block once for the neighbouring genes that use it."""

    def __init__(self) -> None:
        self._held: dict[int, tuple[Block, Candidates]] = {}  # by the block's identity

    def of(self, locus: ScatteredLocus, regression: Regression) -> Candidates:
        """A gene that lacks samples has blocks of its own, and so may have its own basis."""
        _, basis, whiten = regression
        if whiten is not None:  # It depends on the gene's h2.
            return Candidates.of(locus.joined().block.variants, basis, whiten)
        self._held = {
            id(block): self._held.get(id(block)) or (block, Candidates.of(block.variants, basis))
            for block, _ in locus.pieces
        }
        return Candidates.join([self._held[id(block)][1][keep] for block, keep in locus.pieces])


def lead_effects(study: Study, locus: ScatteredLocus, leads: list[int]) -> list[arrow.Row]:
    """What the joint ACME fit says of each of some rows of the locus."""
    genotypes, errors = locus.genotypes(leads), locus.gene_set.errors()
    kept, effects = fit_leads(locus.gene_set.y[0], genotypes, errors, study.pseudocount)
    rows: list[arrow.Row] = [{"status": "collinear"} for _ in leads]
    for lead, fold, error in zip(kept, effects.log2_afc, effects.log2_afc_se, strict=True):
        rows[lead] = {"log2_afc": fold, "log2_afc_se": error, "status": effects.status}
    return rows
