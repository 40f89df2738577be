"""Prints measured cells as Markdown."""

from collections.abc import Iterable

from benchmarks.grid.cells import ALL_GENES, NULL_FIGURES, Cell, is_off_target, misses
from benchmarks.grid.measures import Figure
from benchmarks.markdown import print_head, print_row

# Each figure's heading and format.
_ACCURACY = {
    "power": ("power", ".1%"),
    "rival power": ("power, QN", ".1%"),
    "estimate": ("estimate / truth", ".2f"),
    "coverage": ("coverage", ".1%"),
    "SE": ("SE / spread", ".2f"),
    "missing": ("no estimate", ".1%"),
}
_COLUMNS = {name: (name, ".1f") for name in NULL_FIGURES} | _ACCURACY
LEGEND = """\
The four classes of allele count give false positives over the level, at 1e-4, and `genes` gives
those of `permute` at 0.05. Power is at 1e-4, and QN is the rank-normalised scan, whose
power is not corrected for its own false positives.
Estimates are of log2 fold changes, in genes with at least one read a sample after planting.
± is one Monte Carlo error, and bold is off target. A miss with ? is within two errors of its
target, and a miss with brackets is confined to those classes of genes."""


def _text(figures: dict[str, Figure], name: str) -> str:
    """One figure as the table shows it, or nothing if it was not measured."""
    if name not in figures:
        return ""
    figure, form = figures[name], _COLUMNS[name][1]
    text = format(figure.value, form)
    if is_off_target(name, figure):
        text = f"**{text}**"
    return text if form.endswith("%") else f"{text} ±{figure.error:{form}}"


def print_grid(cells: Iterable[Cell]) -> None:
    """Print a row for each estimand of each cell, as soon as the cell is measured."""
    headings = (heading for heading, _ in _COLUMNS.values())
    print_head("data", "design", *headings, "warnings", "targets")
    for cell in cells:
        for number, (estimand, figures) in enumerate(cell.figures.items()):
            missed = misses(figures)
            print_row(
                cell.data,
                f"{cell.design}: {estimand}" if number else cell.design,
                *(_text(figures[ALL_GENES], name) for name in _COLUMNS),
                "" if number else ", ".join(cell.warnings),
                "misses " + "; ".join(missed) if missed else "met",
            )


def print_details(cells: Iterable[Cell]) -> None:
    """Print a row for each class of depth, of effect size and of allele frequency."""
    print_head("data", "design", "genes", "n", *(heading for heading, _ in _ACCURACY.values()))
    for cell in cells:
        for number, (estimand, classes) in enumerate(cell.figures.items()):
            design = f"{cell.design}: {estimand}" if number else cell.design
            for label, figures in classes.items():
                if "coverage" in figures:
                    texts = (_text(figures, name) for name in _ACCURACY)
                    print_row(cell.data, design, label, figures["coverage"].n, *texts)
