"""Power and predicted expression for five models, when ACME is true."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from acmescan import fit_pairs
from acmescan.analyses.diagnose.null import COLUMNS
from acmescan.analyses.diagnose.tables import Table
from acmescan.analyses.drawing import COLOURS, NAMES
from acmescan.model.checks.calibration import neg_log10
from benchmarks.paper.outcome import Outcome
from benchmarks.paper.sampler import BETA0
from benchmarks.paper.setting import ETAS, Setting

MODELS = COLUMNS | {"ancova": "ancova_pvalue"}
VARIANTS, REPEATS = 500, 4  # for each eta
LEVEL = 1e-5
_SIGMA_GAMMAS = (1.0, 3.0)
_SHOWN = (0, 12, 28, 36)  # of ETAS


def fit_models(y: NDArray, genotype: NDArray, covariates: NDArray) -> dict[str, NDArray]:
    """For each model, (genes, 3): p, and the expression predicted with one and two alleles.

    Predictions are at the mean of the covariates, which are centred.
    """
    fits = fit_pairs(y, genotype, covariates, compare=("loglinear", "ancova", "qn", "raw"))
    alleles = np.array([1, 2])
    shift = alleles - genotype.mean()
    classes = np.column_stack([genotype[:, None] == np.arange(3), covariates])
    predicted = {
        "acme": fits["beta0"] + fits["beta1"] * alleles,
        "loglinear": np.exp(y.mean(axis=1, keepdims=True) + fits["ll_slope"] * shift),
        "qn": np.full((len(y), 2), np.nan),  # ranks have no scale
        "raw": np.exp(y).mean(axis=1, keepdims=True) + fits["raw_slope"] * shift,
        "ancova": np.exp(np.linalg.lstsq(classes, y.T, rcond=None)[0][1:3].T),
    }
    return {model: np.hstack([fits[name], predicted[model]]) for model, name in MODELS.items()}


def simulate(setting: Setting, sigma_gamma: float, rng: np.random.Generator) -> Table:
    """One row for each of ETAS and each model."""
    parts = []
    for genotype in rng.choice(setting.genotypes, VARIANTS):
        y = setting.expression(genotype, np.tile(ETAS, REPEATS), sigma_gamma, rng)
        parts.append(fit_models(y, genotype, setting.covariates))
    fits = {m: np.vstack([part[m] for part in parts]).reshape(-1, len(ETAS), 3) for m in MODELS}
    rows = []
    for k, eta in enumerate(ETAS.tolist()):
        for model, values in fits.items():
            p = values[:, k, 0]
            row = {"sigma_gamma": sigma_gamma, "eta": eta, "model": model}
            row |= {"power": np.mean(p < LEVEL), "mean_neg_log10_p": neg_log10(p).mean()}
            row["sd_neg_log10_p"] = neg_log10(p).std()
            for alleles in (1, 2):
                predicted, true = values[:, k, alleles], BETA0 * (1 + eta * alleles)
                row |= {
                    f"true_{alleles}": true,
                    f"mean_{alleles}": predicted.mean(),
                    f"sd_{alleles}": predicted.std(),
                    f"median_ratio_{alleles}": np.median(predicted / true),
                    f"median_error_{alleles}": np.median(np.abs(predicted / true - 1)),
                }
            rows.append(row)
    return rows


def run(setting: Setting, seed: int) -> Outcome:
    """With covariates as strong as the noise, and three times as strong."""
    rng = np.random.default_rng([seed, 4])
    tables = [simulate(setting, sigma_gamma, rng) for sigma_gamma in _SIGMA_GAMMAS]
    names = ("eta", "model", "power", "mean_neg_log10_p", "median_ratio_1", "median_ratio_2")
    shown = [
        {name: row[name] for name in (*names, "median_error_1", "median_error_2")}
        for row in tables[0]
        if row["eta"] in ETAS[list(_SHOWN)]
    ]
    remark = (
        f"{VARIANTS * REPEATS:,} repetitions for each eta. Power is at p < {LEVEL:.0e}; ratios and "
        "errors are of the predicted to the true expression, with one and two alleles."
    )
    whole = [row for table in tables for row in table]
    return Outcome({"power_summary": shown, "power": whole}, _figure(tables[0]), [remark])


def _figure(table: Table) -> Figure:
    figure = Figure(figsize=(8, 6.2))
    panels = {
        "mean_neg_log10_p": "Mean -log10 p",
        "power": f"Power at p < {LEVEL:.0e}",
        "median_ratio_1": "Predicted over true expression, one allele (median)",
        "median_ratio_2": "Predicted over true expression, two alleles (median)",
    }
    ticks = np.array([-0.49, -0.45, -0.3, 0, 1, 3, 10])
    for axes, (column, title) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        for model in MODELS:
            values = [row[column] for row in table if row["model"] == model]
            dashes = "--" if model == "ancova" else "-"
            axes.plot(np.log1p(2 * ETAS), values, dashes, color=COLOURS[model], label=NAMES[model])
        axes.set_xticks(np.log1p(2 * ticks), [f"{tick:g}" for tick in ticks])
        axes.set(title=title, xlabel="η, spaced as ln(1 + 2η)")
        if "ratio" in column:
            axes.set_ylim(0, 4)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(MODELS))
    return figure
