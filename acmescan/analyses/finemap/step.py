"""The `finemap` step: credible sets by SuSiE, and the joint fold changes of their leads.

SuSiE is fitted to the trait of the scan's test, so that the sets agree with the p-values. The
lead of a set is its likeliest variant, and a gene's leads are then fitted together by ACME.
"""

from collections import Counter
from functools import cached_property
from typing import Any, NotRequired, TypedDict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.analyses.finemap.tables import (
    CODED_FACTORS,
    MAX_EFFECTS,
    PARTS,
    STORAGE,
    both_tables,
    rows_of,
)
from acmescan.analyses.genewise import GeneGroups, GenewiseDetails, GenewiseStep
from acmescan.formats import labelled
from acmescan.jobs.job import Job
from acmescan.jobs.step import DoneWork, Step, Work
from acmescan.model.significance.robust import whitened_residuals
from acmescan.model.susie import Candidates, fine_map
from acmescan.model.susie.leads import fit_leads
from acmescan.remarks import CodedWarning, examples
from acmescan.results import sealed
from acmescan.results.ahead import in_order
from acmescan.results.egenes import GeneQvalues
from acmescan.results.folder import BAYES_FACTORS, CREDIBLE_SETS
from acmescan.results.reader import Results
from acmescan.results.receipt import Fingerprints, StepReceipt
from acmescan.study.block import Block
from acmescan.study.loci import ScatteredLocus, scattered_loci
from acmescan.study.stream import Study


class FineMapNote(TypedDict):
    """What a unit reports: how many genes it had, and the IDs of those that did not converge."""

    genes: int
    unconverged: list[str]


class FineMapCounts(TypedDict):
    """How many genes were fine-mapped, and how many credible sets they have."""

    genes: int
    sets: int
    genes_by_sets: dict[str, int]  # How many genes have 1 set, 2 sets and so on.
    median_size: NotRequired[float]  # The median number of variants in a set, if there is a set.


class FineMapOutcome(TypedDict):
    """What finishing adds to the receipt."""

    counts: FineMapCounts
    warnings: list[str]


class FineMapReceipt(StepReceipt, FineMapOutcome):
    """The contents of finemap.json."""


class FineMap(GenewiseStep):
    """Writes credible_sets.parquet and bayes_factors.parquet."""

    name = "finemap"
    outputs = (CREDIBLE_SETS, BAYES_FACTORS)
    largest_unit = (
        600_000  # Large, because neighbouring units both prepare the variants they share.
    )
    note_type = FineMapNote
    receipt_type = FineMapReceipt
    schema = PARTS

    @cached_property
    def _qvalues(self) -> GeneQvalues | None:
        """The q-values that pick the eGenes, or None if every gene is to be fine-mapped."""
        return None if self.options.select == "all" else self.results.gene_qvalues(self.options.fdr)

    def inputs(self) -> Fingerprints:
        """The list of eGenes counts as an input, so a change in it makes the sets out of date."""
        if self._qvalues is None:
            return super().inputs()
        return super().inputs() | {"egenes": [{"path": "the list", "digest": self._qvalues.digest}]}

    @staticmethod
    def option(name: str) -> str:
        return "eGenes" if name == "egenes" else GenewiseStep.option(name)

    def groups(self, genes: list[int]) -> GeneGroups:
        wanted = set(genes if self._qvalues is None else self._qvalues.egenes)
        # Without eGenes, one empty group gives the empty tables.
        return [[gene] for gene in genes if gene in wanted] or [[]]

    def writer_options(self) -> dict[str, Any]:
        return STORAGE

    def work(self, unit: GeneGroups) -> Work[FineMapNote]:
        genes = [gene for group in unit for gene in group]
        unconverged, regressions = [], _NeighbouringRegressions(self.study)
        for locus in scattered_loci(self.study, genes):
            trait, candidates = regressions.of(locus)
            posterior = fine_map(trait, candidates, max_effects=MAX_EFFECTS)
            gene = self.top_pairs["gene_id"][locus.gene]
            if not posterior.converged:
                unconverged.append(gene)
            if leads := [int(each.variants[0]) for each in posterior.sets]:
                effects = _lead_effects(self.study, locus, leads)
                yield rows_of(gene, locus, posterior, effects, candidates.scale > 0)
            else:
                yield None
        return {"genes": len(genes), "unconverged": unconverged}

    @staticmethod
    def finish(done: DoneWork[GenewiseDetails, FineMapNote]) -> FineMapOutcome:
        members = []
        with sealed.write(done.folder / BAYES_FACTORS, CODED_FACTORS, None, **STORAGE) as writer:
            for in_sets, factors in in_order(both_tables, done.parts, done.threads - 1):
                members.append(in_sets)
                writer.write(factors)
        sets = pa.concat_tables(members)
        sealed.write_table(done.folder / CREDIBLE_SETS, sets)

        warnings = list(done.details["warnings"])
        if stuck := [gene for part in done.parts for gene in part.note["unconverged"]]:
            warnings.append(
                CodedWarning(
                    "finemap_not_converged",
                    f"Genes whose fine-mapping did not converge, so that their sets are in doubt: "
                    f"{len(stuck):,} ({examples(stuck)}).",
                )
            )
        leads = sets.filter(sets["is_lead"]).to_pylist()
        if lacking := [lead["gene_id"] for lead in leads if lead["log2_afc"] is None]:
            warnings.append(
                CodedWarning(
                    "leads_without_fold_change",
                    f"Leads without a joint fold change: {len(lacking):,} "
                    f"({examples(list(dict.fromkeys(lacking)))}). Their status says why.",
                )
            )
        genes = sum(part.note["genes"] for part in done.parts)
        return {"counts": _counts(sets, genes), "warnings": warnings}

    @staticmethod
    def findings(results: Results, receipt: FineMapReceipt) -> list[str]:
        counts = receipt["counts"]
        which = "genes"
        if receipt["settings"]["select"] != "all":
            which = f"eGenes, at {results.gene_qvalues(receipt['settings']['fdr']).rule}"
        if results.sets_are_stale():
            which = "genes, which were the eGenes then"
        lines = {"Fine-mapped": f"{counts['genes']:,} {which}", **sets_in_words(counts)}
        return [labelled(lines)]


