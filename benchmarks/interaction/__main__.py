"""False positives, power and bias of the interaction test, on real residuals and genotypes.

    python -m benchmarks.interaction [TABLE ...] [--data ../shared] [--studies 10]

Beside it is the ordinary test, which is tensorQTL's: y on s, x, s x and the covariates, where y is
ln(1 + expression) or its normal scores. All tests are counted on the pairs that ours tests.
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.model.acme.tile import Pairs
from acmescan.model.errors.design import Design
from acmescan.model.interaction.pairs import Interactions
from acmescan.model.significance.pvalues import cauchy_pvalue
from acmescan.model.variants import Variants
from benchmarks.interaction.fits import LEVELS, ours, rates
from benchmarks.interaction.scenarios import EFFECTS, NULLS, RELATED, TIMED
from benchmarks.interaction.simulation import (
    WINDOW,
    Scenario,
    Trial,
    draw_context,
    geuvadis,
    monocytes,
    observed,
    relate,
    simulate,
)
from benchmarks.markdown import print_head, print_row


class Tables:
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
        print_head("null", "acmescan", "ordinary, ranked", "ordinary, log")
        for name, scenario in scenarios.items():
            print_row(name, *map(_joined, rates(self.trials(scenario)) / LEVELS))

    def power(self) -> None:
        """The share of causal pairs under 1e-4."""
        print_head("interaction", "acmescan", "ordinary, ranked", "ordinary, log")
        for name, scenario in EFFECTS.items():
            found = rates(self.trials(replace(scenario, proxies=False)))
            print_row(name, *(f"{share:.3f}" for share in found[:, -1]))

    def genes(self) -> None:
        """Cauchy p-values of null windows under 0.5 / 0.05 / 0.01, over those levels."""
        print_head("null", "acmescan")
        for name in ("nothing", "noise doubled by a cell fraction", "monocytes"):
            trials = self.trials(replace(NULLS[name], window=True))
            terms = np.concatenate([ours(each).cauchy() for each in trials])
            terms = terms.reshape(-1, WINDOW)
            p = cauchy_pvalue(np.nansum(terms, axis=1), (~np.isnan(terms)).sum(axis=1))
            print_row(name, _joined([np.mean(p[p >= 0] < at) / at for at in (0.5, 0.05, 0.01)]))

    def sizes(self) -> None:
        """The median estimate over the truth, and how often the 95% interval holds the truth."""
        effects = [(0, 0.5), (0, 2), (1, 1), (1, -2)]
        print_head(
            "context", "TPM", *(f"main ±{main}, change {change}" for main, change in effects)
        )
        for context in ("two levels", "age"):
            for level in (1, 20):
                cells = [
                    self._size(Scenario(context, level=level, main=main, change=change))
                    for main, change in effects
                ]
                print_row(context, str(level), *cells)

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
        print_head("context", "genotypes", "samples", "seconds")
        rng, (expression, covariates, calls) = np.random.default_rng(1), self.real
        first = np.linspace(-4500, len(calls), len(expression)).astype(int)
        for kind, coding, related in TIMED:
            context, values = (
                draw_context(kind, len(covariates), rng),
                observed(calls, coding, rng),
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
            print_row(kind, coding, related, f"{time.process_time() - started:.2f}")


def _joined(ratios: NDArray | list) -> str:
    return " / ".join(f"{ratio:.1f}" if ratio < 10 else f"{ratio:.0f}" for ratio in ratios)


def main() -> None:
    tables = ("nulls", "related", "power", "genes", "sizes", "speed")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=tables, help=", ".join(tables))
    parser.add_argument("--data", type=Path, default=Path("../shared"))
    parser.add_argument("--studies", type=int, default=10, help="for each row")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"there is no table {unknown.pop()}")
    printer = Tables(arguments.data, arguments.studies)
    for name in arguments.tables:
        print(f"\n{getattr(printer, name).__doc__}\n")
        getattr(printer, name)()


if __name__ == "__main__":
    main()
