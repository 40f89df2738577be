"""The fit for dosages, from their sums."""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import LANES, TERMS
from acmescan.model.kernels.layouts import (
    DOSAGE_ROWS,
    GENE_ROWS,
    RAW_ROWS,
)
from acmescan.model.runtime.buffers import (
    ANY,
    PADDED,
    aligned,
    expect,
)
from acmescan.model.runtime.loader import run
from acmescan.model.wrappers.rows import expect_levels, expect_ranges


def fit(
    sums: NDArray, described: NDArray, level: NDArray, genes: NDArray, ranges: NDArray, out: NDArray
) -> None:
    """Fit the series of each gene to its range of variants, into out (RAW_ROWS, slots).

    sums is B'r (variants, TERMS, genes or more), and genes (GENE_ROWS, genes). described is
    (levels, DOSAGE_ROWS, variants), and level (genes,) each gene's place in it.
    """
    expect(sums, np.float64, PADDED, TERMS, ANY)
    expect(described, np.float64, ANY, DOSAGE_ROWS, len(sums))
    expect_levels(level, len(ranges), len(described))
    expect(genes, np.float64, GENE_ROWS, min(len(ranges), sums.shape[2]))
    expect(out, np.float64, RAW_ROWS, ANY)
    expect_ranges(ranges, genes.shape[1], len(sums), out.shape[1])
    given = {"u": sums, "described": described, "level": level, "genes": genes, "ranges": ranges}
    series = aligned((2 * TERMS, LANES))
    series[:] = 0
    run("series.fit", **given, series=series, out=out)
