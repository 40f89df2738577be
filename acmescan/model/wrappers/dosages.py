"""The fit for dosages."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import BLOCK, LANES, TERMS
from acmescan.model.kernels.layouts import (
    DOSAGE_ROWS,
    GENE_ROWS,
    RAW_ROWS,
    ROW,
    SCALE_COLUMNS,
    WORK_ROWS,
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
from acmescan.model.wrappers.rows import expect_levels, expect_path, expect_ranges


class Prepared(NamedTuple):
    """Dosages whose carriers are marked."""

    values: NDArray[np.float32]  # (rows, samples)
    scale: NDArray[np.float64]  # (variants, SCALE_COLUMNS)
    planes: NDArray[np.int64]  # (variants, words): a bit for each carrier and each missing value
    means: NDArray[np.float64]  # (variants, TERMS), of the columns B


def _block_scratch() -> dict[str, NDArray]:
    basis = aligned((TERMS + 1, BLOCK + LANES))
    basis[:] = 0
    return {"samples": np.empty(BLOCK + LANES, np.int32), "basis": basis}


def prepare(values: NDArray, scale: NDArray) -> tuple[Prepared, NDArray[np.float64]]:
    """The rows of values that `scale` names, and the lower half of B'B (TERMS, TERMS, variants)."""
    expect(values, np.float32, ANY, ANY)
    expect(scale, np.float64, PADDED, SCALE_COLUMNS)
    expect_within(scale[:, ROW], len(values))
    planes = np.empty((len(scale), words(values.shape[1])), np.int64)
    prepared = Prepared(values, scale, planes, np.zeros((len(scale), TERMS)))
    gram = np.zeros((TERMS, TERMS, len(scale)))
    run("dosages.prepare", **prepared._asdict(), **_block_scratch(), gram=gram)
    return prepared, gram


def sums(prepared: Prepared, panels: NDArray, spans: NDArray, out: NDArray) -> None:
    """Fill out (variants, TERMS, columns) with B' panels. Panel b serves the variants spans[b]."""
    expect(panels, np.float64, ANY, prepared.values.shape[1], LANES)
    expect(spans, np.int64, len(panels), 2)
    needed = len(panels) * LANES
    expect(out[:, :, :needed], np.float64, len(prepared.scale), TERMS, needed)
    given = prepared._asdict() | {"panels": panels, "spans": spans}
    run("dosages.sums", **given, **_block_scratch(), out=out)


def linear(prepared: Prepared, panels: NDArray, ranges: NDArray, out: NDArray) -> None:
    """Fill the row LINEAR of out (RAW_ROWS, slots), for the genes whose r the panels hold."""
    values, scale, _, means = prepared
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
    run("dosages.fit", **given, series=aligned((2 * TERMS, LANES)), out=out)


def finish(
    prepared: Prepared,
    covariates: NDArray,
    panels: NDArray,
    ranges: NDArray,
    least_gain: NDArray,
    out: NDArray,
) -> None:
    """Redo over the samples the fits in `out` that `fit` marked.

    covariates holds Q and panels the genes' r, both as panels. A rough fit that lies well under
    least_gain (genes,) is left as it is.
    """
    expect(least_gain, np.float64, ANY)
    expect(out, np.float64, RAW_ROWS, ANY)
    expect_ranges(ranges, len(least_gain), len(prepared.scale), out.shape[1])
    given = over_the_samples(prepared, covariates, panels, len(least_gain))
    run("dosages.finish", **given, ranges=ranges, least_gain=least_gain, out=out)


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
    run("dosages.trace", **given, **expect_path(path, pattern, len(prepared.scale), phi, allowance))


def over_the_samples(
    prepared: Prepared, covariates: NDArray, panels: NDArray, genes: int
) -> dict[str, NDArray]:
    """The checked arguments, and the scratch, of a fit over the samples."""
    n = prepared.values.shape[1]
    expect(covariates, np.float64, ANY, n, LANES)
    expect(panels, np.float64, padded(genes) // LANES, n, LANES)
    return {
        "values": prepared.values,
        "scale": prepared.scale,
        "planes": prepared.planes,
        "covariates": covariates,
        "panels": panels,
        "samples": np.empty(n + LANES, np.int32),
        "work": aligned((WORK_ROWS, padded(n) + LANES)),
    }
