"""Fitted pairs as table rows."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.kernels import STATUSES
from acmescan.model.tile import EFFECTS, ROBUST, TESTS
from acmescan.study.block import Block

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
        status, chrom = self.columns["status"], block.coded["chrom"]
        one = len(chrom.names) == 1
        chromosomes = np.zeros(len(self), np.int32) if one else chrom.codes[self.variant]
        arrays = {
            "gene_id": _text(self.gene, gene_ids),
            "variant_id": _text(self.variant, block.labels["variant_id"]),
            "chrom": _text(chromosomes, chrom.names),
            "status": _text(status, _STATUSES),
        }
        for name in ("ref", "alt"):
            codes = self.columns[name]
            valid = codes >= 0 if block.labels[name].null_count else None
            arrays[name] = _text(codes, block.coded[name].names, valid)
        without_nan = () if status.any() else (*EFFECTS, *TESTS, *ROBUST)  # Only odd fits have any.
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
