"""Measures acmescan beside its peers: `make benchmark`. docs/performance.md explains the cases."""

import argparse
import json
import os
import platform
import shutil
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import acmescan
from benchmarks import peers, tables
from benchmarks.measure import CORES, Case, call, interleaved

_ACMESCAN = (sys.executable, "-m", "acmescan")


class Bench:
    """Builds the workloads under `work`, once, and the cases of each part."""

    def __init__(self, data: Path, work: Path, tensorqtl: Path | None) -> None:
        self.data, self.work, self._tensorqtl = data, work, tensorqtl
        self.out, self.peer_out = work / "out", work / "peer-out"
        self._scanned: set[Path] = set()

    @cached_property
    def tensorqtl(self) -> Path | None:
        """The Python that has tensorQTL."""
        return self._tensorqtl or peers.install_tensorqtl(self.work / "tensorqtl")

    def _study(self, name: str, command: Callable[[Path], list[object]]) -> Path:
        folder = self.work / "studies" / name
        if not (folder / "ready").exists():
            print(f"Making the study {name}", file=sys.stderr)
            shutil.rmtree(folder, ignore_errors=True)
            call(*command(folder))
            (folder / "ready").touch()
        return folder

    def copies(self, count: int) -> Path:
        """The real chromosome, `count` times."""
        if not self.data.is_dir():
            raise SystemExit(f"{self.data} is missing. Name the GEUVADIS folder with --data.")
        module = [sys.executable, "-m", "benchmarks.copies", self.data]
        return self._study(f"real-{count}", lambda folder: [*module, folder, count])

    def simulated(self, samples: int, genes: int, variants: int, *flags: str) -> Path:
        """A simulated study with 60 covariates."""
        size = ["--samples", samples, "--genes", genes, "--variants", variants, "--covariates", 60]
        name = f"simulated-{samples}-{variants}{''.join(flags)}"
        return self._study(
            name, lambda f: [*_ACMESCAN, "simulate", "--out", f, "--no-vcf", *size, *flags]
        )

    def scan(
        self,
        workload: str,
        study: Path,
        variant: str = "",
        *flags: object,
        genotypes: Path | None = None,
        step: str = "scan",
    ) -> Case:
        """A scan of all pairs with all default columns."""
        command = [
            *(*_ACMESCAN, step, "--genotypes", genotypes or study / "genotypes.pgen"),
            *("--expression", study / "expression.bed.gz", "--expression-scale", "linear"),
            *("--covariates", next(study.glob("covariates*")), "--threads", CORES),
            *("--out", self.out, *flags),
        ]
        return Case(workload, ", ".join(filter(None, ["acmescan", variant])), [command], self.out)

    def analysis(self, scan: Case, variant: str, step: str, *flags: object) -> Case:
        """A later step, on a copy of the scan's results."""
        scanned = self.work / "scanned" / f"{scan.workload}, {scan.program}"
        if scanned not in self._scanned:
            shutil.rmtree(scanned, ignore_errors=True)
            call(*scan.commands[0], "--out", scanned)
            self._scanned.add(scanned)
        command = [*_ACMESCAN, step, self.out, "--threads", CORES, *flags]
        return Case(scan.workload, f"acmescan, {variant}", [command], self.out, start_from=scanned)

    def colocalised(self, scan: Case, gwas: Path) -> list[Case]:
        """A scan, and `coloc` on a fine-mapped copy of its results."""
        case = self.analysis(scan, "coloc", "coloc", "--gwas", gwas)
        call(*_ACMESCAN, "finemap", case.start_from)
        return [scan, case]

    def floor(self, workload: str) -> Case:
        """Writing the rows of the scan that ran just before."""
        command = [sys.executable, "-m", "benchmarks.floor", self.out, self.peer_out]
        return Case(workload, "floor", [command], self.peer_out, times_itself=True)

    def chromosome(self) -> list[Case]:
        """The real chromosome, as it is distributed."""
        name, copy, real = "real chromosome", self.copies(1), self.data
        vcf, cold = real / "genotypes.vcf.gz", self.scan(name, real, "cold kernel cache")
        cold.environment, cold.most_runs = {"ACMESCAN_CACHE_DIR": str(self.out / ".cache")}, 3
        return [
            self.scan(name, real),
            self.floor(name),
            self.scan(name, real, "VCF", genotypes=vcf),
            self.scan(name, real, "VCF, 1 thread", "--threads", 1, genotypes=vcf),
            self.scan(name, real, "dosages", genotypes=copy / "dosages.pgen"),
            self.scan(name, real, "loglinear and ancova", "--compare", "loglinear,ancova"),
            cold,
            *peers.qtltools(name, copy, vcf, CORES, self.peer_out),
            *peers.tensorqtl(self.tensorqtl, name, copy, self.peer_out, 3, "cis_nominal"),
            *peers.r_packages(name, copy, self.peer_out),
        ]

    def tenfold(self) -> list[Case]:
        """Ten copies of the real chromosome."""
        name, study = "10 x real", self.copies(10)
        vcf = study / "genotypes.vcf.gz"
        from_vcf = [self.scan(name, study, "VCF", genotypes=vcf)] if vcf.exists() else []
        return [
            self.scan(name, study),
            self.floor(name),
            self.scan(name, study, "1 thread", "--threads", 1),
            self.scan(name, study, "loglinear and ancova", "--compare", "loglinear,ancova"),
            self.scan(name, study, "p up to 1e-4", "--p-threshold", 1e-4),
            *from_vcf,
            *peers.qtltools(name, study, vcf, 10, self.peer_out),
            *peers.tensorqtl(self.tensorqtl, name, study, self.peer_out, 1, "cis_nominal"),
        ]

    def tissue(self) -> list[Case]:
        """A tissue of GTEx's size."""
        name, size = "GTEx-size tissue", (700, 20_000, 10_000_000)
        study, imputed = self.simulated(*size), self.simulated(*size, "--dosages")
        calls, dosages = self.scan(name, study), self.scan(name, imputed, "dosages")
        whole = self.scan(name, imputed, "all of run on dosages", step="run")
        later = [
            self.analysis(calls, "permute", "permute"),
            self.analysis(dosages, "permute on dosages", "permute"),
        ]
        return [*_at_most(3, calls, dosages, *later), *_at_most(1, whole)]

    def samples(self) -> list[Case]:
        """One region with ever more samples. The largest study is of sibships of three."""
        smaller = [
            self.scan(f"{n:,} samples", self.simulated(n, 400, 200_000)) for n in (500, 5000)
        ]
        name, families = "50,000 samples", self.simulated(50_000, 400, 200_000, "--families=3")
        related = self.scan(name, families, "kinship", "--kinship", families / "kinship.tsv")
        return [*smaller, *_at_most(1, self.scan(name, families), related)]

    def analyses(self) -> list[Case]:
        """The steps after the scan of the real chromosome."""
        name, copy = "real chromosome, analyses", self.copies(1)
        calls = self.scan(name, self.data)
        dosages = self.scan(name, self.data, "dosages", genotypes=copy / "dosages.pgen")
        catalogue = "--format", "eqtl-catalogue", "--out", self.out / "export.tsv.gz"
        mode = ("cis", "--permutations", 1000)
        return [
            calls,
            *(self.analysis(calls, step, step) for step in ("permute", "multisnp", "finemap")),
            self.analysis(dosages, "permute on dosages", "permute"),
            self.analysis(calls, "export for the eQTL Catalogue", "export", *catalogue),
            self.scan(name, self.data, "all of run", step="run"),
            *peers.tensorqtl(
                self.tensorqtl, name, copy, self.peer_out, 1, *mode, variant="permutations"
            ),
        ]

    def designs(self) -> list[Case]:
        """Relatives and interactions, beside the plain scan."""
        name, copy = "real chromosome, designs", self.copies(1)
        context = "--interaction", copy / "context.tsv"
        return [
            self.scan(name, self.data),
            self.scan(name, self.data, "dense kinship", "--kinship", copy / "kinship.tsv"),
            self.scan(name, self.data, "interaction", *context),
            *peers.tensorqtl(
                self.tensorqtl,
                name,
                copy,
                self.peer_out,
                1,
                "cis_nominal",
                *context,
                variant="interaction",
            ),
        ]

    def coloc(self) -> list[Case]:
        """Colocalisation of the real chromosome with height, and of a genome with a large GWAS."""
        height, genome = (
            self.data.parent / "gwas/height.fastGWA.gz",
            self.simulated(200, 5000, 10**7),
        )
        large = self._study("gwas", lambda f: [sys.executable, "-m", "benchmarks.gwas", genome, f])
        cases = self.colocalised(self.scan("20 M GWAS rows", genome), large / "gwas.tsv.gz")
        real = self.scan("real chromosome, height", self.data)
        return [*(self.colocalised(real, height) if height.exists() else []), *_at_most(1, *cases)]


