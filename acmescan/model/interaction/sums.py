"""The interaction test's passes over the samples, as wrappers of their kernels.

`expand` makes each variant's regression columns, `project` removes the covariates from them, and
`sums` fits the genes to them. `pairs` states the test, and `layouts` names the buffers' rows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, PADDED, aligned, expect, expect_within
from acmescan.jit.loader import run
from acmescan.model.acme.rows import expect_ranges
from acmescan.model.interaction import layouts as at


class Walk(NamedTuple):
    """What the kernels need in order to walk through the samples, one cluster after another."""

    features: NDArray[np.float64]  # (features, samples), scaled for the shuffled variance
    samples: NDArray[np.float64]  # (SAMPLE_ROWS, samples)
    order: NDArray[np.uint32]  # (samples,): the samples' indices, cluster by cluster
    last: NDArray[np.bool_]  # (samples,): whether that place in the order ends a cluster
    df: int  # of the residuals, after the covariates, DOSAGE and BEND


class Moments(NamedTuple):
    """The sums from which some pairs' tests and estimates are made, for columns of length 1."""

    slopes: NDArray[np.float64]  # (SLOPE_ROWS, slots)
    scores: NDArray[np.float64]  # (features, slots)
    covariances: NDArray[np.float64]  # (2, features, features, slots): the lower triangles

    @classmethod
    def empty(cls, features: int, slots: int) -> "Moments":
        """Allocate the arrays, without setting them."""
        shapes = (at.SLOPE_ROWS, slots), (features, slots), (2, features, features, slots)
        return cls(*map(aligned, shapes))


def expand(
    values: NDArray, features: NDArray, duals: NDArray, side: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Make the regression columns of some variants: DOSAGE, BEND and the PRODUCTS.

    Args:
        values: (variants, samples) dosages, negative where missing, in whole panels of variants.
        features: (features, samples) the centred features of the context.
        duals: (features, samples) rows whose products with a vector are its slopes on the features.
        side: (samples,) each sample's side. There is one more side than there are features.

    Returns:
        The columns (panels, rows, samples, LANES), each variant's summary (rows, variants), and the
        slopes of its dosage on the features (features, variants).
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
    """Remove the covariates from the columns and scale each column to length 1, in place.

    DOSAGE is also removed from BEND, and both are removed from the products.

    Args:
        basis: (samples, rank) the covariates' orthonormal basis, padded with zeros to a rank that
            is a multiple of SIDE_BY_SIDE.
        columns: The columns from `expand`, whitened.

    Returns:
        The (SHAPE_ROWS, variants), and the products' lengths before scaling (features, variants).
    """
    expect(basis, np.float64, ANY, basis.shape[1] // at.SIDE_BY_SIDE * at.SIDE_BY_SIDE)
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
    """Fit each gene to those of the variants that lie in its range, and store the pairs' sums.

    Args:
        columns: The variants' columns, after `project`.
        offsets: (features, variants). The test adds PULL x offsets x products to the residuals.
        first: The number by which `ranges` knows the first of these variants.
        residuals: (genes, samples) the trait, whitened and without the covariates.
        responses: (genes, samples) the responses, treated likewise, from which PULL comes.
        walk: The samples and their clusters.
        ranges: (genes, RANGE_COLUMNS) each gene's variants, and their slots in `out`.
        out: Receives the sums.

    Returns:
        (variants,) the *breadth*: the number of equal clusters that would be as widely spread as
        the variant's products are. It is small for a variant with few carriers.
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
