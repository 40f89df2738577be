"""The fit for hard calls."""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit.buffers import ANY, PADDED, expect
from acmescan.jit.loader import run
from acmescan.model.acme.rows import expect_levels, expect_path, expect_ranges
from acmescan.model.layouts import CALL_ROWS, CLASSES, RAW_ROWS


def describe(counts: NDArray, n: int, projections: NDArray) -> NDArray[np.float64]:
    """(CALL_ROWS, patterns), from counts (patterns, CLASSES) and D'Q (patterns, 2, columns)."""
    expect(counts, np.int64, ANY, CLASSES)
    expect(projections, np.float64, len(counts), 2, PADDED)
    out = np.empty((CALL_ROWS, len(counts)))
    run(__name__, "describe", counts=counts, n=n, projections=projections, out=out)
    return out


def fit(
    sums: NDArray,
    described: NDArray,
    level: NDArray,
    ranges: NDArray,
    least_gain: NDArray,
    keep_best: bool,
    out: NDArray,
) -> None:
    """Fit each gene to its range of patterns, into out (RAW_ROWS, slots).

    sums is D'r (patterns, 2, genes or more). described is (levels, CALL_ROWS, patterns), and level
    (genes,) each gene's place in it. A fit that cannot reach least_gain (genes,) is skipped. With
    `keep_best`, that rises to each gene's best gain.
    """
    expect(sums, np.float64, PADDED, 2, ANY)
    expect(described, np.float64, ANY, CALL_ROWS, len(sums))
    expect_levels(level, len(ranges), len(described))
    expect(least_gain, np.float64, min(len(ranges), sums.shape[2]))
    expect(out, np.float64, RAW_ROWS, ANY)
    expect_ranges(ranges, len(least_gain), len(sums), out.shape[1])
    given = {"u": sums, "described": described, "level": level, "ranges": ranges}
    run(__name__, "fit", **given, least_gain=least_gain, keep_best=keep_best, out=out)


def trace(
    sums: NDArray,
    described: NDArray,
    level: NDArray,
    pattern: NDArray,
    phi: NDArray,
    allowance: NDArray,
    path: NDArray,
) -> None:
    """Fill path (PATH_ROWS, genes, points) along the SSE of each gene with its one `pattern`.

    It runs from the minimum at `phi` to where SSE has risen by `allowance`; these are (genes,).
    """
    expect(sums[:, :, : len(pattern)], np.float64, ANY, 2, len(pattern))
    expect(described, np.float64, ANY, CALL_ROWS, len(sums))
    expect_levels(level, len(pattern), len(described))
    given = expect_path(path, pattern, len(sums), phi, allowance)
    run(__name__, "trace", u=sums, described=described, level=level, **given)
