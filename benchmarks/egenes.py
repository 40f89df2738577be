"""eGenes on real expression, by three tests, and the accuracy of their p-values.

python -m benchmarks.egenes [null] [power] [uniform] [tail]
"""

import argparse
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import stats

from acmescan import ScanSettings
from acmescan.analyses.simulate.genotypes import GenotypeWriter
from acmescan.inputs.aligned import Inputs, load_inputs
from acmescan.model.ranks import quantile_normalise
from benchmarks.genotypes import read_calls
from benchmarks.markdown import print_table
from benchmarks.measure import call

TESTS = ("F", "rank-normalised", "robust")
FDR = 0.05

_ACMESCAN = (sys.executable, "-m", "acmescan")
_NULL_VARIANTS = 20_000
_LINEAR = 1e-3  # On values this small, the ACME curve is a straight line.


def null_calls(
    count: int, samples: int, copies: tuple[int, int], rng: np.random.Generator
) -> NDArray[np.int8]:
    """(count, samples): k copies on random haplotypes, as common as 1 / k, like sequencing."""
    possible = np.arange(copies[0], min(copies[1], samples) + 1)
    drawn = rng.choice(possible, count, p=1 / possible / np.sum(1 / possible))
    alleles = rng.permuted(np.arange(2 * samples) < drawn[:, None], axis=1).view(np.int8)
    return alleles[:, :samples] + alleles[:, samples:]


def write_genotypes(
    folder: Path, samples: list[str], chrom: str, positions: NDArray, calls: NDArray
) -> Path:
    """Write calls (variants, samples) in order of position, and return the .pgen."""
    folder.mkdir(parents=True, exist_ok=True)
    order = np.argsort(positions, kind="stable")
    sites = [f"{chrom}\t{positions[row]}\tv{row}\tA\tG" for row in order]
    with ExitStack() as stack:
        out = GenotypeWriter(stack, folder, samples, [chrom], len(order), dosages=False, vcf=False)
        out.write(chrom, positions[order], sites, calls[order])
    return folder / "genotypes.pgen"


@dataclass
class RealStudy:
    """Real expression. Its scans take the genes of `chrom`, and write under `work`."""

    name: str
    work: Path
    expression: Path
    scale: str
    chrom: str
    covariates: Path | None = None
    pcs: int = 0

    @classmethod
    def geuvadis(cls, shared: Path, work: Path) -> "RealStudy":
        """With its 53 covariates."""
        files = shared / "geuvadis/expression.bed.gz", shared / "geuvadis/covariates.txt.gz"
        return cls("GEUVADIS", work / "geuvadis", files[0], "linear", "22", files[1])

    @classmethod
    def monocytes(cls, shared: Path, work: Path, pcs: int) -> "RealStudy":
        """Sparse counts, with `pcs` principal components."""
        name, counts = f"monocytes, {pcs} PCs", shared / "monocytes/counts.bed.gz"
        return cls(name, work / f"monocytes-{pcs}", counts, "counts", "19", pcs=pcs)

    @cached_property
    def _bed(self) -> pd.DataFrame:
        return pd.read_csv(self.expression, sep="\t", converters={0: str})

    @cached_property
    def null_genotypes(self) -> Path:
        """Unrelated variants of every allele count, all along the chromosome."""
        rng, bed = np.random.default_rng(1), self._bed
        samples = list(bed.columns[6 if "strand" in bed else 4 :])
        starts = bed[bed.iloc[:, 0].str.removeprefix("chr") == self.chrom].iloc[:, 1]
        positions = rng.integers(starts.min(), starts.max(), _NULL_VARIANTS)
        calls = null_calls(_NULL_VARIANTS, len(samples), (1, len(samples)), rng)
        return write_genotypes(self.work / "null", samples, self.chrom, positions, calls)

    @cached_property
    def inputs(self) -> Inputs:
        """As a scan reads them."""
        settings = ScanSettings(
            genotypes=(self.null_genotypes,),
            expression=self.expression,
            covariates=self.covariates,
            expression_scale=self.scale,
            expression_pcs=self.pcs,
            region=(self.chrom,),
        )
        return load_inputs(settings, 1)

    @cached_property
    def _rank_normalised(self) -> list[object]:
        """The options under which the F test is the linear test of rank-normalised expression."""
        inputs, bed, covariates = self.inputs, self.work / "ranks.bed", self.work / "covariates.tsv"
        values = pd.DataFrame(
            _LINEAR * quantile_normalise(inputs.y), inputs.genes.ids, inputs.samples
        )
        places = self._bed[self._bed.iloc[:, 0].str.removeprefix("chr") == self.chrom].iloc[:, :4]
        places.join(values, on=places.columns[3], how="inner").to_csv(bed, sep="\t", index=False)
        options = ["--expression", bed, "--expression-scale", "log", "--test", "f"]
        if not inputs.covariates.size:
            return options
        table = pd.DataFrame(inputs.covariates, inputs.samples).add_prefix("c")
        table.to_csv(covariates, sep="\t", index_label="sample")
        return [*options, "--covariates", covariates]

    def scan(self, genotypes: Path, test: str) -> pd.DataFrame:
        """genes.parquet."""
        options = ["--expression", self.expression, "--expression-scale", self.scale]
        options += ["--expression-pcs", self.pcs, "--test", test.lower()]
        options += ["--covariates", self.covariates] if self.covariates else []
        options = self._rank_normalised if test == "rank-normalised" else options
        out = self.work / "results"
        shutil.rmtree(out, ignore_errors=True)
        call(*_ACMESCAN, "scan", "--genotypes", genotypes, *options, "--out", out)
        return pd.read_parquet(out / "genes.parquet")

    def permute(self, *options: object) -> pd.DataFrame:
        """egenes.parquet of the last scan."""
        call(*_ACMESCAN, "permute", self.work / "results", "--overwrite", *options)
        return pd.read_parquet(self.work / "results/egenes.parquet")


