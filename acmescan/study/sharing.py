"""Stores the aligned inputs once for all tasks of a job array, and restores them in each task.

Otherwise every task would parse the whole expression file. A task reads a gene's expression, or a
run of variant names, only when it comes to them. It opens the genotype files itself, and no other
input.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.inputs.aligned import Genes, Inputs, genotypes_of
from acmescan.inputs.design.context import ContextColumn
from acmescan.inputs.design.kinship import KinshipBlock
from acmescan.inputs.genotypes import genotype_files
from acmescan.inputs.genotypes.common.sites import Sites
from acmescan.inputs.transcript import Transcript
from acmescan.jobs.shared import Pieces, Shared, StoredPieces
from acmescan.settings import ScanSettings


def stored_inputs(inputs: Inputs, settings: ScanSettings) -> Shared:
    """The inputs as plain values and arrays, for `restored_inputs`.

    The genotype files are known by their order, since a task may spell their paths differently.
    """
    lists = [inputs.variant_lists.get(path) for path in genotype_files(settings.genotypes)]
    stored = vars(inputs) | {
        "genes": vars(inputs.genes),
        "y": Pieces(np.ascontiguousarray(row) for row in inputs.y),
        "context": inputs.context and vars(inputs.context),
        "pairs": None if inputs.pairs is None else list(inputs.pairs.items()),
        "remarks": inputs.remarks.lines,
        "variant_lists": [sites and _stored_sites(sites) for sites in lists],
    }
    del stored["genotypes"]
    return stored


def restored_inputs(stored: Shared, settings: ScanSettings) -> Inputs:
    """Rebuild the inputs from `stored_inputs`, and log their remarks again.

    The result's `y` stays on disk, and can only be indexed by an array of genes.
    """
    files = zip(genotype_files(settings.genotypes), stored["variant_lists"], strict=True)
    lists = {path: _restored_sites(sites) for path, sites in files if sites}
    remarks = Transcript(held=True)  # The stored lines already have what opening would say.
    genotypes = genotypes_of(settings, remarks, lists)
    remarks.lines, remarks.held = [], False
    remarks.repeat(stored["remarks"])
    restored: Shared = {
        "genes": Genes(**stored["genes"]),
        "y": _StoredRows(stored["y"], len(stored["samples"])),
        "kinship": stored["kinship"] and [KinshipBlock(*block) for block in stored["kinship"]],
        "context": stored["context"] and ContextColumn(**stored["context"]),
        "genotypes": genotypes,
        "pairs": None if stored["pairs"] is None else dict(stored["pairs"]),
        "remarks": remarks,
        "variant_lists": lists,
    }
    return Inputs(**(stored | restored))


class _StoredRows:
    """Stands in for the (genes, samples) expression, and reads the rows that are asked for."""

    def __init__(self, rows: StoredPieces, samples: int) -> None:
        self._rows, self.shape = rows, (len(rows), samples)

    def __getitem__(self, genes: NDArray[np.intp]) -> NDArray[np.float64]:
        y = np.empty((len(genes), self.shape[1]))
        for row, gene in zip(y, genes, strict=True):
            row[:] = np.frombuffer(self._rows[gene])
        return y


def _stored_sites(sites: Sites) -> Shared:
    """A file's list of variants, with the names in pieces that can be read one by one."""
    pieces = map(sites.piece, range(len(sites.names)))
    return vars(sites) | {"names": Pieces(map(_serialised, pieces))}


def _restored_sites(stored: Shared) -> Sites:
    """A file's list of variants, whose names stay on disk until they are needed."""
    pieces: StoredPieces = stored["names"]
    names = [partial(_deserialised, pieces, number) for number in range(len(pieces))]
    return replace(Sites(**stored), names=names)


def _serialised(records: pa.RecordBatch) -> pa.Buffer:
    """The records in Arrow's stream format."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, records.schema) as writer:
        writer.write_batch(records)
    return sink.getvalue()


def _deserialised(pieces: StoredPieces, number: int) -> pa.RecordBatch:
    """The records in one stored piece."""
    return pa.ipc.open_stream(pieces[number]).read_next_batch()
