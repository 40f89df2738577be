"""Fitted pairs as table rows, and each gene's running summary of them."""

from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.kernels import STATUSES
from acmescan.model.kernels import layouts as at
from acmescan.model.tile import EFFECTS, TESTS
from acmescan.model.wrappers.rows import tally
from acmescan.study.stream import Block

_STATUSES = arrow.from_strings(STATUSES)


@dataclass(frozen=True)
class PairRows:
    """Pairs of one block of variants."""

    gene: NDArray[np.int32]  # indexes the unit's genes
    variant: NDArray[np.int32]  # indexes the block
    columns: dict[str, NDArray]  # numbers, codes for alleles and status, and "cauchy"

    def __len__(self) -> int:
        return len(self.gene)

    def select(self, keep: NDArray) -> "PairRows":
        """The rows that a mask or some indices pick."""
        columns = {name: values[keep] for name, values in self.columns.items()}
        return PairRows(self.gene[keep], self.variant[keep], columns)

    @staticmethod
    def join(parts: list["PairRows"]) -> "PairRows":
        """One after the other."""
        if len(parts) == 1:
            return parts[0]
        columns = {k: np.concatenate([p.columns[k] for p in parts]) for k in parts[0].columns}
        gene, variant = np.hstack([p.gene for p in parts]), np.hstack([p.variant for p in parts])
        return PairRows(gene, variant, columns)

    def table(self, schema: pa.Schema, gene_ids: pa.Array, block: Block) -> pa.Table:
        """The rows in the pairs schema."""
        status = self.columns["status"]
        arrays = {
            "gene_id": _text(self.gene, gene_ids),
            "variant_id": _text(self.variant, block.labels["variant_id"]),
            "chrom": _text(np.zeros(len(self), np.int32), arrow.from_strings([block.chrom])),
            "status": _text(status, _STATUSES),
        }
        for name, coded in zip(("ref", "alt"), block.alleles, strict=True):
            codes = self.columns[name]
            valid = codes >= 0 if block.labels[name].null_count else None
            arrays[name] = _text(codes, coded.names, valid)
        without_nan = () if status.any() else (*EFFECTS, *TESTS)  # Only odd fits have any.
        for field in schema:
            if field.name in without_nan:
                arrays[field.name] = arrow.from_numpy(self.columns[field.name])
            elif field.name not in arrays:
                arrays[field.name] = arrow.from_values(self.columns[field.name], field.type)
        return pa.Table.from_arrays([arrays[name] for name in schema.names], schema=schema)


def _text(codes: NDArray, names: pa.Array, valid: NDArray | None = None) -> pa.Array:
    if len(codes) < len(names) and valid is None:  # Parquet would store the unused names too.
        used = np.bincount(codes, minlength=len(names)) > 0
        names, codes = names.filter(arrow.from_numpy(used)), (np.cumsum(used) - 1)[codes]
    indices = arrow.from_numpy(codes.astype(np.int32, copy=False), valid)
    return pa.DictionaryArray.from_arrays(indices, names, safe=False)


class GeneTotals(TypedDict):
    """What a unit found for each gene that has rows in it. The lists run side by side."""

    gene: list[int]  # rows of genes.parquet
    rows: list[float]
    tests: list[float]
    cauchy: list[float]  # sums of cot(pi p)
    top: dict[str, list[Any]]  # the columns of the top pairs


class Tally:
    """For each gene of a unit: its rows, tests, Cauchy sum and top pair so far."""

    def __init__(self, genes: NDArray[np.intp]) -> None:
        self._genes = genes
        self._totals = np.zeros((len(genes), at.TALLY_COLUMNS))
        self._totals[:, at.LARGEST] = -1
        self._tops: dict[str, NDArray] = {}

    def add(self, rows: PairRows, block: Block) -> None:
        """Take in rows. Of equally good pairs, the first stays on top."""
        best = tally(rows.gene, rows.columns["f_stat"], rows.columns["cauchy"], self._totals)
        if not len(improved := np.flatnonzero(best >= 0)):
            return
        top = rows.select(best[improved])
        values: dict[str, Any] = dict(top.columns)
        values["variant_chrom"] = np.full(len(top), block.chrom, object)
        for name, labels in block.labels.take(arrow.from_numpy(top.variant)).to_pydict().items():
            values[name] = np.array(labels, object)
        for name, column in values.items():
            if name not in self._tops:
                self._tops[name] = np.zeros(len(self._genes), column.dtype)
            self._tops[name][improved] = column

    def record(self) -> GeneTotals:
        """The genes that have rows, as JSON values. A top pair means nothing without tests."""
        seen = self._totals[:, at.ROWS_SEEN] > 0
        totals = self._totals[seen][:, [at.ROWS_SEEN, at.TESTS_SEEN, at.CAUCHY_SUM]]
        rows, tests, cauchy = totals.T.tolist()
        tops = {name: top[seen].tolist() for name, top in self._tops.items() if name != "cauchy"}
        genes = self._genes[seen].tolist()
        return {"gene": genes, "rows": rows, "tests": tests, "cauchy": cauchy, "top": tops}
