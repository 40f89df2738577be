"""The other programs' cases. A program that is not installed is left out, with a message."""

import shutil
import subprocess
import sys
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

from benchmarks.measure import CORES, Case, Command

PEERS = ("qtltools", "susier", "tensorqtl", "matrixeqtl", "acmeeqtl")
# The rows that together do what `run` does.
WHOLE_JOB = ("QTLtools, nominal pass", "QTLtools, permutations", "susieR")
ACMEEQTL_STEP = 20  # It gets every 20th gene, as all of them would take several minutes.
_R_SCRIPT = Path(__file__).with_name("peers.R")


def has_r_package(name: str) -> bool:
    """Whether R is installed, and can load this package."""
    if not shutil.which("Rscript"):
        return False
    return not subprocess.run(["Rscript", "-e", f"library({name})"], capture_output=True).returncode


class Peers:
    """Lists the cases of the other programs.

    Args:
        wanted: Those of PEERS to measure.
        out: The folder into which they write.
        made_by: Takes a folder and the commands that make it; see `Bench.made_by`.
        work: The folder for what is made for them.
        tensorqtl: A Python that has tensorQTL, or None to install it when it is needed.
    """

    def __init__(
        self,
        wanted: Collection[str],
        out: Path,
        made_by: Callable[..., Path],
        work: Path,
        tensorqtl: Path | None,
    ) -> None:
        self._wanted, self._out, self._made_by, self._work = wanted, out, made_by, work
        own = work / "tensorqtl"
        self._python = tensorqtl or own / "bin/python"
        pip = [own / "bin/python", "-m", "pip", "install"]
        packages = ["torch==2.13.0", "tensorqtl==1.0.10", "pandas_plink", "pgenlib"]
        # pandas_plink takes NumPy back to version 1.
        made_by(own, [sys.executable, "-m", "venv", own], [*pip, *packages], [*pip, "numpy>=2"])

    def _has(self, program: str) -> bool:
        """Whether QTLtools, or the R package of this name, is wanted and installed."""
        if program.lower() not in self._wanted:
            return False
        if program == "QTLtools":
            found = bool(shutil.which("QTLtools") and shutil.which("tabix"))
            remedy = "install the Debian packages qtltools and tabix."
        else:
            found, remedy = has_r_package(program), "R does not have it."
        if not found:
            print(f"{program} is left out: {remedy}", file=sys.stderr)
        return found

    def qtltools(
        self, workload: str, study: Path, vcf: Path, chunks: int, mode: Command = ("--nominal", 1)
    ) -> list[Case]:
        """A pass of QTLtools, CORES chunks at a time. A chunk cannot span chromosomes."""
        if not self._has("QTLtools"):
            return []
        files = ["--vcf", vcf, "--bed", study / "y6.bed.gz", "--cov", study / "peer-covariates.tsv"]
        commands: list[Command] = [
            [
                "QTLtools",
                "cis",
                *files,
                *mode,
                "--chunk",
                k,
                chunks,
                "--out",
                self._out / f"{k}.txt",
            ]
            for k in range(1, chunks + 1)
        ]
        return [Case(workload, "QTLtools", commands, self._out, 3 if chunks > CORES else 99)]

    def whole_job(
        self, workload: str, study: Path, vcf: Path, genes: Path, every: int
    ) -> list[Case]:
        """The cases WHOLE_JOB: all p-values, 1,000 permutations, and the eGenes' credible sets.

        Args:
            workload: The name of the workload.
            study: The folder that `benchmarks.copies` wrote.
            vcf: Its genotypes.
            genes: acmescan's table of genes, so that both programs fine-map the same eGenes.
            every: The last two cases get only one gene in this many.
        """
        nominal, permutations, fine_mapping = WHOLE_JOB
        cases = [replace(c, program=nominal) for c in self.qtltools(workload, study, vcf, CORES)]
        listed = self._work / "studies" / f"one-gene-in-{every}" / "genes.txt"
        program = f"NR > 1 && NR % {every} == 0 {{ print $4 > list }}"
        self._made_by(listed.parent, ["awk", "-v", f"list={listed}", program, study / "y.bed"])
        mode = ["--permute", 1000, "--include-phenotypes", listed]
        # With many chunks the two cores end together, though the genes' windows differ in size.
        chunks = max(CORES, 20 // every)
        slow = [
            (permutations, c.commands) for c in self.qtltools(workload, study, vcf, chunks, mode)
        ]
        if self._has("susieR"):
            script = ["Rscript", _R_SCRIPT, "susier", self._for_r(study), self._out, genes, every]
            slow.append((fine_mapping, [[*script, k, CORES] for k in range(CORES)]))
        sampled, one_thread = f", 1 gene in {every}" * (every > 1), {"OPENBLAS_NUM_THREADS": "1"}
        return cases + [
            Case(workload, name + sampled, commands, self._out, 1, one_thread, share=1 / every)
            for name, commands in slow
        ]

    def tensorqtl(
        self, workload: str, study: Path, runs: int, *mode: object, variant: str = ""
    ) -> list[Case]:
        """tensorQTL on the CPU, from the .pgen."""
        if "tensorqtl" not in self._wanted:
            return []
        files = [study / "genotypes", study / "y.bed", "tensorqtl"]
        options = ["--covariates", study / "peer-covariates.tsv", "-o", self._out, "--mode", *mode]
        command = [self._python, "-m", "tensorqtl", *files, *options]
        program = ", ".join(filter(None, ["tensorQTL", variant]))
        return [Case(workload, program, [command], self._out, runs, {"CUDA_VISIBLE_DEVICES": ""})]

    def r_packages(self, workload: str, study: Path) -> list[Case]:
        """Matrix eQTL and ACMEeqtl, from their own binary inputs."""
        names = {"MatrixEQTL": "Matrix eQTL", "ACMEeqtl": f"ACMEeqtl, 1 gene in {ACMEEQTL_STEP}"}
        folders = self._for_r(study), self._out
        return [
            Case(workload, name, [["Rscript", _R_SCRIPT, package.lower(), *folders]], self._out, 3)
            for package, name in names.items()
            if self._has(package)
        ]

    def _for_r(self, study: Path) -> Path:
        """A folder with the study in the R packages' own binary forms."""
        folder = study.with_name(f"{study.name}-for-r")
        command = ["Rscript", _R_SCRIPT, "prepare", study, folder, ACMEEQTL_STEP]
        return self._made_by(folder, command)
