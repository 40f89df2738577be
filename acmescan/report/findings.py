"""Gathers what a scan found for each gene, with what `permute`, `multisnp` and `finemap` added.

Every section of the report and every plot takes its genes from `Findings`, so they all agree on
which genes are eGenes. The functions at the end put a finding into words.
"""

import math
from collections import Counter, defaultdict
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.analyses.drawing import LOG2_AFC
from acmescan.analyses.finemap.step import FineMap, FineMapReceipt
from acmescan.analyses.multisnp import MultiSnp, MultiSnpReceipt
from acmescan.analyses.permute.shrinking import SHRUNK, why_not_shrunk
from acmescan.analyses.permute.step import Permute, PermuteReceipt, permutations_in_words
from acmescan.arrow import Row, from_strings
from acmescan.results.egenes import DEFAULT_FDR
from acmescan.results.folder import CREDIBLE_SETS, EGENES, MULTISNP
from acmescan.results.reader import Results, read_table
from acmescan.scan.folds import fold_interval, marked_fold

# Results of format 1 left the pseudocount in their fold changes, which then carry this caveat.
UNCORRECTED = "Uncorrected: the pseudocount shrinks it"


class Findings:
    """The genes of one result folder, as the report shows them.

    Gene-level significance comes from the permutations if `permute` has run, and otherwise from the
    scan's Cauchy combination.

    Attributes:
        results: The open result folder.
        trans: Whether the scan is of trans pairs. Such a scan has no gene-level p-values.
        corrected: Whether the pseudocount was taken out of the fold changes.
        shrunk: Whether the genes have shrunk fold changes.
        permute, multisnp, finemap: Each analysis's receipt, or None if it has not run on this scan.
        context: The manifest's record of the interaction test, or None if there was no such test.
        fdr: The false discovery rate that defines an eGene.
        grouped: Whether `permute` tested groups of genes as one.
    """

    def __init__(self, results: Results) -> None:
        self.results = results
        self.trans: bool = results.settings["trans"]
        self.corrected = results.format.corrected_fold_changes
        self.shrunk = not why_not_shrunk(results)
        self.permute: PermuteReceipt | None = results.receipt_of(Permute.name, PermuteReceipt)
        self.multisnp: MultiSnpReceipt | None = results.receipt_of(MultiSnp.name, MultiSnpReceipt)
        self.finemap: FineMapReceipt | None = results.receipt_of(FineMap.name, FineMapReceipt)
        self.context = results.manifest.get("interaction")
        self.fdr: float = self.permute["settings"]["fdr"] if self.permute else DEFAULT_FDR
        self.grouped = self.permute is not None and "groups" in self.permute["inputs"]

    @property
    def method(self) -> str:
        """The source of the gene-level p-values, in words that can follow "by"."""
        if self.permute is None:
            return "the Cauchy combination"
        return permutations_in_words(self.permute["settings"])

    @cached_property
    def genes(self) -> list[Row]:
        """The genes that have a top pair, sorted by gene-level p-value and then by that pair's.

        Each is a row of genes.parquet, with these fields added or changed:
            row: The gene's row number in genes.parquet.
            name: The symbol, or else the ID.
            chrom, gene_chrom: The chromosomes of the top variant and of the gene.
            strength: The top pair's -log10 p, by the scan's test.
            gene_p, qvalue, egene: The gene-level p-value, its q-value, and the verdict at `fdr`.
            pvalue_threshold, group_id, log2_afc_shrunk: As in egenes.parquet, or else None.
        """
        results, permuted = self.results, {}
        if self.permute:
            rows = read_table(results.folder / EGENES).to_pylist()
            permuted = {gene["gene_id"]: gene for gene in rows}
        strengths = results.test.strength(results.genes).tolist()
        genes = []
        for row, gene in enumerate(results.genes.to_pylist()):
            if math.isnan(strengths[row]):
                continue
            own = permuted.get(gene["gene_id"], {})
            q = own.get("qvalue") if self.permute else gene["qvalue_cauchy"]
            gene |= {
                "row": row,
                "name": gene.get("symbol") or gene["gene_id"],
                "strength": strengths[row],
                "gene_chrom": gene["chrom"],
                "chrom": gene.get("variant_chrom", gene["chrom"]),
                "gene_p": own.get("pvalue_beta") if self.permute else gene["pvalue_cauchy"],
                "qvalue": q,
                "egene": q is not None and q <= self.fdr,
                "pvalue_threshold": own.get("pvalue_threshold"),
                "group_id": own.get("group_id"),
                SHRUNK: own.get(SHRUNK),
            }
            genes.append(gene)
        return sorted(genes, key=_rank)

    @cached_property
    def egenes(self) -> list[Row]:
        """The eGenes among `genes`, the most significant first."""
        return [gene for gene in self.genes if gene["egene"]]

    @cached_property
    def interactions(self) -> list[Row]:
        """The genes that were tested for an interaction, the most significant first."""
        tested = (gene for gene in self.genes if gene.get("int_pvalue_gene") is not None)
        return sorted(tested, key=lambda gene: (gene["int_pvalue_gene"], gene["int_pvalue"]))

    @cached_property
    def related(self) -> bool:
        """Whether the scan allowed for relatives or repeated donors, so that h2 has a meaning."""
        if "h2" not in self.results.genes.column_names:
            return False
        inputs = self.results.manifest["inputs"]
        # With weights and no kinship, h2 is there but stays 0 unless some donors are repeated.
        weights_alone = "sample_weights" in inputs and "kinship" not in inputs
        return not weights_alone or any(gene["h2"] for gene in self.genes)

    @cached_property
    def has_symbols(self) -> bool:
        """Whether any gene has a symbol that is not just its ID."""
        return any(gene["name"] != gene["gene_id"] for gene in self.genes)

    @cached_property
    def models(self) -> dict[str, list[Row]]:
        """The rows of multisnp.parquet, by gene ID."""
        models = defaultdict(list)
        if self.multisnp:
            for row in read_table(self.results.folder / MULTISNP).to_pylist():
                models[row["gene_id"]].append(row)
        return dict(models)

    @cached_property
    def credible_sets(self) -> dict[str, list[Row]]:
        """By gene ID, the row of each credible set's lead variant, with the set's "size" added."""
        sets = defaultdict(list)
        if self.finemap:
            table = self._members
            sizes = Counter(
                zip(table["gene_id"].to_pylist(), table["set"].to_pylist(), strict=True)
            )
            for lead in table.filter(table["is_lead"]).sort_by("set").to_pylist():
                sets[lead["gene_id"]].append(lead | {"size": sizes[lead["gene_id"], lead["set"]]})
        return dict(sets)

    def set_members(self, gene: Row) -> list[Row]:
        """One gene's rows of credible_sets.parquet."""
        if gene["gene_id"] not in self.credible_sets:
            return []
        own = pc.is_in(self._members["gene_id"], from_strings([gene["gene_id"]]))
        return self._members.filter(own).to_pylist()

    @cached_property
    def _members(self) -> pa.Table:
        """All of credible_sets.parquet, which has a row for each variant of each set."""
        return read_table(self.results.folder / CREDIBLE_SETS)

    def column(self, name: str) -> NDArray[np.float64]:
        """One numeric field of `genes` as an array, with NaN where it is missing."""
        return np.array([gene[name] for gene in self.genes], float)


