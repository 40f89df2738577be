"""What is wrong with the study itself: its labels, its samples and its genes' positions."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.analyses.diagnose import outliers
from acmescan.analyses.diagnose.sample import Sample
from acmescan.analyses.diagnose.swaps import Labels
from acmescan.inputs.aligned import Inputs
from acmescan.model.checks.calibration import neg_log10
from acmescan.model.checks.duplicates import Duplicate, find_duplicates
from acmescan.model.checks.residuals import Shape

NEAR_TSS = 100_000
_EQTL_STRENGTH = 6  # -log10 of the quantile-normalised p-value
_AS_STRONG = 0.8
# The least relatedness of each, halfway on the log scale to the next degree.
_TWINS, _SIBLINGS = 0.71, 0.35
_ENOUGH_CHROMOSOMES = 10  # A quarter of siblings are identical at any one place.


@dataclass(frozen=True)
class StudyChecks:
    """Arrays are (samples,), with NaN where a check could not be made."""

    labels: Labels
    variance: NDArray[np.float64]  # over the median sample's
    noisy: NDArray[np.bool_]
    depth: NDArray[np.float64]  # likewise; only counts have one
    odd_depth: NDArray[np.bool_]
    duplicates: list[Duplicate] | None  # indexing the genotype file's samples
    near_tss: NDArray[np.bool_]  # (sampled genes with an eQTL,)


def check_study(
    inputs: Inputs, labels: Labels, sample: Sample, shapes: dict[int, Shape]
) -> StudyChecks:
    """Add to the check of the labels those that the sample of pairs allows."""
    variance, noisy = outliers.variance_ratios(inputs.y, shapes)
    depth, odd_depth = np.full(len(noisy), np.nan), np.zeros(len(noisy), bool)
    if inputs.depths is not None:
        depth = inputs.depths / np.median(inputs.depths)
        odd_depth = outliers.stands_out(depth, outliers.DEPTH_FOLD, 3)
    duplicates, near_tss = _duplicates(inputs, sample), _near_tss(inputs, sample)
    return StudyChecks(labels, variance, noisy, depth, odd_depth, duplicates, near_tss)


def _duplicates(inputs: Inputs, sample: Sample) -> list[Duplicate] | None:
    """A donor with several samples counts once. What the kinship explains is no duplicate."""
    columns, firsts = np.unique(inputs.genotype_columns, return_index=True)
    genotypes = sample.variants[:, firsts]
    if (found := find_duplicates(genotypes)) is None:
        return None
    chromosomes = {inputs.genes.chrom[gene] for gene in sample.leads}
    explained = _TWINS if len(chromosomes) >= _ENOUGH_CHROMOSOMES else _SIBLINGS
    places = {
        k: (block, at) for block in inputs.kinship or [] for at, k in enumerate(block.samples)
    }

    def relatedness(one: int, other: int) -> float:
        if not places or places[one][0] is not places[other][0]:
            return 0
        (block, i), (_, j) = places[one], places[other]
        return block.matrix[i, j] / np.sqrt(block.matrix[i, i] * block.matrix[j, j])

    return [
        Duplicate(int(columns[a]), int(columns[b]), distance)
        for a, b, distance in found
        if relatedness(firsts[a], firsts[b]) < explained
    ]


def _near_tss(inputs: Inputs, sample: Sample) -> NDArray[np.bool_]:
    """For each eQTL, whether a variant near the TSS is about as strong as the strongest.

    The top variant alone would mislead where LD is long. A gene with no variant so near tells
    nothing, and one of unknown strand may start at either end.
    """
    genes, gene, distance = inputs.genes, sample.pairs["gene"], sample.pairs["distance"]
    other_end = np.where(genes.strand == 0, genes.end - genes.start, 0)[gene]
    near = np.minimum(np.abs(distance), np.abs(distance - other_end)) <= NEAR_TSS
    strength = neg_log10(sample.pairs["qn_pvalue"])
    best, best_near = np.full((2, len(genes.ids)), -1.0)
    np.fmax.at(best, gene, strength)
    np.fmax.at(best_near, gene[near], strength[near])
    return (best_near >= _AS_STRONG * best)[(best > _EQTL_STRENGTH) & (best_near >= 0)]
