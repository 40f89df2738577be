"""The other programs' cases. A program that is not installed is left out, with a message."""

import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.measure import CORES, Case, Command, call

ACMEEQTL_STEP = 20  # It gets every 20th gene, as all of them would take several minutes.
_R_SCRIPT = Path(__file__).with_name("peers.R")


def _absent(program: str, remedy: str) -> list[Case]:
    print(f"{program} is left out: {remedy}", file=sys.stderr)
    return []


def qtltools(workload: str, study: Path, vcf: Path, chunks: int, out: Path) -> list[Case]:
    """All nominal p-values, CORES chunks at a time. A chunk cannot span chromosomes."""
    if not (shutil.which("QTLtools") and shutil.which("tabix")):
        return _absent("QTLtools", "install the Debian packages qtltools and tabix.")
    files = ["--vcf", vcf, "--bed", study / "y6.bed.gz", "--cov", study / "peer-covariates.tsv"]
    commands: list[Command] = [
        ["QTLtools", "cis", *files, "--nominal", 1, "--chunk", k, chunks, "--out", out / f"{k}.txt"]
        for k in range(1, chunks + 1)
    ]
    return [Case(workload, "QTLtools", commands, out, 3 if chunks > CORES else 99)]


def tensorqtl(
    python: Path | None,
    workload: str,
    study: Path,
    out: Path,
    runs: int,
    *mode: object,
    variant: str = "",
) -> list[Case]:
    """tensorQTL on the CPU, from the .pgen."""
    if python is None:
        return _absent("tensorQTL", "name the Python that has it with --tensorqtl.")
    files = [study / "genotypes", study / "y.bed", "tensorqtl"]
    options = ["--covariates", study / "peer-covariates.tsv", "-o", out, "--mode", *mode]
    hidden = {"CUDA_VISIBLE_DEVICES": ""}
    command = [python, "-m", "tensorqtl", *files, *options]
    return [
        Case(
            workload, ", ".join(filter(None, ["tensorQTL", variant])), [command], out, runs, hidden
        )
    ]


def install_tensorqtl(folder: Path) -> Path | None:
    """A virtual environment of tensorQTL's own, or None if pip cannot make one."""
    python, ready = folder / "bin/python", folder / "ready"
    if not ready.exists():
        print(f"Installing tensorQTL into {folder}", file=sys.stderr)
        try:
            call(sys.executable, "-m", "venv", folder)
            wanted = ["torch==2.13.0", "tensorqtl==1.0.10", "pandas_plink", "pgenlib"]
            call(python, "-m", "pip", "install", *wanted)
            call(python, "-m", "pip", "install", "numpy>=2")  # which pandas_plink takes back to 1
        except SystemExit as failure:
            print(failure, file=sys.stderr)
            return None
        ready.touch()
    return python


def has_r_package(name: str) -> bool:
    """Whether R is installed, and can load this package."""
    if not shutil.which("Rscript"):
        return False
    return not subprocess.run(["Rscript", "-e", f"library({name})"], capture_output=True).returncode


def r_packages(workload: str, study: Path, out: Path) -> list[Case]:
    """Matrix eQTL and ACMEeqtl, from their own binary inputs, where R has them."""
    cases = []
    programs = {"MatrixEQTL": "Matrix eQTL", "ACMEeqtl": f"ACMEeqtl, 1 gene in {ACMEEQTL_STEP}"}
    for package, program in programs.items():
        if has_r_package(package):
            command = ["Rscript", _R_SCRIPT, package.lower(), study, out]
            cases.append(Case(workload, program, [command], out, 3))
        else:
            _absent(package, "R does not have it.")
    if cases:
        call("Rscript", _R_SCRIPT, "prepare", study, study, ACMEEQTL_STEP)
    return cases
