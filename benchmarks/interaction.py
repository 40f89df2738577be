"""False positives, power and bias of the interaction test, on real residuals and genotypes.

    python -m benchmarks.interaction [TABLE ...] [--data ../shared] [--studies 10]

Beside it is the ordinary test, which is tensorQTL's: y on s, x, s x and the covariates, where y is
ln(1 + expression) or its normal scores. All tests are counted on the pairs that ours tests.
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pgenlib
from numpy.typing import NDArray
from scipy import stats

from acmescan.model.covariance import ErrorCovariance, connected_blocks
from acmescan.model.design import Design
from acmescan.model.interaction.context import Context
from acmescan.model.interaction.pairs import InteractionFits, Interactions
from acmescan.model.pvalues import cauchy_pvalue
from acmescan.model.tile import Pairs
from acmescan.model.variants import Variants

LEVELS = (1e-2, 1e-3, 1e-4)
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
    with pgenlib.PgenReader(bytes(folder / "genotypes.pgen")) as reader:
        calls = np.empty((reader.get_variant_ct(), expression.shape[1]), np.int8)
        reader.read_range(0, len(calls), calls)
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


def _observed(calls: NDArray, kind: str, rng: np.random.Generator) -> NDArray:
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
    genotypes = _observed(calls, scenario.genotypes, rng)
    return Trial(np.log1p(x), genotypes, covariates, context, covariance)


def ours(trial: Trial) -> InteractionFits:
    """Each gene with the variants of its locus."""
    (loci, genes, n), size = trial.y.shape, trial.genotypes.shape[1]
    first = np.repeat(np.arange(loci) * size, genes)
    variants = Variants.of(trial.genotypes.reshape(-1, n))
    design = Design(trial.covariates, trial.covariance)
    tests = Interactions(design, trial.y.reshape(-1, n), 1, trial.context)
    return tests.fit(variants, Pairs.spanning(first, first + size))


def ordinary(trial: Trial, ranked: bool) -> NDArray:
    """The F test's p-values, in the order of `ours`."""
    y, s, basis = trial.y, trial.genotypes.astype(float), Design(trial.covariates).basis
    if ranked:
        scores = stats.norm.ppf(np.arange(2 * len(basis) + 1) / (2 * len(basis) + 2))
        y = scores[(2 * stats.rankdata(y, axis=2)).astype(int)]
    s = np.where(s < 0, np.mean(s, axis=2, where=s >= 0, keepdims=True), s)
    terms = s[:, :, None] * np.vstack([np.ones(len(basis)), trial.context.features])
    y, terms = y - y @ basis @ basis.T, terms - terms @ basis @ basis.T
    unit = np.linalg.qr(terms.swapaxes(2, 3))[0]
    gains = np.einsum("lgi,lvik->lgvk", y, unit, optimize=True) ** 2
    count, df = gains.shape[3] - 1, len(basis) - basis.shape[1] - gains.shape[3]
    left = (y**2).sum(axis=2)[:, :, None] - gains.sum(axis=3)
    with np.errstate(invalid="ignore", divide="ignore"):
        f = (gains[..., 1:].sum(axis=3) / count / (left / df)).ravel()
    p, small = np.ones(len(f)), f > stats.f.isf(max(LEVELS), count, df)
    p[small] = stats.f.sf(f[small], count, df)  # No table looks at the others.
    return p


def rates(trials: Iterator[Trial]) -> NDArray:
    """(3, LEVELS): the share of pairs under each level, for ours and the two ordinary tests."""
    hits, tested = np.zeros((3, len(LEVELS))), 0
    for trial in trials:
        p = np.array([ours(trial).pvalue, ordinary(trial, True), ordinary(trial, False)])
        p = p[:, ~np.isnan(p[0])]
        hits, tested = (
            hits + (p[:, None] < np.array(LEVELS)[:, None]).sum(axis=2),
            tested + len(p.T),
        )
    return hits / tested


