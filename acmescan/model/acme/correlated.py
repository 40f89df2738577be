"""The fit of dosages over the samples, with correlated errors."""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, aligned, expect
from acmescan.jit.loader import run
from acmescan.model import layouts as at
from acmescan.model.acme.dosages import Prepared
from acmescan.model.acme.exact import over_the_samples
from acmescan.model.acme.rows import expect_levels, expect_path, expect_ranges
from acmescan.model.errors.grams import Levels, Shapes


def finish(
    prepared: Prepared,
    shared: Shapes,
    levels: Levels,
    level: NDArray,
    panels: NDArray,
    ranges: NDArray,
    least_gain: NDArray,
    out: NDArray,
) -> None:
    """As `exact.finish`. level (genes,) is each gene's place in `levels`."""
    expect(least_gain, np.float64, len(level))
    expect(out, np.float64, at.RAW_ROWS, ANY)
    expect_ranges(ranges, len(level), len(prepared.means), out.shape[1])
    given = _over_the_samples(prepared, shared, levels, level, panels)
    run(__name__, "finish", **given, ranges=ranges, least_gain=least_gain, out=out)


def trace(
    prepared: Prepared,
    shared: Shapes,
    levels: Levels,
    level: NDArray,
    panels: NDArray,
    pattern: NDArray,
    phi: NDArray,
    allowance: NDArray,
    path: NDArray,
) -> None:
    """As `exact.trace`, with the arguments of `finish`."""
    expect(pattern, np.int32, len(level))
    given = _over_the_samples(prepared, shared, levels, level, panels)
    given |= expect_path(path, pattern, len(prepared.means), phi, allowance)
    run(__name__, "trace", **given)


def _over_the_samples(
    prepared: Prepared, shared: Shapes, levels: Levels, level: NDArray, panels: NDArray
) -> dict[str, NDArray]:
    n, (count, shapes), rank = prepared.n, levels.mix.shape, levels.factors.shape[2]
    covariates, table, (members, places, vectors) = shared
    expect(table, np.float64, shapes, n if len(members) else len(covariates) * LANES)
    expect(places, np.int64, n if len(members) else 0, at.PLACE_COLUMNS)
    expect_levels(level, len(level), count)
    expect(levels.factors, np.float64, count, rank, rank)
    expect(levels.mean_weights, np.float64, count, n)
    q = aligned((3, len(covariates) * LANES))
    expect(q[:, : shapes * rank], np.float64, 3, shapes * rank)
    given = over_the_samples(prepared, covariates, panels, len(level)) | levels._asdict()
    given |= {"shapes": table, "places": places, "vectors": vectors}
    return given | {"level": level, "q": q, "t": np.zeros((len(members), 3))}
