"""Cuts a unit of a cis scan into batches. Python's share falls as they grow, and memory rises."""

import math

import numpy as np

from acmescan.genome import Region
from acmescan.model.acme.tile import PAIRS_AT_A_TIME
from acmescan.study.stream import Study

_FEWEST_VARIANTS = 128
_MOST_VARIANTS = 8_000, 16_000  # with many samples, and with few
_GENOTYPES = 5_600_000  # As dosages, many more would be too large for the heap to reuse.
_SLACK = 1.15  # how far over its limit a batch may be, rather than be cut in two


def batches(study: Study, regions: list[Region]) -> list[tuple[list[Region], int]]:
    """Stretches of the unit, each with the number of variants to read at a time.

    Where the positions are known, each stretch is one batch, and they are of equal cost.
    """
    windows, (chrom, start, end) = study.windows, regions[0]
    genes = windows.near(regions)
    most = int(np.clip(_GENOTYPES // len(study.inputs.samples), *_MOST_VARIANTS))
    known = study.inputs.genotypes.positions(chrom) if len(regions) == 1 else None
    if known is None:
        points = max(2, 64 // len(regions))
        places = [windows.places(c, np.linspace(a, b, points)) for c, a, b in regions[:64]]
        depth = windows.depth(genes, np.concatenate(places))
        typical = max(depth.mean(), depth.max() / _SLACK, 1)
        return [(regions, int(np.clip(PAIRS_AT_A_TIME // typical, _FEWEST_VARIANTS, most)))]

    pos = known[
        np.searchsorted(known, np.int32(start)) : np.searchsorted(known, np.int32(end), "right")
    ]
    depth = windows.depth(genes, windows.places(chrom, pos))
    filled = np.cumsum(np.clip(depth / PAIRS_AT_A_TIME, 1 / most, 1 / _FEWEST_VARIANTS))
    total = filled.max(initial=0)  # in batches
    marks = np.linspace(0, total, math.ceil(total / _SLACK) + 1)[1:-1]
    ends = sorted({*pos[np.searchsorted(filled, marks)].tolist(), end})
    starts = [start, *(last + 1 for last in ends[:-1])]
    return [([Region(chrom, *span)], 2 * most) for span in zip(starts, ends, strict=True)]
