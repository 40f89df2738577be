"""Sums panels against the columns B of dosages, which is the costly part of their fit.

B is zero for major homozygotes, so `list_carriers` first lists the other samples, and `describe`
takes the sums that involve no panel. Both run once for a tile. `sums` then serves any panels. The
fit in `series` takes the same sums inside its own kernel, through `summands`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, PADDED, aligned, expect, expect_within, words
from acmescan.jit.loader import run
from acmescan.model.layouts import BLOCK, KINDS, ROW, SCALE_COLUMNS, STRIDE, TERMS


class Carriers(NamedTuple):
    """Each variant's carriers: the samples that are missing or are not major homozygotes."""

    scale: NDArray[np.float64]  # (variants, SCALE_COLUMNS)
    starts: NDArray[np.int64]  # Where each list begins; layouts.py explains it at KINDS.
    samples: NDArray[np.int32]  # All the lists of samples, one after another.
    listed: NDArray[np.float32]  # The listed samples' ALT dosages.


class Prepared(NamedTuple):
    """The dosages of n samples, ready to be summed against any panels."""

    n: int
    carriers: Carriers
    wholes: NDArray[np.float64]  # (variants, 2, TERMS): the columns B at one minor allele and two
    means: NDArray[np.float64]  # (variants, TERMS): B's means, which a missing dosage takes


def mark_carriers(values: NDArray, scale: NDArray) -> tuple[NDArray[np.int64], int]:
    """The carriers as bit planes (variants, KINDS, words), and their number over all variants."""
    expect(values, np.float32, ANY, ANY)
    expect(scale, np.float64, PADDED, SCALE_COLUMNS)
    expect_within(scale[:, ROW], len(values))
    planes = np.empty((len(scale), KINDS, words(values.shape[1])), np.int64)
    counts = np.empty(len(scale), np.int64)
    run(__name__, "mark_carriers", values=values, scale=scale, planes=planes, counts=counts)
    return planes, int(counts.sum())


def list_carriers(values: NDArray, scale: NDArray) -> Carriers:
    """List the carriers of some variants.

    Args:
        values: The ALT dosages, (rows, samples), negative where missing.
        scale: The rows to use, and how each becomes w, (variants, SCALE_COLUMNS).
    """
    planes, count = mark_carriers(values, scale)
    starts = np.empty((len(scale), -(-values.shape[1] // BLOCK) * KINDS + 1), np.int64)
    # The kernels read and write whole vectors, so the lists have one to spare.
    samples, listed = np.empty(count + LANES, np.int32), np.empty(count + LANES, np.float32)
    carriers = Carriers(scale, starts, samples, listed)
    run(__name__, "list_carriers", values=values, planes=planes, **carriers._asdict())
    return carriers


def describe(carriers: Carriers, n: int) -> tuple[Prepared, NDArray[np.float64]]:
    """Prepare the variants, and return with them B'B's lower half, (TERMS, TERMS, variants)."""
    scale, starts, _, listed = carriers
    wholes, means = np.empty((len(scale), 2, TERMS)), np.empty((len(scale), TERMS))
    gram, moments = np.zeros((TERMS, TERMS, len(scale))), aligned((2 * TERMS + 1, LANES))
    given: dict[str, NDArray] = {"scale": scale, "starts": starts, "listed": listed}
    run(__name__, "describe", **given, n=n, moments=moments, wholes=wholes, means=means, gram=gram)
    return Prepared(n, carriers, wholes, means), gram


def sums(prepared: Prepared, panels: NDArray, spans: NDArray, out: NDArray) -> None:
    """Sum the panels against each variant's columns B.

    Args:
        prepared: The variants.
        panels: The values to sum, (panels, samples, LANES).
        spans: The first variant and the stop that each panel is needed for, (panels, 2).
        out: Receives the sums, (variants, TERMS, lanes of all panels or more).
    """
    needed = len(panels) * LANES
    expect(out[:, :, :needed], np.float64, len(prepared.means), TERMS, needed)
    run(__name__, "sums", **summands(prepared, panels, spans, TERMS), out=out)


def subtract_projection(prepared: Prepared, covariates: NDArray, gram: NDArray) -> None:
    """Turn the B'B of `describe` into B'PB in place. `covariates` holds the basis Q as panels."""
    expect(gram, np.float64, TERMS, TERMS, len(prepared.means))
    spans = np.full((len(covariates), 2), (0, len(prepared.means)))
    given = summands(prepared, covariates, spans, TERMS)
    q = run_scratch(prepared, covariates, TERMS)
    run(__name__, "subtract_projection", **given, q=q, gram=gram)


def summands(prepared: Prepared, panels: NDArray, spans: NDArray, terms: int) -> dict[str, NDArray]:
    """The checked fields of the kernels' `Summands`, for TERMS columns or for only the first."""
    expect(panels, np.float64, ANY, prepared.n, LANES)
    expect(spans, np.int64, len(panels), 2)
    given = prepared.carriers._asdict() | {"wholes": prepared.wholes, "means": prepared.means}
    return given | {"panels": panels, "spans": spans, "basis": aligned((terms, BLOCK))}


def run_scratch(prepared: Prepared, panels: NDArray, terms: int) -> NDArray[np.float64]:
    """Scratch for the sums of one run of variants."""
    # Each run reads all the panels from memory, so longer panels call for longer runs.
    length = min(STRIDE * -(-prepared.n // BLOCK), max(len(prepared.means), LANES))
    return aligned((length, terms, len(panels) * LANES + LANES // 2))
