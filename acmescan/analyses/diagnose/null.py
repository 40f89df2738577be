"""P-values where there is no eQTL, with the study's own genotypes, covariates and residuals.

A *made-up gene* is a real gene's covariate effects plus its residuals, drawn with replacement. It
keeps the shape of real noise, but no variant affects it, so its p-values should be uniform.
"""

from concurrent.futures import Executor

import numpy as np
from numpy.typing import NDArray

from acmescan.analyses.diagnose.sample import COMMON_MAF, Columns
from acmescan.model.acme.tile import Pairs, Tile
from acmescan.model.checks.residuals import Shape
from acmescan.model.gene_set import GeneSet, gene_sets
from acmescan.model.rivals.compare import Comparison
from acmescan.model.variants import Variants
from acmescan.study.stream import Study

NULL_GENES = 1000
# The p-value column of each model.
COLUMNS = {"acme": "pvalue", "loglinear": "ll_pvalue", "qn": "qn_pvalue", "raw": "raw_pvalue"}
_TESTED = {"robust": "pvalue_robust"} | COLUMNS
_RIVALS = ("loglinear", "qn", "raw")
_GENES_AT_A_TIME = 125


def null_pvalues(
    study: Study, shapes: dict[int, Shape], variants: NDArray, seed: int, pool: Executor
) -> Columns:
    """Test NULL_GENES made-up genes against some variants, under every model.

    The real genes take turns as templates. With correlated errors the whitened residuals are drawn,
    and are then given back their covariance at the real gene's h2.

    Args:
        study: The study.
        shapes: The residuals of the real genes, by their rows in the study.
        variants: (variants, samples) genotypes, NaN where missing.
        seed: Decides the draws.
        pool: Runs the fits.

    Returns:
        Each model's p-values, (NULL_GENES, variants), with no rows if `shapes` is empty. "acme" is
        the F test and "robust" is the robust test.
    """
    genes, values = list(shapes), np.nan_to_num(variants, nan=-9)
    out = {model: np.full((NULL_GENES if genes else 0, len(values)), np.nan) for model in _TESTED}

    def fit(start: int) -> None:
        # Each batch has a random stream of its own, so the order of the threads does not matter.
        rng = np.random.default_rng([seed, 2, start])
        rows = range(NULL_GENES)[start : start + _GENES_AT_A_TIME]
        own = [genes[k * len(genes) // NULL_GENES] for k in rows]
        y = study.inputs.y[own]
        for row, gene in zip(y, own, strict=True):
            (gene_set,), shape = study.gene_sets(np.array([gene])), shapes[gene]
            drawn = rng.choice(shape.errors, len(shape.errors))
            row[gene_set.present] = shape.baseline + gene_set.errors().colour(drawn)
        no_names = np.zeros(len(y), np.uint64)
        for made_up in gene_sets(
            np.array(rows), y, no_names, study.samples_among, study.pseudocount
        ):
            among = Variants.of(values[:, made_up.present])
            if not among.varies.any():
                continue
            columns = _tests(made_up, among)
            for model, name in _TESTED.items():
                cells = made_up.genes[:, None], np.flatnonzero(among.varies)
                out[model][cells] = columns[name].reshape(len(made_up.genes), -1)

    list(pool.map(fit, range(0, len(out["acme"]), _GENES_AT_A_TIME)))
    return out


def _tests(genes: GeneSet, variants: Variants) -> Columns:
    """The scan's columns for each of some genes with each variant that varies."""
    tile = Tile(genes.design, variants.select(variants.varies))
    first = np.zeros(len(genes.y), np.intp)
    fits = tile.fit(genes.traits, Pairs.spanning(first, first + len(tile.variants)))
    rivals = Comparison(_RIVALS, genes.design, genes.y).columns(fits)
    return fits.columns(0) | genes.robust_columns(fits, np.float64) | rivals


def frequency_groups(variants: NDArray) -> dict[str, NDArray[np.bool_]]:
    """Masks of the "common" and the "rare" rows of genotypes (variants, samples)."""
    af = np.nanmean(variants, axis=1, dtype=np.float64) / 2
    common = np.minimum(af, 1 - af) >= COMMON_MAF
    return {"common": common, "rare": ~common}
