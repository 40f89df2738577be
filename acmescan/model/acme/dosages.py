"""The sums over the samples of dosages."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, PADDED, aligned, expect, expect_within, words
from acmescan.jit.loader import run
from acmescan.model.layouts import BLOCK, KINDS, ROW, SCALE_COLUMNS, STRIDE, TERMS


class Carriers(NamedTuple):
    """Each variant's samples that are not major homozygotes."""

    scale: NDArray[np.float64]  # (variants, SCALE_COLUMNS)
    starts: NDArray[np.int64]  # as `layouts` explains at KINDS
    samples: NDArray[np.int32]
    listed: NDArray[np.float32]  # their values


class Prepared(NamedTuple):
    """Dosages of n samples, ready for their sums."""

    n: int
    carriers: Carriers
    wholes: NDArray[np.float64]  # (variants, 2, TERMS): the columns B at one minor allele and two
    means: NDArray[np.float64]  # (variants, TERMS), of the columns B


def mark_carriers(values: NDArray, scale: NDArray) -> tuple[NDArray[np.int64], int]:
    """Their planes (variants, KINDS, words), and how many they are."""
    expect(values, np.float32, ANY, ANY)
    expect(scale, np.float64, PADDED, SCALE_COLUMNS)
    expect_within(scale[:, ROW], len(values))
    planes = np.empty((len(scale), KINDS, words(values.shape[1])), np.int64)
    counts = np.empty(len(scale), np.int64)
    run(__name__, "mark_carriers", values=values, scale=scale, planes=planes, counts=counts)
    return planes, int(counts.sum())


def list_carriers(values: NDArray, scale: NDArray) -> Carriers:
    """Those of the rows of values (rows, samples) that `scale` names."""
    planes, count = mark_carriers(values, scale)
    starts = np.empty((len(scale), -(-values.shape[1] // BLOCK) * KINDS + 1), np.int64)
    samples, listed = np.empty(count + LANES, np.int32), np.empty(count + LANES, np.float32)
    carriers = Carriers(scale, starts, samples, listed)
    run(__name__, "list_carriers", values=values, planes=planes, **carriers._asdict())
    return carriers


def describe(carriers: Carriers, n: int) -> tuple[Prepared, NDArray[np.float64]]:
    """The variants among n samples, and the lower half of B'B (TERMS, TERMS, variants)."""
    scale, starts, _, listed = carriers
    wholes, means = np.empty((len(scale), 2, TERMS)), np.empty((len(scale), TERMS))
    gram, moments = np.zeros((TERMS, TERMS, len(scale))), aligned((2 * TERMS + 1, LANES))
    given: dict[str, NDArray] = {"scale": scale, "starts": starts, "listed": listed}
    run(__name__, "describe", **given, n=n, moments=moments, wholes=wholes, means=means, gram=gram)
    return Prepared(n, carriers, wholes, means), gram


def sums(prepared: Prepared, panels: NDArray, spans: NDArray, out: NDArray) -> None:
    """Fill out (variants, TERMS, columns) with B' panels. Panel b serves the variants spans[b]."""
    needed = len(panels) * LANES
    expect(out[:, :, :needed], np.float64, len(prepared.means), TERMS, needed)
    run(__name__, "sums", **to_sum(prepared, panels, spans, TERMS), out=out)


def subtract_projection(prepared: Prepared, covariates: NDArray, gram: NDArray) -> None:
    """Turn the B'B of `describe` into B'PB in place. covariates holds Q as panels."""
    expect(gram, np.float64, TERMS, TERMS, len(prepared.means))
    spans = np.full((len(covariates), 2), (0, len(prepared.means)))
    given, u = to_sum(prepared, covariates, spans, TERMS), run_scratch(prepared, covariates, TERMS)
    run(__name__, "subtract_projection", **given, u=u, gram=gram)


def to_sum(prepared: Prepared, panels: NDArray, spans: NDArray, terms: int) -> dict[str, NDArray]:
    """The checked arguments of a kernel that makes the sums of TERMS columns, or of the first."""
    expect(panels, np.float64, ANY, prepared.n, LANES)
    expect(spans, np.int64, len(panels), 2)
    given = prepared.carriers._asdict() | {"wholes": prepared.wholes, "means": prepared.means}
    return given | {"panels": panels, "spans": spans, "basis": aligned((terms, BLOCK))}


def run_scratch(prepared: Prepared, panels: NDArray, terms: int) -> NDArray[np.float64]:
    """For the sums of a run of variants. Each run reads the panels, so it grows with them."""
    length = min(STRIDE * -(-prepared.n // BLOCK), max(len(prepared.means), LANES))
    return aligned((length, terms, len(panels) * LANES + LANES // 2))
