"""What a per-pair statistic must provide, and the gene-level totals that it is given back."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.acme.tile import RawFits
from acmescan.model.gene_set import GeneSet
from acmescan.model.significance.pvalues import cauchy_pvalue, qvalues
from acmescan.remarks import CodedWarning

ESTIMATE = pa.float32()  # Seven digits are far more than any estimate's precision.
PROBABILITY = pa.float64()  # Single precision would underflow at 1e-38.
QUICK = "quick_"  # A tally keeps a top pair's first estimate under this prefix, beside its refit.

Columns = dict[str, NDArray]
ColumnTypes = dict[str, pa.DataType]
FitPairs = Callable[[RawFits, Counter[str]], Columns]

# The columns that say which pair a row is about. The scan fills them, whatever its statistics.
PAIR_COLUMNS: ColumnTypes = {
    "gene_id": pa.string(),
    "variant_id": pa.string(),
    "chrom": pa.string(),
    "pos": pa.int32(),
    "ref": pa.string(),
    "alt": pa.string(),
    "distance": pa.int32(),
    "n": pa.int32(),
    "af": ESTIMATE,
}


class Statistic(ABC):
    """Something that a scan computes for every pair.

    Attributes:
        columns: What it adds to the pairs table, in order.
        complete_when_ok: Whether a pair of status "ok" has a value in all those columns. The scan
            then saves the search for missing values.
    """

    columns: ColumnTypes
    complete_when_ok = False

    @abstractmethod
    def prepare(self, genes: GeneSet) -> FitPairs:
        """Do the work that depends only on the genes.

        Returns:
            A function that takes the ACME fits of some pairs of these genes, and a counter for
            pairs that it cannot test. It returns a (pairs,) array for each of `columns`, with NaN
            where a value is missing. Further arrays are not stored, but a tally can use them.
        """


class TalliedStatistic(Statistic):
    """A statistic that also picks each gene's top pair and gives the gene a p-value.

    Each unit of the scan tallies its own pairs, calls `refit_tops`, and stores the result in its
    note. Finishing adds up the notes, and calls `gene_columns` and then `outcome`.

    Attributes:
        note_key: The key of its tally in a unit's note.
        prefix: What the names of its top variant's columns start with in genes.parquet.
        pvalue: The column by which a pair can pass --p-threshold.
        strength: The array that ranks a gene's pairs. It is NaN without a test.
        cauchy: The array of cot(pi p), whose sum gives the gene's Cauchy combination.
        top_columns: What to keep of each gene's top pair: columns of the pair, "variant_chrom",
            and the columns of `refit_tops`.
        probabilities: The names among `paper_columns` that are p-values or q-values.
    """

    note_key: str
    prefix = ""
    pvalue: str
    strength: str
    cauchy: str
    top_columns: ColumnTypes
    probabilities: tuple[str, ...] = ()

    @abstractmethod
    def refit_tops(self, genes: GeneSet, genotypes: NDArray) -> Columns:
        """Compute what is too costly for every pair, for each gene's top pair in a unit.

        Args:
            genes: The genes that have a top pair.
            genotypes: (genes, present samples) the dosages of each gene's top variant.

        Returns:
            Arrays with a row for each gene. One that is named like a column of the pair replaces
            that column in genes.parquet, while the pairs table keeps the first value.
        """

    @abstractmethod
    def gene_columns(self, totals: "GeneTotals") -> dict[str, pa.Array]:
        """The columns that this statistic adds to genes.parquet, in order."""

    def outcome(
        self, genes: pa.Table, totals: "GeneTotals", counts: Counter[str], fdr: float
    ) -> tuple[dict[str, Any], list[CodedWarning]]:
        """Sum up the finished scan.

        Args:
            genes: The whole of genes.parquet.
            totals: This statistic's tally.
            counts: The pairs "tested", and what the fits counted. A count that is left in it is
                reported as dropped pairs.
            fdr: The false discovery rate at which to count genes as found.

        Returns:
            Keys to add to the manifest, and warnings.
        """
        return {}, []

    def paper_columns(self, genes: pa.Table) -> dict[str, Any]:
        """What to add to `export --format genes`, as flat Arrow arrays, given genes.parquet."""
        return {}


def tallied(statistics: Iterable[Statistic]) -> list[TalliedStatistic]:
    """The statistics that have a gene-level tally. A scan's first is the one that finds eGenes."""
    return [each for each in statistics if isinstance(each, TalliedStatistic)]


class TallyRecord(TypedDict):
    """One statistic's tally of one unit. Each list has a value for each gene with pairs there."""

    gene: list[int]  # rows of genes.parquet
    rows: list[float]  # how many pairs the gene has
    tests: list[float]  # how many of those have a test
    cauchy: list[float]  # the sum of cot(pi p) over the tests
    top: dict[str, list[Any]]  # the top pair's columns, which mean nothing without tests


class GeneTotals:
    """One statistic's tally of the whole scan. Each array has a value for every gene.

    Attributes:
        rows, tests, cauchy: The sums of the units' values; see `TallyRecord`.
        first_part, last_part: The range of parts that have the gene's pairs, or NaN.
        recorded: The names of the top pairs' columns that the units stored.
    """

    def __init__(self, genes: int, records: Sequence[TallyRecord], strength: str) -> None:
        """Add up the units' `records`. Of equally strong top pairs, the first wins."""
        self.rows, self.tests, self.cauchy = np.zeros((3, genes))
        self.first_part, self.last_part, largest = np.full((3, genes), np.nan)
        winners = np.full((genes, 2), -1)  # the record with the top pair, and its place there
        for number, record in enumerate(records):
            gene = np.array(record["gene"], int)
            self.rows[gene] += record["rows"]
            self.tests[gene] += record["tests"]
            self.cauchy[gene] += record["cauchy"]
            self.first_part[gene] = np.fmin(self.first_part[gene], number)
            self.last_part[gene] = number
            if record["top"]:
                found = np.array(record["top"][strength], float)
                # The comparison is negated so that any test beats the initial NaN.
                better = np.flatnonzero((np.array(record["tests"]) > 0) & ~(found <= largest[gene]))
                largest[gene[better]] = found[better]
                winners[gene[better], 0], winners[gene[better], 1] = number, better
        self._tops = [(records[k]["top"] if k >= 0 else None, row) for k, row in winners.tolist()]
        self.recorded = {name for record in records for name in record["top"]}

    def significance(self, pvalue: str, qvalue: str) -> dict[str, pa.Array]:
        """Each gene's Cauchy combination of its pairs, and its q-value, under the given names."""
        p = cauchy_pvalue(self.cauchy, self.tests)
        columns = {pvalue: p, qvalue: qvalues(p)}
        return {name: arrow.from_values(values, PROBABILITY) for name, values in columns.items()}

    def top_values(self, name: str) -> list[Any]:
        """One column of the genes' top pairs, with None for a gene without a test."""
        return [top and top[name][row] for top, row in self._tops]

    def top_column(self, name: str, kind: pa.DataType) -> pa.Array:
        """The `top_values` as text, numbers or lists of numbers. None and NaN become missing."""
        values = self.top_values(name)
        if not pa.types.is_list(kind):
            return arrow.from_values(
                values if kind == pa.string() else np.array(values, float), kind
            )
        offsets = np.cumsum([0, *(len(row or ()) for row in values)], dtype=np.int32)
        numbers = np.array([value for row in values for value in row or ()], float)
        return pa.ListArray.from_arrays(
            arrow.from_numpy(offsets),
            arrow.from_values(numbers, kind.value_type),
            mask=arrow.from_numpy(np.array([row is None for row in values], bool)),
        )
