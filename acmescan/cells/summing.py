"""Sums a file's cells, and writes each context's counts and its table of samples."""

import io
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from acmescan.bgzf import END_OF_FILE, bgzipped
from acmescan.cells.grouping import Grouping, constant_columns, group_cells, with_donors_named
from acmescan.cells.h5ad import GeneNames, distinct, open_cells
from acmescan.cells.matrix import CellMatrix
from acmescan.cells.settings import PseudobulkSettings
from acmescan.errors import InputError
from acmescan.jobs.product import checksum
from acmescan.jobs.progress import progress
from acmescan.options import stored_values
from acmescan.remarks import Remarks, examples, with_codes
from acmescan.results.records import Stamped, read_record, write_record

COUNTS, SAMPLES = ".counts.tsv.gz", ".samples.tsv"  # Each follows a context's name.
RECORD = "pseudobulk.json"
# The most sums to hold at once, at 4 bytes each. With more, the genes are taken in several passes.
_MOST_SUMS = 1 << 28
_WRITTEN_AT_ONCE = 1 << 21  # sums
_PROGRESS_STEPS = 1000  # for each pass


class _Record(Stamped):
    files: dict[str, str]  # each file's checksum, by which a later run knows it for its own


@dataclass(frozen=True)
class Summed:
    """What `write_pseudobulk` has written."""

    out: Path
    source: str  # which of the file's matrices held the counts
    genes: int
    grouping: Grouping
    reads: NDArray[np.uint64]  # (groups,)
    facts: dict[str, list[str]]  # the columns of obs in the tables, with each group's value
    donor: str | None  # the one of them that names the donors, if samples have IDs of their own
    remarks: Remarks


def write_pseudobulk(cells: Path, out: Path, settings: PseudobulkSettings) -> Summed:
    """Sum the raw counts of an .h5ad file by sample and context, and write them into a folder.

    The files of an earlier run are replaced, and only once the new ones are complete.

    Raises:
        InputError: The file has no raw counts, a column or a layer does not exist, no sample is
            left, or a file of the user's is in the way.
    """
    remarks = Remarks()
    with open_cells(cells) as file:
        grouping = group_cells(file, settings, remarks)
        matrix = file.counts(settings.layer, remarks)
        if matrix.shape[0] != len(grouping.group):
            cause = f"{matrix.name} has {matrix.shape[0]:,} rows for {len(grouping.group):,} cells."
            raise InputError(cause, "Write the file again with anndata.", path=cells)
        genes = file.genes(matrix, remarks)
        facts = constant_columns(file, settings, grouping, remarks)
        facts, donor = with_donors_named(facts, grouping.samples)
        contexts = {each.name: each for each in grouping.contexts if each.groups}
        names = [name + ending for name in contexts for ending in (COUNTS, SAMPLES)]
        earlier = _make_room(out, names, remarks)
        with tempfile.TemporaryDirectory(prefix=".pseudobulk-", dir=out) as scratch:
            folder = Path(scratch)
            reads = _write_counts(folder, matrix, genes, grouping)
            _write_samples(folder, grouping, reads, facts)
            record = {
                "cells": str(cells.absolute()),
                "settings": stored_values(settings),
                "counts": matrix.name,
                "contexts": {name: each.label for name, each in contexts.items()},
                **vars(remarks),
                "files": {name: checksum(folder / name) for name in names},
            }
            for path in earlier:
                path.unlink()
            write_record(out / RECORD, with_codes(record))
            for name in names:
                (folder / name).replace(out / name)
    return Summed(out, matrix.name, int(genes.kept.sum()), grouping, reads, facts, donor, remarks)


