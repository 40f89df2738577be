"""A combined folder's tables as rows and matrices, for its page and its plots."""

import math
from functools import cached_property

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.arrow import Row
from acmescan.combining.reader import Combined
from acmescan.results.egenes import DEFAULT_FDR

SIMILAR_WITHIN = 2  # Two effects are similar if their logarithms have a ratio up to this.


class CombinedFindings:
    """What `combine` found.

    Attributes:
        combined: The opened folder.
        names: The contexts' names.
        genes: The rows of genes.parquet, the most significant first. Each also has its "row" in the
            file, its "name" (the symbol or else the ID), and whether it is an "egene".
    """

    def __init__(self, combined: Combined) -> None:
        self.combined, self.names = combined, combined.names
        genes = combined.genes.to_pylist()
        for row, gene in enumerate(genes):
            is_egene = gene["qvalue"] is not None and gene["qvalue"] <= DEFAULT_FDR
            gene.update(row=row, name=gene["symbol"] or gene["gene_id"], egene=is_egene)
        self.genes = sorted(genes, key=lambda g: math.inf if g["pvalue"] is None else g["pvalue"])
        self._matrices: dict[str, NDArray[np.float64]] = {}

    @cached_property
    def _cells(self) -> tuple[NDArray, NDArray]:
        """The gene's row and the context's number, for each row of contexts.parquet."""
        table, ids = self.combined.contexts, self.combined.genes["gene_id"].combine_chunks()
        gene = pc.index_in(table["gene_id"], ids)
        context = pc.index_in(table["context"], arrow.from_strings(self.names))
        return arrow.to_numpy(gene), arrow.to_numpy(context)

    def matrix(self, column: str) -> NDArray[np.float64]:
        """A column of contexts.parquet as (rows of genes.parquet, contexts), NaN where missing."""
        if column not in self._matrices:
            self._matrices[column] = np.full((len(self.genes), len(self.names)), np.nan)
            self._matrices[column][self._cells] = arrow.to_numpy(self.combined.contexts[column])
        return self._matrices[column]

    @cached_property
    def own_egenes(self) -> NDArray[np.bool_]:
        """(rows of genes.parquet, contexts): whether a context finds the gene by itself."""
        return self.matrix("gene_qvalue") <= [c["fdr"] for c in self.combined.receipt["contexts"]]

    @cached_property
    def differing(self) -> list[Row]:
        """The genes whose fold change differs between contexts, the most significant first."""
        found = [g for g in self.genes if g["qvalue_differs"] is not None]
        found = [gene for gene in found if gene["qvalue_differs"] <= DEFAULT_FDR]
        return sorted(found, key=lambda gene: gene["pvalue_differs"])

    def sharing(self) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
        """How alike the effects of each two contexts are.

        Returns:
            (contexts, contexts) the share of genes whose fold changes have the same direction and a
            similar size, NaN without genes; and the number of genes. Those are the eGenes of either
            context that have a fold change in both.
        """
        effects, count = self.matrix("log2_afc"), len(self.names)
        similar, compared = np.zeros((2, count, count), np.intp)
        for context in range(count):
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = effects / effects[:, [context]]
            counted = (self.own_egenes | self.own_egenes[:, [context]]) & ~np.isnan(ratio)
            close = (ratio >= 1 / SIMILAR_WITHIN) & (ratio <= SIMILAR_WITHIN)
            similar[context], compared[context] = (counted & close).sum(axis=0), counted.sum(axis=0)
        return similar / np.where(compared, compared, np.nan), compared
