"""The `finemap` step: credible sets by SuSiE, and the joint fold changes of their leads.

SuSiE is fitted to the trait of the scan's test, so that the sets agree with the p-values. The
lead of a set is its likeliest variant, and a gene's leads are then refitted together.
"""

from collections import Counter
from functools import cached_property
from typing import Any, NotRequired, TypedDict

import numpy as np
import pyarrow as pa

from acmescan.analyses.finemap.regressions import FineMapper, lead_effects
from acmescan.analyses.finemap.tables import (
    CODED_FACTORS,
    PARTS,
    STORAGE,
    both_tables,
    rows_of,
    with_effects,
)
from acmescan.analyses.genewise import GeneGroups, GenewiseDetails, GenewiseStep
from acmescan.formats import labelled
from acmescan.jobs.job import Job
from acmescan.jobs.step import DoneWork, Step, Work
from acmescan.remarks import CodedWarning, examples
from acmescan.results import sealed
from acmescan.results.ahead import in_order
from acmescan.results.egenes import GeneQvalues
from acmescan.results.folder import BAYES_FACTORS, CREDIBLE_SETS
from acmescan.results.reader import Results
from acmescan.results.receipt import Fingerprints, StepReceipt
from acmescan.study.loci import scattered_loci


class FineMapNote(TypedDict):
    """What a unit reports: how many genes it had, and the IDs of those that did not converge."""

    genes: int
    unconverged: list[str]
    dropped_sets: NotRequired[int]  # How many sets rested on missing calls.


class FineMapCounts(TypedDict):
    """How many genes were fine-mapped, and how many credible sets they have."""

    genes: int
    sets: int
    genes_by_sets: dict[str, int]  # How many genes have 1 set, 2 sets and so on.
    median_size: NotRequired[float]  # The median number of variants in a set, if there is a set.
    dropped_sets: NotRequired[int]  # How many sets rested on missing calls, if any did.


class FineMapOutcome(TypedDict):
    """What finishing adds to the receipt."""

    counts: FineMapCounts
    warnings: list[str]


class FineMapReceipt(StepReceipt, FineMapOutcome):
    """The contents of finemap.json."""


class FineMap(GenewiseStep):
    """Writes credible_sets.parquet and bayes_factors.parquet."""

    name = "finemap"
    method = 2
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
        note = FineMapNote(genes=len(genes), unconverged=[], dropped_sets=0)
        mapper, members, leads = FineMapper(self.study), [], []
        for locus in scattered_loci(self.study, genes, mapper.prepare):
            gene, factors = self.top_pairs["gene_id"][locus.gene], None
            posterior, fitted, dropped = mapper.map(locus)
            note["dropped_sets"] += dropped
            if not posterior.converged:
                note["unconverged"].append(gene)
            if posterior.sets:
                in_sets, factors = rows_of(gene, locus, posterior, fitted)
                members.append(in_sets)
                leads.append((locus.gene_set, locus.genotypes(posterior.leads)))
            yield factors
        if members:
            effects = [row for rows in lead_effects(self.study, leads) for row in rows]
            yield with_effects(pa.concat_tables(members), effects)
        return note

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
        counts = _counts(sets, sum(part.note["genes"] for part in done.parts))
        if dropped := sum(part.note.get("dropped_sets", 0) for part in done.parts):
            counts["dropped_sets"] = dropped
        return {"counts": counts, "warnings": warnings}

    @staticmethod
    def findings(results: Results, receipt: FineMapReceipt) -> list[str]:
        counts = receipt["counts"]
        which = "genes"
        if receipt["settings"]["select"] != "all":
            which = f"eGenes, at {results.gene_qvalues(receipt['settings']['fdr']).rule}"
        if results.sets_are_stale():
            which = "genes, which were the eGenes then"
        lines = {"Fine-mapped": f"{counts['genes']:,} {which}", **sets_in_words(counts)}
        if dropped := counts.get("dropped_sets"):
            lines["Sets dropped"] = f"{dropped:,}, which rested on a stronger lead's missing calls"
        return [labelled(lines)]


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
