"""The multi-SNP model for every gene of a scan."""

from collections import Counter
from pathlib import Path
from typing import TypedDict

import pyarrow as pa

import acmescan.arrow as arrow
from acmescan.analyses.genewise import GeneGroups, GenewiseDetails, GenewiseStep, joined_parts
from acmescan.formats import aligned, summary_text
from acmescan.jobs.step import DoneWork, Work
from acmescan.model.effects.multisnp import Scorer, select
from acmescan.remarks import CodedWarning, examples
from acmescan.results import sealed
from acmescan.results.folder import MULTISNP
from acmescan.results.reader import Results, read_table, warn_if_uncorrected
from acmescan.results.receipt import StepReceipt
from acmescan.study.loci import Locus, loci

_EFFECTS = ("beta", "eta", "eta_se")
_STEPS = ("adj_r2", "entry_pvalue")
_FOLD_CHANGES = ("log2_afc", "log2_afc_se")


class MultiSnpCounts(TypedDict):
    """How many genes have a model, and how many have each number of variants."""

    genes: int
    genes_by_variants: dict[str, int]


class MultiSnpOutcome(TypedDict):
    """What finishing adds to the receipt."""

    counts: MultiSnpCounts
    warnings: list[str]


class MultiSnpReceipt(StepReceipt, MultiSnpOutcome):
    """multisnp.json."""


class MultiSnp(GenewiseStep):
    """Writes multisnp.parquet: one row for each variant that enters a gene's model."""

    name = "multisnp"
    outputs = (MULTISNP,)
    receipt_type = MultiSnpReceipt
    schema = pa.schema(
        {"gene_id": pa.string(), "variant_id": pa.string(), "step": pa.int32()}
        | dict.fromkeys(("beta0", *_EFFECTS, *_STEPS), pa.float64())
        | {"status": pa.string()}
        | {"chrom": pa.string(), "pos": pa.int32(), "ref": pa.string(), "alt": pa.string()}
        | dict.fromkeys(("af", *_FOLD_CHANGES), pa.float64())
    )

    def __init__(
        self, folder: Path, rule: str = "entry", alpha: float = 0.05, max_variants: int = 10
    ) -> None:
        super().__init__(folder, {"rule": rule, "alpha": alpha, "max_variants": max_variants})

    def work(self, unit: GeneGroups) -> Work[None]:
        rows = []
        for locus in loci(self.study, [gene for (gene,) in unit]):
            rows += self._rows(locus)
            yield None
        yield self.table(rows)

    def _rows(self, locus: Locus) -> list[arrow.Row]:
        block, top = locus.block, {name: column[locus.gene] for name, column in self.tops.items()}
        values, gene_set = block.variants.values, locus.gene_set
        errors = gene_set.errors()
        scorer = None
        if self.study.settings.test == "robust":
            tested = gene_set.errors(gene_set.scores()) if errors.covariance else errors
            scorer = Scorer(tested, gene_set.gene_hashes, gene_set.sample_hashes)
        first, pseudocount = locus.find(top), self.study.pseudocount
        chosen = select(
            locus.y, values, errors, first, **self.settings, scorer=scorer, pseudocount=pseudocount
        )
        effects = chosen.effects
        return [
            {"gene_id": top["gene_id"], "step": step + 1, "beta0": effects.beta0}
            | {name: getattr(effects, name)[step] for name in (*_EFFECTS, *_FOLD_CHANGES)}
            | {name: getattr(chosen, name)[step] for name in _STEPS}
            | {"status": effects.status, "chrom": block.chrom(row), "pos": block.pos[row]}
            | {"af": block.variants.af[row]}
            | block.labels.slice(row, 1).to_pylist()[0]
            for step, row in enumerate(chosen.rows)
        ]

    @staticmethod
    def finish(done: DoneWork[GenewiseDetails, None]) -> MultiSnpOutcome:
        table = joined_parts(done.parts)
        sealed.write_table(done.folder / MULTISNP, _with_qvalues(table, Results(done.folder)))
        sizes = Counter(Counter(table["gene_id"].to_pylist()).values())
        by_size = {str(size): sizes[size] for size in sorted(sizes)}
        warnings = list(done.details["warnings"])
        statuses = dict(zip(table["gene_id"].to_pylist(), table["status"].to_pylist(), strict=True))
        if stuck := [gene for gene, status in statuses.items() if status == "not_converged"]:
            warnings.append(
                CodedWarning(
                    "joint_fit_not_converged",
                    f"Genes whose joint fit reached no minimum have no estimates: {len(stuck):,} "
                    f"({examples(stuck)}). Look for extreme outliers in their expression.",
                )
            )
        counts = MultiSnpCounts(genes=sizes.total(), genes_by_variants=by_size)
        return {"counts": counts, "warnings": warnings}

    @staticmethod
    def summary(folder: Path, receipt: MultiSnpReceipt) -> str:
        results = Results(folder)
        qvalues, ids = results.gene_qvalues(), results.genes["gene_id"].to_pylist()
        variants = Counter(read_table(folder / MULTISNP, ["gene_id"])["gene_id"].to_pylist())
        sizes = Counter(variants[ids[gene]] for gene in qvalues.egenes)
        rows = [["Variants", "eGenes"], *([str(k), f"{sizes[k]:,}"] for k in sorted(sizes))]
        blocks = [
            f"{receipt['counts']['genes']:,} genes have a model, and {sizes.total():,} of them are "
            f"eGenes ({qvalues.rule})."
        ]
        if sizes:
            blocks.append(aligned(rows))
        where = f"Results are in {folder}: {MULTISNP}."
        warn_if_uncorrected(results)
        return summary_text(blocks, receipt["warnings"], where)


def renew_qvalues(results: Results) -> None:
    """Give a finished table that has q-values the genes' present ones."""
    path = results.folder / MULTISNP
    if results.receipt_of(MultiSnp.name) is None or not sealed.is_sound(path):
        return
    table = read_table(path)
    if "qvalue" in table.column_names:
        renewed = _with_qvalues(table.drop_columns("qvalue"), results)
        if not renewed["qvalue"].equals(table["qvalue"]):
            sealed.write_table(path, renewed)


def _with_qvalues(table: pa.Table, results: Results) -> pa.Table:
    row_of = {name: row for row, name in enumerate(results.genes["gene_id"].to_pylist())}
    values = results.gene_qvalues().values[[row_of[name] for name in table["gene_id"].to_pylist()]]
    return table.append_column("qvalue", arrow.from_values(values, pa.float64()))
