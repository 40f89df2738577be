"""Reads a scan's parts with their variants numbered, and gives the variants unique names.

A variant appears in many pairs. Once it has a number, its names and counts are made once and not
for every pair.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.export.text import joined
from acmescan.pairstats.base import tallied
from acmescan.remarks import log
from acmescan.results.ahead import each_part
from acmescan.results.query import chromosome_numbers, take
from acmescan.results.reader import PairsPart, Results

LABELS = ("variant_id", "chrom", "pos", "ref", "alt")  # Together they identify a variant.


@dataclass(frozen=True)
class IndexedPairs:
    """A part's pairs, each with the index of its gene and of its variant.

    Attributes:
        table: The stored pairs, with text as dictionary arrays.
        gene: (pairs,) rows of genes.parquet.
        variant: (pairs,) a number for each distinct combination of LABELS.
        place: (pairs,) numbers that ascend in genome order.
    """

    table: pa.Table
    gene: NDArray[np.int32]
    variant: NDArray[np.int64]
    place: NDArray[np.int64]

    @classmethod
    def read(cls, results: Results, part: PairsPart, columns: Sequence[str] = ()) -> Self:
        """Read a part's gene_id, LABELS and further `columns`."""
        names = list(dict.fromkeys(["gene_id", *LABELS, *columns]))
        table = part.read(names, coded=True).unify_dictionaries().combine_chunks()
        ids = table["gene_id"].chunk(0).dictionary
        rows = arrow.to_numpy(pc.index_in(ids, results.genes["gene_id"].combine_chunks()))
        place = chromosome_numbers(part, table) << 32 | arrow.to_numpy(table["pos"])
        variant = numbered(
            _codes(table["variant_id"]), place, *map(_codes, table.select(["ref", "alt"]))
        )
        return cls(table, rows.take(_codes(table["gene_id"])), variant, place)

    def labels(self, rows: NDArray) -> pa.Table:
        """The LABELS of some pairs, as plain text."""
        table = take(self.table.select(LABELS), rows)
        return pa.table({n: table[n] if n == "pos" else table[n].cast(pa.string()) for n in LABELS})

    def variants(self) -> pa.Table:
        """The LABELS of each variant."""
        return self.labels(one_of_each(self.variant))


def numbered(codes: NDArray, *others: NDArray) -> NDArray[np.int64]:
    """(rows,): a number for each distinct combination of some columns, from 0 and without gaps.

    `codes` are small whole numbers. One of the `others` costs time only if it tells apart rows that
    have the same number so far.
    """
    numbers = codes.astype(np.int64)
    if not (used := np.bincount(numbers) > 0).all():
        numbers = (np.cumsum(used) - 1).take(numbers)
    rows = one_of_each(numbers)
    for column in others:
        if (column.take(rows).take(numbers) != column).any():
            numbers = _encoded(numbers << 32 | _encoded(column))
            rows = one_of_each(numbers)
    return numbers


def one_of_each(numbers: NDArray[np.int64]) -> NDArray[np.intp]:
    """One row to stand for each distinct value, given the numbers that `numbered` gave the rows."""
    rows = np.empty(numbers.max(initial=-1) + 1, np.intp)
    rows[numbers] = np.arange(len(numbers))
    return rows


def _encoded(values: NDArray) -> NDArray[np.int64]:
    """A small whole number for each distinct value."""
    return arrow.to_numpy(arrow.from_numpy(values).dictionary_encode().indices).astype(np.int64)


def _codes(text: pa.ChunkedArray) -> NDArray:
    """The codes of a dictionary column of one chunk, with -1 where it is missing."""
    codes = arrow.to_numpy(text.chunk(0).indices)
    return np.nan_to_num(codes, nan=-1) if text.null_count else codes


class UniqueIds:
    """Adds position and alleles to each ID that several variants share: rs1:chr1_1000_A_C.

    Args:
        variants: Tables with LABELS, in which a variant may repeat. Only their hashes are kept, so
            a whole genome fits in memory.
    """

    def __init__(self, variants: Iterable[pa.Table]) -> None:
        found = [np.array([_hashes(t["variant_id"]), _hashes(_in_full(t))]) for t in variants]
        ids, whole = np.hstack([np.empty((2, 0), np.int64), *found])
        distinct, counts = np.unique(
            ids[np.unique(whole, return_index=True)[1]], return_counts=True
        )
        self._shared = distinct[counts > 1]
        if count := len(self._shared):
            log.info(f"IDs that name several alleles get position and alleles added: {count:,}.")

    @classmethod
    def of_scan(cls, results: Results, threads: int) -> "UniqueIds":
        """Make IDs unique among all the variants of a scan's pairs and top pairs."""
        tops = [top_variants(results, each.prefix) for each in tallied(results.statistics)]
        named = [table.filter(table["variant_id"].is_valid()) for table in tops]
        parts = each_part(
            results,
            lambda part: IndexedPairs.read(results, part).variants(),
            threads,
            lambda _: None,
        )
        return cls(chain(named, (variants for _, variants in parts)))

    def __call__(self, variants: pa.Table) -> pa.ChunkedArray:
        """The unique ID of each row of a table with LABELS."""
        ids = variants["variant_id"]
        if not len(self._shared):
            return ids
        shared = arrow.from_numpy(np.isin(_hashes(ids), self._shared))
        return pc.if_else(shared, _in_full(variants), ids)


def top_variants(results: Results, prefix: str = "") -> pa.Table:
    """The LABELS of each gene's top variant, by the statistic whose columns have this `prefix`."""
    genes = results.genes
    chrom = genes[f"{prefix}variant_chrom" if results.settings["trans"] else "chrom"]
    return pa.table({name: chrom if name == "chrom" else genes[prefix + name] for name in LABELS})


def is_symbolic(variants: pa.Table) -> NDArray[np.bool_]:
    """(variants,): whether ALT is such as <DEL>, so that only the ID tells two at a site apart."""
    return arrow.to_numpy(pc.starts_with(variants["alt"], "<"))


def _in_full(variants: pa.Table) -> pa.Array:
    """Each variant's ID, followed by its position and alleles."""
    site = joined([variants[name] for name in ("chrom", "pos", "ref", "alt")], "_")
    return joined([variants["variant_id"], site], ":")


def _hashes(text: pa.Array | pa.ChunkedArray) -> NDArray[np.int64]:
    return np.fromiter(map(hash, text.to_pylist()), np.int64, len(text))
