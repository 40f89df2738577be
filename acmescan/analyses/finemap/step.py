"""The step that fine-maps a scan's genes."""

from collections import Counter
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np
import pyarrow as pa

from acmescan.analyses.finemap.locus import SharedCandidates, lead_effects, regression_of
from acmescan.analyses.finemap.tables import (
    CODED_FACTORS,
    MAX_EFFECTS,
    PARTS,
    STORAGE,
    both_tables,
    rows_of,
)
from acmescan.analyses.genewise import GeneGroups, GenewiseDetails, GenewiseStep
from acmescan.errors import InputError
from acmescan.formats import labelled, summary_text
from acmescan.jobs.job import Job
from acmescan.jobs.step import DoneWork, Step, Work
from acmescan.model.susie import fine_map
from acmescan.remarks import CodedWarning, examples
from acmescan.results import sealed
from acmescan.results.ahead import in_order
from acmescan.results.folder import BAYES_FACTORS, CREDIBLE_SETS
from acmescan.results.reader import Results, warn_if_uncorrected
from acmescan.results.receipt import Fingerprints, StepReceipt
from acmescan.study.loci import scattered_loci


class FineMapNote(TypedDict):
    """Of a unit's genes."""

    genes: int
    unconverged: list[str]


class FineMapCounts(TypedDict):
    """How many genes were fine-mapped, and what they have."""

    genes: int
    sets: int
    genes_by_sets: dict[str, int]  # those with at least one
    median_size: NotRequired[float]  # of the sets, if there are any


class FineMapOutcome(TypedDict):
    """What finishing adds to the receipt."""

    counts: FineMapCounts
    warnings: list[str]


class FineMapReceipt(StepReceipt, FineMapOutcome):
    """finemap.json."""


class FineMap(GenewiseStep):
    """Writes credible_sets.parquet and bayes_factors.parquet."""

    name = "finemap"
    outputs = (CREDIBLE_SETS, BAYES_FACTORS)
    largest_unit = 600_000  # Neighbouring units prepare the variants between them twice.
    note_type = FineMapNote
    receipt_type = FineMapReceipt
    schema = PARTS

    def __init__(self, folder: Path, select: str = "egenes", fdr: float | None = None) -> None:
        super().__init__(folder, {"select": select, "fdr": fdr})
        if select == "all" and fdr is not None:
            raise InputError("--fdr has no effect with --select all.", "Give one of them.")
        self._qvalues = None if select == "all" else self.results.gene_qvalues(fdr)

    def inputs(self) -> Fingerprints:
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
        unconverged, shared = [], SharedCandidates()
        for locus in scattered_loci(self.study, genes):
            regression = regression_of(self.study, locus)
            candidates = shared.of(locus, regression)
            posterior = fine_map(regression.trait, candidates, max_effects=MAX_EFFECTS)
            gene = self.tops["gene_id"][locus.gene]
            if not posterior.converged:
                unconverged.append(gene)
            if leads := [int(each.variants[0]) for each in posterior.sets]:
                effects = lead_effects(self.study, locus, leads)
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
    def summary(folder: Path, receipt: FineMapReceipt) -> str:
        results, counts = Results(folder), receipt["counts"]
        which = "genes"
        if receipt["settings"]["select"] != "all":
            which = f"eGenes, at {results.gene_qvalues(receipt['settings']['fdr']).rule}"
        if results.sets_are_stale():
            which = "genes, which were the eGenes then"
        lines = {"Fine-mapped": f"{counts['genes']:,} {which}", **sets_in_words(counts)}
        where = f"Results are in {folder}: {' and '.join(receipt['files'])}."
        warn_if_uncorrected(results)
        return summary_text([labelled(lines)], receipt["warnings"], where)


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
    """Lines for a summary, by their labels."""
    if not (by_sets := counts["genes_by_sets"]):
        return {"Credible sets": "none"}
    return {
        "Credible sets": f"{counts['sets']:,} in {sum(by_sets.values()):,} genes, "
        f"of median size {counts['median_size']:g}",
        "Sets a gene": ", ".join(f"{number} in {genes:,}" for number, genes in by_sets.items()),
    }
