"""P-values where there is no eQTL, with the study's genotypes, covariates and residuals."""

from concurrent.futures import Executor

import numpy as np
from numpy.typing import NDArray

from acmescan.analyses.diagnose.sample import COMMON_MAF, Columns
from acmescan.model.arrays import fit_pairs
from acmescan.model.residuals import Shape
from acmescan.study.stream import Study

NULL_GENES = 1000
COLUMNS = {"acme": "pvalue", "loglinear": "ll_pvalue", "qn": "qn_pvalue", "raw": "raw_pvalue"}
_TESTED = {"robust": "pvalue_robust"} | COLUMNS
_GENES_AT_A_TIME = 125


def null_pvalues(
    study: Study, shapes: dict[int, Shape], variants: NDArray, seed: int, pool: Executor
) -> Columns:
    """Each model's p-values, (NULL_GENES, variants), for made-up genes with every variant.

    "acme" is the F test and "robust" the robust test.

    A made-up gene is a real one's covariate effects plus its residuals, drawn with replacement.
    The real genes take turns. Without any, there are no rows.
    """
    inputs, genes = study.inputs, list(shapes)
    out = {model: np.empty((NULL_GENES if genes else 0, len(variants))) for model in _TESTED}

    def fit(start: int) -> None:
        rng, rows = np.random.default_rng([seed, 2, start]), slice(start, start + _GENES_AT_A_TIME)
        own = [genes[k * len(genes) // NULL_GENES] for k in range(NULL_GENES)[rows]]
        y = inputs.y[own]
        for row, gene in zip(y, own, strict=True):
            shape = shapes[gene]
            row[~np.isnan(row)] = shape.baseline + rng.choice(shape.errors, len(shape.errors))
        columns = fit_pairs(y, variants, inputs.covariates, compare=("loglinear", "qn", "raw"))
        for model, name in _TESTED.items():
            out[model][rows] = columns[name]

    list(pool.map(fit, range(0, len(out["acme"]), _GENES_AT_A_TIME)))
    return out


def frequency_groups(variants: NDArray) -> dict[str, NDArray[np.bool_]]:
    """Masks of the common and of the rare among variants (variants, samples)."""
    af = np.nanmean(variants, axis=1, dtype=np.float64) / 2
    common = np.minimum(af, 1 - af) >= COMMON_MAF
    return {"common": common, "rare": ~common}