def _at_most(runs: int, *cases: Case) -> list[Case]:
    return [replace(case, most_runs=runs) for case in cases]


def common_options(description: str) -> argparse.ArgumentParser:
    """The options that make a `Bench`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, default=Path("../shared/geuvadis"))
    parser.add_argument("--work", type=Path, default=Path("build/benchmark"), help="needs 50 GB")
    parser.add_argument(
        "--tensorqtl", type=Path, help="a Python with tensorQTL; else it is installed"
    )
    return parser


def main() -> None:
    """Run the chosen parts, and write results.json, results.md and chart.png."""
    parts = ["chromosome", "tenfold", "tissue", "samples", "analyses", "designs", "coloc"]
    parser = common_options(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of {', '.join(parts)}")
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])

    bench, results = Bench(options.data, options.work, options.tensorqtl), []
    call(sys.executable, "-m", "compileall", "-q", Path(acmescan.__file__).parent)  # as pip does
    small = bench.simulated(200, 20, 2000, "--dosages")
    bench.scan("warming the kernel cache", small, "", "--compare", "loglinear,ancova").run()
    bench.scan("warming the kernel cache", bench.simulated(200, 20, 2000)).run()
    for part in options.parts or parts:
        results += interleaved(getattr(bench, part)(), options.runs)
    for folder in (bench.out, bench.peer_out, options.work / "scanned"):
        shutil.rmtree(folder, ignore_errors=True)

    machine = f"{CORES} cores of {_processor()}, Python {platform.python_version()}"
    (options.work / "results.json").write_text(json.dumps(results, indent=1))
    (options.work / "results.md").write_text(text := f"{machine}\n\n{tables.markdown(results)}\n")
    tables.chart(results, options.work / "chart.png")
    print(text)


def _processor() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


if __name__ == "__main__":
    main()
