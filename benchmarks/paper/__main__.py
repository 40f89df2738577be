"""Rerun the paper's simulations, and write their tables and figures."""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from acmescan import InputError, ScanSettings, run_scan
from acmescan.analyses.diagnose.evidence import Evidence, examine, workers
from acmescan.analyses.drawing import styled
from acmescan.analyses.simulate.study import simulate
from acmescan.jobs.threads import available_threads
from benchmarks.paper import null, power, tail, timing
from benchmarks.paper.outcome import Outcome
from benchmarks.paper.setting import COVARIATES, Setting

GEUVADIS = Path(__file__).resolve().parents[3] / "shared" / "geuvadis"
PARTS = ("null", "tail", "power", "timing")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        default=GEUVADIS,
        metavar="FOLDER",
        help="the GEUVADIS files (default: ../shared/geuvadis); without them a study is simulated",
    )
    parser.add_argument("--out", type=Path, default=Path("build/paper"), metavar="FOLDER")
    parser.add_argument("--only", choices=PARTS, action="append", help="may be repeated")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.seed < 0:
        parser.error("--seed cannot be negative")
    return arguments


def _study(data: Path, scratch: Path, seed: int) -> Evidence:
    """Scan the data, or a simulated study in its place, and examine it as `diagnose` does."""
    covariates = "covariates.txt.gz"
    if not data.is_dir():
        data, covariates = scratch / "study", "covariates.txt"
        simulate(data, covariates=COVARIATES, vcf=False, seed=seed)
    settings = ScanSettings(
        genotypes=(data / "genotypes.pgen",),
        expression=data / "expression.bed.gz",
        covariates=data / covariates,
        expression_scale="linear",
    )
    return examine(run_scan(settings, scratch / "scan").folder, seed)


def _run(data: Path, out: Path, only: list[str] | None, seed: int) -> None:
    out.mkdir(parents=True, exist_ok=True)
    source = f"Data: the study in {data}."
    if not data.is_dir():
        source = f"Data: a simulated study with outliers, since there is no folder {data}."
    with tempfile.TemporaryDirectory() as scratch, workers(available_threads()) as pool, styled():
        study = cache(lambda: _study(data, Path(scratch), seed))

        def setting() -> Setting:
            given = study().sample.variants, study().study.inputs.covariates
            return Setting.draw(*given, np.random.default_rng(seed))

        parts: dict[str, Callable[[], Outcome]] = {
            "null": lambda: null.run(study(), seed, pool),
            "tail": lambda: tail.run(seed, pool),
            "power": lambda: power.run(setting(), seed),
            "timing": lambda: timing.run(setting(), seed),
        }
        for name in only or PARTS:
            start = time.monotonic()
            print(f"== {name} ==", flush=True)
            outcome = parts[name]()
            outcome.write(out, name)
            text = f"{'Data: none needed.' if name == 'tail' else source}\n{outcome.summary()}\n"
            (out / f"{name}.txt").write_text(text)
            print(f"{text}({time.monotonic() - start:.0f} s)\n", flush=True)
    print(f"Tables and figures are in {out}.")


if __name__ == "__main__":
    try:
        _run(**vars(_arguments()))
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
