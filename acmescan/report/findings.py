"""The genes of a scan, with what `permute` and `multisnp` have added."""

from collections import Counter
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from acmescan.analyses.genewise import is_of_scan
from acmescan.analyses.multisnp import MultiSnp, MultiSnpReceipt
from acmescan.analyses.permute.step import Permute, PermuteReceipt, permutations_in_words
from acmescan.arrow import Row
from acmescan.results.folder import EGENES, MULTISNP
from acmescan.results.reader import Results, read_table
from acmescan.results.records import read_record
from acmescan.scan.summary import FDR


class Findings:
    """Gene-level significance is that of the permutations if there are any, else Cauchy's."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.trans: bool = results.settings["trans"]
        permute = read_record(Permute.receipt_path(results.folder), PermuteReceipt)
        multisnp = read_record(MultiSnp.receipt_path(results.folder), MultiSnpReceipt)
        self.permute = permute if permute and is_of_scan(permute, results) else None
        self.multisnp = multisnp if multisnp and is_of_scan(multisnp, results) else None
        self.fdr: float = self.permute["settings"]["fdr"] if self.permute else FDR
        self.grouped = self.permute is not None and "groups" in self.permute["inputs"]

    @property
    def method(self) -> str:
        """Where the gene-level p-values come from."""
        if self.permute is None:
            return "the Cauchy combination"
        return permutations_in_words(self.permute["settings"])

    @cached_property
    def genes(self) -> list[Row]:
        """The genes that have a top pair, the most significant first.

        Each is a row of genes.parquet with "chrom" the variant's and "gene_chrom" the gene's, and
        with "row", "gene_p", "qvalue", "egene", "pvalue_threshold", "group_id" and "signals".
        """
        folder, permuted = self.results.folder, {}
        if self.permute:
            columns = ["gene_id", "group_id", "pvalue_beta", "qvalue", "pvalue_threshold"]
            permuted = {g["gene_id"]: g for g in read_table(folder / EGENES, columns).to_pylist()}
        signals: Counter[str] = Counter()
        if self.multisnp:
            signals.update(read_table(folder / MULTISNP, ["gene_id"])["gene_id"].to_pylist())
        genes = []
        for row, gene in enumerate(self.results.genes.to_pylist()):
            if gene["neg_log10_p"] is None:
                continue
            own = permuted.get(gene["gene_id"], {})
            q = own.get("qvalue") if self.permute else gene["qvalue_cauchy"]
            gene |= {
                "row": row,
                "gene_chrom": gene["chrom"],
                "chrom": gene.get("variant_chrom", gene["chrom"]),
                "gene_p": own.get("pvalue_beta") if self.permute else gene["pvalue_cauchy"],
                "qvalue": q,
                "egene": q is not None and q <= self.fdr,
                "pvalue_threshold": own.get("pvalue_threshold"),
                "group_id": own.get("group_id"),
                "signals": signals.get(gene["gene_id"]),
            }
            genes.append(gene)
        return sorted(genes, key=lambda gene: (not gene["egene"], -gene["neg_log10_p"]))

    def column(self, name: str) -> NDArray[np.float64]:
        """(genes,): one numeric field of `genes`, NaN where it is null."""
        return np.array([gene[name] for gene in self.genes], float)
