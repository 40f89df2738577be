"""Each gene's running summary of a unit's rows."""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.fold_change import profile_intervals
from acmescan.model.kernels import layouts as at
from acmescan.model.wrappers.rows import tally
from acmescan.results.schema import INTERVAL
from acmescan.scan.rows import PairRows
from acmescan.study.block import Block
from acmescan.study.gene_set import GeneSet


class GeneTotals(TypedDict):
    """What a unit found for each gene that has rows in it. The lists run side by side."""

    gene: list[int]  # rows of genes.parquet
    rows: list[float]
    tests: list[float]
    cauchy: list[float]  # sums of cot(pi p)
    top: dict[str, list[Any]]  # the columns of the top pairs


class Tally:
    """For each gene of some sets, in their order: its rows, tests, Cauchy sum and top pair so far.

    `f_stat` and `cauchy` name the columns of one test.
    """

    def __init__(self, gene_sets: Sequence[GeneSet], f_stat: str, cauchy: str = "cauchy") -> None:
        self._gene_sets, self._test = gene_sets, (f_stat, cauchy)
        self.genes = np.concatenate([np.empty(0, np.intp), *(each.genes for each in gene_sets)])
        self._totals = np.zeros((len(self.genes), at.TALLY_COLUMNS))
        self._totals[:, at.LARGEST] = -1
        self._tops: dict[str, NDArray] = {}
        self._genotypes: dict[int, NDArray] = {}  # of the top variants, for all samples

    def add(self, rows: PairRows, block: Block) -> None:
        """Take in rows. Of equally good pairs, the first stays on top."""
        f_stat, cauchy = (rows.columns[name] for name in self._test)
        best = tally(rows.gene, f_stat, cauchy, self._totals)
        if not len(improved := np.flatnonzero(best >= 0)):
            return
        top = rows.select(best[improved])
        values: dict[str, Any] = dict(top.columns)
        values["variant_chrom"] = np.array([block.chrom(row) for row in top.variant], object)
        for name, labels in block.labels.take(arrow.from_numpy(top.variant)).to_pydict().items():
            values[name] = np.array(labels, object)
        for name, column in values.items():
            if name not in self._tops:
                self._tops[name] = np.zeros(len(self.genes), column.dtype)
            self._tops[name][improved] = column
        for gene, variant in zip(improved.tolist(), top.variant.tolist(), strict=True):
            self._genotypes[gene] = block.variants.values[variant].copy()

    def add_intervals(self, pseudocount: float) -> None:
        """Give the top pairs their profile intervals."""
        if not self._tops:
            return
        limits, offset = np.full((2, len(self.genes)), np.nan), 0
        for gene_set in self._gene_sets:
            members = [k for k in range(len(gene_set.genes)) if offset + k in self._genotypes]
            if members:
                values = np.array([self._genotypes[offset + k] for k in members])
                limits[:, offset + np.array(members)] = profile_intervals(
                    gene_set.design, gene_set.y[members], values[:, gene_set.present], pseudocount
                )
            offset += len(gene_set.genes)
        self._tops |= zip(INTERVAL, limits, strict=True)

    def add_h2(self) -> None:
        """Give the top pairs their genes' h2."""
        if self._tops:
            self._tops["h2"] = np.concatenate([each.traits.h2 for each in self._gene_sets])

    def record(self) -> GeneTotals:
        """The genes that have rows, as JSON values. A top pair means nothing without tests."""
        seen = self._totals[:, at.ROWS_SEEN] > 0
        totals = self._totals[seen][:, [at.ROWS_SEEN, at.TESTS_SEEN, at.CAUCHY_SUM]]
        rows, tests, cauchy = totals.T.tolist()
        tops = {name: top[seen].tolist() for name, top in self._tops.items() if name != "cauchy"}
        genes = self.genes[seen].tolist()
        return {"gene": genes, "rows": rows, "tests": tests, "cauchy": cauchy, "top": tops}