def full_name(gene: Row) -> str:
    """A gene's symbol followed by its ID, or the ID alone if it has no symbol."""
    symbol, gene_id = gene["name"], gene["gene_id"]
    return gene_id if symbol == gene_id else f"{symbol} ({gene_id})"


def effect_in_words(pair: Row) -> str:
    """A pair's fold change with its 95% interval, or with its SE if it has no interval."""
    effect, se = pair["log2_afc"], pair["log2_afc_se"]
    if effect is None:
        # The status is the quick fit's, so it may be "ok" where only the refit has failed.
        reason = "the refit did not converge" if pair["status"] == "ok" else pair["status"]
        return f"No fold change ({reason.replace('_', ' ')})"
    if interval := fold_interval(pair.get("log2_afc_low"), pair.get("log2_afc_high")):
        spread = f"95% interval {interval}"
    else:
        spread = f"{LOG2_AFC} {effect:z.2f}" + ("" if se is None else f", SE {se:.2g}")
    return f"Fold change {marked_fold(effect)} ({spread})"


def keeping_tests(results: Results) -> str:
    """The names of the tests by which --p-threshold decided to keep a pair."""
    return "F test or interaction" if "interaction" in results.manifest else "F test"


def _rank(gene: Row) -> tuple[float, float]:
    """The sort key of `Findings.genes`. A gene without a gene-level p-value comes last."""
    return math.inf if gene["gene_p"] is None else gene["gene_p"], -gene["strength"]
