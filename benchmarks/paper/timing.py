"""The CPU time of one fit: least squares, a generic optimiser, and acmescan."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import fdtrc

from acmescan import fit_pair, fit_pairs
from acmescan.analyses.drawing import COLOURS
from benchmarks.paper.outcome import Outcome
from benchmarks.paper.setting import ETAS, Setting

_VARIANTS = 27  # each with all of ETAS: about a thousand single fits
_BULK_REPEATS = 5


def least_squares(y: NDArray, genotype: NDArray, covariates: NDArray) -> float:
    """The log-linear model's p-value."""
    q = np.linalg.qr(np.column_stack([np.ones(len(y)), covariates, genotype]))[0]
    explained, df = q.T @ y, len(y) - q.shape[1]
    return float(fdtrc(1, df, df * explained[-1] ** 2 / (y @ y - explained @ explained)))


def bfgs(y: NDArray, genotype: NDArray, covariates: NDArray) -> float:
    """ACME's ln(1 + 2 eta), by SciPy's BFGS over all the parameters with an exact gradient."""
    design = np.column_stack([np.ones(len(y)), covariates])

    def loss(parameters: NDArray) -> tuple[float, NDArray]:
        lift = np.exp(parameters[0]) * genotype / 2
        level = 1 - genotype / 2 + lift
        r = y - np.log(level) - design @ parameters[1:]
        return r @ r / 2, -np.append(r @ (lift / level), r @ design)

    start = np.zeros(design.shape[1] + 1)
    start[1] = y.mean()
    with np.errstate(all="ignore"):
        return float(minimize(loss, start, jac=True, method="BFGS").x[0])


def _timed(call: Callable[[], object]) -> tuple[object, float]:
    start = time.process_time()
    return call(), 1000 * (time.process_time() - start)


def run(setting: Setting, seed: int) -> Outcome:
    """Time the instances of the power simulation. No other thread may be at work."""
    rng, z = np.random.default_rng([seed, 5]), setting.covariates
    instances = [
        (y, genotype, z)
        for genotype in rng.choice(setting.genotypes, _VARIANTS)
        for y in setting.expression(genotype, ETAS, 1, rng)
    ]
    methods: dict[str, tuple[Callable[..., object], float]] = {
        "least squares": (least_squares, 0.129),
        "generic BFGS": (bfgs, 2.687),
        "fit_pair": (lambda *given: fit_pair(*given).log2_afc * np.log(2), 0.470),
    }
    table, answers = [], {}
    for name, (method, paper) in methods.items():
        method(*instances[0])  # loads what it needs
        answers[name], times = zip(*(_timed(partial(method, *i)) for i in instances), strict=True)
        table.append(_row(name, np.array(times), paper))

    y = np.array([instance[0] for instance in instances])
    bulk = partial(fit_pairs, y, setting.genotypes, z)
    pairs = len(y) * len(setting.genotypes)
    each = np.array([_timed(bulk)[1] for _ in range(_BULK_REPEATS)]) / pairs
    table.append(_row("fit_pairs, per pair", each, np.nan))
    same = np.isclose(answers["generic BFGS"], answers["fit_pair"], rtol=0, atol=1e-3)
    remarks = [
        f"{len(instances):,} single fits, and {pairs:,} mostly null pairs in one call.",
        f"BFGS came within 0.001 of our ln(1 + 2 eta) in {same.mean():.1%} of the single fits.",
    ]
    return Outcome({"timing": table}, _figure(table), remarks)


def _row(name: str, times: NDArray, paper: float) -> dict:
    return {"method": name, "mean_ms": times.mean(), "sd_ms": times.std(), "paper_ms": paper}


def _figure(table: list[dict]) -> Figure:
    figure = Figure(figsize=(6.5, 2.4))
    axes, names = figure.subplots(), [row["method"] for row in table]
    axes.plot([row["mean_ms"] for row in table], names, "o", color=COLOURS["acme"], label="here")
    paper = [row["paper_ms"] for row in table]
    axes.plot(paper, names, "x", color="black", label="the paper, in R")
    axes.set(xscale="log", xlabel="CPU milliseconds for one fit", ylim=(len(table) - 0.5, -0.5))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(axis="y", alpha=0.4)
    figure.legend(loc="outside upper right", ncols=2)
    return figure