ALL_AT_ONCE = Scenario(level=1, main=2, rise=4, noise=2)
NULLS = {
    "nothing": Scenario(),
    "noise doubled": Scenario(noise=2),
    "noise doubled in one in five": Scenario("one in five", noise=2),
    "noise doubled, four levels": Scenario("four levels", noise=2),
    "noise doubled by age": Scenario("age", noise=2),
    "noise doubled by a cell fraction": Scenario("cell fraction", noise=2),
    "noise doubled by a log-normal context": Scenario("log-normal", noise=2),
    "1% outliers of 50-fold, cell fraction": Scenario("cell fraction", outliers=True),
    "level raised 4-fold from 1 TPM": Scenario(level=1, rise=4),
    "4-fold eQTL and proxies": Scenario(main=2),
    "4-fold eQTL, level raised": Scenario(main=2, rise=4),
    "4-fold eQTL, level raised from 1 TPM": Scenario(level=1, main=2, rise=4),
    "8-fold, the causal variant alone": Scenario(level=1, main=3, rise=4, proxies=False),
    "4-fold, level raised from 1 TPM, noise doubled": ALL_AT_ONCE,
    "the same, cell fraction": replace(ALL_AT_ONCE, context="cell fraction"),
    "the same, four levels": replace(ALL_AT_ONCE, context="four levels"),
    "the same, dosages": replace(ALL_AT_ONCE, genotypes="dosages"),
    "the same, 10% missing": replace(ALL_AT_ONCE, genotypes="missing"),
    "monocytes": Scenario(counts=True),
    "monocytes, level raised, cell fraction": Scenario("cell fraction", rise=2, counts=True),
    "monocytes, 4-fold eQTL, level raised": Scenario(main=2, rise=4, counts=True),
}
RELATED = {
    "paired": Scenario("treatment", level=20, samples="donors"),
    "paired, noise doubled": Scenario("treatment", noise=2, samples="donors"),
    "paired, all at once": replace(ALL_AT_ONCE, context="treatment", samples="donors"),
    "donors, context shared": Scenario("by family", noise=2, samples="donors"),
    "siblings, context shared": Scenario("by family", noise=2, samples="siblings"),
    "dense kinship, context shared": Scenario("by family", noise=2, samples="dense"),
    "dense kinship, all at once": replace(ALL_AT_ONCE, context="by family", samples="dense"),
    "weights, cell fraction": Scenario("cell fraction", noise=2, samples="weighted"),
}
EFFECTS = {
    "two levels": Scenario(level=20, change=0.6),
    "at 1 TPM": Scenario(level=1, change=0.6),
    "one in five": Scenario("one in five", level=20, change=0.6),
    "four levels": Scenario("four levels", level=20, change=0.8),
    "age": Scenario("age", level=20, change=0.6),
    "cell fraction": Scenario("cell fraction", level=20, change=0.6),
    "paired": Scenario("treatment", level=20, change=0.4, samples="donors"),
    "weights": Scenario(level=20, change=0.4, samples="weighted"),
    "monocytes": Scenario(change=3, counts=True),
}
TIMED = [
    ("age", "calls", "unrelated"),
    ("age", "dosages", "unrelated"),
    ("four levels", "calls", "unrelated"),
    ("treatment", "calls", "donors"),
    ("age", "calls", "dense"),
]


