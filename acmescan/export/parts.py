"""A part's pairs, with what concerns a variant done once and not for each pair."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.results.query import chromosome_numbers, take
from acmescan.results.reader import PairsPart, Results

LABELS = ("variant_id", "chrom", "pos", "ref", "alt")


@dataclass(frozen=True)
class IndexedPairs:
    """A part's pairs as they are stored, each with the index of its gene and of its variant."""

    table: pa.Table  # with its text coded
    gene: NDArray[np.int32]  # (pairs,): rows of genes.parquet
    variant: NDArray[np.int64]  # (pairs,): numbers the distinct LABELS
    place: NDArray[np.int64]  # (pairs,): ascends in genome order

    @classmethod
    def read(cls, results: Results, part: PairsPart, columns: Sequence[str] = ()) -> Self:
        """With gene_id, LABELS and the given columns."""
        names = list(dict.fromkeys(["gene_id", *LABELS, *columns]))
        table = part.read(names, coded=True).unify_dictionaries().combine_chunks()
        ids = table["gene_id"].chunk(0).dictionary
        rows = arrow.to_numpy(pc.index_in(ids, results.genes["gene_id"].combine_chunks()))
        place = chromosome_numbers(part, table) << 32 | arrow.to_numpy(table["pos"])
        variant = numbered(
            _codes(table["variant_id"]), place, *map(_codes, table.select(["ref", "alt"]))
        )
        return cls(table, rows[_codes(table["gene_id"])], variant, place)

    def labels(self, rows: NDArray) -> pa.Table:
        """The LABELS of some pairs, as plain text."""
        table = take(self.table.select(LABELS), rows)
        return pa.table({n: table[n] if n == "pos" else table[n].cast(pa.string()) for n in LABELS})

    def variants(self) -> pa.Table:
        """The LABELS of each variant."""
        return self.labels(one_of_each(self.variant))


def numbered(codes: NDArray, *others: NDArray) -> NDArray[np.int64]:
    """(rows,): a number for each distinct combination of some columns, from 0 and without gaps.

    `codes` are small whole numbers. This is quickest where they tell nearly all.
    """
    numbers = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
    for column in others:
        if (column[one_of_each(numbers)][numbers] != column).any():
            numbers = _encoded(numbers << 32 | _encoded(column))
    return numbers


def one_of_each(numbers: NDArray[np.int64]) -> NDArray[np.intp]:
    """For each number that `numbered` gave, a row that has it."""
    rows = np.empty(numbers.max(initial=-1) + 1, np.intp)
    rows[numbers] = np.arange(len(numbers))
    return rows


def _encoded(values: NDArray) -> NDArray[np.int64]:
    return arrow.to_numpy(arrow.from_numpy(values).dictionary_encode().indices).astype(np.int64)


def _codes(text: pa.ChunkedArray) -> NDArray:
    """Those of coded text, with -1 for null."""
    return np.nan_to_num(arrow.to_numpy(text.chunk(0).indices), nan=-1)
