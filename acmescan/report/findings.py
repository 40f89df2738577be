"""The genes of a scan, with what `permute`, `multisnp` and `finemap` have added."""

import math
from collections import Counter, defaultdict
from functools import cached_property
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.analyses.finemap.step import FineMap, FineMapReceipt
from acmescan.analyses.multisnp import MultiSnp, MultiSnpReceipt
from acmescan.analyses.permute.step import Permute, PermuteReceipt, permutations_in_words
from acmescan.arrow import Row, from_strings
from acmescan.results.egenes import DEFAULT_FDR
from acmescan.results.folder import CREDIBLE_SETS, EGENES, MULTISNP
from acmescan.results.reader import Results, read_table
from acmescan.results.receipt import StepReceipt
from acmescan.results.records import read_record

_Receipt = TypeVar("_Receipt", bound=StepReceipt)


class Findings:
    """Gene-level significance is that of the permutations if there are any, else Cauchy's."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.trans: bool = results.settings["trans"]
        self.corrected = results.format.corrected_fold_changes
        self.permute = self._receipt(Permute.name, PermuteReceipt)
        self.multisnp = self._receipt(MultiSnp.name, MultiSnpReceipt)
        self.finemap = self._receipt(FineMap.name, FineMapReceipt)
        self.context = results.manifest.get("interaction")
        self.fdr: float = self.permute["settings"]["fdr"] if self.permute else DEFAULT_FDR
        self.grouped = self.permute is not None and "groups" in self.permute["inputs"]

    def _receipt(self, step: str, shape: type[_Receipt]) -> _Receipt | None:
        receipt = read_record(self.results.folder / f"{step}.json", shape)
        return receipt if receipt and self.results.is_source_of(receipt) else None

    @property
    def method(self) -> str:
        """Where the gene-level p-values come from."""
        if self.permute is None:
            return "the Cauchy combination"
        return permutations_in_words(self.permute["settings"])

    @cached_property
    def genes(self) -> list[Row]:
        """The genes that have a top pair, by their gene-level p-value and then by that pair's.

        Each is a row of genes.parquet with "chrom" the variant's and "gene_chrom" the gene's, and
        with "row", "name" (the symbol, or else the ID), "strength" (-log10 p by the scan's test),
        "gene_p", "qvalue", "egene", "pvalue_threshold" and "group_id".
        """
        results, permuted = self.results, {}
        if self.permute:
            columns = ["gene_id", "group_id", "pvalue_beta", "qvalue", "pvalue_threshold"]
            rows = read_table(results.folder / EGENES, columns).to_pylist()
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
            }
            genes.append(gene)
        return sorted(genes, key=_rank)

    @cached_property
    def egenes(self) -> list[Row]:
        """The first of `genes`. Whatever on the page speaks of eGenes means these."""
        return [gene for gene in self.genes if gene["egene"]]

    @cached_property
    def interactions(self) -> list[Row]:
        """Those of `genes` that have a test of interaction, the most significant first."""
        tested = (gene for gene in self.genes if gene.get("int_pvalue_gene") is not None)
        return sorted(tested, key=lambda gene: (gene["int_pvalue_gene"], gene["int_pvalue"]))

    @cached_property
    def related(self) -> bool:
        """Whether the scan allowed for relatives or repeated donors, so that h2 has a meaning."""
        if "h2" not in self.results.genes.column_names:
            return False
        inputs = self.results.manifest["inputs"]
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
        """Each set's lead in credible_sets.parquet, with the set's "size", by gene ID."""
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
        return read_table(self.results.folder / CREDIBLE_SETS)

    def column(self, name: str) -> NDArray[np.float64]:
        """(genes,): one numeric field of `genes`, NaN where it is null."""
        return np.array([gene[name] for gene in self.genes], float)


def full_name(gene: Row) -> str:
    """The symbol with the ID, or the ID alone."""
    symbol, gene_id = gene["name"], gene["gene_id"]
    return gene_id if symbol == gene_id else f"{symbol} ({gene_id})"


def keeping_tests(results: Results) -> str:
    """What --p-threshold went by."""
    return "F test or interaction" if "interaction" in results.manifest else "F test"


def _rank(gene: Row) -> tuple[float, float]:
    return math.inf if gene["gene_p"] is None else gene["gene_p"], -gene["strength"]
