"""Runs SuSiE on one gene after another, and fits the fold changes of the sets' leads."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.analyses.finemap.tables import MAX_EFFECTS
from acmescan.model.effects.refit import REFIT_COLUMNS, refit
from acmescan.model.errors.design import Whitened
from acmescan.model.gene_set import GeneSet
from acmescan.model.significance.robust import whitened_residuals
from acmescan.model.susie import Candidates, Posterior, fine_map
from acmescan.model.susie.leads import fit_leads, independent_leads
from acmescan.model.susie.missing import filled_from_neighbours, rests_on_missing_calls
from acmescan.model.susie.posterior import EXACT, TOLERANCE
from acmescan.model.variants import Variants
from acmescan.study.block import Block
from acmescan.study.loci import ScatteredLocus
from acmescan.study.stream import Study


class Mapped(NamedTuple):
    """One gene's fine-mapping."""

    posterior: Posterior
    fitted: NDArray[np.bool_]  # (variants,): those that the covariates leave something of
    dropped: int  # how many sets rested on missing calls, and are not in `posterior`


@dataclass
class _Prepared:
    """A block as SuSiE takes it. Holding the block keeps its id from being reused."""

    block: Block
    variants: Variants  # Among the trait's samples, with missing calls filled where possible.
    basis: NDArray | None = None  # What `candidates` were adjusted for.
    candidates: Candidates | None = None


class FineMapper:
    """Fine-maps genes that come in genome order.

    Neighbouring genes share most of their variants, so each block of variants is prepared once, and
    kept for as long as the next gene uses it too.
    """

    def __init__(self, study: Study) -> None:
        self._robust, self._format = study.settings.test == "robust", study.format
        self._held: dict[int, _Prepared] = {}

    def prepare(self, genes: GeneSet) -> object:
        """Make the traits of many genes at once, which is quicker than one by one."""
        return genes.scores() if self._robust else genes.traits

    def map(self, locus: ScatteredLocus) -> Mapped:
        """Fit SuSiE to the trait of the scan's test."""
        gene = locus.gene_set
        if self._robust:
            traits, errors = gene.scores(), gene.score_errors()
        else:
            traits, errors = gene.traits, gene.errors()
        trait = whitened_residuals(traits, errors)[0]
        # A gene that lacks samples has blocks of its own, so a block has one set of samples.
        self._held = {
            id(block): self._held.get(id(block)) or _Prepared(block, self._variants(gene, block))
            for block, _ in locus.pieces
        }
        pieces = [(self._held[id(block)], keep) for block, keep in locus.pieces]
        candidates = _candidates(pieces, errors)
        tolerance = TOLERANCE if self._format.finemap_shortcuts else EXACT
        posterior = fine_map(trait, candidates, max_effects=MAX_EFFECTS, tolerance=tolerance)
        sets, leads = posterior.sets, posterior.leads
        if self._format.finemap_fills_calls and len(sets) > 1:
            missing = self._tested(gene, Variants.of(locus.genotypes(leads))).values < 0
            if missing.any():
                filled = [(replace(each.block, variants=each.variants), k) for each, k in pieces]
                dosages = Variants.of(replace(locus, pieces=filled).genotypes(leads)).imputed()
                doubted = rests_on_missing_calls(trait, dosages, missing, errors)
                sets = [each for each, drop in zip(sets, doubted, strict=True) if not drop]
        return Mapped(replace(posterior, sets=sets), candidates.scale > 0, len(leads) - len(sets))

    def _tested(self, gene: GeneSet, variants: Variants) -> Variants:
        """The variants among the samples of the trait, which may be one for each donor."""
        return gene.for_test(variants) if self._robust else variants

    def _variants(self, gene: GeneSet, block: Block) -> Variants:
        variants = self._tested(gene, block.variants)
        return filled_from_neighbours(variants) if self._format.finemap_fills_calls else variants


def _candidates(pieces: list[tuple[_Prepared, NDArray[np.bool_]]], errors: Whitened) -> Candidates:
    """The variants that the masks keep of some blocks, adjusted for a gene's covariates."""
    if errors.covariance:  # Whitening depends on the gene's heritability, so it is not shared.
        variants = Variants.join([each.variants.select(keep) for each, keep in pieces])
        return Candidates.of(variants, errors.basis, errors.whiten)
    parts = []
    for each, keep in pieces:
        # Neighbours differ in their expression PCs where one stretch of the genome ends.
        if each.candidates is None or each.basis is not errors.basis:
            each.basis, each.candidates = errors.basis, Candidates.of(each.variants, errors.basis)
        parts.append(each.candidates[keep])
    return Candidates.join(parts)


def lead_effects(study: Study, genes: list[tuple[GeneSet, NDArray]]) -> list[list[arrow.Row]]:
    """Fit each gene's leads jointly.

    Args:
        study: The study, whose format says whether fold changes are refitted.
        genes: Each gene by itself, with the genotypes (leads, samples) of its leads.

    Returns:
        For each gene and lead, the `REFIT_COLUMNS` that it has, and its status. A lead that the
        covariates and the earlier leads explain gets only the status "collinear".
    """
    rows: list[list[arrow.Row]] = [[{"status": "collinear"} for _ in leads] for _, leads in genes]
    if not study.format.refits:
        for own, (gene, leads) in zip(rows, genes, strict=True):
            kept, found = fit_leads(gene.y[0], leads, gene.errors(), study.pseudocount)
            for lead, fold, error in zip(kept, found.log2_afc, found.log2_afc_se, strict=True):
                own[lead] = {"log2_afc": fold, "log2_afc_se": error, "status": found.status}
        return rows

    # Genes with one design and equally many leads are refitted together, which is much quicker.
    batches: dict[tuple[int, int], list[tuple[int, list[int]]]] = {}
    for k, (gene, leads) in enumerate(genes):
        if kept := independent_leads(leads, Whitened(gene.design.basis)):
            batches.setdefault((id(gene.design), len(kept)), []).append((k, kept))
    for batch in batches.values():
        together = replace(genes[batch[0][0]][0], y=np.vstack([genes[k][0].y for k, _ in batch]))
        genotypes = np.array([genes[k][1][kept] for k, kept in batch])
        refits = refit(together.design, together.expression, genotypes)
        for at, (k, kept) in enumerate(batch):
            for column, lead in enumerate(kept):
                row = {name: getattr(refits, name)[at, column] for name in REFIT_COLUMNS}
                status = "not_converged" if np.isnan(row["log2_afc"]) else "ok"
                rows[k][lead] = row | {"status": status}
    return rows
