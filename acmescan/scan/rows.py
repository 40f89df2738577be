"""Holds fitted pairs as NumPy columns, and turns them into the Arrow table that is written."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.layouts import STATUSES
from acmescan.study.block import Block

_STATUSES = arrow.from_strings(STATUSES)


@dataclass(frozen=True)
class Repeated:
    """The column values[codes]. Parquet stores it as a dictionary, so it is never spelled out."""

    values: NDArray
    codes: NDArray

    def __getitem__(self, keep: NDArray) -> "Repeated":
        return Repeated(self.values, self.codes[keep])

    def __array__(self, dtype: object = None, copy: object = None) -> NDArray:
        return self.values[self.codes]


@dataclass(frozen=True)
class PairRows:
    """The fitted pairs of one block of variants.

    Attributes:
        gene: (pairs,) indices into the unit's genes.
        variant: (pairs,) indices into the block.
        columns: A (pairs,) array or a `Repeated` for each name. "status" indexes STATUSES.
    """

    gene: NDArray[np.int32]
    variant: NDArray[np.int32]
    columns: dict[str, Any]

    def __len__(self) -> int:
        return len(self.gene)

    def select(self, keep: NDArray) -> "PairRows":
        """The rows that a mask or some indices pick."""
        columns = {name: values[keep] for name, values in self.columns.items()}
        return PairRows(self.gene[keep], self.variant[keep], columns)

    @staticmethod
    def join(parts: list["PairRows"]) -> "PairRows":
        """The rows of several gene sets for one block, one set after the other."""
        if len(parts) == 1:
            return parts[0]
        columns = {k: np.concatenate([p.columns[k] for p in parts]) for k in parts[0].columns}
        gene, variant = np.hstack([p.gene for p in parts]), np.hstack([p.variant for p in parts])
        return PairRows(gene, variant, columns)

    def table(
        self, schema: pa.Schema, gene_ids: pa.Array, block: Block, complete_when_ok: Collection[str]
    ) -> pa.Table:
        """The rows as a table. Columns whose values repeat are dictionary arrays.

        Args:
            schema: The columns to give. Any others are left out.
            gene_ids: The IDs of the unit's genes.
            block: The variants that the rows index.
            complete_when_ok: The columns that hold no NaN if every status is "ok". They must have
                the schema's types already, and are then taken without a look at their values.
        """
        status, (chrom, chromosomes) = self.columns["status"], block.chromosome_codes()
        chrom = np.zeros(len(self), np.uint8) if len(chromosomes) == 1 else chrom[self.variant]
        arrays = {
            "gene_id": _coded(self.gene, gene_ids),
            "chrom": _coded(chrom, arrow.from_strings(chromosomes)),
            "status": _coded(status, _STATUSES),
        }
        for name, labels in zip(block.labels.column_names, block.labels.columns, strict=True):
            arrays[name] = _coded(self.variant, labels)
        without_nan = () if status.any() else complete_when_ok
        for field in (field for field in schema if field.name not in arrays):
            column = self.columns[field.name]
            if isinstance(column, Repeated):
                arrays[field.name] = _coded(column.codes, arrow.from_numpy(column.values))
            elif field.name in without_nan:
                arrays[field.name] = arrow.from_numpy(column)
            else:
                arrays[field.name] = arrow.from_values(column, field.type)
        return pa.Table.from_arrays([arrays[name] for name in schema.names], schema.names)


def _coded(codes: NDArray, values: pa.Array) -> pa.Array:
    """The dictionary array values[codes]. The codes are known to be in range."""
    return pa.DictionaryArray.from_arrays(arrow.from_numpy(codes), values, safe=False)
