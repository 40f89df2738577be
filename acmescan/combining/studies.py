"""What `donors` and `refits` both do with a context's reopened study."""

import gc
import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.export.matching import sites
from acmescan.genome import Region, chrom_key
from acmescan.inputs.genotypes.protocol import MISSING
from acmescan.jobs.workers import side_by_side
from acmescan.model.gene_set import GeneSet
from acmescan.remarks import log
from acmescan.study.block import Block
from acmescan.study.stream import Study
from acmescan.study.windows import merge

_MOST_STUDIES = 3  # Each worker holds a whole study, so more would only add to the memory.
_CELLS_A_BATCH = 1 << 20
_VARIANTS_AT_A_TIME = 2048


def each_context(
    do: Callable[[int], Mapping[str, Any]], count: int, scratch: Path, threads: int
) -> list[dict[str, NDArray]]:
    """Call `do` with each number up to `count`, on forked workers where there can be any.

    Returns:
        What each call returned, with its values as arrays. They pass through files in `scratch`.
    """

    def arrays_of(context: int) -> dict[str, Any]:
        arrays = {name: np.asarray(values) for name, values in do(context).items()}
        gc.collect()  # A study refers to itself, so it would otherwise stay beside the next ones.
        return arrays

    def save(context: int, _: object) -> None:
        np.savez(scratch / f"{context}.npz", **arrays_of(context))

    workers, level = min(threads, _MOST_STUDIES), log.level
    log.setLevel(logging.ERROR)  # Opening a study would repeat the warnings of its scan.
    try:
        if workers == 1:
            return list(map(arrays_of, range(count)))
        with side_by_side(save, list(range(count)), workers, fork=True) as finished:
            list(finished)
    finally:
        log.setLevel(level)
    found = []
    for context in range(count):
        with np.load(scratch / f"{context}.npz") as arrays:
            found.append(dict(arrays))
    return found


def gene_batches(study: Study, genes: int) -> Iterator[NDArray[np.intp]]:
    """Cut the numbers up to `genes` into batches whose expression is small enough to copy."""
    step = max(1, _CELLS_A_BATCH // len(study.inputs.samples))
    return (np.arange(start, min(start + step, genes)) for start in range(0, genes, step))


def gene_sets_of(study: Study, rows: NDArray) -> Iterator[tuple[NDArray[np.intp], GeneSet]]:
    """Group the study's genes in `rows`, apart from any -1. Each set has its places in `rows`."""
    places = np.flatnonzero(rows >= 0)
    order = places[np.argsort(rows[places])]
    for gene_set in study.gene_sets(rows[places]) if len(places) else ():
        yield order[np.searchsorted(rows[order], gene_set.genes)], gene_set


def by_donor(study: Study, values: NDArray) -> NDArray:
    """Sum (genes, samples) over each donor's samples."""
    starts = np.unique(study.inputs.genotype_columns, return_index=True)[1]
    return values if len(starts) == values.shape[1] else np.add.reduceat(values, starts, axis=1)


def genotypes_at(study: Study, labels: pa.Table, swapped: NDArray | None = None) -> NDArray:
    """Read some variants from a study's genotypes.

    Args:
        study: The opened study, whose filters apply.
        labels: The variants' `parts.LABELS`, perhaps as another context has them.
        swapped: (variants,) whether the study has each variant's alleles the other way round. If
            this is not given, either way will do.

    Returns:
        (variants, samples) the dosages of the allele that `labels` call ALT. They are negative for
        a missing call, and for a variant that the study lacks.
    """
    out = np.full((len(labels), len(study.inputs.samples)), MISSING, np.float32)
    positions = defaultdict(list)
    for name, pos in zip(labels["chrom"].to_pylist(), labels["pos"].to_pylist(), strict=True):
        positions[chrom_key(name)].append(pos)
    at = {key: np.unique(own) for key, own in positions.items() if key in study.windows.origin}
    regions = merge([Region(key, int(own[0]), int(own[-1])) for key, own in at.items()])
    if not (blocks := list(study.blocks(regions, _VARIANTS_AT_A_TIME, Counter(), at))):
        return out
    block = Block.join(blocks)
    codes, names = block.chromosome_codes()
    chrom = arrow.from_strings(names).take(arrow.from_numpy(codes))
    own = pa.Table.from_batches([block.labels]).append_column("chrom", chrom)
    own_sites, own_sides = sites(own.append_column("pos", arrow.from_numpy(block.pos)))
    index = {
        key: k for k, key in enumerate(zip(own_sites.tolist(), own_sides.tolist(), strict=True))
    }
    for row, (site, side) in enumerate(
        zip(*(each.tolist() for each in sites(labels)), strict=True)
    ):
        for flip in (0, 1) if swapped is None else (int(swapped[row]),):
            if (found := index.get((site, side ^ flip))) is not None:
                values = block.variants.values[found]
                out[row] = np.where(values >= 0, 2 - values, values) if flip else values
                break
    return out
