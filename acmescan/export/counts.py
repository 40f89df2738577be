"""The allele counts that other layouts have and the pairs do not, from the genotypes."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.export.text import joined
from acmescan.genome import Region
from acmescan.model.variants import Variants
from acmescan.results.query import by_position, gene_rows
from acmescan.results.reader import PairsPart, Results
from acmescan.study.stream import Study

COUNTS = ("ma_samples", "ma_count", "ac", "an")
_LABELS = ("variant_id", "ref", "alt")
_VARIANTS_AT_A_TIME = 2048


def counted_parts(
    results: Results,
    columns: Sequence[str],
    study: Study | None,
    advance: Callable[[int], object],
) -> Iterator[tuple[PairsPart, pa.Table]]:
    """Each part that has rows, and its pairs by position with COUNTS added.

    The counts are over the gene's samples that have a call, and null without the `study`.
    `advance` hears of the rows done.
    """
    names = list(dict.fromkeys(["gene_id", "pos", "af", *_LABELS, *columns]))
    for part in results.parts:
        if not part.rows:
            continue
        pairs = by_position(part.read(names))
        counts = np.full((len(COUNTS), len(pairs)), np.nan)
        if study is not None:
            counts = _look_up(pairs, gene_rows(results, pairs), part.region.chrom, study)
        for name, values in zip(COUNTS, counts, strict=True):
            pairs = pairs.append_column(name, arrow.from_values(values, pa.int32()))
        yield part, pairs
        advance(len(pairs))


def _look_up(pairs: pa.Table, gene: NDArray, chrom: str, study: Study) -> NDArray:
    """(COUNTS, pairs). NaN where records alike in place, names and frequency disagree."""
    pos, af = arrow.to_numpy(pairs["pos"]), arrow.to_numpy(pairs["af"])
    labels = joined([pairs[name] for name in _LABELS], "\t")
    gene_sets = study.gene_sets(np.unique(gene).astype(np.intp))
    gene_set_of = np.zeros(gene.max() + 1, int)
    for number, gene_set in enumerate(gene_sets):
        gene_set_of[gene_set.genes] = number
    least, most = np.full((2, len(COUNTS), len(pairs)), np.nan)
    region = Region(chrom, int(pos[0]), int(pos[-1]))
    for block in study.blocks([region], _VARIANTS_AT_A_TIME, Counter()):
        first, stop = np.searchsorted(pos, block.pos), np.searchsorted(pos, block.pos, "right")
        variant = np.repeat(np.arange(len(block)), stop - first)
        row = np.arange(len(variant)) + (stop - np.cumsum(stop - first))[variant]
        own = joined([block.labels[name] for name in _LABELS], "\t")
        alike = pc.equal(labels.take(arrow.from_numpy(row)), own.take(arrow.from_numpy(variant)))
        row, variant = row[arrow.to_numpy(alike)], variant[arrow.to_numpy(alike)]
        numbers = gene_set_of[gene[row]]
        for number in np.unique(numbers).tolist():
            variants = gene_sets[number].restrict(block.variants)
            match = (numbers == number) & (af[row] == variants.af.astype(np.float32)[variant])
            for low, high, values in zip(least, most, _count(variants), strict=True):
                np.fmin.at(low, row[match], values[variant[match]])
                np.fmax.at(high, row[match], values[variant[match]])
    return np.where(least == most, least, np.nan)


def _count(variants: Variants) -> NDArray[np.float64]:
    """(COUNTS, variants). A dosage above one half makes a carrier, and sums are rounded."""
    values = variants.values
    with_ref = np.count_nonzero((values >= 0) & (values < 1.5), axis=1)
    carriers = np.where(variants.flip, with_ref, np.count_nonzero(values > 0.5, axis=1))
    return np.rint([carriers, variants.minor_count, variants.total, 2 * variants.called])