def _make_room(out: Path, needed: list[str], remarks: Remarks) -> list[Path]:
    """Make the folder, and refuse it if writing the `needed` files would lose any of the user's.

    Returns:
        The unchanged files of an earlier run. All must go, or `run` would take them for contexts.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = f"cannot make a folder here ({error.strerror})."
        raise InputError(cause, "Name another folder.", path=out) from error
    record = read_record(out / RECORD, _Record)
    known = record["files"] if record else {}
    present = sorted(path for ending in (COUNTS, SAMPLES) for path in out.glob(f"*{ending}"))
    ours = [path for path in present if known.get(path.name) == checksum(path)]
    others = [path for path in present if path not in ours]
    for path in others:
        if path.name in needed:
            cause = "this file is in the way, and is not as an earlier pseudobulk left it."
            raise InputError(cause, "Move the file, or choose another folder.", path=path)
    if strays := [path.name for path in others if path.name.endswith(COUNTS)]:
        remarks.warn(
            "other_counts_in_folder",
            f"{out} has other counts, which `run` will take for contexts: {examples(strays)}.",
        )
    return ours


def _write_counts(
    folder: Path, matrix: CellMatrix, genes: GeneNames, grouping: Grouping
) -> NDArray[np.uint64]:
    """Write each context's table of genes by samples. Returns each group's total of reads."""
    groups, columns = len(grouping.samples), matrix.shape[1]
    labels = {"gene_id": genes.ids} | ({"gene_name": genes.symbols} if genes.symbols else {})
    files = {
        folder / (each.name + COUNTS): each.groups for each in grouping.contexts if each.groups
    }
    for path, own in files.items():
        header = "\t".join([*labels, *grouping.samples[own.start : own.stop]]) + "\n"
        path.write_bytes(bgzipped(header.encode()))
    reads = np.zeros(groups, np.uint64)
    width = max(1, _MOST_SUMS // (groups + 1))
    passes = [range(first, min(first + width, columns)) for first in range(0, columns, width)]
    total, done, shown = _PROGRESS_STEPS * len(passes), 0.0, 0

    def advance(share: float) -> None:
        nonlocal done, shown
        done += share * _PROGRESS_STEPS
        if (steps := min(int(done), total - 1) - shown) > 0:
            shown += steps
            show(steps)

    with progress("pseudobulk", total) as show:
        for some in passes:
            sums = matrix.sums(grouping.group, groups, some, advance)
            kept = np.flatnonzero(genes.kept[some.start : some.stop])
            for path, own in files.items():
                step = max(1, _WRITTEN_AT_ONCE // len(own))
                for rows in (kept[at : at + step] for at in range(0, len(kept), step)):
                    block = sums[:, own.start : own.stop].T[:, rows]
                    reads[own.start : own.stop] += block.sum(axis=1, dtype=np.uint64)
                    named = [[cells[some.start + row] for row in rows] for cells in labels.values()]
                    _append(path, bgzipped(_as_rows([*named, *block])))
            del sums  # The next pass must not hold two of them.
        show(total - shown)
    for path in files:
        _append(path, END_OF_FILE)
    return reads


def _as_rows(columns: list) -> bytes:
    """Some columns as lines of text with tabs."""
    table = pa.table(columns, names=list(map(str, range(len(columns)))))
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    pyarrow.csv.write_csv(table, text := io.BytesIO(), options)
    return text.getvalue()


def _append(path: Path, data: bytes) -> None:
    """Add to a file without keeping it open, since there may be more contexts than handles."""
    with path.open("ab") as file:
        file.write(data)


def _write_samples(
    folder: Path, grouping: Grouping, reads: NDArray[np.uint64], facts: dict[str, list[str]]
) -> None:
    """Write each context's table of samples, with a row for each column of its counts."""
    own = ["sample", "cells", "reads"]
    others = [f"obs_{name}" if name in own else re.sub(r'[\s"]', "_", name) for name in facts]
    header = distinct([*own, *others], "_")
    rows = list(zip(grouping.samples, grouping.cells, reads, *facts.values(), strict=True))
    for context in grouping.contexts:
        if context.groups:
            lines = [header, *([str(cell) or "NA" for cell in rows[at]] for at in context.groups)]
            text = "".join("\t".join(line) + "\n" for line in lines)
            (folder / (context.name + SAMPLES)).write_text(text, encoding="utf-8")
