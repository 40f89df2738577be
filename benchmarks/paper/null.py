"""One million null pairs with a study's genotypes, covariates and resampled residuals."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from acmescan.analyses.diagnose.evidence import Evidence
from acmescan.analyses.diagnose.figures import draw_qq
from acmescan.analyses.diagnose.null import null_pvalues
from acmescan.analyses.diagnose.tables import null_row
from acmescan.model.checks.calibration import inflation
from benchmarks.paper.outcome import Outcome

_MODELS = ("acme", "loglinear")
_BATCHES = 20


def run(evidence: Evidence, seed: int, pool: Executor) -> Outcome:
    """With the residuals as they are, and scaled to variance 1, where ACME's curve matters more."""
    unit = {
        gene: replace(shape, errors=shape.errors / shape.errors.std())
        for gene, shape in evidence.shapes.items()
    }
    scaled = null_pvalues(evidence.study, unit, evidence.sample.variants, seed + 1, pool)
    figure, table = Figure(figsize=(8, 3.6)), []
    settings = {"as found": evidence.null, "variance 1": scaled}
    for axes, (name, null) in zip(figure.subplots(1, 2), settings.items(), strict=True):
        pvalues = {model: null[model] for model in _MODELS}
        draw_qq(axes, pvalues, {model: inflation(p) for model, p in pvalues.items()})
        axes.set(title=f"Residuals: {name}", ylabel="observed -log10 p")
        for model in _MODELS:
            # Genes are independent and a gene's pairs are not, so the batches are of genes.
            batches = [inflation(null[model][k::_BATCHES]) for k in range(_BATCHES)]
            se = float(np.std(batches, ddof=1) / np.sqrt(_BATCHES))
            row = {"residuals": name, "model": model} | null_row(null[model])
            table.append(row | {"lambda_se": se})
    return Outcome({"null": table}, figure, ["The paper: lambda from 0.995 to 1.005."])
