"""The fit of dosages over the samples."""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, aligned, expect, padded
from acmescan.jit.loader import run
from acmescan.model.acme.dosages import Prepared
from acmescan.model.acme.rows import expect_path, expect_ranges
from acmescan.model.layouts import RAW_ROWS, WORK_ROWS


def finish(
    prepared: Prepared,
    covariates: NDArray,
    panels: NDArray,
    ranges: NDArray,
    least_gain: NDArray,
    out: NDArray,
) -> None:
    """Redo over the samples the fits in `out` that `series.fit` marked.

    covariates holds Q and panels the genes' r, both as panels. A rough fit that lies well under
    least_gain (genes,) is left as it is.
    """
    expect(least_gain, np.float64, ANY)
    expect(out, np.float64, RAW_ROWS, ANY)
    expect_ranges(ranges, len(least_gain), len(prepared.means), out.shape[1])
    given = over_the_samples(prepared, covariates, panels, len(least_gain))
    run(__name__, "finish", **given, ranges=ranges, least_gain=least_gain, out=out)


def trace(
    prepared: Prepared,
    covariates: NDArray,
    panels: NDArray,
    pattern: NDArray,
    phi: NDArray,
    allowance: NDArray,
    path: NDArray,
) -> None:
    """As `calls.trace`, with the arguments of `finish`."""
    given = over_the_samples(prepared, covariates, panels, len(pattern))
    run(
        __name__,
        "trace",
        **given,
        **expect_path(path, pattern, len(prepared.means), phi, allowance),
    )


def over_the_samples(
    prepared: Prepared, covariates: NDArray, panels: NDArray, genes: int
) -> dict[str, NDArray]:
    """The checked arguments, and the scratch, of a fit over the samples."""
    n = prepared.n
    expect(covariates, np.float64, ANY, n, LANES)
    expect(panels, np.float64, padded(genes) // LANES, n, LANES)
    work = aligned((WORK_ROWS, padded(n) + LANES))
    return prepared.carriers._asdict() | {"covariates": covariates, "panels": panels, "work": work}
