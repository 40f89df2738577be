"""Measures acmescan beside its peers: `make benchmark`. docs/performance.md explains the cases.

Each run is saved as it ends, and the same command goes on after an interruption.
"""

import argparse
import os
import platform
import re
import shutil
import sys
from pathlib import Path

import acmescan
from benchmarks import peers, tables
from benchmarks.cases import ACMESCAN, PARTS, Bench
from benchmarks.ledger import Ledger
from benchmarks.measure import CORES, Case, call


def common_options(description: str) -> argparse.ArgumentParser:
    """The options that make a `Bench`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, default=Path("../shared/geuvadis"))
    parser.add_argument("--work", type=Path, default=Path("build/benchmark"), help="needs 50 GB")
    parser.add_argument(
        "--tensorqtl", type=Path, help="a Python with tensorQTL; else it is installed"
    )
    return parser


def _options() -> argparse.Namespace:
    parser = common_options(__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"some of {', '.join(PARTS)}; by default all")
    add("--rows", default="", metavar="REGEX", help="only the rows whose 'workload: program' match")
    add("--peers", default=",".join(peers.PEERS), help="some of %(default)s, or none")
    add("--runs", type=int, default=5, help="timed runs of each row; long rows have fewer")
    add("--every", type=int, default=1, metavar="N", help="slow peers get only every Nth gene")
    add("--afresh", action="store_true", help="discard the chosen rows' earlier runs")
    add("--list", action="store_true", help="only print the chosen rows")
    add("--prepare", action="store_true", help="only make the studies and compile the kernels")
    options = parser.parse_args()
    options.peers = set(options.peers.split(",")) - {"none"}
    for kind, known in (("parts", PARTS), ("peers", peers.PEERS)):
        if unknown := set(getattr(options, kind)) - set(known):
            parser.error(f"no such {kind}: {', '.join(unknown)}")
    return options


def chosen(cases: list[Case], pattern: str) -> list[Case]:
    """The cases that match a pattern, each with the first of its workload, which ratios need."""
    found = [case for case in cases if re.search(pattern, f"{case.workload}: {case.program}")]
    firsts = {case.workload: case for case in reversed(cases)}
    return [case for case in cases if any(case in (each, firsts[each.workload]) for each in found)]


def main() -> None:
    """Measure the chosen rows, and write results.md and chart.png of all rows so far."""
    options = _options()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])
    bench = Bench(options.data, options.work, options.tensorqtl, options.peers, options.every)
    parts = [chosen(getattr(bench, part)(), options.rows) for part in options.parts or PARTS]
    if not (cases := [case for part in parts for case in part]):
        raise SystemExit("No row matches --rows. Leave it out and add --list to see them all.")
    if options.list:
        print(*(f"{case.workload}: {case.program}" for case in cases), sep="\n")
        return

    options.work.mkdir(parents=True, exist_ok=True)
    call(sys.executable, "-m", "compileall", "-q", Path(acmescan.__file__).parent)  # as pip does
    call(*ACMESCAN, "compile")
    if options.prepare:
        for case in cases:
            bench.prepare(case)
        return
    ledger = Ledger(options.work / "measurements.json")
    try:
        for part in parts:
            ledger.measure(part, options.runs, bench.prepare, options.afresh)
    finally:
        rows = [row for row in ledger.rows.values() if row["seconds"]]
        machine = f"{CORES} cores of {_processor()}, Python {platform.python_version()}"
        text = f"{machine}\n\n{tables.markdown(rows, ledger.code)}\n"
        (options.work / "results.md").write_text(text)
        print(text)
    for folder in (bench.out, bench.peer_out, bench.scanned):
        shutil.rmtree(folder, ignore_errors=True)
    tables.chart(rows, options.work / "chart.png")


def _processor() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


if __name__ == "__main__":
    main()
