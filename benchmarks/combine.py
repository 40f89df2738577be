"""The time and memory of `combine` on many contexts of GTEx's size, beside the time of their scans.

python -m benchmarks.combine FOLDER [--contexts 50] [--share 0.15]

Fifty real scans of that size would fill 500 GB. So only two are made, of overlapping donors and of
different genes, which also cuts them into different parts. The other contexts are hard links to
those two. `combine` cannot tell, and does all the work for each. But it reads from the page cache
and not from a disk, as the scans also only write to it.

`--share` is the part of the genome. From 0.15 on, the scans' parts have their full size, and those
are what fills the memory. With `--share 1`, the study is the "GTEx-size tissue" of
`benchmarks.run`.
"""

import argparse
import json
import os
import resource
import shutil
import statistics
import sys
from pathlib import Path

from benchmarks.markdown import print_table
from benchmarks.measure import CORES, Case, call

_ACMESCAN = (sys.executable, "-m", "acmescan")
_SAMPLES, _COVARIATES, _GENES, _VARIANTS = 700, 60, 20_000, 10_000_000
_SCANS = 2
_LEFT_OUT = 25  # Each scan lacks one donor and one gene in so many, which the other has.


def _study(work: Path, share: float) -> Path:
    """Simulate the study, unless an earlier run has."""
    folder = work / f"study-{share:g}"
    if not (folder / "truth.tsv").exists():
        size = "--genes", round(share * _GENES), "--variants", round(share * _VARIANTS)
        people = "--samples", _SAMPLES, "--covariates", _COVARIATES
        call(*_ACMESCAN, "simulate", "--out", folder, "--no-vcf", *size, *people)
    return folder


def _scan(study: Path, number: int, out: Path, threads: int) -> Case:
    """The scan of the context with this number."""
    command: list[object] = [*_ACMESCAN, "scan", "--out", out, "--threads", threads]
    for option, file in (("samples", "genotypes.psam"), ("genes", "truth.tsv")):
        lines = (study / file).read_text().splitlines()[1:]
        names = dict.fromkeys(line.split("\t")[0] for line in lines)
        kept = [name for place, name in enumerate(names) if place % _LEFT_OUT != number]
        (listed := study / f"{option}-{number}.txt").write_text("\n".join(kept) + "\n")
        command += [f"--{option}", listed]
    command += ["--genotypes", study / "genotypes.pgen", "--covariates", study / "covariates.txt"]
    command += ["--expression", study / "expression.bed.gz", "--expression-scale", "linear"]
    return Case("one context", "scan", [command], out)


def _timed(case: Case) -> tuple[float, float, float]:
    """Run a case. Returns its wall time and its CPU time in seconds, and its peak memory in MB."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    seconds, megabytes = case.run(seconds_a_weighing=0.5)
    return seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, megabytes


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.combine", description=__doc__)
    parser.add_argument("folder", type=Path, help="where to work; it needs 25 GB times the share")
    parser.add_argument("--contexts", type=int, default=50)
    parser.add_argument("--share", type=float, default=0.15)
    parser.add_argument("--threads", type=int, default=CORES)
    options = parser.parse_args()
    study, results = _study(options.folder, options.share), options.folder / "results"
    shutil.rmtree(results, ignore_errors=True)
    folders = [results / f"context{number:02}" for number in range(options.contexts)]
    scans = [_scan(study, k, folders[k], options.threads) for k in range(_SCANS)]
    call(*scans[0].commands[0], "--region", "1:1-2000000")  # This fills the kernel cache.
    wall, cpu, _ = (statistics.mean(times) for times in zip(*map(_timed, scans), strict=True))
    for number, folder in list(enumerate(folders))[_SCANS:]:
        shutil.copytree(folders[number % _SCANS], folder, copy_function=os.link)

    out, count = results / "combined", options.contexts
    command = [*_ACMESCAN, "combine", *folders, "--out", out, "--threads", options.threads]
    combine = Case(f"{count} contexts", "combine", [command], out)
    own_wall, own_cpu, peak = _timed(combine)
    pairs = json.loads((folders[0] / "manifest.json").read_text())["counts"]["pairs"]
    print(f"{count} contexts of {pairs / 1e6:.1f} million pairs, on {options.threads} threads.\n")
    print_table(
        [
            ("", "wall s", "CPU s", "peak MB"),
            (f"a scan, times {count}", f"{count * wall:,.0f}", f"{count * cpu:,.0f}", ""),
            ("combine", f"{own_wall:,.0f}", f"{own_cpu:,.0f}", f"{peak:,.0f}"),
            ("ratio", f"{own_wall / wall / count:.2f}", f"{own_cpu / cpu / count:.2f}", ""),
        ]
    )


if __name__ == "__main__":
    main()
