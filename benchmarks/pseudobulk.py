"""CPU time and peak memory of `acmescan pseudobulk` on a million cells, beside scanpy's.

    python -m benchmarks.pseudobulk FOLDER [CASE ...] [--peer PYTHON_WITH_SCANPY]

Such a matrix takes 8 GB if sparse and 120 GB if dense. To need under 1 GB of disk, each file here
repeats one block of random counts, through HDF5's external storage. A program still reads and sums
every value, but from the page cache and uncompressed, so neither a disk nor gzip is measured.
"""

import argparse
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

GENES = 30_000
DETECTED = 1_000  # genes in a cell, on average
_BLOCK_CELLS, _BLOCK_GENES = 2_000, 300


class Shape(NamedTuple):
    """One simulated file."""

    layout: str
    cells: int = 1_000_000
    donors: int = 200
    types: int = 10


CASES = {
    "rows": Shape("csr"),
    "columns": Shape("csc"),
    "dense": Shape("dense"),
    "many-samples": Shape("csr", donors=1_000, types=14),
    "beside-scanpy": Shape("csr", cells=200_000),  # scanpy holds the whole matrix in memory
}
# It only sums, where acmescan also checks every value and writes the tables.
_SCANPY = """
import sys, scanpy
sums = scanpy.get.aggregate(scanpy.read_h5ad(sys.argv[1]), ["donor", "cell_type"], "sum")
print(round(float(sums.layers["sum"].sum(dtype="float64"))))
"""


def write_cells(folder: Path, shape: Shape) -> int:
    """Write cells.h5ad and the blocks that it repeats. Returns the total of its counts."""
    import anndata
    import h5py
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(1)
    obs = {
        name: pd.Categorical.from_codes(
            rng.integers(count, size=shape.cells), [f"{name}{at}" for at in range(count)]
        )
        for name, count in {"donor": shape.donors, "cell_type": shape.types}.items()
    }
    anndata.AnnData(
        obs=pd.DataFrame(obs, index=[f"cell{at}" for at in range(shape.cells)]),
        var=pd.DataFrame(index=[f"gene{at}" for at in range(GENES)]),
    ).write_h5ad(folder / "cells.h5ad")

    # A line is a cell, or in a matrix by columns, a gene.
    by_columns = shape.layout == "csc"
    lines, length = (_BLOCK_GENES, shape.cells) if by_columns else (_BLOCK_CELLS, GENES)
    repeats = (GENES if by_columns else shape.cells) // lines
    each = length * DETECTED // GENES
    indices = np.array([np.sort(rng.choice(length, each, replace=False)) for _ in range(lines)])
    counts = rng.geometric(0.5, indices.shape).astype(np.float32)

    def repeated(parent: Any, name: str, block: Any) -> Any:
        block.tofile(path := (folder / f"{name}.block").absolute())
        size = (repeats * len(block), *block.shape[1:])
        segments = [(path, 0, block.nbytes)] * repeats
        return parent.create_dataset(name, size, block.dtype, external=segments)

    with h5py.File(folder / "cells.h5ad", "a") as file:
        if shape.layout == "dense":
            block = np.zeros((lines, length), np.float32)
            np.put_along_axis(block, indices, counts, axis=1)
            repeated(file, "X", block)
        else:
            matrix = file.create_group("X")
            matrix.attrs["encoding-type"] = f"{shape.layout}_matrix"
            matrix.attrs.update({"encoding-version": "0.1.0", "shape": (shape.cells, GENES)})
            repeated(matrix, "data", counts.ravel())
            repeated(matrix, "indices", indices.ravel().astype(np.int32))
            matrix["indptr"] = each * np.arange(lines * repeats + 1, dtype=np.int32)
    return repeats * int(counts.sum(dtype=np.float64))


def measured(command: list[object]) -> tuple[str, str]:
    """Run a command. Returns its CPU time, wall time and peak memory as cells, and its output."""
    started = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True)
    output = process.stdout.read() if process.stdout else ""
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command[0]} failed.")
    cpu, wall = usage.ru_utime + usage.ru_stime, time.perf_counter() - started
    return f"{cpu:.1f} | {wall:.1f} | {usage.ru_maxrss * 1024 / 1e6:,.0f}", output


def run_case(folder: Path, name: str, peer: Path | None) -> None:
    """Print a row of the table for each program, once its total of reads has proved right."""
    shape, cells, out = CASES[name], folder / "cells.h5ad", folder / "sums"
    # A child's peak memory starts from its parent's, so this process must stay small.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        total = pool.submit(write_cells, folder, shape).result()
    flags = ["--sample", "donor", "--by", "cell_type", "--min-cells", 1, "--out", out]
    figures, _ = measured([sys.executable, "-m", "acmescan", "pseudobulk", cells, *flags])
    rows = [row for path in out.glob("*.samples.tsv") for row in path.read_text().splitlines()[1:]]
    found = {"acmescan": (figures, sum(int(row.split("\t")[2]) for row in rows))}
    if peer and name == "beside-scanpy":
        measured([peer, "-c", "import scanpy"])  # The first import compiles and caches.
        figures, printed = measured([peer, "-c", _SCANPY, cells])
        found["scanpy"] = figures, int(printed)
    for program, (figures, reads) in found.items():
        if reads != total:
            raise SystemExit(f"{program} counted {reads:,} reads of {total:,}.")
        print(f"| {name} | {shape.cells:,} | {len(rows):,} | {program} | {figures} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="for scratch files, which are removed again")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--peer", type=Path, help="the python of an environment with scanpy")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(unknown)}")
    print("| case | cells | columns of sums | program | CPU s | wall s | peak MB |")
    print("|---|--:|--:|---|--:|--:|--:|")
    for name in arguments.cases or CASES:
        (folder := arguments.folder / name).mkdir(parents=True)
        try:
            run_case(folder, name, arguments.peer)
        finally:
            shutil.rmtree(folder)


if __name__ == "__main__":
    main()
