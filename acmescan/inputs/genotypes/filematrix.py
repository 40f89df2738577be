"""Reads the genotypes of the R package ACMEeqtl: a filematrix with one column a variant.

The positions are in a second filematrix beside it, in --variant-locations, or in the IDs.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.arrow import from_numpy, from_strings
from acmescan.errors import InputError
from acmescan.inputs.genotypes.common import locations
from acmescan.inputs.genotypes.common.descriptions import describe
from acmescan.inputs.genotypes.common.listed import PlainValuesReader
from acmescan.inputs.genotypes.common.reader import ReaderOptions, check_samples
from acmescan.inputs.genotypes.common.sites import Piece, Sites
from acmescan.inputs.genotypes.common.values import check_dosages, take_samples
from acmescan.inputs.genotypes.files import Fileset
from acmescan.inputs.tables.columnar import MatrixTable
from acmescan.inputs.tables.filematrix import FileMatrix, is_filematrix
from acmescan.inputs.tables.strings import null_where

# A filematrix of two-byte integers holds the dosages times this factor.
_TWO_BYTE_SCALE = 1000
_CELLS = 1 << 20  # How many values are looked at in one step, in the search for a fraction.


def open_all(filesets: Sequence[Fileset], options: ReaderOptions) -> list["FileMatrixReader"]:
    """Open a reader for each filematrix."""
    return [FileMatrixReader(fileset, options) for fileset in filesets]


def _packed_sites(path: Path, ids: pa.Array) -> Sites:
    """The sites of a filematrix of locations, which lists the variants in their order."""
    number, pos = (array.ravel() for array in FileMatrix.open(path).locations())
    if len(pos) != len(ids):
        raise InputError(
            f"there are {len(pos):,} locations for {len(ids):,} variants.",
            "Give one for each column of the genotypes, in their order.",
            path=path,
        )
    chrom = from_numpy(np.where(number == 0, 1, number)).cast(pa.string())
    none = pa.nulls(len(ids), pa.string())
    return Sites.collect([Piece(chrom, pos, describe([ids, none, none]))])


class FileMatrixReader(PlainValuesReader):
    """The reader of one filematrix. All threads share its memory map."""

    def __init__(self, fileset: Fileset, options: ReaderOptions) -> None:
        path, remarks = fileset.data, options.remarks
        self._matrix = FileMatrix.open(path)
        samples = check_samples(MatrixTable(self._matrix).names[1:], path)
        count = len(self._matrix.columns)
        ids = null_where(from_strings(self._matrix.column_names or [""] * count), "", ".")
        source = options.variant_locations or fileset.variants
        if source is None:
            sites = locations.from_ids([ids], path, remarks)
        elif is_filematrix(source):
            sites = _packed_sites(source, ids)
        else:
            sites = locations.look_up(
                [ids], locations.read_variant_locations(source, options), path, source
            )
        super().__init__(path, samples, sites, options)
        self._scale = _TWO_BYTE_SCALE if self._matrix.columns.itemsize == 2 else 1
        step = max(1, _CELLS // len(samples))
        blocks = (self._dosages(slice(start, start + step)) for start in range(0, count, step))
        # If no value has a fraction, the values are hard calls, which are quicker to fit.
        self._whole = not any((values > np.floor(values)).any() for values in blocks)
        self.has_dosages = not self._whole
        self.description = "filematrix, " + ("hard calls" if self._whole else "dosages")
        if self._scale > 1:
            self.description += f" (stored times {self._scale:,})"
        options.ignore_field("a filematrix")

    def _dosages(self, rows: slice | NDArray) -> NDArray[np.float64]:
        return self._matrix.numbers(rows) / self._scale

    def _decode(self, handle: None, rows: NDArray, alts: NDArray, samples: NDArray) -> NDArray:
        values = check_dosages(take_samples(self._dosages(rows), samples))
        return values.astype(np.int8) if self._whole else values
