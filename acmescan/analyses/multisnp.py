"""The multi-SNP model for every gene of a scan."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import TypedDict

import pyarrow as pa

from acmescan.analyses.genewise import GeneGroups, GenewiseDetails, GenewiseStep, joined_parts
from acmescan.arrow import Row
from acmescan.formats import aligned, summary_text
from acmescan.jobs.step import DoneWork, Work
from acmescan.model.multisnp import select
from acmescan.model.robust import normal_scores
from acmescan.remarks import examples
from acmescan.results import sealed
from acmescan.results.folder import MULTISNP
from acmescan.results.reader import Results, warn_if_uncorrected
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

    def _rows(self, locus: Locus) -> list[Row]:
        block, top = locus.block, {name: column[locus.gene] for name, column in self.tops.items()}
        values, basis = block.variants.values, locus.gene_set.design.basis
        scorer = None
        if self.study.settings.test == "robust":
            genes, samples = locus.gene_set.gene_hashes, locus.gene_set.sample_hashes
            scorer = partial(normal_scores, genes=genes, samples=samples)
        first, pseudocount = locus.find(top), self.study.pseudocount
        chosen = select(
            locus.y, values, basis, first, **self.settings, scorer=scorer, pseudocount=pseudocount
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
        sealed.write_table(done.folder / MULTISNP, table)
        sizes = Counter(Counter(table["gene_id"].to_pylist()).values())
        by_size = {str(size): sizes[size] for size in sorted(sizes)}
        warnings = list(done.details["warnings"])
        statuses = dict(zip(table["gene_id"].to_pylist(), table["status"].to_pylist(), strict=True))
        if stuck := [gene for gene, status in statuses.items() if status == "not_converged"]:
            warnings.append(
                f"Genes whose joint fit reached no minimum have no estimates: {len(stuck):,} "
                f"({examples(stuck)}). Look for extreme outliers in their expression."
            )
        counts = MultiSnpCounts(genes=sizes.total(), genes_by_variants=by_size)
        return {"counts": counts, "warnings": warnings}

    @staticmethod
    def summary(folder: Path, receipt: MultiSnpReceipt) -> str:
        sizes = receipt["counts"]["genes_by_variants"]
        rows = [["Variants", "Genes"], *([size, f"{genes:,}"] for size, genes in sizes.items())]
        where = f"Results are in {folder}: {MULTISNP}."
        warn_if_uncorrected(Results(folder))
        return summary_text([aligned(rows)], receipt["warnings"], where)
