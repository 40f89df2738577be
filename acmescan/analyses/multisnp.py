"""The `multisnp` step: select several variants for each gene of a scan, and fit them jointly.

Selection starts from the scan's top variant and adds one at a time. The statistics are in
`acmescan.model.effects.multisnp`; this module runs them over the genes, refits each gene's chosen
variants together, and writes the table.
"""

from collections import Counter
from dataclasses import replace
from typing import TypedDict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.analyses.genewise import GeneGroups, GenewiseDetails, GenewiseStep, joined_parts
from acmescan.formats import aligned
from acmescan.jobs.step import DoneWork, Work
from acmescan.model.effects.multisnp import Scorer, Selection, select
from acmescan.model.effects.refit import REFIT_COLUMNS, refit
from acmescan.model.gene_set import GeneSet
from acmescan.model.significance.trait import trait_to_test
from acmescan.pairstats.base import Columns
from acmescan.remarks import CodedWarning, examples
from acmescan.results import sealed
from acmescan.results.folder import MULTISNP
from acmescan.results.reader import Results, read_table
from acmescan.results.receipt import StepReceipt
from acmescan.study.loci import Locus, loci

_EFFECTS = ("beta", "eta", "eta_se")
_SELECTION = ("adj_r2", "entry_pvalue")


class MultiSnpCounts(TypedDict):
    """How many genes have a model, and how many have each number of variants."""

    genes: int
    genes_by_variants: dict[str, int]


class MultiSnpOutcome(TypedDict):
    """What finishing adds to the receipt."""

    counts: MultiSnpCounts
    warnings: list[str]


class MultiSnpReceipt(StepReceipt, MultiSnpOutcome):
    """The contents of multisnp.json."""


class MultiSnp(GenewiseStep):
    """Writes multisnp.parquet: one row for each variant that enters a gene's model."""

    name = "multisnp"
    outputs = (MULTISNP,)
    receipt_type = MultiSnpReceipt
    schema = pa.schema(
        {"gene_id": pa.string(), "variant_id": pa.string(), "step": pa.int32()}
        | dict.fromkeys(("beta0", *_EFFECTS, *_SELECTION), pa.float64())
        | {"status": pa.string()}
        | {"chrom": pa.string(), "pos": pa.int32(), "ref": pa.string(), "alt": pa.string()}
        | dict.fromkeys(("af", *REFIT_COLUMNS), pa.float64())
    )

    def work(self, unit: GeneGroups) -> Work[None]:
        rows = []
        for locus in loci(self.study, [gene for (gene,) in unit]):
            rows += self._rows(locus)
            yield None
        yield self.table(rows)

    def _rows(self, locus: Locus) -> list[arrow.Row]:
        """Select and fit one gene's variants, and return a row for each in the order of choice."""
        block, top = (
            locus.block,
            {name: column[locus.gene] for name, column in self.top_pairs.items()},
        )
        values, gene_set = block.variants.values, locus.gene_set
        errors = gene_set.errors()
        scorer = _scorer(gene_set) if self.study.settings.test == "robust" else None
        first, pseudocount = locus.find(top), self.study.pseudocount
        chosen = select(
            locus.y, values, errors, first, **self.settings, scorer=scorer, pseudocount=pseudocount
        )
        effects, folds = chosen.effects, self._fold_changes(gene_set, values[chosen.rows], chosen)
        return [
            {"gene_id": top["gene_id"], "step": step + 1, "beta0": effects.beta0}
            | {name: getattr(effects, name)[step] for name in _EFFECTS}
            | {name: column[step] for name, column in folds.items()}
            | {name: getattr(chosen, name)[step] for name in _SELECTION}
            | {"status": effects.status, "chrom": block.chrom(row), "pos": block.pos[row]}
            | {"af": block.variants.af[row]}
            | block.labels.slice(row, 1).to_pylist()[0]
            for step, row in enumerate(chosen.rows)
        ]

    def _fold_changes(self, gene: GeneSet, genotypes: NDArray, chosen: Selection) -> Columns:
        """The `REFIT_COLUMNS` of a gene's chosen variants, whose genotypes are given.

        A format without refits has the estimates of the joint fit on the log scale, and no limits.
        """
        effects = chosen.effects
        if self.results.format.refits and effects.status != "collinear":
            refits = refit(gene.design, gene.expression, genotypes[None])
            return {name: getattr(refits, name)[0] for name in REFIT_COLUMNS}
        missing = dict.fromkeys(REFIT_COLUMNS, np.full(len(genotypes), np.nan))
        return missing | {"log2_afc": effects.log2_afc, "log2_afc_se": effects.log2_afc_se}

    @staticmethod
    def finish(done: DoneWork[GenewiseDetails, None]) -> MultiSnpOutcome:
        table, results = joined_parts(done.parts), Results(done.folder)
        sealed.write_table(done.folder / MULTISNP, _with_qvalues(table, results))
        sizes = Counter(Counter(table["gene_id"].to_pylist()).values())
        by_size = {str(size): sizes[size] for size in sorted(sizes)}
        warnings = list(done.details["warnings"])
        rows = table.select(["gene_id", "status", "log2_afc"]).to_pylist()
        failed = [row for row in rows if row["status"] == "not_converged"]
        if results.format.refits:  # The status is that of the log scale, and not the refit's.
            failed += [r for r in rows if r["log2_afc"] is None and r["status"] != "collinear"]
        if stuck := list(dict.fromkeys(row["gene_id"] for row in failed)):
            warnings.append(
                CodedWarning(
                    "joint_fit_not_converged",
                    f"Genes whose joint fit reached no minimum lack estimates: {len(stuck):,} "
                    f"({examples(stuck)}). Look for extreme outliers in their expression.",
                )
            )
        counts = MultiSnpCounts(genes=sizes.total(), genes_by_variants=by_size)
        return {"counts": counts, "warnings": warnings}

    @staticmethod
    def findings(results: Results, receipt: MultiSnpReceipt) -> list[str]:
        qvalues, ids = results.gene_qvalues(), results.genes["gene_id"].to_pylist()
        variants = Counter(
            read_table(results.folder / MULTISNP, ["gene_id"])["gene_id"].to_pylist()
        )
        sizes = Counter(variants[ids[gene]] for gene in qvalues.egenes)
        rows = [["Variants", "eGenes"], *([str(k), f"{sizes[k]:,}"] for k in sorted(sizes))]
        blocks = [
            f"{receipt['counts']['genes']:,} genes have a model, and {sizes.total():,} of them are "
            f"eGenes ({qvalues.rule})."
        ]
        if sizes:
            blocks.append(aligned(rows))
        return blocks


