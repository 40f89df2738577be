"""A cell's two studies, as arrays: one with an effect planted in every gene, and one with none."""

import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from benchmarks.grid.cohorts import SHARED, Cohort, load_cohort
from benchmarks.grid.designs import DESIGNS, scale_expression
from benchmarks.grid.variants import ALLELE_CLASSES, causal_variants, null_variants

FOLD_CHANGES = (1.5, 2, 4, 16)
FREQUENCIES = (0.1, 0.3)
PLANTED_GENES = 1800
NULL_PAIRS = 800_000  # In each class, so 80 false positives are expected at 1e-4, give or take 9.
_ONE_COPY_PAIRS = 400_000  # Each gene gives only one such pair a donor, so these cost more.
# Genes are co-expressed, so a variant that was tested against all of them would give its false
# positives in bursts. Each locus of this many genes therefore has variants of its own.
_GENES_PER_NULL_LOCUS = 100


@dataclass(frozen=True)
class Study:
    """What a scan is given, and the truth. A gene is paired with the variants of its locus."""

    cohort: Cohort  # The samples' covariates, library sizes and design, and the unplanted values.
    values: NDArray  # (genes, samples): the expression to scan, never logged.
    genotypes: NDArray  # (variants, donors), as the scan sees them: NaN where a call is missing.
    true_genotypes: NDArray
    gene_locus: NDArray
    variant_locus: NDArray  # In ascending order.
    log2_afc: NDArray  # (genes, levels): the truth, in one column unless there is a context.
    depth: NDArray  # Each gene's expected reads a sample, after planting.
    allele_class: NDArray | None = None  # In a null study, each variant's place in ALLELE_CLASSES.
    frequency: NDArray | None = None  # In a planted study, what each variant was drawn with.


def plant(cohort: Cohort, genotypes: NDArray, log2_afc: NDArray, rng: Generator) -> Study:
    """Give each gene an eQTL, by multiplying its expected value by 1 + (k - 1) s / 2.

    Args:
        cohort: The real expression.
        genotypes: (genes, donors): each gene's causal variant, whose ALT count is s.
        log2_afc: (genes, levels): log2 k in each level of the cohort's context, or in one column.
        rng: The source of the thinning.

    Returns:
        The study, in which variant g is the only one of gene g.
    """
    level = np.zeros(cohort.samples, int) if cohort.context is None else cohort.context
    fold = 2.0 ** log2_afc[:, level]
    factors = 1 + (fold - 1) * genotypes[:, cohort.donor_of_sample] / 2
    if cohort.scale == "counts":
        factors /= np.maximum(1, fold)  # Reads can only be taken away.
    # The depth leaves out which samples carry the allele. Otherwise choosing genes by their depth
    # would choose them by their error.
    depth = cohort.values.mean(1) * factors.mean(1) * cohort.reads_per_unit
    loci = np.arange(len(genotypes))
    values = scale_expression(cohort, factors, rng)
    return Study(cohort, values, genotypes, genotypes, loci, loci, log2_afc, depth)


def _generator(*key: object) -> Generator:
    """A generator for this key alone, so that no cell's result depends on which others are run."""
    return np.random.default_rng(zlib.crc32(repr(key).encode()))


def _arranged(real: Cohort, design: str, genes: int, rng: Generator) -> Cohort:
    """Up to `genes` random genes under the design. None is taken twice, as PCs would find it."""
    chosen = rng.permutation(len(real.values))[:genes]
    return DESIGNS[design].arrange(replace(real, values=real.values[chosen]), rng)


def planted_study(
    data: str, design: str, *, genes: int = PLANTED_GENES, seed: object = 0, shared: Path = SHARED
) -> Study:
    """A study in which every gene has one variant, which is causal, so nothing is selected.

    Effects are the FOLD_CHANGES, up or down. With a context, one level has that effect, and the
    other has all of it, half of it on the log scale, or none.

    Args:
        data: A name in `cohorts.DATA_SETS`.
        design: A name in `designs.DESIGNS`.
        genes: The number of genes, if the data set has so many.
        seed: Another seed gives other genes, genotypes and effects.
        shared: The folder of the real data.

    Returns:
        The study, in which row g of `genotypes` is the variant of row g of `values`.
    """
    rng = _generator("planted", data, design, seed)
    cohort = _arranged(load_cohort(data, shared), design, genes, rng)
    genes = len(cohort.values)
    log2_afc = np.log2(rng.choice(FOLD_CHANGES, (genes, 1))) * rng.choice([-1, 1], (genes, 1))
    if cohort.context is not None:
        other_level = log2_afc * rng.choice([1, 0.5, 0], (genes, 1))
        log2_afc = rng.permuted(np.hstack([log2_afc, other_level]), axis=1)
    frequency = rng.choice(FREQUENCIES, genes)
    study = plant(cohort, causal_variants(cohort, frequency, rng), log2_afc, rng)
    observed = DESIGNS[design].observe(study.true_genotypes, rng)
    return replace(study, genotypes=observed, frequency=frequency)


def null_study(
    data: str, design: str, *, size: float = 1, seed: object = 0, shared: Path = SHARED
) -> Study:
    """A study of untouched genes and made-up variants of every class of allele count.

    Each class has `size` times NULL_PAIRS pairs, but for that of one copy, which has every pair of
    a gene and a donor once. The other arguments are those of `planted_study`.
    """
    return null_of(load_cohort(data, shared), design, size, _generator("null", data, design, seed))


def null_of(real: Cohort, design: str, size: float, rng: Generator) -> Study:
    """The `null_study` of any cohort."""
    cohort = _arranged(real, design, int(np.ceil(size * _ONE_COPY_PAIRS / real.samples)), rng)
    genes = len(cohort.values)
    loci = int(np.ceil(genes / _GENES_PER_NULL_LOCUS))
    per_class = int(np.ceil(size * NULL_PAIRS / genes))
    classes = range(len(ALLELE_CLASSES))
    blocks = [null_variants(cohort, each, per_class, rng) for _ in range(loci) for each in classes]
    block = np.repeat(np.arange(len(blocks)), [len(each) for each in blocks])
    genotypes = np.vstack(blocks)
    return Study(
        cohort,
        cohort.values,
        DESIGNS[design].observe(genotypes, rng),
        genotypes,
        gene_locus=np.arange(genes) % loci,
        variant_locus=block // len(classes),
        log2_afc=np.zeros((genes, 1 if cohort.context is None else 2)),
        depth=cohort.values.mean(1) * cohort.reads_per_unit,
        allele_class=block % len(classes),
    )
