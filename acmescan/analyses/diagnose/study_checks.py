"""Checks of the study itself: outlying samples, duplicate donors and misplaced genes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from acmescan.analyses.diagnose.sample import Sample
from acmescan.analyses.diagnose.swaps import Labels
from acmescan.inputs.aligned import Inputs
from acmescan.model.checks.calibration import neg_log10
from acmescan.model.checks.duplicates import Duplicate, find_duplicates
from acmescan.model.checks.residuals import Shape

NEAR_TSS = 100_000  # bases
_EQTL_STRENGTH = 6  # A gene has an eQTL if its quantile-normalised -log10 p exceeds this.
_AS_STRONG = 0.8  # A variant with this share of the best -log10 p counts as a peak.
# The least relatedness of twins and of siblings, each halfway on the log scale to the next degree.
_TWINS, _SIBLINGS = 0.71, 0.35
_ENOUGH_CHROMOSOMES = 10  # A quarter of siblings are identical at any one place.
_FEWEST_GENES = 20  # A sample's variance is judged only on this many genes or more.
_VARIANCE_FOLD, _DEPTH_FOLD = 3, 5  # how far from the median sample an outlier must be
_LARGEST_SQUARE = 25  # caps a squared residual, so that no single gene condemns a sample
_FALSE_ALARMS = 0.001  # the expected number of samples in a study that are called noisy by chance


@dataclass(frozen=True)
class StudyChecks:
    """What the checks of the study found. A number is NaN where its check could not be made."""

    labels: Labels
    variance: NDArray[np.float64]  # (samples,): residual variance over the median sample's
    noisy: NDArray[np.bool_]  # (samples,): whether the variance is outlying
    depth: NDArray[np.float64]  # (samples,): library size over the median; only counts have one
    odd_depth: NDArray[np.bool_]  # (samples,): whether the depth is outlying
    duplicates: list[Duplicate] | None  # as columns of the genotype file; None if it cannot tell
    near_tss: NDArray[np.bool_]  # for each sampled gene with an eQTL, whether it peaks near the TSS


def check_study(
    inputs: Inputs, labels: Labels, sample: Sample, shapes: dict[int, Shape]
) -> StudyChecks:
    """Check the samples, the donors and the genes' positions.

    Args:
        inputs: The study's aligned inputs.
        labels: The result of `check_labels`, which is passed on as it is.
        sample: The sample of pairs.
        shapes: The residuals of the sample's genes.

    Returns:
        The results of all the checks.
    """
    variance, noisy = _variance_ratios(inputs.y, shapes)
    depth, odd_depth = np.full(len(noisy), np.nan), np.zeros(len(noisy), bool)
    if inputs.depths is not None:
        depth = inputs.depths / np.median(inputs.depths)
        odd_depth = _stands_out(depth, _DEPTH_FOLD, 3)
    duplicates, near_tss = _duplicates(inputs, sample), _near_tss(inputs, sample)
    return StudyChecks(labels, variance, noisy, depth, odd_depth, duplicates, near_tss)


def _duplicates(inputs: Inputs, sample: Sample) -> list[Duplicate] | None:
    """The donors with the same genotypes, except those that the kinship matrix explains.

    A donor with several samples counts once. On a few chromosomes siblings may be identical too.
    """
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


def _variance_ratios(y: NDArray, shapes: dict[int, Shape]) -> tuple[NDArray, NDArray[np.bool_]]:
    """Each sample's mean squared residual over the median sample's, and whether it is outlying.

    y is (the study's genes, samples), and only says which values are missing. The ratio is NaN for
    a sample with too few genes.
    """
    totals, counts = np.zeros(y.shape[1]), np.zeros(y.shape[1])
    for gene, shape in shapes.items():
        present = ~np.isnan(y[gene])
        totals[present] += np.minimum(np.nan_to_num(shape.studentised) ** 2, _LARGEST_SQUARE)
        counts[present] += ~np.isnan(shape.studentised)
    if not (judged := counts >= _FEWEST_GENES).any():
        return np.full(len(counts), np.nan), judged
    counts[~judged] = np.nan
    ratios = totals / counts / np.nanmedian(totals / counts)
    by_chance = chdtri(counts, _FALSE_ALARMS / len(counts)) / counts
    return ratios, (ratios > by_chance) & _stands_out(ratios, _VARIANCE_FOLD, 5)


def _stands_out(ratios: NDArray, fold: float, deviations: float) -> NDArray[np.bool_]:
    """Which ratios to the median are off by more than `fold`, and by `deviations` robust SDs."""
    distance = np.abs(np.log(np.maximum(ratios, 1e-12)))
    # 1.4826 times the median absolute deviation estimates a normal standard deviation.
    return distance > max(np.log(fold), deviations * 1.4826 * np.nanmedian(distance))
