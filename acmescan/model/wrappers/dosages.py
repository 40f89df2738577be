"""The sums over the samples of dosages."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import BLOCK, LANES, TERMS
from acmescan.model.kernels.layouts import (
    KINDS,
    RAW_ROWS,
    ROW,
    SCALE_COLUMNS,
)
from acmescan.model.runtime.buffers import (
    ANY,
    PADDED,
    aligned,
    expect,
    expect_within,
    padded,
    words,
)
from acmescan.model.runtime.loader import run
from acmescan.model.wrappers.rows import expect_ranges


class Prepared(NamedTuple):
    """Dosages whose carriers are marked."""

    values: NDArray[np.float32]  # (rows, samples)
    scale: NDArray[np.float64]  # (variants, SCALE_COLUMNS)
    planes: NDArray[np.int64]  # (variants, KINDS, words): a bit for each sample
    wholes: NDArray[np.float64]  # (variants, 2, TERMS): the columns B at one minor allele and two
    means: NDArray[np.float64]  # (variants, TERMS), of the columns B


def prepare(values: NDArray, scale: NDArray) -> tuple[Prepared, NDArray[np.float64]]:
    """The rows of values that `scale` names, and the lower half of B'B (TERMS, TERMS, variants)."""
    expect(values, np.float32, ANY, ANY)
    expect(scale, np.float64, PADDED, SCALE_COLUMNS)
    expect_within(scale[:, ROW], len(values))
    count, n = len(scale), values.shape[1]
    planes, gram = np.empty((count, KINDS, words(n)), np.int64), np.zeros((TERMS, TERMS, count))
    prepared = Prepared(
        values, scale, planes, np.empty((count, 2, TERMS)), np.empty((count, TERMS))
    )
    moments = aligned((2 * TERMS + 1, LANES))
    moments[0] = 0
    scratch = {"samples": np.empty(n + LANES, np.int32), "moments": moments}
    run("dosages.prepare", **prepared._asdict(), **scratch, gram=gram)
    return prepared, gram


def sums(prepared: Prepared, panels: NDArray, spans: NDArray, out: NDArray) -> None:
    """Fill out (variants, TERMS, columns) with B' panels. Panel b serves the variants spans[b]."""
    expect(panels, np.float64, ANY, prepared.values.shape[1], LANES)
    expect(spans, np.int64, len(panels), 2)
    needed = len(panels) * LANES
    expect(out[:, :, :needed], np.float64, len(prepared.scale), TERMS, needed)
    given = prepared._asdict() | {"panels": panels, "spans": spans}
    samples, basis = np.empty((KINDS, BLOCK + LANES), np.int32), aligned((TERMS, BLOCK + LANES))
    run("dosages.sums", **given, samples=samples, basis=basis, out=out)


def linear(prepared: Prepared, panels: NDArray, ranges: NDArray, out: NDArray) -> None:
    """Fill the row LINEAR of out (RAW_ROWS, slots), for the genes whose r the panels hold."""
    values, scale, _, _, means = prepared
    expect(panels, np.float64, padded(len(ranges)) // LANES, values.shape[1], LANES)
    expect(out, np.float64, RAW_ROWS, ANY)
    expect_ranges(ranges, len(ranges), len(scale), out.shape[1])
    given: dict[str, NDArray] = {"values": values, "scale": scale, "means": means}
    scratch = {"w": aligned((LANES, values.shape[1])), "sums": aligned((LANES, LANES))}
    run("dosages.linear", **given, panels=panels, ranges=ranges, **scratch, out=out)


def subtract_projection(projections: NDArray, gram: NDArray) -> None:
    """Turn B'B (k, k, variants) into B'PB in place, given B'Q (variants, k, columns)."""
    expect(projections, np.float64, ANY, len(gram), PADDED)
    expect(gram, np.float64, len(gram), len(gram), len(projections))
    run("dosages.subtract_projection", sums=projections, gram=gram)
