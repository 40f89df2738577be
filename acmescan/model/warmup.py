"""Shortens a first scan's wait for the compiler, by compiling on a second core.

A scan compiles each kernel when it first calls it. Meanwhile a background process, which runs this
module, puts the kernels that the scan will reach last into the cache.
"""

import contextlib

import numpy as np

from acmescan.jit import cache
from acmescan.model import layouts as at
from acmescan.model.acme import calls, estimates, rows
from acmescan.model.significance.pvalues import tail_table


def is_warm() -> bool:
    """Whether a scan has filled the cache, judged by the kernel that a scan reaches last."""
    return cache.holds(f"{rows.__name__}_kernels.tally")


def compile_ahead() -> None:
    """On a cold cache, start a process that runs `compile_late_kernels`. Nothing waits for it."""
    if cache.folder() is not None and not is_warm():
        from acmescan.jit.process import start_module  # A warm run is spared its imports.

        with contextlib.suppress(OSError):  # Without the head start, the scan only takes longer.
            start_module(__name__)


def compile_late_kernels() -> None:
    """Compile the kernels that a scan reaches last, by calling them on no pairs at all."""
    # The dtypes and dimensions must be those of a real scan, since they are part of the cache's
    # key.
    none, no_indices, raw = np.empty(0), np.empty(0, np.int32), np.empty((at.RAW_ROWS, 0))
    index, genes = np.empty((at.INDEX_ROWS, 0), np.int32), np.empty((at.GENE_ROWS, 0))
    ranges = np.empty((0, at.RANGE_COLUMNS), np.int64)
    sums, described, table = np.empty((0, 2, 0)), np.empty((1, at.CALL_ROWS, 0)), tail_table(1)
    level = np.empty(0, np.int64)
    calls.fit(sums, described, level, ranges, none, False, raw)
    estimates.columns(raw, index, genes, none, table, 1.0, False, np.float32)
    estimates.robust(raw, index, genes, none, table, table, True, np.float32)
    rows.distances(no_indices, no_indices, no_indices, no_indices)
    rows.tally(no_indices, none, none, np.empty((0, at.TALLY_COLUMNS)))


if __name__ == "__main__":
    compile_late_kernels()
