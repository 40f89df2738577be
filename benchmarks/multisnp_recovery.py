"""Time, power and false additions of multi-SNP selection on real genotypes and covariates.

Run as `python -m benchmarks.multisnp_recovery FOLDER`. The folder holds genotypes.pgen, .pvar and
.psam for one chromosome, a six-column expression.bed.gz and covariates.txt.gz.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import numpy as np
import pgenlib
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from acmescan.model.joint import residualise
from acmescan.model.multisnp import Rule, select

WINDOW = 1_000_000
NOISE_SD = 0.3
PLANTED_R2 = (0.3, 0.15, 0.1)  # each signal's variance, as a share of its own plus the noise's
SAME_SIGNAL_R2 = 0.8


@dataclass(frozen=True)
class Study:
    gene_ids: list[str]
    variant_ids: list[str]
    y: NDArray[np.float64]
    calls: NDArray[np.int8]
    basis: NDArray[np.float64]
    windows: list[slice]


def read_study(folder: Path) -> Study:
    samples = np.loadtxt(folder / "genotypes.psam", object, usecols=0)
    sites = np.loadtxt(folder / "genotypes.pvar", object, usecols=(1, 2))
    bed = np.loadtxt(folder / "expression.bed.gz", str, comments=None)
    covariates = np.loadtxt(folder / "covariates.txt.gz", str)

    def by_sample(table: NDArray) -> NDArray[np.float64]:
        header = table[0].tolist()
        return table[1:, [header.index(sample) for sample in samples]].astype(float)

    calls = np.empty((len(sites), len(samples)), np.int8)
    with pgenlib.PgenReader(bytes(folder / "genotypes.pgen")) as reader:
        reader.read_range(0, len(calls), calls)
    limits = bed[1:, 1:3].astype(int) + np.array([1 - WINDOW, 1 + WINDOW])
    windows = [slice(*rows) for rows in np.searchsorted(sites[:, 0].astype(int), limits)]
    basis = np.linalg.qr(np.column_stack([np.ones(len(samples)), by_sample(covariates).T]))[0]
    y = np.log1p(by_sample(bed))
    return Study(bed[1:, 3].tolist(), sites[:, 1].tolist(), y, calls, basis, windows)


def top_variant(y: NDArray, calls: NDArray, basis: NDArray) -> int:
    """The best variant by the log-linear test, standing in for a scan's top variant."""
    x = residualise(calls.astype(float), basis)
    return int(np.argmax((x @ y) ** 2 / np.vecdot(x, x)))


def plant(calls: NDArray, signals: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Rows that are all but unlinked (r2 < 0.1), and the log mean expression that they cause."""
    while True:
        rows = rng.choice(len(calls), signals, replace=False)
        if np.triu(np.atleast_2d(np.corrcoef(calls[rows])) ** 2, 1).max() < 0.1:
            break
    shares = np.array(PLANTED_R2[:signals])
    slopes = rng.choice([-1, 1], signals) * NOISE_SD * np.sqrt(shares / (1 - shares))
    scaled = (calls[rows].T - calls[rows].mean(axis=1)) / calls[rows].std(axis=1)
    mean = 1 + scaled @ slopes
    return (rows, np.log(mean)) if mean.min() > 0.1 else plant(calls, signals, rng)


def real_genes(study: Study) -> None:
    print("| rule | CPU seconds | genes with 1, 2, 3, ... variants |\n|---|---|---|")
    genes = [(y, study.calls[rows]) for y, rows in zip(study.y, study.windows, strict=True)]
    tops = [top_variant(*gene, study.basis) for gene in genes]
    for rule in get_args(Rule):
        began = time.process_time()
        sizes = [
            len(select(*gene, study.basis, top, rule=rule).rows)
            for gene, top in zip(genes, tops, strict=True)
        ]
        print(f"| {rule} | {time.process_time() - began:.1f} | {np.bincount(sizes)[1:].tolist()} |")


def planted_genes(study: Study, signals: int, noise: str, rule: Rule, every: int) -> str:
    """One row of the table, from one simulated gene in each `every`-th real window."""
    rng = np.random.default_rng(signals)
    found, extra = [], []
    for y, window in zip(study.y[::every], study.windows[::every], strict=True):
        calls = study.calls[window]
        rows, log_mean = plant(calls, signals, rng)
        real = rng.permutation(residualise(y, study.basis))
        errors = rng.normal(size=len(y)) if noise == "normal" else real / real.std()
        y = 4 + log_mean + NOISE_SD * errors
        chosen = select(y, calls, study.basis, top_variant(y, calls, study.basis), rule=rule).rows
        r2 = np.corrcoef(calls[rows], calls[chosen])[:signals, signals:] ** 2
        found.append(r2.max(axis=1) >= SAME_SIGNAL_R2)
        extra.append(len(chosen) - signals)
    recovered = " / ".join(f"{share:.0%}" for share in np.mean(found, axis=0))
    fewer, more = np.mean(np.less(extra, 0)), np.mean(np.greater(extra, 0))
    cells = [rule, signals, noise, len(extra), recovered, f"{fewer:.1%}", f"{more:.1%}"]
    return "| " + " | ".join(map(str, [*cells, f"{signals + np.mean(extra):.2f}"])) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    study = read_study(parser.parse_args().folder)
    with threadpool_limits(1):
        real_genes(study)
        print("\n| rule | planted | noise | genes | each recovered | too few | too many | chosen |")
        print("|---" * 8 + "|")
        for signals, noise in [(1, "normal"), (1, "real"), (2, "normal"), (3, "normal")]:
            print(planted_genes(study, signals, noise, "entry", every=1), flush=True)
        for signals in (1, 2, 3):
            print(planted_genes(study, signals, "normal", "adj-r2", every=4), flush=True)


if __name__ == "__main__":
    main()
