"""Sums over the carriers of hard calls."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import ANY, PADDED, expect, words
from acmescan.jit.loader import run
from acmescan.model.layouts import CHANGES_START, CLASSES, LINK_COLUMNS


class Packed(NamedTuple):
    """The distinct patterns of minor-allele carriers among some variants."""

    planes: NDArray[np.int64]  # (patterns, CLASSES, words): a bit for each sample
    counts: NDArray[np.int64]  # (patterns, CLASSES)
    pattern: NDArray[np.int32]  # (variants,)


class Links(NamedTuple):
    """Each pattern as changes from an earlier one."""

    table: NDArray[np.int64]  # (patterns, LINK_COLUMNS)
    changes: NDArray[np.uint32]
    samples: int


def pack(values: NDArray, flip: NDArray) -> Packed:
    """Pack calls (variants, samples). Where `flip` (variants,) is set, REF is counted."""
    expect(values, np.int8, ANY, ANY)
    count, n = values.shape
    expect(flip, np.bool_, count)
    planes = np.empty((count, CLASSES, words(n)), np.int64)
    counts, pattern = np.empty((count, CLASSES), np.int64), np.empty(count, np.int32)
    table = np.full(2 << count.bit_length(), -1, np.int32)
    outputs: dict[str, NDArray] = {"planes": planes, "counts": counts, "pattern": pattern}
    run(__name__, "pack", values=values, flip=flip, table=table, **outputs)
    used = int(pattern.max(initial=-1)) + 1
    return Packed(planes[:used], counts[:used], pattern)


def link(planes: NDArray, counts: NDArray, samples: int) -> Links:
    """Link the patterns of `Packed`, whose counts must be those of its planes."""
    expect(planes, np.int64, ANY, CLASSES, words(samples))
    expect(counts, np.int64, len(planes), CLASSES)
    links = np.empty((len(planes), LINK_COLUMNS), np.int64)
    changes = np.empty(counts.sum(), np.uint32)
    run(__name__, "link", planes=planes, counts=counts, links=links, changes=changes)
    return Links(links, changes, samples)


def sums(links: Links, means: NDArray, panels: NDArray, spans: NDArray, out: NDArray) -> None:
    """Fill out (patterns, 2, columns) with the sums of panels (panels, samples, LANES).

    A missing call counts as `means` (patterns, 2). Panel b serves the patterns in spans[b].
    """
    patterns = len(links.table)
    expect(means, np.float64, patterns, 2)
    expect(panels, np.float64, ANY, links.samples, LANES)
    expect(spans, np.int64, len(panels), 2)
    expect(out, np.float64, patterns, 2, ANY)
    expect(out[:, :, : len(panels) * LANES], np.float64, PADDED, 2, len(panels) * LANES)
    run(
        __name__,
        "sums",
        links=links.table,
        changes=links.changes,
        means=means,
        panels=panels,
        spans=spans,
        cursor=links.table[:, CHANGES_START].copy(),
        out=out,
    )