class _NeighbouringRegressions:
    """Gives SuSiE its input for one gene after another, in genome order.

    Neighbouring genes share most of their variants, so each block of variants is adjusted for the
    covariates once, and kept for as long as the next gene uses it too.
    """

    def __init__(self, study: Study) -> None:
        self._robust = study.settings.test == "robust"
        # Keyed by id(block). Holding the block keeps its id from being reused.
        self._held: dict[int, tuple[Block, Candidates]] = {}

    def of(self, locus: ScatteredLocus) -> tuple[NDArray[np.float64], Candidates]:
        """The trait of the scan's test, (samples,), and the variants, both free of covariates."""
        gene_set = locus.gene_set
        if self._robust:
            traits, errors, among = gene_set.scores(), gene_set.score_errors(), gene_set.for_test
        else:
            traits, errors, among = gene_set.traits, gene_set.errors(), lambda variants: variants
        trait, basis = whitened_residuals(traits, errors)[0], errors.basis
        if errors.covariance:  # Whitening depends on the gene's heritability, so nothing is shared.
            return trait, Candidates.of(among(locus.joined().block.variants), basis, errors.whiten)
        # A gene that lacks samples has another basis, but it has blocks of its own too.
        self._held = {
            id(block): self._held.get(id(block))
            or (block, Candidates.of(among(block.variants), basis))
            for block, _ in locus.pieces
        }
        return trait, Candidates.join(
            [self._held[id(block)][1][keep] for block, keep in locus.pieces]
        )


def _lead_effects(study: Study, locus: ScatteredLocus, leads: list[int]) -> list[arrow.Row]:
    """Fit the leads, given as rows of the locus, jointly. Return a fold change and status for each.

    A lead that the covariates and the earlier leads explain gets only the status "collinear".
    """
    genotypes, errors = locus.genotypes(leads), locus.gene_set.errors()
    kept, effects = fit_leads(locus.gene_set.y[0], genotypes, errors, study.pseudocount)
    rows: list[arrow.Row] = [{"status": "collinear"} for _ in leads]
    for lead, fold, error in zip(kept, effects.log2_afc, effects.log2_afc_se, strict=True):
        rows[lead] = {"log2_afc": fold, "log2_afc_se": error, "status": effects.status}
    return rows


def only_egenes_changed(step: Step) -> bool:
    """Whether the folder holds a fine-mapping with the step's settings, but of other eGenes."""
    job = Job.load(FineMap, step.folder)
    if job is None or job.settings != step.settings:
        return False
    return job.inputs.get("egenes") != step.inputs().get("egenes")


def _counts(sets: pa.Table, genes: int) -> FineMapCounts:
    sizes = Counter(zip(sets["gene_id"].to_pylist(), sets["set"].to_pylist(), strict=True))
    by_sets = Counter(Counter(gene for gene, _ in sizes).values())
    counts = FineMapCounts(
        genes=genes, sets=len(sizes), genes_by_sets={str(k): by_sets[k] for k in sorted(by_sets)}
    )
    if sizes:
        counts["median_size"] = float(np.median(list(sizes.values())))
    return counts


def sets_in_words(counts: FineMapCounts) -> dict[str, str]:
    """Describe the credible sets for a summary, as lines of text keyed by their labels."""
    if not (by_sets := counts["genes_by_sets"]):
        return {"Credible sets": "none"}
    return {
        "Credible sets": f"{counts['sets']:,} in {sum(by_sets.values()):,} genes, "
        f"of median size {counts['median_size']:g}",
        "Sets a gene": ", ".join(f"{number} in {genes:,}" for number, genes in by_sets.items()),
    }
