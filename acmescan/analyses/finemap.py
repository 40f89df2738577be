"""Credible sets for the eGenes of a scan, with the joint fold changes of their leads."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.analyses.genewise import GeneGroups, GenewiseDetails, GenewiseStep
from acmescan.errors import InputError
from acmescan.formats import labelled, summary_text
from acmescan.jobs.job import Job
from acmescan.jobs.step import DonePart, DoneWork, Step, Work
from acmescan.model.robust import whitened_residuals
from acmescan.model.susie import Candidates, Posterior, fine_map
from acmescan.model.susie.leads import fit_leads
from acmescan.remarks import examples
from acmescan.results import sealed
from acmescan.results.ahead import in_order
from acmescan.results.folder import BAYES_FACTORS, CREDIBLE_SETS
from acmescan.results.reader import Results, read_table, warn_if_uncorrected
from acmescan.results.receipt import Fingerprints, StepReceipt
from acmescan.study.block import Block
from acmescan.study.loci import Locus, ScatteredLocus, scattered_loci
from acmescan.study.stream import Study

MAX_EFFECTS = 10
FACTOR_COLUMNS = tuple(f"lbf_{number}" for number in range(1, MAX_EFFECTS + 1))  # one for each set

_VARIANT = {
    "variant_id": pa.string(),
    "chrom": pa.string(),
    "pos": pa.int32(),
    "ref": pa.string(),
    "alt": pa.string(),
}
_SETS = pa.schema(
    {"gene_id": pa.string(), "set": pa.int32()}
    | _VARIANT
    | {"af": pa.float64(), "pip": pa.float64(), "is_lead": pa.bool_(), "purity": pa.float64()}
    | {"log2_afc": pa.float64(), "log2_afc_se": pa.float64(), "status": pa.string()}
)
_FACTORS = pa.schema(
    {"gene_id": pa.string()} | _VARIANT | dict.fromkeys(FACTOR_COLUMNS, pa.float32())
)
_REPEATING = ("gene_id", "chrom", "ref", "alt")  # much quicker to copy as dictionaries
_CODED_FACTORS = pa.schema(
    field.with_type(pa.dictionary(pa.int32(), pa.string())) if field.name in _REPEATING else field
    for field in _FACTORS
)
_STORAGE = {
    "compression": "zstd",
    "use_dictionary": [*_REPEATING, "status"],
    "column_encoding": {"pos": "DELTA_BINARY_PACKED"},
    "write_statistics": ["gene_id"],
}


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


class _SharedCandidates:
    """Prepares each block once for the neighbouring genes that use it."""

    def __init__(self) -> None:
        self._held: dict[int, tuple[Block, Candidates]] = {}  # by the block's identity

    def of(self, locus: ScatteredLocus, regression: Regression) -> Candidates:
        """A gene that lacks samples has blocks of its own, and so may have its own basis."""
        _, basis, whiten = regression
        if whiten is not None:  # It depends on the gene's h2.
            return Candidates.of(locus.joined().block.variants.values, basis, whiten)
        self._held = {
            id(block): self._held.get(id(block))
            or (block, Candidates.of(block.variants.values, basis))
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


class FineMap(GenewiseStep):
    """Writes credible_sets.parquet and bayes_factors.parquet.

    A part holds the rows of both. Those of the Bayes factors have no `set`.
    """

    name = "finemap"
    outputs = (CREDIBLE_SETS, BAYES_FACTORS)
    largest_unit = 600_000  # Neighbouring units prepare the variants between them twice.
    note_type = FineMapNote
    receipt_type = FineMapReceipt
    schema = pa.unify_schemas([_SETS, _FACTORS])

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
        return _STORAGE

    def work(self, unit: GeneGroups) -> Work[FineMapNote]:
        genes = [gene for group in unit for gene in group]
        unconverged, shared = [], _SharedCandidates()
        for locus in scattered_loci(self.study, genes):
            regression = regression_of(self.study, locus)
            candidates = shared.of(locus, regression)
            posterior = fine_map(regression.trait, candidates, max_effects=MAX_EFFECTS)
            if not posterior.converged:
                unconverged.append(self.tops["gene_id"][locus.gene])
            yield self._rows(locus, posterior, candidates) if posterior.sets else None
        return {"genes": len(genes), "unconverged": unconverged}

    def _rows(
        self, locus: ScatteredLocus, posterior: Posterior, candidates: Candidates
    ) -> pa.Table:
        pieces, sets = locus.pieces, posterior.sets
        labels = [block.labels.filter(arrow.from_numpy(keep)) for block, keep in pieces]
        pos = np.concatenate([block.pos[keep] for block, keep in pieces])
        af = np.concatenate([block.variants.af[keep] for block, keep in pieces])
        block, keep = pieces[0]
        gene, chrom = self.tops["gene_id"][locus.gene], block.chrom(int(keep.argmax()))
        first = arrow.from_numpy(np.zeros(len(pos), np.int32))
        variants = (
            pa.Table.from_batches([pa.concat_batches(labels)])
            .append_column("gene_id", arrow.from_strings([gene]).take(first))
            .append_column("chrom", arrow.from_strings([chrom]).take(first))
            .append_column("pos", arrow.from_numpy(pos))
        )
        effects = lead_effects(self.study, locus, [int(each.variants[0]) for each in sets])
        tables, factors = [], {}
        for number, (each, effect) in enumerate(zip(sets, effects, strict=True), 1):
            members, size = each.variants, len(each.variants)
            is_lead = np.arange(size) == 0
            columns = {
                "set": np.full(size, number),
                "af": af[members],
                "pip": posterior.pip[members],
                "is_lead": is_lead,
                "purity": np.full(size, each.purity),
                "status": [effect["status"] if lead else None for lead in is_lead],
            }
            for name in ("log2_afc", "log2_afc_se"):
                columns[name] = np.where(is_lead, effect.get(name, np.nan), np.nan)
            tables.append(self._extended(variants.take(arrow.from_numpy(members)), columns))
            factors[FACTOR_COLUMNS[number - 1]] = posterior.log_bayes_factors[each.effect]
        every, fitted = self._extended(variants, factors), candidates.scale > 0
        tables.append(every if fitted.all() else every.filter(arrow.from_numpy(fitted)))
        return pa.concat_tables(tables)

    def _extended(self, variants: pa.Table, columns: dict[str, Any]) -> pa.Table:
        """The variants in the parts' schema, with some more columns and null in the rest."""
        arrays = dict(zip(variants.column_names, variants.columns, strict=True))
        for name, values in columns.items():
            kind = self.schema.field(name).type
            is_flag = kind == pa.bool_()
            arrays[name] = arrow.from_numpy(values) if is_flag else arrow.from_values(values, kind)
        filled = [arrays.get(f.name, pa.nulls(len(variants), f.type)) for f in self.schema]
        return pa.Table.from_arrays(filled, schema=self.schema)

    @staticmethod
    def finish(done: DoneWork[GenewiseDetails, FineMapNote]) -> FineMapOutcome:
        members = []
        with sealed.write(done.folder / BAYES_FACTORS, _CODED_FACTORS, None, **_STORAGE) as writer:
            for in_sets, factors in in_order(_both_tables, done.parts, done.threads - 1):
                members.append(in_sets)
                writer.write(factors)
        sets = pa.concat_tables(members)
        sealed.write_table(done.folder / CREDIBLE_SETS, sets)

        warnings = list(done.details["warnings"])
        if stuck := [gene for part in done.parts for gene in part.note["unconverged"]]:
            warnings.append(
                f"Genes whose fine-mapping did not converge, so that their sets are in doubt: "
                f"{len(stuck):,} ({examples(stuck)})."
            )
        leads = sets.filter(sets["is_lead"]).to_pylist()
        if lacking := [lead["gene_id"] for lead in leads if lead["log2_afc"] is None]:
            warnings.append(
                f"Leads without a joint fold change: {len(lacking):,} "
                f"({examples(list(dict.fromkeys(lacking)))}). Their status says why."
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


def _both_tables(part: DonePart) -> tuple[pa.Table, pa.Table]:
    """Its members of sets, and its Bayes factors."""
    table = read_table(part.path, coded=_REPEATING).combine_chunks()
    in_sets = table.select(_SETS.names).filter(table["set"].is_valid())
    return in_sets.cast(_SETS), table.select(_FACTORS.names).filter(table["set"].is_null())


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
