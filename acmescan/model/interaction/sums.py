"""The sums of the interaction test. `kernels.interaction_layouts` names the rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, PADDED, aligned, expect, expect_within
from acmescan.jit.loader import run
from acmescan.model.acme.rows import expect_ranges
from acmescan.model.interaction import layouts as at


class Walk(NamedTuple):
    """What the test knows of the samples."""

    features: NDArray[np.float64]  # (features, samples), scaled for the shuffled variance
    samples: NDArray[np.float64]  # (SAMPLE_ROWS, samples)
    order: NDArray[np.uint32]  # (samples,): cluster by cluster
    last: NDArray[np.bool_]  # (samples,): whether that place in the order ends a cluster
    df: int


class Moments(NamedTuple):
    """The sums of some pairs, for columns of length 1."""

    slopes: NDArray[np.float64]  # (SLOPE_ROWS, slots)
    scores: NDArray[np.float64]  # (features, slots)
    covariances: NDArray[np.float64]  # (2, features, features, slots): the lower triangles

    @classmethod
    def empty(cls, features: int, slots: int) -> "Moments":
        """Room for them."""
        shapes = (at.SLOPE_ROWS, slots), (features, slots), (2, features, features, slots)
        return cls(*map(aligned, shapes))


def expand(
    values: NDArray, features: NDArray, duals: NDArray, side: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The columns (panels, rows, samples, LANES) of genotypes (padded variants, samples).

    Also their summaries (rows, variants), and their products (features, variants) with `duals`,
    which like `features` is (features, samples). side (samples,) numbers the sides of the context,
    of which there is one more than there are features.
    """
    expect(values, values.dtype, PADDED, ANY)
    count, n = values.shape
    expect(features, np.float64, ANY, n)
    expect(duals, np.float64, len(features), n)
    expect(side, np.uint32, n)
    expect_within(side, sides := len(features) + 1)
    out = aligned((count // LANES, at.PRODUCTS + len(features), n, LANES))
    known, tally = np.empty((at.SIDES + sides, count)), aligned((sides, 2, LANES))
    given = {"values": values, "features": features, "duals": duals, "side": side}
    imbalance = np.empty((len(features), count))
    run(__name__, "expand", **given, tally=tally, known=known, imbalance=imbalance, out=out)
    return out, known, imbalance


def project(basis: NDArray, columns: NDArray) -> tuple[NDArray, NDArray]:
    """Make the columns ready in place, given the covariates' orthonormal basis (samples, rank).

    Zeros pad the rank to a multiple of 4. Returns the shapes (SHAPE_ROWS, variants) and the
    products' lengths (features, variants).
    """
    expect(basis, np.float64, ANY, basis.shape[1] // 4 * 4)
    expect(columns, np.float64, ANY, max(columns.shape[1], at.PRODUCTS + 1), len(basis), LANES)
    count, weights = len(columns) * LANES, aligned((basis.shape[1], LANES))
    shape = np.empty((at.SHAPE_ROWS, count))
    sizes = np.empty((columns.shape[1] - at.PRODUCTS, count))
    given = {"basis": basis, "columns": columns}
    run(__name__, "project", **given, weights=weights, shape=shape, sizes=sizes)
    return shape, sizes


def sums(
    columns: NDArray,
    offsets: NDArray,
    first: int,
    residuals: NDArray,
    responses: NDArray,
    walk: Walk,
    ranges: NDArray,
    out: Moments,
) -> NDArray[np.float64]:
    """Fit residuals (genes, samples) to the projected columns of the variants from `first` on.

    ranges (genes, RANGE_COLUMNS) give each gene's variants and their slots in `out`. The test adds
    to the residuals PULL x offsets (features, variants) x the products, where PULL comes from
    responses (genes, samples).
    Returns (variants,): the number of equal clusters that a product is as widely spread as.
    """
    expect(walk.features, np.float64, max(len(walk.features), 1), ANY)
    (features, n), slots = walk.features.shape, out.slopes.shape[1]
    expect(columns, np.float64, ANY, at.PRODUCTS + features, n, LANES)
    expect(residuals, np.float64, ANY, n)
    expect(offsets, np.float64, features, len(columns) * LANES)
    expect(responses, np.float64, len(residuals), n)
    expect(walk.samples, np.float64, at.SAMPLE_ROWS, n)
    expect(walk.order, np.uint32, n)
    expect_within(walk.order, n)
    expect(walk.last, np.bool_, n)
    expect_ranges(ranges, len(residuals), 2**31, slots)
    if first % LANES:
        raise ValueError(f"a kernel needs variants from a multiple of {LANES}")
    expect(out.slopes, np.float64, at.SLOPE_ROWS, slots)
    expect(out.scores, np.float64, features, slots)
    expect(out.covariances, np.float64, 2, features, features, slots)
    given = {"columns": columns, "residuals": residuals, "ranges": ranges}
    given |= {"offsets": offsets, "responses": responses, **walk._asdict(), **out._asdict()}
    work, breadth = aligned((at.WORK_ROWS, n, LANES)), np.empty(offsets.shape[1])
    run(__name__, "sums", **given, first=first, work=work, breadth=breadth)
    return breadth
