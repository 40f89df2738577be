"""Fits dosages by passes over the samples, where the series in `series` is not enough.

Each step of such a fit takes a logarithm for every carrier, so it is kept for the few pairs that
the series leaves in doubt. Correlated errors have
kernels of their own, so that other studies need not compile them.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, aligned, expect, padded
from acmescan.jit.loader import run
from acmescan.model.acme.dosage_sums import Prepared
from acmescan.model.acme.rows import expect_ranges
from acmescan.model.errors.design import Design, Traits
from acmescan.model.layouts import PLACE_COLUMNS, RAW_ROWS, WORK_ROWS


def finish(
    prepared: Prepared,
    design: Design,
    traits: Traits,
    ranges: NDArray,
    least_gain: NDArray,
    out: NDArray,
) -> None:
    """Redo the fits that `series.fit` marked as TO_REFINE or TO_SEARCH.

    Args:
        prepared: The variants.
        design: The covariates and the covariance of the errors.
        traits: The genes' residuals.
        ranges: Each gene's variants and slots, (genes, RANGE_COLUMNS).
        least_gain: For each gene, the gain that a fit must reach to be of interest. A fit that
            needs only refining is left as it is if it falls well short.
        out: The raw fits, (RAW_ROWS, slots), which are changed in place.
    """
    expect(least_gain, np.float64, len(traits))
    expect(out, np.float64, RAW_ROWS, ANY)
    expect_ranges(ranges, len(traits), len(prepared.means), out.shape[1])
    given = _checked(prepared, design, traits)
    given |= {"ranges": ranges, "least_gain": least_gain, "out": out}
    if design.covariance is None:
        run(__name__, "finish", **given)
    else:
        finish_correlated(given)


def finish_correlated(given: dict[str, NDArray]) -> None:
    """Run the kernel for correlated errors on the arguments that `finish` has checked."""
    run(__name__, "finish_correlated", **given)


def _checked(prepared: Prepared, design: Design, traits: Traits) -> dict[str, NDArray]:
    """The fields of the kernels' `Samples`, and with correlated errors those of `Errors` too."""
    n = prepared.n
    covariates = design.panels if design.covariance is None else design.tables.shapes.panels
    expect(covariates, np.float64, ANY, n, LANES)
    expect(traits.panels, np.float64, padded(len(traits)) // LANES, n, LANES)
    given = prepared.carriers._asdict() | {"covariates": covariates, "panels": traits.panels}
    given["work"] = aligned((WORK_ROWS, padded(n) + LANES))
    if design.covariance is None:
        return given
    used, level = np.unique(traits.level, return_inverse=True)
    levels, (_, table, (members, places, vectors)) = (
        design.tables.levels(used),
        design.tables.shapes,
    )
    shapes, rank = levels.mix.shape[1], levels.factors.shape[2]
    expect(table, np.float64, shapes, n if len(members) else len(covariates) * LANES)
    expect(places, np.int64, n if len(members) else 0, PLACE_COLUMNS)
    expect(level, np.int64, len(traits))
    expect(levels.factors, np.float64, len(used), rank, rank)
    expect(levels.mean_weights, np.float64, len(used), n)
    q = aligned((3, len(covariates) * LANES))
    expect(q[:, : shapes * rank], np.float64, 3, shapes * rank)
    given |= levels._asdict() | {"shapes": table, "places": places, "vectors": vectors}
    return given | {"level": level, "q": q, "t": np.zeros((len(members), 3))}
