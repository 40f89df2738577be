"""P-values where there should be no eQTL: the real expression against variants far from each gene.

Hardly any variant affects a gene on another chromosome, or many megabases away. The p-values of
such pairs should therefore be uniform. Nothing is shuffled or resampled, so whatever makes false
discoveries in the scan makes them here too: wrong weights, undeclared relatives, ancestry, or
outliers.
"""

from collections import Counter
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.analyses.diagnose.sample import COMMON_MAF, Columns, Sample
from acmescan.model.acme.tile import Pairs, Tile
from acmescan.model.gene_set import GeneSet
from acmescan.model.rivals.compare import Comparison
from acmescan.model.variants import Variants
from acmescan.pairstats.interaction import InteractionTest
from acmescan.study.stream import Study

FAR = 5_000_000  # Bases from the gene. Linkage disequilibrium seldom reaches so far.
_BEYOND_WINDOW = 1_000_000  # If the window is very wide, a far variant lies this far outside it.
_LINKED = 1_000_000  # Variants in one bin of this many bases may share their false positives.
# The p-value column of each model.
COLUMNS = {"acme": "pvalue", "loglinear": "ll_pvalue", "qn": "qn_pvalue", "raw": "raw_pvalue"}
_RIVALS = ("loglinear", "qn", "raw")
_GENES_AT_A_TIME = 125


@dataclass(frozen=True)
class FarPairs:
    """The tests of the sample's genes against those of its variants that are far from them.

    Attributes:
        pvalues: For each model, (genes, variants), with NaN where the pair is near or has no test.
            "acme" is the F test, "robust" the robust test, and "interaction" that of the context.
        groups: Masks (variants,) of the "common" and the "rare" variants. A group without any far
            pair is left out.
        locus: (variants,) a number that variants share if they may be linked.
    """

    pvalues: Columns
    groups: dict[str, NDArray[np.bool_]]
    locus: NDArray[np.intp]


def far_pairs(study: Study, sample: Sample, pool: Executor) -> FarPairs:
    """Test the genes of a sample against its far variants, under the scan's design."""
    genes, values = np.array(list(sample.leads)), np.nan_to_num(sample.variants, nan=-9)
    margin = max(FAR - study.settings.window, _BEYOND_WINDOW)
    far = study.windows.beyond(genes, sample.places, margin)
    models = ["robust", *COLUMNS, *(["interaction"] if study.context else [])]
    pvalues = {model: np.full(far.shape, np.nan) for model in models}

    def fit(start: int) -> None:
        for gene_set in study.gene_sets(genes[start : start + _GENES_AT_A_TIME]):
            rows = np.searchsorted(genes, gene_set.genes)
            variants = Variants.of(values[:, gene_set.present])
            columns = np.flatnonzero(variants.varies)
            if len(pairs := Pairs.where(far[np.ix_(rows, columns)])):
                for model, p in every_test(
                    gene_set, variants.select(variants.varies), pairs
                ).items():
                    pvalues[model][rows[pairs.gene], columns[pairs.variant]] = p

    list(pool.map(fit, range(0, len(genes), _GENES_AT_A_TIME)))
    af = np.nanmean(sample.variants, axis=1, dtype=np.float64) / 2
    common, tested = np.minimum(af, 1 - af) >= COMMON_MAF, ~np.isnan(pvalues["acme"]).all(axis=0)
    groups = {"common": common & tested, "rare": ~common & tested}
    locus = np.unique(sample.places // _LINKED, return_inverse=True)[1]
    return FarPairs(pvalues, {name: mask for name, mask in groups.items() if mask.any()}, locus)


def every_test(genes: GeneSet, variants: Variants, pairs: Pairs) -> Columns:
    """Each model's p-values (pairs,) for some pairs of the genes and of variants that vary."""
    fits = Tile(genes.design, variants).fit(genes.traits, pairs)
    columns = fits.columns(0) | Comparison(_RIVALS, genes.design, genes.y).columns(fits)
    found = {model: columns[name] for model, name in COLUMNS.items()}
    found["robust"] = genes.robust_columns(fits, np.float64)["pvalue_robust"]
    if genes.context is not None:
        found["interaction"] = InteractionTest({}).prepare(genes)(fits, Counter())["int_pvalue"]
    return found