class Bench:
    """Prints each table from `studies` simulated studies a row."""

    def __init__(self, folder: Path, studies: int) -> None:
        self.real, self.studies = geuvadis(folder / "geuvadis"), studies
        self.sparse = monocytes(folder / "monocytes", self.real.calls)

    def trials(self, scenario: Scenario) -> Iterator[Trial]:
        """Seeded, so that rows are reproducible."""
        data, rng = self.sparse if scenario.counts else self.real, np.random.default_rng(1)
        lone_null = not (scenario.proxies or scenario.change)  # Its studies have few pairs.
        studies = self.studies * (10 if lone_null else 1)
        return (simulate(data, scenario, rng) for _ in range(studies))

    def nulls(self) -> None:
        """False positives over the level, at 1e-2 / 1e-3 / 1e-4."""
        self._nulls(NULLS)

    def related(self) -> None:
        """The same with h2 from 0 to 0.9. The ordinary test takes samples to be independent."""
        self._nulls(RELATED)

    def _nulls(self, scenarios: dict[str, Scenario]) -> None:
        _head("null", "acmescan", "ordinary, ranked", "ordinary, log")
        for name, scenario in scenarios.items():
            _row(name, *map(_joined, rates(self.trials(scenario)) / LEVELS))

    def power(self) -> None:
        """The share of causal pairs under 1e-4."""
        _head("interaction", "acmescan", "ordinary, ranked", "ordinary, log")
        for name, scenario in EFFECTS.items():
            found = rates(self.trials(replace(scenario, proxies=False)))
            _row(name, *(f"{share:.3f}" for share in found[:, -1]))

    def genes(self) -> None:
        """Cauchy p-values of null windows under 0.5 / 0.05 / 0.01, over those levels."""
        _head("null", "acmescan")
        for name in ("nothing", "noise doubled by a cell fraction", "monocytes"):
            trials = self.trials(replace(NULLS[name], window=True))
            terms = np.concatenate([ours(each).cauchy() for each in trials])
            terms = terms.reshape(-1, WINDOW)
            p = cauchy_pvalue(np.nansum(terms, axis=1), (~np.isnan(terms)).sum(axis=1))
            _row(name, _joined([np.mean(p[p >= 0] < at) / at for at in (0.5, 0.05, 0.01)]))

    def sizes(self) -> None:
        """The median estimate over the truth, and how often the 95% interval holds the truth."""
        effects = [(0, 0.5), (0, 2), (1, 1), (1, -2)]
        _head("context", "TPM", *(f"main ±{main}, change {change}" for main, change in effects))
        for context in ("two levels", "age"):
            for level in (1, 20):
                cells = [
                    self._size(Scenario(context, level=level, main=main, change=change))
                    for main, change in effects
                ]
                _row(context, str(level), *cells)

    def _size(self, scenario: Scenario) -> str:
        ratios, covered = [], []
        for trial in self.trials(replace(scenario, proxies=False)):
            truth = scenario.change / np.ptp(np.quantile(trial.context.values, [0.1, 0.9]))
            fits = ours(trial)
            estimate, se = (each[fits.pvalue >= 0] for each in (fits.log2_afc, fits.log2_afc_se))
            ratios += list(estimate / truth)
            covered += list(np.abs(estimate - truth) < 1.96 * se)
        return f"{np.median(ratios):.2f}, {np.mean(covered):.0%}"

    def speed(self) -> None:
        """CPU time for the chromosome's variants, each with 32 genes."""
        _head("context", "genotypes", "samples", "seconds")
        rng, (expression, covariates, calls) = np.random.default_rng(1), self.real
        first = np.linspace(-4500, len(calls), len(expression)).astype(int)
        for kind, coding, related in TIMED:
            context, values = (
                draw_context(kind, len(covariates), rng),
                _observed(calls, coding, rng),
            )
            covariance = relate(related, calls[None, :1], rng)[1]
            y = np.log1p(expression)
            if covariance is not None:
                mean, h2 = y.mean(axis=1, keepdims=True), rng.uniform(0, 0.9, len(y))
                y = np.maximum(mean + covariance.colour(rng.permuted(y - mean, axis=1), h2), 0)
            design = Design(np.column_stack([covariates, context.features.T]), covariance)
            blocks = {at: Variants.of(values[at : at + 4096]) for at in range(0, len(calls), 4096)}
            started = time.process_time()
            tests = Interactions(design, y, 1, context)
            for at, block in blocks.items():
                edges = np.clip([first - at, first + 4750 - at], 0, len(block))
                tests.fit(block, Pairs.spanning(*edges))
            _row(kind, coding, related, f"{time.process_time() - started:.2f}")


def _joined(ratios: NDArray | list) -> str:
    return " / ".join(f"{ratio:.1f}" if ratio < 10 else f"{ratio:.0f}" for ratio in ratios)


def _row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def _head(*names: str) -> None:
    _row(*names)
    print("|---" * len(names) + "|")


def main() -> None:
    tables = ("nulls", "related", "power", "genes", "sizes", "speed")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=tables, help=", ".join(tables))
    parser.add_argument("--data", type=Path, default=Path("../shared"))
    parser.add_argument("--studies", type=int, default=10, help="for each row")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"there is no table {unknown.pop()}")
    bench = Bench(arguments.data, arguments.studies)
    for name in arguments.tables:
        print(f"\n{getattr(bench, name).__doc__}\n")
        getattr(bench, name)()


if __name__ == "__main__":
    main()
