"""Measures one cell of the grid, a data set under a design, and judges it by the targets."""

import json
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import pandas as pd

from benchmarks.grid.cohorts import SHARED, load_cohort
from benchmarks.grid.estimands import estimands_of, estimates
from benchmarks.grid.measures import Figure, accuracy, false_egenes, false_positives
from benchmarks.grid.scanning import scanned, warning_codes
from benchmarks.grid.studies import FREQUENCIES, PLANTED_GENES, null_study, planted_study
from benchmarks.grid.variants import ALLELE_CLASSES

NULL_FIGURES = (*ALLELE_CLASSES, "genes")
# The lowest and highest value that each figure may have.
TARGETS = {
    **dict.fromkeys(NULL_FIGURES, (0.0, 1.5)),
    "estimate": (0.95, 1.05),
    "coverage": (0.91, 1.0),
    "SE": (0.7, 1.3),
}
ALL_GENES = "all"
_DEPTHS: dict[str, tuple[float, float]] = {
    "1 to 3": (1, 3),
    "3 to 10": (3, 10),
    "10 to 100": (10, 100),
    "100+": (100, math.inf),
}
_FOLDS: dict[str, tuple[float, float]] = {
    "up to 1.5": (1, 1.7),
    "2": (1.7, 3),
    "4": (3, 8),
    "16": (8, math.inf),
}

Figures = dict[str, dict[str, Figure]]  # By class of genes, and then by the figure's name.


@dataclass(frozen=True)
class Cell:
    """What was measured in one data set under one design."""

    data: str
    design: str
    figures: dict[str, Figures]  # By the estimand's name.
    warnings: list[str]
    cpu_seconds: float

    def save(self, path: Path) -> None:
        """Write the cell as JSON, with each figure as its value, error and n."""
        path.write_text(json.dumps(asdict(self)))

    @classmethod
    def load(cls, path: Path) -> "Cell":
        """Read a cell that `save` wrote."""
        saved = json.loads(path.read_text())
        for classes in saved["figures"].values():
            for figures in classes.values():
                figures.update({name: Figure(*each) for name, each in figures.items()})
        return cls(**saved)


def _classes_of_genes(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """The genes from one read a sample up: all, and then by depth, effect and frequency."""
    table = table[table.depth >= 1]
    yield ALL_GENES, table
    for name, (low, high) in _DEPTHS.items():
        yield f"{name} reads", table[table.depth.between(low, high, inclusive="left")]
    folds = 2 ** table.truth.abs()
    for name, (least, most) in _FOLDS.items():
        yield f"{name}-fold", table[folds.between(least, most, inclusive="right")]
    for frequency in FREQUENCIES:
        yield f"frequency {frequency}", table[table.frequency == frequency]


def measure_cell(
    data: str, design: str, *, size: float = 1, seed: int = 0, shared: Path = SHARED
) -> Cell:
    """Scan a cell's planted studies and its null study.

    Args:
        data: A name in `cohorts.DATA_SETS`.
        design: A name in `designs.DESIGNS`.
        size: Multiplies the numbers of planted genes and of null pairs. A data set with too few
            genes is planted several times over, with new genotypes and effects.
        seed: Another seed gives other studies.
        shared: The folder of the real data.
    """
    started = time.process_time()
    wanted = size * PLANTED_GENES
    rounds = math.ceil(wanted / len(load_cohort(data, shared).values))
    tables, warnings = defaultdict(list), set()
    for turn in range(rounds):
        genes = math.ceil(wanted / rounds)
        study = planted_study(data, design, genes=genes, seed=(seed, turn), shared=shared)
        with scanned(study, compare="qn") as results:
            warnings |= warning_codes(results)
            for estimand in estimands_of(study):
                tables[estimand.name].append(estimates(study, results, estimand))
    figures = {
        name: {
            label: accuracy(table)
            for label, table in _classes_of_genes(pd.concat(parts, ignore_index=True))
        }
        for name, parts in tables.items()
    }
    study = null_study(data, design, size=size, seed=seed, shared=shared)
    with scanned(study) as results:
        warnings |= warning_codes(results)
        for estimand in estimands_of(study):
            if estimand.pvalue:
                rates = false_positives(study, results, estimand.pvalue)
                figures[estimand.name][ALL_GENES] |= rates
        figures[estimands_of(study)[0].name][ALL_GENES]["genes"] = false_egenes(results)
    return Cell(data, design, figures, sorted(warnings), time.process_time() - started)


def is_off_target(name: str, figure: Figure, errors: float = 0) -> bool:
    """Whether a figure lies outside its target by more than so many Monte Carlo errors."""
    low, high = TARGETS.get(name, (-math.inf, math.inf))
    return not low - errors * figure.error <= figure.value <= high + errors * figure.error


def misses(figures: Figures) -> list[str]:
    """The targets that one estimand of a cell misses. An empty list means that it meets all.

    A figure over all genes misses if it lies outside its target, or could not be measured. It gets
    a question mark if it is within two Monte Carlo errors, so that a larger size might clear it.
    A fault in one class of genes can hide in the whole, so the classes are judged too. They are
    many and small, so only a miss by over two errors counts.
    """
    found = []
    for name in TARGETS:
        overall = figures[ALL_GENES].get(name)
        classes = [
            label
            for label, each in figures.items()
            if name in each and is_off_target(name, each[name], errors=2)
        ]
        if ALL_GENES in classes or (overall is None and name not in NULL_FIGURES):
            found.append(name)
        elif classes:
            found.append(f"{name} ({', '.join(classes)})")
        elif overall is not None and is_off_target(name, overall):
            found.append(f"{name}?")
    return found