def renew_qvalues(results: Results) -> None:
    """Rewrite the qvalue column of a finished multisnp.parquet if the genes' q-values have changed.

    They change when `permute` is run after `multisnp`. The table of a format without that column is
    left as it is.
    """
    path = results.folder / MULTISNP
    if results.receipt_of(MultiSnp.name) is None or not sealed.is_sound(path):
        return
    table = read_table(path)
    if "qvalue" in table.column_names:
        renewed = _with_qvalues(table.drop_columns("qvalue"), results)
        if not renewed["qvalue"].equals(table["qvalue"]):
            sealed.write_table(path, renewed)


def _with_qvalues(table: pa.Table, results: Results) -> pa.Table:
    """Append to each row the present q-value of its gene."""
    row_of = {name: row for row, name in enumerate(results.genes["gene_id"].to_pylist())}
    values = results.gene_qvalues().values[[row_of[name] for name in table["gene_id"].to_pylist()]]
    return table.append_column("qvalue", arrow.from_values(values, pa.float64()))


def _scorer(gene: GeneSet) -> Scorer:
    """What the selection needs in order to use the robust test on a set of one gene."""
    samples = gene.samples
    scorer = Scorer(gene.score_errors(), gene.gene_hashes, samples.tested.hashes)
    if not (samples.sums_trait or samples.models_counts):
        return scorer

    def trait(residuals: NDArray, chosen: NDArray) -> NDArray:
        # The null model of counts takes in the chosen variants itself, and so needs the counts.
        own = replace(gene.expression, y=gene.y if samples.models_counts else residuals[None])
        return trait_to_test(samples, gene.design, own, gene.gene_hashes, chosen[None])[0]

    kept = samples.tested.kept if samples.has_repeats else scorer.kept
    return scorer._replace(trait=trait, kept=kept)
