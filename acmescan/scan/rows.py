"""Fitted pairs as table rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.acme.tile import EFFECTS, ROBUST, TESTS
from acmescan.model.layouts import STATUSES
from acmescan.study.block import Block

_STATUSES = arrow.from_strings(STATUSES)


@dataclass(frozen=True)
class Repeated:
    """The column values[codes], which is stored as a dictionary without being spelled out."""

    values: NDArray
    codes: NDArray

    def __getitem__(self, keep: NDArray) -> "Repeated":
        return Repeated(self.values, self.codes[keep])

    def __array__(self, dtype: object = None, copy: object = None) -> NDArray:
        return self.values[self.codes]


@dataclass(frozen=True)
class PairRows:
    """Pairs of one block of variants."""

    gene: NDArray[np.int32]  # indexes the unit's genes
    variant: NDArray[np.int32]  # indexes the block
    columns: dict[
        str, Any
    ]  # arrays, with the status as a code; "pos", "af" and "n" may be Repeated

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
        """The columns of the pairs schema, with those that repeat as dictionaries."""
        status, (chrom, chromosomes) = self.columns["status"], block.chromosome_codes()
        chrom = np.zeros(len(self), np.uint8) if len(chromosomes) == 1 else chrom[self.variant]
        arrays = {
            "gene_id": _coded(self.gene, gene_ids),
            "chrom": _coded(chrom, arrow.from_strings(chromosomes)),
            "status": _coded(status, _STATUSES),
        }
        for name, labels in zip(block.labels.column_names, block.labels.columns, strict=True):
            arrays[name] = _coded(self.variant, labels)
        without_nan = () if status.any() else (*EFFECTS, *TESTS, *ROBUST)  # Only odd fits have any.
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
    return pa.DictionaryArray.from_arrays(arrow.from_numpy(codes), values, safe=False)
