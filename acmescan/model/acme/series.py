"""The fit for dosages."""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, aligned, expect, padded
from acmescan.jit.loader import run
from acmescan.model.acme.dosages import Prepared, run_scratch, to_sum
from acmescan.model.acme.rows import expect_levels, expect_ranges
from acmescan.model.layouts import DOSAGE_ROWS, GENE_ROWS, RAW_ROWS, TERMS


def fit(
    prepared: Prepared,
    panels: NDArray,
    spans: NDArray,
    described: NDArray,
    level: NDArray,
    genes: NDArray,
    ranges: NDArray,
    linear_only: bool,
    out: NDArray,
) -> None:
    """Fit the series of each gene to its range of variants, into out (RAW_ROWS, slots).

    The panels hold the genes' r, and spans (panels, 2) cover their ranges. genes is (GENE_ROWS,
    genes), described (levels, DOSAGE_ROWS, variants), and level (genes,) each gene's place in it.
    """
    variants, terms = len(prepared.means), 1 if linear_only else TERMS
    expect(panels, np.float64, padded(len(ranges)) // LANES, ANY, LANES)
    if not linear_only:
        expect(described, np.float64, ANY, DOSAGE_ROWS, variants)
        expect_levels(level, len(ranges), len(described))
    expect(genes, np.float64, GENE_ROWS, len(ranges))
    expect(out, np.float64, RAW_ROWS, ANY)
    expect_ranges(ranges, len(ranges), variants, out.shape[1])
    series = aligned((2 * TERMS, LANES))
    series[:] = 0
    given = to_sum(prepared, panels, spans, terms) | {"u": run_scratch(prepared, panels, terms)}
    given |= {"described": described, "level": level, "genes": genes, "ranges": ranges}
    run(__name__, "fit", **given, series=series, out=out)