def _real_genotypes(folder: Path) -> tuple[list[str], NDArray, NDArray]:
    """The samples, positions (variants,) and calls (variants, samples)."""
    samples = pd.read_csv(folder / "genotypes.psam", sep="\t")["#IID"].tolist()
    sites = pd.read_csv(folder / "genotypes.pvar", sep="\t", comment="#", header=None, usecols=[1])
    return samples, sites[1].to_numpy(), read_calls(folder)


def null_rows(studies: list[RealStudy]) -> Iterator[list[object]]:
    """eGenes with null genotypes, by the scan's Cauchy p-value / by `permute`."""
    yield ["expression", "genes", *TESTS]
    for study in studies:
        cells = []
        for test in TESTS:
            genes, egenes = (
                study.scan(study.null_genotypes, test),
                study.permute("--stop-after", 50),
            )
            cells.append(f"{sum(genes.qvalue_cauchy <= FDR)} / {sum(egenes.qvalue <= FDR)}")
        yield [study.name, len(egenes), *cells]


def power_rows(study: RealStudy, folder: Path) -> Iterator[list[object]]:
    """eGenes by `permute` / by Benjamini and Hochberg's procedure on the counts of permutations."""
    yield ["genotypes", *TESTS]
    rng, (samples, positions, calls) = np.random.default_rng(2), _real_genotypes(folder)
    calls = np.vstack([calls, null_calls(len(calls), len(samples), (1, 35), rng)])
    both = write_genotypes(study.work / "rare", samples, study.chrom, np.tile(positions, 2), calls)
    for name, genotypes in {"real": folder / "genotypes.pgen", "with rare nulls": both}.items():
        cells = []
        for test in TESTS:
            study.scan(genotypes, test)
            egenes = study.permute("--stop-after", 150)
            counted = stats.false_discovery_control(egenes.pvalue_perm)
            cells.append(f"{sum(egenes.qvalue <= FDR)} / {sum(counted <= FDR)}")
        yield [name, *cells]


def uniform_rows(study: RealStudy, folder: Path, rounds: int = 6) -> Iterator[list[object]]:
    """Gene-level p-values with the real genotypes given to the wrong samples."""
    levels = 0.5, 0.05, 0.01, 0.001
    yield ["p-value", "genes", *(f"under {level}" for level in levels)]
    samples, positions, calls = _real_genotypes(folder)
    found: dict[str, list[float]] = {"pvalue_beta": [], "pvalue_cauchy": []}
    for seed in range(rounds):
        wrong = np.random.default_rng(seed).permutation(samples).tolist()
        genotypes = write_genotypes(study.work / "shuffled", wrong, study.chrom, positions, calls)
        found["pvalue_cauchy"] += study.scan(genotypes, "robust").pvalue_cauchy.dropna().tolist()
        found["pvalue_beta"] += study.permute("--seed", seed).pvalue_beta.tolist()
    for name, p in found.items():
        yield [name, len(p), *(f"{np.mean(np.less(p, level)):.4f}" for level in levels)]


def tail_rows(study: RealStudy, folder: Path) -> Iterator[list[object]]:
    """pvalue_beta from 1,000 permutations over the count among up to 40,000 others."""
    yield ["count's p-value", "genes", "median ratio", "5th to 95th percentile"]
    study.scan(folder / "genotypes.pgen", "robust")
    fitted = study.permute().pvalue_beta
    counted = study.permute("--permutations", 40_000, "--seed", 2, "--stop-after", 200).pvalue_perm
    for low, high in [(0.1, 1), (0.01, 0.1), (0.001, 0.01), (0.0002, 0.001)]:
        ratio = (fitted / counted)[counted.between(low, high)]
        spread = f"{ratio.quantile(0.05):.2f} to {ratio.quantile(0.95):.2f}"
        yield [f"{low} to {high}", len(ratio), f"{ratio.median():.2f}", spread]


def main() -> None:
    """Print the chosen tables, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--shared", type=Path, default=Path("../shared"), help="the real data")
    parser.add_argument("--work", type=Path, default=Path("build/egenes"))
    options = parser.parse_args()
    shared, work = options.shared, options.work
    geuvadis = RealStudy.geuvadis(shared, work)
    studies = [geuvadis, *(RealStudy.monocytes(shared, work, pcs) for pcs in (0, 10))]
    tables = {
        "null": null_rows(studies),
        "power": power_rows(geuvadis, shared / "geuvadis"),
        "uniform": uniform_rows(geuvadis, shared / "geuvadis"),
        "tail": tail_rows(geuvadis, shared / "geuvadis"),
    }
    if unknown := set(options.parts) - set(tables):
        parser.error(f"no such part: {', '.join(unknown)}")
    if not all(study.expression.exists() for study in studies):
        parser.error(f"{shared} lacks geuvadis/ or monocytes/. Name their folder with --shared.")
    for part in options.parts or tables:
        print_table(tables[part])


if __name__ == "__main__":
    main()
