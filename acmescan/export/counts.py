"""Counts alleles and genotypes for the exports.

The pairs table does not store these counts, so the variants are found again in the genotype files.
"""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.export.parts import IndexedPairs, numbered, one_of_each
from acmescan.export.text import joined
from acmescan.genome import Region, chrom_key
from acmescan.model.gene_set import GeneSet
from acmescan.model.variants import Variants, rounded
from acmescan.study.stream import Study
from acmescan.study.windows import POSITION_BITS

Counts = dict[str, Callable[[Variants], NDArray]]  # how to count each column

_NAMES = ("variant_id", "ref", "alt")
_VARIANTS_AT_A_TIME = 2048
_GAP = 20_000  # A longer gap between wanted variants, in bases, is skipped.


def _carriers(variants: Variants) -> NDArray:
    """How many samples carry the minor allele, which takes a dosage above one half."""
    values = variants.values
    with_ref = np.count_nonzero((values >= 0) & (values < 1.5), axis=1)
    return np.where(variants.flip, with_ref, np.count_nonzero(values > 0.5, axis=1))


def _samples_with(copies: int) -> Callable[[Variants], NDArray]:
    """A function that counts the samples whose rounded dosage is `copies`."""
    return lambda variants: np.count_nonzero(rounded(variants.values) == copies, axis=1)


ALLELE_COUNTS: Counts = {
    "ma_samples": _carriers,
    "ma_count": lambda variants: variants.minor_count,
    "ac": lambda variants: variants.total,
    "an": lambda variants: 2 * variants.called,
}
GENOTYPE_COUNTS: Counts = {
    name: _samples_with(copies)
    for copies, name in enumerate(("n_ref_ref", "n_ref_alt", "n_alt_alt"))
}


def counted_variants(pairs: IndexedPairs, study: Study | None) -> tuple[pa.Table, NDArray]:
    """The variants of a part, with their allele counts.

    A variant has a row for each set of samples that its genes have values for, since its counts
    differ between those sets.

    Returns:
        A table with LABELS, af and ALLELE_COUNTS, and (pairs,) each pair's row in it.
    """
    af = arrow.to_numpy(pairs.table["af"])
    samples = [_gene_sets(pairs.gene, study)[1][pairs.gene]] if study else []
    row = numbered(pairs.variant, af, *samples)
    chosen = one_of_each(row)
    variants = pairs.labels(chosen).append_column("af", arrow.from_numpy(af[chosen]))
    for name, column in count(ALLELE_COUNTS, variants, pairs.gene[chosen], study).items():
        variants = variants.append_column(name, column)
    return variants, row


def count(
    counts: Counts, variants: pa.Table, gene: NDArray, study: Study | None
) -> dict[str, pa.Array]:
    """Count alleles or genotypes from the genotype files.

    Args:
        counts: What to count.
        variants: A table with LABELS and af.
        gene: (variants,) for each row, the gene among whose samples to count.
        study: The scan's study, or None if its inputs are gone.

    Returns:
        A column of rounded counts for each of `counts`. A count is missing without the study, for a
        row without a variant, and where records alike in place, names and frequency disagree.
    """
    least, most = np.full((2, len(counts), len(variants)), np.nan)
    for rows, found, index in _matches(variants, gene, study) if study else ():
        for low, high, how in zip(least, most, counts.values(), strict=True):
            values = np.rint(how(found))[index].astype(float)
            np.fmin.at(low, rows, values)
            np.fmax.at(high, rows, values)
    agreed = np.where(least == most, least, np.nan)
    return {n: arrow.from_values(v, pa.int32()) for n, v in zip(counts, agreed, strict=True)}


def _matches(
    wanted: pa.Table, gene: NDArray, study: Study
) -> Iterator[tuple[NDArray, Variants, NDArray]]:
    """Find the variants of `wanted` in the genotype files, by place, names and frequency.

    Yields:
        Some rows of `wanted`, a block's genotypes among the samples of those rows' genes, and each
        row's index into those genotypes.
    """
    if not len(located := np.flatnonzero(arrow.to_numpy(wanted["pos"].is_valid()))):
        return
    place = _places(wanted.take(arrow.from_numpy(located)), study)
    order, place = located[np.argsort(place)], np.sort(place)
    af, names = arrow.to_numpy(wanted["af"]), joined([wanted[name] for name in _NAMES], "\t")
    gene_sets, gene_set_of = _gene_sets(gene[located], study)
    for block in study.blocks(_regions(place, study), _VARIANTS_AT_A_TIME, Counter()):
        first, stop = (np.searchsorted(place, block.place, side) for side in ("left", "right"))
        # Pair each variant of the block with every wanted row at its place.
        variant = np.repeat(np.arange(len(block)), stop - first)
        row = order[np.arange(len(variant)) + (stop - np.cumsum(stop - first))[variant]]
        own = joined([block.labels[name] for name in _NAMES], "\t")
        alike = pc.equal(names.take(arrow.from_numpy(row)), own.take(arrow.from_numpy(variant)))
        row, variant = row[arrow.to_numpy(alike)], variant[arrow.to_numpy(alike)]
        numbers = gene_set_of[gene[row]]
        for number in np.unique(numbers).tolist():
            found = gene_sets[number].restrict(block.variants)
            match = (numbers == number) & (af[row] == found.af.astype(np.float32)[variant])
            yield row[match], found, variant[match]


def _gene_sets(genes: NDArray, study: Study) -> tuple[list[GeneSet], NDArray]:
    """The genes' sets, and an array that gives the number of a gene's set."""
    gene_sets = study.gene_sets(np.flatnonzero(np.bincount(genes)))
    numbers = np.zeros(genes.max() + 1, int)
    for number, gene_set in enumerate(gene_sets):
        numbers[gene_set.genes] = number
    return gene_sets, numbers


def _places(variants: pa.Table, study: Study) -> NDArray[np.int64]:
    """(variants,): the variants' places, as `Windows` defines them."""
    chrom = variants["chrom"].combine_chunks().dictionary_encode()
    origins = [study.windows.origin[chrom_key(name)] for name in chrom.dictionary.to_pylist()]
    return np.array(origins)[arrow.to_numpy(chrom.indices)] + arrow.to_numpy(variants["pos"])


def _regions(places: NDArray[np.int64], study: Study) -> list[Region]:
    """Regions that cover the sorted places, and skip the long gaps between them."""
    regions = []
    for run in np.split(places, np.flatnonzero(np.diff(places) > _GAP) + 1):
        chrom = study.windows.chromosomes[run[0] >> POSITION_BITS]
        origin = study.windows.origin[chrom]
        regions.append(Region(chrom, int(run[0] - origin), int(run[-1] - origin)))
    return regions
