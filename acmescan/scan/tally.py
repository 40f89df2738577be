"""Keeps each gene's counts, Cauchy sum and top pair while a unit's rows stream past.

The result goes into the unit's note, so that finishing a scan never has to read the pairs.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model import layouts as at
from acmescan.model.acme.rows import tally
from acmescan.model.gene_set import GeneSet
from acmescan.pairstats.base import Columns, TalliedStatistic, TallyRecord
from acmescan.scan.rows import PairRows
from acmescan.study.block import Block


class Tally:
    """One statistic's running totals for a unit's genes, which are numbered set after set."""

    def __init__(self, statistic: TalliedStatistic, gene_sets: Sequence[GeneSet]) -> None:
        self.statistic, self._gene_sets = statistic, gene_sets
        self.genes = np.concatenate([np.empty(0, np.intp), *(each.genes for each in gene_sets)])
        self._totals = np.zeros((len(self.genes), at.TALLY_COLUMNS))
        self._totals[:, at.LARGEST] = -1  # Any test is stronger than this.
        self._tops: Columns = {}
        self._genotypes: dict[int, NDArray] = {}  # each gene's top variant, in all samples

    def add(self, rows: PairRows, block: Block) -> None:
        """Take in a block's rows. Of equally strong pairs, the first stays on top."""
        strength, cauchy = self.statistic.strength, self.statistic.cauchy
        best = tally(rows.gene, rows.columns[strength], rows.columns[cauchy], self._totals)
        if not len(improved := np.flatnonzero(best >= 0)):
            return
        top = rows.select(best[improved])
        values = {name: np.asarray(column) for name, column in top.columns.items()}
        codes, chromosomes = block.chromosome_codes()
        values["variant_chrom"] = np.array(chromosomes, object)[codes[top.variant]]
        for name, labels in block.labels.take(arrow.from_numpy(top.variant)).to_pydict().items():
            values[name] = np.array(labels, object)
        for name, column in values.items():
            if name == strength or name in self.statistic.top_columns:
                tops = self._tops.setdefault(name, np.zeros(len(self.genes), column.dtype))
                tops[improved] = column
        for gene, variant in zip(improved.tolist(), top.variant.tolist(), strict=True):
            # A view would keep the whole block in memory.
            self._genotypes[gene] = block.variants.values[variant].copy()

    def record(self) -> TallyRecord:
        """Refit the top pairs, and give the totals of the genes that have rows as JSON values."""
        tops = {name: column.tolist() for name, column in self._tops.items()}
        for numbers, genes, genotypes in self._top_pairs():
            for name, values in self.statistic.refit_tops(genes, genotypes).items():
                column = tops.setdefault(name, [None] * len(self.genes))
                for number, value in zip(numbers, values.tolist(), strict=True):
                    column[number] = value
        seen = np.flatnonzero(self._totals[:, at.ROWS_SEEN]).tolist()
        return {
            "gene": self.genes[seen].tolist(),
            "rows": self._totals[seen, at.ROWS_SEEN].tolist(),
            "tests": self._totals[seen, at.TESTS_SEEN].tolist(),
            "cauchy": self._totals[seen, at.CAUCHY_SUM].tolist(),
            "top": {name: [column[k] for k in seen] for name, column in tops.items()},
        }

    def _top_pairs(self) -> Iterator[tuple[list[int], GeneSet, NDArray]]:
        """Set by set, the genes with a top pair: their numbers, their set, and the genotypes."""
        start = 0
        for gene_set in self._gene_sets:
            stop = start + len(gene_set.genes)
            if numbers := [k for k in range(start, stop) if k in self._genotypes]:
                genotypes = np.array([self._genotypes[k] for k in numbers])[:, gene_set.present]
                yield numbers, gene_set.select(np.array(numbers) - start), genotypes
            start = stop
