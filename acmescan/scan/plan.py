"""Cuts a scan into regions of similar cost. The plan depends on neither threads nor tasks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.genome import Region, chrom_order
from acmescan.study.stream import Study

_GAP = 500_000  # bases without a window that are not worth reading through
_SPACING = 400  # bases between variants, where the file does not tell in advance
_LONGEST_CHROMOSOME = 250_000_000  # likewise
_POINTS = 2_000  # at which a stretch's cost is sampled

# Costs count in pairs of a study with few samples. A unit takes at most some tenths of a second
# to redo, and there are enough units to keep the threads or tasks of a small scan busy.
_FEWEST_UNITS = 20
_SMALLEST_UNIT, _LARGEST_UNIT = 2_000, 1_000_000
_MANY_CHROMOSOMES = 64  # Past this they are scaffolds, and a unit may hold several.
_TRANS_SHARE = 0.01  # A trans pair is cheap, as few are fitted or written; its units are longer.


class Stretch(NamedTuple):
    """A region, with the cost from its start up to some positions in it."""

    region: Region
    positions: NDArray  # (points,), sorted
    cost: NDArray[np.float64]  # (points,)
    pairs: float  # roughly, before the variant filters


def stretches(study: Study) -> list[Stretch]:
    """The stretches of the genome that the scan has to read."""
    source, windows = study.inputs.genotypes, study.windows
    trans = study.settings.trans
    if trans:
        wanted = [Region(chrom) for chrom in sorted(source.chromosomes, key=chrom_order)]
    else:
        wanted = [region for chrom in windows.genes for region in windows.covered(chrom, _GAP)]
    all_genes = sum(map(len, windows.genes.values()))
    n = len(study.inputs.samples)

    found = []
    for region in (cut for whole in wanted for cut in study.clip(whole)):
        if (known := source.positions(region.chrom)) is None:
            end = max(region.start, min(region.end, _LONGEST_CHROMOSOME))
            count = (end - region.start) // _SPACING + 1
            positions = np.linspace(region.start, end, min(count, _POINTS)).astype(np.int32)
        else:
            first = np.searchsorted(known, np.int32(region.start))
            count = int(np.searchsorted(known, np.int32(region.end), "right") - first)
            positions = known[first : first + count : count // _POINTS + 1]
        if count:
            depth = windows.depth(windows.near([region]), windows.places(region.chrom, positions))
            genes = all_genes - depth if trans else depth
            # A variant costs its pairs, and then reading it. Both grow with the samples.
            each = genes * (_TRANS_SHARE if trans else 1) * (1 + n / 5000) + 1 + n / 200
            weight = count / len(positions)  # the variants that each point stands for
            found.append(Stretch(region, positions, np.cumsum(each) * weight, genes.sum() * weight))
    return found


def cut(found: list[Stretch], n: int) -> tuple[list[list[Region]], list[int]]:
    """Each unit's regions, and the units' costs, for a study of n samples."""
    largest = _LARGEST_UNIT * (1 + n / 5000)
    target = np.clip(sum(s.cost[-1] for s in found) / _FEWEST_UNITS, _SMALLEST_UNIT, largest)
    units, costs = [], []
    for region, positions, cost, _ in found:
        pieces = max(1, round(cost[-1] / target))
        marks = np.searchsorted(cost, cost[-1] * np.arange(1, pieces) / pieces)
        ends = sorted({*positions[marks].tolist(), region.end})
        reached = np.append(0, cost[np.searchsorted(positions, ends, "right") - 1])
        starts = [region.start, *(end + 1 for end in ends[:-1])]
        units += [Region(region.chrom, *span) for span in zip(starts, ends, strict=True)]
        costs += np.maximum(np.diff(reached), 1).astype(int).tolist()
    if len({stretch.region.chrom for stretch in found}) <= _MANY_CHROMOSOMES:
        return [[region] for region in units], costs
    return _bundled(units, costs, target)


def _bundled(
    regions: list[Region], costs: list[int], target: float
) -> tuple[list[list[Region]], list[int]]:
    """Join neighbouring units for as long as they cost no more than the target together."""
    bundles: list[list[Region]] = []
    totals: list[int] = []
    for region, cost in zip(regions, costs, strict=True):
        if not bundles or totals[-1] + cost > target:
            bundles.append([])
            totals.append(0)
        bundles[-1].append(region)
        totals[-1] += cost
    return bundles, totals
