"""One million null pairs with a study's genotypes, covariates and resampled residuals."""

from concurrent.futures import Executor

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from acmescan.analyses.diagnose.evidence import Evidence
from acmescan.analyses.diagnose.figures import draw_qq
from acmescan.analyses.diagnose.tables import null_row
from acmescan.model.acme.tile import Pairs, Tile
from acmescan.model.checks.calibration import inflation
from acmescan.model.rivals.compare import Comparison
from acmescan.model.variants import Variants
from benchmarks.paper.outcome import Outcome

_MODELS = {"acme": "pvalue", "loglinear": "ll_pvalue"}
_MADE_UP_GENES = 1000
_BATCHES = 20


def _residuals(evidence: Evidence) -> tuple[NDArray, NDArray]:
    """Each complete gene's covariate effects, and its errors given its lead variant's genotypes."""
    inputs, basis = evidence.study.inputs, evidence.study.samples.designs[0].basis
    baselines, errors = [], []
    for gene, lead in evidence.sample.leads.items():
        if not np.isnan(y := inputs.y[gene]).any():
            genotype = np.nan_to_num(lead.genotype)
            columns = np.column_stack([basis, genotype, genotype**2])
            slopes, _, rank, _ = np.linalg.lstsq(columns, y)
            baselines.append(basis @ (y @ basis))
            errors.append((y - columns @ slopes) * np.sqrt(len(y) / (len(y) - rank)))
    return np.array(baselines), np.array(errors)


def _null_pvalues(
    evidence: Evidence, unit_variance: bool, seed: int, pool: Executor
) -> dict[str, NDArray]:
    """Each model's p-values (made-up genes, variants). The real genes take turns as templates."""
    baselines, errors = _residuals(evidence)
    if unit_variance:
        errors /= errors.std(axis=1, keepdims=True)
    design = evidence.study.samples.designs[0]
    variants = Variants.of(np.nan_to_num(evidence.sample.variants, nan=-9))

    def fit(batch: int) -> dict[str, NDArray]:
        rng = np.random.default_rng([seed, batch])
        own = np.arange(batch, _MADE_UP_GENES, _BATCHES) * len(errors) // _MADE_UP_GENES
        y = baselines[own] + [rng.choice(errors[gene], design.n) for gene in own]
        pairs = Pairs.where(np.ones((len(y), len(variants)), bool))
        fits = Tile(design, variants).fit(design.traits(y), pairs)
        return fits.columns(0) | Comparison(["loglinear"], design, y).columns(fits)

    batches = list(pool.map(fit, range(_BATCHES)))
    return {
        model: np.concatenate([each[name] for each in batches]).reshape(-1, len(variants))
        for model, name in _MODELS.items()
    }


def run(evidence: Evidence, seed: int, pool: Executor) -> Outcome:
    """With the residuals as they are, and scaled to variance 1, where ACME's curve matters more."""
    figure, table = Figure(figsize=(8, 3.6)), []
    settings = {
        "as found": _null_pvalues(evidence, False, seed, pool),
        "variance 1": _null_pvalues(evidence, True, seed + 1, pool),
    }
    for axes, (name, null) in zip(figure.subplots(1, 2), settings.items(), strict=True):
        pvalues = {model: null[model] for model in _MODELS}
        draw_qq(axes, pvalues, {model: inflation(p) for model, p in pvalues.items()})
        axes.set(title=f"Residuals: {name}", ylabel="observed -log10 p")
        for model in _MODELS:
            # Genes are independent and a gene's pairs are not, so the batches are of genes.
            batches = [inflation(null[model][k::_BATCHES]) for k in range(_BATCHES)]
            se = float(np.std(batches, ddof=1) / np.sqrt(_BATCHES))
            row = {"residuals": name, "model": model} | null_row(null[model], evidence.null.locus)
            table.append(row | {"lambda_se": se})
    return Outcome({"null": table}, figure, ["The paper: lambda from 0.995 to 1.005."])
