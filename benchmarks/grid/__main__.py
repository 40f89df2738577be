"""The truth grid: false positives, power, bias and coverage, for effects planted in real data.

python -m benchmarks.grid [--data NAME ...] [--designs NAME ...] [--size 1] [--details]
"""

import argparse
import logging
from collections.abc import Iterator
from itertools import product, tee
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.grid.cells import Cell, measure_cell
from benchmarks.grid.cohorts import DATA_SETS, SHARED
from benchmarks.grid.designs import DESIGNS
from benchmarks.grid.tables import LEGEND, print_details, print_grid


def _arguments() -> argparse.Namespace:
    """The parsed command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.grid", description=__doc__)
    add = parser.add_argument
    add("--data", nargs="+", choices=DATA_SETS, default=list(DATA_SETS))
    add("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    add("--size", type=float, default=1.0, help="multiplies the planted genes and the null pairs")
    add("--seed", type=int, default=0)
    add("--details", action="store_true", help="add a table by depth, effect size and frequency")
    add("--shared", type=Path, default=SHARED, help="the folder of the real data")
    add("--out", type=Path, default=Path("build/grid"), help="where each cell is saved as JSON")
    add("--resume", action="store_true", help="reuse the saved cells, whatever code measured them")
    return parser.parse_args()


def _cells(options: argparse.Namespace) -> Iterator[Cell]:
    """Measure and save the chosen cells, one at a time."""
    options.out.mkdir(parents=True, exist_ok=True)
    size, seed = options.size, options.seed
    for data, design in product(options.data, options.designs):
        path = options.out / f"{data}.{design}.size-{size:g}.seed-{seed}.json"
        if not (options.resume and path.exists()):
            measure_cell(data, design, size=size, seed=seed, shared=options.shared).save(path)
        yield Cell.load(path)


def main() -> None:
    """Print the grid."""
    options = _arguments()
    logging.getLogger("acmescan").setLevel(logging.ERROR)  # The table lists the warnings.
    measured, kept = tee(_cells(options))
    with threadpool_limits(1):
        print_grid(measured)
    cells = list(kept)
    seconds = sum(cell.cpu_seconds for cell in cells)
    print(f"\n{LEGEND}\nSize {options.size:g}, seed {options.seed}, {seconds:.0f} CPU seconds.")
    if options.details:
        print()
        print_details(cells)


if __name__ == "__main__":
    main()
