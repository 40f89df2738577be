"""False positives, power, bias and coverage, each with its Monte Carlo error."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import acmescan
from benchmarks.grid.scanning import row_numbers, variant_numbers
from benchmarks.grid.studies import Study
from benchmarks.grid.variants import ALLELE_CLASSES

LEVEL = 1e-4
GENE_LEVEL = 0.05
_NORMAL_MEDIAN_DEVIATION = 0.67449
_FEWEST_GENES = 20


class Figure(NamedTuple):
    """A measured value, its Monte Carlo standard error, and the pairs or genes that it rests on."""

    value: float
    error: float
    n: int


def rate_over_level(hit_genes: NDArray, hit_variants: NDArray, pairs: int) -> Figure:
    """The false positives among `pairs` null pairs, over the number that LEVEL allows.

    Hits that share a gene or a variant are not independent, so the count's variance is taken as
    the number of ordered pairs of hits that share either (two-way clustering). That errs on the
    high side, and is never taken to be under the Poisson variance of a test that holds its level.

    Args:
        hit_genes: The gene of each pair with a p-value up to LEVEL.
        hit_variants: The variant of each such pair.
        pairs: The number of pairs tested.
    """
    hits, expected = len(hit_genes), LEVEL * pairs
    sharing = sum(
        (np.unique(each, return_counts=True)[1] ** 2).sum() for each in (hit_genes, hit_variants)
    )
    return Figure(hits / expected, float(np.sqrt(max(sharing - hits, expected))) / expected, pairs)


def false_positives(study: Study, results: acmescan.Results, column: str) -> dict[str, Figure]:
    """The rate over the level of one test, in each class of allele count that it tests.

    The scan must have kept every pair. `p_threshold` goes by the F test, so it would lose some of
    another test's false positives. The class of one copy tries every donor, so its error is that
    of the choice of genes: it does not say how much another cohort's donors would differ.
    """
    assert study.allele_class is not None
    tested = np.zeros(len(ALLELE_CLASSES), int)
    hit_genes, hit_variants = [], []
    for shard in results.shards(["gene_id", "pos", column]):
        pvalues, variants = shard[column].to_numpy(), variant_numbers(shard)
        classes = study.allele_class[variants[~np.isnan(pvalues)]]
        tested += np.bincount(classes, minlength=len(tested))
        rows = np.flatnonzero(pvalues <= LEVEL)
        hit_genes.append(row_numbers(shard["gene_id"].take(rows)))
        hit_variants.append(variants[rows])
    genes, variants = np.concatenate(hit_genes), np.concatenate(hit_variants)
    classes = study.allele_class[variants]
    return {
        name: rate_over_level(genes[classes == each], variants[classes == each], int(tested[each]))
        for each, name in enumerate(ALLELE_CLASSES)
        if tested[each]
    }


def false_egenes(results: acmescan.Results) -> Figure:
    """Permute a null scan, and give its gene-level false positives over GENE_LEVEL."""
    egenes = acmescan.run_permute(results.folder, threads=1).egenes().to_pandas()
    share, _, genes = _share(egenes.pvalue_beta.dropna() <= GENE_LEVEL)
    return Figure(share / GENE_LEVEL, ((1 - GENE_LEVEL) / GENE_LEVEL / genes) ** 0.5, genes)


def _share(events: pd.Series) -> Figure:
    """The share of True, with its binomial error."""
    share = float(events.mean())
    return Figure(share, (share * (1 - share) / len(events)) ** 0.5, len(events))


def _median(values: pd.Series) -> Figure:
    """The median. Its error comes from the quantiles that lie two binomial SDs to each side."""
    reach = len(values) ** -0.5
    low, median, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach]).tolist()
    return Figure(median, (high - low) / 4, len(values))


def _se_over_spread(table: pd.DataFrame) -> Figure:
    """The reported SE over the estimates' true spread.

    Genes differ in precision, so each error is first divided by its own SE. The errors are taken
    about the median estimate for the same truth, since bias is measured apart. Their spread is
    the median absolute deviation, scaled to a normal's SD, so that a few capped estimates cannot
    decide it. Heavy tails show in the coverage instead.
    """
    errors = table.estimate - table.groupby("truth").estimate.transform("median")
    deviation = _median((errors / table.se).abs())
    ratio = _NORMAL_MEDIAN_DEVIATION / deviation.value
    return Figure(ratio, ratio * deviation.error / deviation.value, deviation.n)


def accuracy(table: pd.DataFrame) -> dict[str, Figure]:
    """Summarise a table from `estimands.estimates`. A figure of too few genes is left out.

    Returns:
        `power` and `rival power` at LEVEL, and `estimate`, the median of the estimated over the
        true log2 fold change, all among the genes with an effect. Among all genes, `coverage`, in
        which a missing interval counts as a miss, `SE` over the true spread, and the share whose
        estimate is `missing`.
    """
    figures = {}
    effects = table[table.truth != 0]
    for name, column in (("power", "pvalue"), ("rival power", "rival_pvalue")):
        if column in table and len(effects) >= _FEWEST_GENES:
            figures[name] = _share(effects[column] <= LEVEL)
    if len(ratios := (effects.estimate / effects.truth).dropna()) >= _FEWEST_GENES:
        figures["estimate"] = _median(ratios)
    if len(table) >= _FEWEST_GENES:
        figures["coverage"] = _share((table.low <= table.truth) & (table.truth <= table.high))
        figures["missing"] = _share(table.estimate.isna())
    if len(with_se := table[table.estimate.notna() & (table.se > 0)]) >= _FEWEST_GENES:
        figures["SE"] = _se_over_spread(with_se)
    return figures
