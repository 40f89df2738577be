"""A few tasks of a biobank's job array, run for real.

    python -m benchmarks.array FOLDER

The study is simulated: raw counts of 20,000 genes in 50,000 samples as plain text, 60 covariates,
and 10 million variants in PLINK 1 files. It needs 14 GB of disk and 11 GB of memory. Only the first
100,000 variants have calls, without LD; the rest of the .bed is a hole in a sparse file. The tasks
that are measured lie within those variants.

Each stage is a process of its own, as a child's peak memory starts from its parent's.
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import NormalDist
from typing import Any

from acmescan.jobs.threads import start_no_library_pools
from benchmarks.markdown import print_head, print_row

SAMPLES, GENES, COVARIATES, VARIANTS, TASKS = 50_000, 20_000, 60, 10_000_000, 500
CHROMOSOMES, SPACING = 20, 300  # bases between variants
CALLED = 100_000  # variants
MEASURED = 3  # tasks


def simulate(folder: Path) -> None:
    """Write the study. A gene's counts are drawn from 256 quantiles of a log-normal law."""
    import numpy as np

    rng, ids = np.random.default_rng(1), [f"s{k}" for k in range(SAMPLES)]
    (folder / "genotypes.fam").write_text("".join(f"0 {name} 0 0 0 -9\n" for name in ids))
    with (folder / "genotypes.bim").open("w") as file:
        positions = range(SPACING, SPACING * (VARIANTS // CHROMOSOMES + 1), SPACING)
        lines = "".join(f"@\tchr@_{pos}_A_G\t0\t{pos}\tG\tA\n" for pos in positions)
        file.writelines(lines.replace("@", str(chrom + 1)) for chrom in range(CHROMOSOMES))
    with (folder / "genotypes.bed").open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for frequency in rng.uniform(0.02, 0.5, CALLED // 1000):
            codes = np.array([3, 2, 0])[rng.binomial(2, frequency, (1 << 16, 4))]
            packed = (codes << [0, 2, 4, 6]).sum(axis=1).astype(np.uint8)  # four calls a byte
            file.write(packed[rng.integers(0, 1 << 16, 1000 * SAMPLES // 4, np.uint16)].data)
        file.truncate(3 + VARIANTS * SAMPLES // 4)

    with (folder / "covariates.txt").open("w") as file:
        print("id", *ids, sep="\t", file=file)
        for k in range(COVARIATES):
            print(f"c{k}", *rng.normal(size=SAMPLES).round(4).tolist(), sep="\t", file=file)
    spread = np.exp([NormalDist(0, 0.5).inv_cdf((k + 0.5) / 256) for k in range(256)])
    with (folder / "expression.bed").open("wb") as file:
        file.write("\t".join(["#chr", "start", "end", "gene_id", *ids]).encode() + b"\n")
        starts = np.sort(rng.integers(1, positions[-1], (CHROMOSOMES, GENES // CHROMOSOMES)))
        for (chrom, k), start in np.ndenumerate(starts):
            counts = (rng.lognormal(5, 1) * spread).round().tolist()
            cells = np.array([b"\t%d" % count for count in counts], "S8")
            row = cells.take(np.frombuffer(rng.bytes(SAMPLES), np.uint8)).tobytes()
            file.write(f"{chrom + 1}\t{start}\t{start + 1}\tg{chrom + 1}_{k}".encode())
            file.write(row.translate(None, b"\0") + b"\n")


def run_task(folder: Path, number: int) -> dict[str, float]:
    """Run a task on one thread. Gives the clock when it had opened the study, among others."""
    from acmescan import ScanSettings
    from acmescan.inputs import aligned
    from acmescan.jobs import runner
    from acmescan.jobs.job import Task
    from acmescan.scan.step import Scan

    found = {"reading": 0.0}
    read_expression, prepare = aligned.read_expression, runner.prepare

    def timed_reading(path: Path, remarks: Any) -> Any:
        started = time.time()
        matrix = read_expression(path, remarks)
        found["reading"] = time.time() - started
        return matrix

    def timed_opening(*arguments: Any, **options: Any) -> Any:
        prepared = prepare(*arguments, **options)
        found["opened"] = time.time()
        return prepared

    aligned.read_expression, runner.prepare = timed_reading, timed_opening
    settings = ScanSettings(
        genotypes=(folder / "genotypes.bed",),
        expression=folder / "expression.bed",
        covariates=folder / "covariates.txt",
        expression_scale="counts",
    )
    runner.run(Scan(settings, folder / "results"), threads=1, task=Task(number, TASKS))
    return found | {"megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6}


def tasks_with_calls(folder: Path) -> list[int]:
    """The tasks that have work, all of it among the variants that have calls."""
    from acmescan.jobs.job import Job
    from acmescan.results.manifest import regions_of
    from acmescan.scan.step import Scan

    if (job := Job.load(Scan, folder / "results")) is None:
        raise SystemExit("No task has stored a plan.")
    owners = job.assignment(TASKS)
    elsewhere = {
        owner
        for owner, unit in zip(owners, job.plan.units, strict=True)
        if any(each.chrom != "1" or each.end > CALLED * SPACING for each in regions_of(unit))
    }
    return sorted(set(owners) - elsewhere)


def stage(folder: Path, name: object) -> Any:
    """What a stage gives in a process of its own."""
    command = [sys.executable, "-m", __spec__.name, str(folder), "--stage", str(name)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def measure(folder: Path, number: int, label: str) -> None:
    """Print a task's row. Its times count from the start of the process."""
    started = time.time()
    found = stage(folder, number)
    seconds = [found["reading"], found["opened"] - started, time.time() - started]
    print_row(label, *(f"{each:.1f}" for each in seconds), f"{found['megabytes']:,.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--stage", help="simulate, choose, or a task's number")
    arguments = parser.parse_args()
    folder, name = arguments.folder, arguments.stage
    start_no_library_pools()
    folder.mkdir(parents=True, exist_ok=True)
    if name:
        others = {"simulate": simulate, "choose": tasks_with_calls}
        print(json.dumps(others[name](folder) if name in others else run_task(folder, int(name))))
        return
    if not (folder / "expression.bed").exists():
        stage(folder, "simulate")
    shutil.rmtree(folder / "results", ignore_errors=True)
    times = "reading the expression, s", "until the study is open, s", "all, s"
    print_head("process", *times, "peak MB")
    measure(folder, TASKS, "the first task, which stores the inputs")
    for number in stage(folder, "choose")[:MEASURED]:
        measure(folder, number, f"task {number} of {TASKS}")


if __name__ == "__main__":
    main()
