"""Products with genotypes that are stored as their differences from a neighbour's."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import WIDTH
from acmescan.jit.buffers import ANY, aligned, expect, words
from acmescan.jit.loader import run
from acmescan.model.significance.layouts import CHAIN, STOP


class Differences(NamedTuple):
    """Rows of minor-allele dosages, as `link` makes them."""

    links: NDArray[np.int64]  # (variants, 4)
    samples: NDArray[np.uint32]
    steps: NDArray[np.float32]
    n: int

    @property
    def arrays(self) -> dict[str, NDArray]:
        """As the kernels name them."""
        return {"links": self.links, "samples": self.samples, "steps": self.steps}


def link(
    values: NDArray, flip: NDArray, means: NDArray, most: float
) -> tuple[Differences, NDArray[np.float64]] | None:
    """The rows and their sums of squares (variants,); None if over `most` of the values differ.

    values is (variants, samples). Where `flip` (variants,) is set, REF is counted. A negative value
    is missing, and counts as `means` (variants,).
    """
    expect(values, np.int8 if values.dtype == np.int8 else np.float32, ANY, ANY)
    count, n = values.shape
    expect(flip, np.bool_, count)
    expect(means, np.float64, count)
    links, squares = np.full((count, 4), -1), np.empty(count)
    room = int(most * values.size) + 2 * n
    rows = Differences(links, np.empty(room, np.uint32), np.empty(room, np.float32), n)
    run(
        __name__,
        "link",
        values=values,
        flip=flip,
        means=means,
        row=np.zeros(64 * words(n)),
        planes=np.zeros((CHAIN + 1, 3, words(n)), np.int64),
        carriers=np.empty(CHAIN, np.int64),
        **rows.arrays,
        squares=squares,
    )
    return None if count and links[-1, STOP] < 0 else (rows, squares)


def _zeros(*shape: int) -> NDArray[np.float32]:
    out = aligned(shape, np.float32)
    out[:] = 0
    return out


def explained(rows: Differences, panels: NDArray) -> NDArray[np.float64]:
    """(variants,): the summed squares of the products with panels (panels, samples, WIDTH)."""
    expect(panels, np.float32, ANY, rows.n, WIDTH)
    calls, out = _zeros(CHAIN + 1, WIDTH), np.zeros(len(rows.links))
    run(__name__, "explained", **rows.arrays, panels=panels, calls=calls, out=out)
    return out


def largest(
    rows: Differences, panels: NDArray, scale: NDArray, edges: NDArray
) -> NDArray[np.float32]:
    """(edges - 1, columns): the largest scale x |row @ column| between each edge and the next.

    panels is (panels, samples, WIDTH) and scale (variants,). The edges rise from 0 to the variants.
    """
    segment = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    expect(panels, np.float32, ANY, rows.n, WIDTH)
    expect(scale, np.float32, len(rows.links))
    expect(segment, np.int64, len(rows.links))
    calls, out = _zeros(CHAIN + 1, WIDTH), _zeros(len(edges) - 1, len(panels) * WIDTH)
    given = {"panels": panels, "scale": scale, "segment": segment}
    run(__name__, "largest", **rows.arrays, **given, calls=calls, out=out)
    return out
