"""Each gene's running summary of a unit's rows."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import DTypeLike, NDArray

import acmescan.arrow as arrow
from acmescan.model import layouts as at
from acmescan.model.acme.rows import tally
from acmescan.model.effects.intervals import profile_intervals
from acmescan.model.gene_set import GeneSet
from acmescan.results.schema import INTERVAL
from acmescan.scan.rows import PairRows
from acmescan.study.block import Block


class GeneTotals(TypedDict):
    """What a unit found for each gene that has rows in it. The lists run side by side."""

    gene: list[int]  # rows of genes.parquet
    rows: list[float]
    tests: list[float]
    cauchy: list[float]  # sums of cot(pi p)
    top: dict[str, list[Any]]  # the columns of the top pairs


class Tally:
    """For each gene of some sets, in their order: its rows, tests, Cauchy sum and top pair so far.

    `strength` and `cauchy` name the columns of one test.
    """

    def __init__(self, gene_sets: Sequence[GeneSet], strength: str, cauchy: str = "cauchy") -> None:
        self._gene_sets, self._test = gene_sets, (strength, cauchy)
        self.genes = np.concatenate([np.empty(0, np.intp), *(each.genes for each in gene_sets)])
        self._totals = np.zeros((len(self.genes), at.TALLY_COLUMNS))
        self._totals[:, at.LARGEST] = -1
        self._tops: dict[str, NDArray] = {}
        self._genotypes: dict[int, NDArray] = {}  # of the top variants, for all samples

    def add(self, rows: PairRows, block: Block) -> None:
        """Take in rows. Of equally good pairs, the first stays on top."""
        strength, cauchy = (rows.columns[name] for name in self._test)
        best = tally(rows.gene, strength, cauchy, self._totals)
        if not len(improved := np.flatnonzero(best >= 0)):
            return
        top = rows.select(best[improved])
        values = {name: np.asarray(column) for name, column in top.columns.items()}
        codes, chromosomes = block.chromosome_codes()
        values["variant_chrom"] = np.array(chromosomes, object)[codes[top.variant]]
        for name, labels in block.labels.take(arrow.from_numpy(top.variant)).to_pydict().items():
            values[name] = np.array(labels, object)
        for name, column in values.items():
            if name not in self._tops:
                self._tops[name] = np.zeros(len(self.genes), column.dtype)
            self._tops[name][improved] = column
        for gene, variant in zip(improved.tolist(), top.variant.tolist(), strict=True):
            self._genotypes[gene] = block.variants.values[variant].copy()

    def tops(self) -> Iterator[tuple[GeneSet, NDArray[np.intp], NDArray[np.intp], NDArray]]:
        """Each set that has top pairs: those genes' places in it and in `genes`, and their top
        variants' genotypes (genes, present samples)."""
        offset = 0
        for gene_set in self._gene_sets:
            places = range(offset, offset + len(gene_set.genes))
            if found := [place for place in places if place in self._genotypes]:
                values = np.array([self._genotypes[place] for place in found])
                yield (
                    gene_set,
                    np.array(found) - offset,
                    np.array(found),
                    values[:, gene_set.present],
                )
            offset += len(gene_set.genes)

    def add_intervals(self, pseudocount: float) -> None:
        """Give the top pairs their profile intervals."""
        if self._tops:
            limits = np.full((2, len(self.genes)), np.nan)
            for gene_set, members, places, genotypes in self.tops():
                given = gene_set.design, gene_set.y[members], genotypes, pseudocount
                limits[:, places] = profile_intervals(*given, gene_set.traits.select(members))
            self._tops |= zip(INTERVAL, limits, strict=True)

    def add_h2(self) -> None:
        """Give the top pairs their genes' h2."""
        if self._tops:
            self._tops["h2"] = np.concatenate([each.traits.h2 for each in self._gene_sets])

    def record(self, columns: Collection[str] | None = None) -> GeneTotals:
        """The genes that have rows, as JSON values. A top pair means nothing without tests."""
        seen = self._totals[:, at.ROWS_SEEN] > 0
        totals = self._totals[seen][:, [at.ROWS_SEEN, at.TESTS_SEEN, at.CAUCHY_SUM]]
        rows, tests, cauchy = totals.T.tolist()
        names = [name for name in self._tops if columns is None or name in columns]
        tops = {name: self._tops[name][seen].tolist() for name in names if "cauchy" not in name}
        genes = self.genes[seen].tolist()
        return {"gene": genes, "rows": rows, "tests": tests, "cauchy": cauchy, "top": tops}


class Totals(NamedTuple):
    """What all units found for each gene of the study. Arrays have shape (genes,)."""

    rows: NDArray[np.float64]
    tests: NDArray[np.float64]
    cauchy: NDArray[np.float64]
    first_part: NDArray[np.float64]  # NaN without rows
    last_part: NDArray[np.float64]
    top: dict[str, NDArray]  # None or NaN without tests

    @classmethod
    def of(
        cls, genes: int, records: list[GeneTotals], strength: str, dtypes: Mapping[str, DTypeLike]
    ) -> "Totals":
        """Add up the units' records. Of the first best pair, keep the columns in `dtypes`."""
        top = {name: np.full(genes, None, dtype) for name, dtype in dtypes.items()}
        rows, tests, cauchy = np.zeros((3, genes))
        first, last, largest = np.full((3, genes), np.nan)
        for number, record in enumerate(records):
            index = np.array(record["gene"], int)
            rows[index] += record["rows"]
            tests[index] += record["tests"]
            cauchy[index] += record["cauchy"]
            first[index], last[index] = np.fmin(first[index], number), number
            if record["top"]:
                found = np.array(record["top"][strength])
                better = (np.array(record["tests"]) > 0) & ~(found <= largest[index])
                largest[index[better]] = found[better]
                for name, column in top.items():
                    values = np.fromiter(record["top"][name], column.dtype, len(index))
                    column[index[better]] = values[better]
        return cls(rows, tests, cauchy, first, last, top)
