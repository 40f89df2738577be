"""Studies with a context and a known truth, made from real expression and genotypes."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from acmescan.model.errors.covariance import ErrorCovariance, connected_blocks
from acmescan.model.errors.design import Design
from acmescan.model.interaction.context import Context
from benchmarks.genotypes import read_calls

LOCI, GENES_A_LOCUS, PROXIES, WINDOW = 200, 10, 16, 1000


class Data(NamedTuple):
    """Expression (genes, samples), covariates (samples, p) and calls (variants, samples)."""

    expression: NDArray
    covariates: NDArray
    calls: NDArray


@dataclass(frozen=True)
class Scenario:
    """Effects of the context are from its 10th to its 90th percentile."""

    context: str = "two levels"
    noise: float = 1  # the context multiplies the errors by this
    rise: float = 1  # and the gene's level by this
    level: float = 0  # the gene's level where the context is low; 0 keeps the real values
    main: float = 0  # log2 fold change at a causal variant
    change: float = 0  # and what the context adds to it
    genotypes: str = "calls"
    outliers: bool = False
    proxies: bool = True
    window: bool = False  # neighbouring variants, where there is no causal one
    samples: str = "unrelated"  # or as `relate` takes them
    counts: bool = False  # the monocytes, where effects thin the reads


class Trial(NamedTuple):
    """A study whose loci each have genes and variants of their own, equally many."""

    y: NDArray  # (loci, genes, samples)
    genotypes: NDArray  # (loci, variants, samples), -9 where missing
    covariates: NDArray  # with the context
    context: Context
    covariance: ErrorCovariance | None


def geuvadis(folder: Path) -> Data:
    """The real chromosome."""
    expression = pd.read_csv(folder / "expression.bed.gz", sep="\t").iloc[:, 6:]
    covariates = pd.read_csv(folder / "covariates.txt.gz", sep=" ", index_col=0)
    calls = read_calls(folder)
    return Data(expression.to_numpy(), covariates[expression.columns].to_numpy().T, calls)


def monocytes(folder: Path, calls: NDArray) -> Data:
    """Reads of the genes seen in a quarter of the samples, with log depth as the covariate."""
    counts = pd.read_csv(folder / "counts.bed.gz", sep="\t").iloc[:, 4:].to_numpy()
    depth = np.log(counts.sum(axis=0))[:, None]
    return Data(counts[(counts > 0).mean(axis=1) > 0.25], depth, calls[:, : len(depth)])


def draw_context(kind: str, n: int, rng: np.random.Generator) -> Context:
    """A context that has nothing to do with the data."""
    if kind in ("treatment", "by family"):
        codes = (
            np.arange(n) % 2 if kind == "treatment" else rng.integers(2, size=n)[np.arange(n) // 4]
        )
        return Context(codes, 2)
    shares = {"two levels": [0.5] * 2, "one in five": [0.8, 0.2], "four levels": [0.25] * 4}
    if kind in shares:
        return Context(rng.choice(len(shares[kind]), n, p=shares[kind]), len(shares[kind]))
    numbers = {"age": 80 - rng.gamma(3, 8, n), "cell fraction": rng.beta(1, 8, n)}
    return Context((numbers | {"log-normal": rng.lognormal(size=n)})[kind])


def _locus(calls: NDArray, rng: np.random.Generator) -> NDArray:
    """A variant, and then proxies with r^2 from 0.2 up."""
    while True:
        near = calls[(start := rng.integers(len(calls) - 300)) : start + 300]
        centred = near - near.mean(axis=1, keepdims=True)
        size = (centred**2).sum(axis=1) + 1e-9
        linked = np.flatnonzero((centred @ centred[150]) ** 2 > 0.2 * size * size[150])
        if len(linked):
            return near[[150, *rng.choice(linked, PROXIES - 1)]]


def observed(calls: NDArray, kind: str, rng: np.random.Generator) -> NDArray:
    if kind == "dosages":
        return np.abs(calls - rng.beta(0.3, 2, calls.shape)).astype(np.float32)
    return np.where(rng.random(calls.shape) < 0.1 * (kind == "missing"), np.int8(-9), calls)


def relate(
    kind: str, calls: NDArray, rng: np.random.Generator
) -> tuple[NDArray, ErrorCovariance | None]:
    """Calls (loci, variants, samples) of neighbouring samples who are related, and their errors.

    They are "unrelated", "weighted", "donors" of two samples each, "siblings" in fours, or
    siblings with a "dense" kinship.
    """
    place = np.arange(n := calls.shape[2])
    if kind == "unrelated":
        return calls, None
    if kind == "weighted":
        return calls, ErrorCovariance(None, np.exp(rng.normal(size=place.shape)))
    if kind == "donors":
        kinship = 1.0 * (place[:, None] // 2 == place // 2)
        return calls[:, :, place // 2], ErrorCovariance(connected_blocks(kinship))
    passed = rng.integers(2, size=(2, len(calls), 1, n))
    mother, father = (calls[:, :, place // 4 * 2 + k] > passed[k] for k in range(2))
    kinship = (np.eye(n) + (place[:, None] // 4 == place // 4)) / 2
    if kind == "dense":
        kinship += np.corrcoef(rng.normal(size=(n, n))) / 10
    return mother.astype(np.int8) + father, ErrorCovariance(connected_blocks(kinship))


def simulate(data: Data, scenario: Scenario, rng: np.random.Generator) -> Trial:
    """Real expression, cut loose from the genotypes by shuffling, and then given the effects."""
    n = len(data.covariates)
    context = draw_context(scenario.context, n, rng)
    low, high = np.quantile(context.values, [0.1, 0.9])
    place = (context.values - low) / (high - low)
    held = np.clip(place, -1, 2)
    if scenario.main or scenario.change:
        calls = np.array([_locus(data.calls, rng) for _ in range(LOCI)])
        calls = calls if scenario.proxies else calls[:, :1]
    elif scenario.window:
        calls = data.calls[None, rng.integers(len(data.calls) - WINDOW) + np.arange(WINDOW)]
    else:
        calls = data.calls[None, rng.integers(len(data.calls), size=WINDOW)]
    calls, covariance = relate(scenario.samples, calls[:, :, rng.permutation(n)], rng)
    x = data.expression
    if scenario.level:
        x = x[x.min(axis=1) > 0]
    x = x[rng.integers(len(x), size=(len(calls), 600 if len(calls) == 1 else GENES_A_LOCUS))]

    folds = 2 ** (rng.choice([-1, 1], (len(calls), 1, 1)) * scenario.main + scenario.change * place)
    factor = scenario.rise**held * (2 + (folds - 1) * calls[:, :1]) / (1 + folds)
    if scenario.counts:
        x = rng.binomial(x, factor / factor.max(axis=2, keepdims=True))
    else:
        c = 0 if scenario.level else 1
        logs, basis = np.log(c + x), Design(data.covariates).basis
        errors = logs - logs @ basis @ basis.T
        logs -= errors
        if covariance is not None:
            rows = errors.reshape(-1, n)[:, rng.permutation(n)]
            h2 = rng.uniform(0, 0.9 * covariance.related, len(rows))
            errors = covariance.colour(rows, h2).reshape(errors.shape)
        logs += errors * scenario.noise**held
        if scenario.level:
            logs += np.log(scenario.level) - logs.mean(axis=2, keepdims=True)
        x = np.maximum(np.exp(logs) - c, 0) * factor
    if scenario.outliers:
        x = x * np.where(rng.random(x.shape) < 0.01, 50, 1)
    covariates = np.column_stack([data.covariates, context.features.T])
    genotypes = observed(calls, scenario.genotypes, rng)
    return Trial(np.log1p(x), genotypes, covariates, context, covariance)
