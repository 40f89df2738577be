"""Power and false additions of multi-SNP selection on real genotypes and covariates.

Run as `python -m benchmarks.multisnp_recovery FOLDER`. The folder holds genotypes.pgen, .pvar and
.psam for one chromosome, a six-column expression.bed.gz and covariates.txt.gz. `--every N`
takes only every Nth gene.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from acmescan.model.effects.joint import residualise
from acmescan.model.effects.multisnp import Rule, Scorer, Selection, select
from acmescan.model.errors.design import Whitened
from acmescan.model.significance.robust import normal_scores
from benchmarks.genotypes import RARE_VARIANTS, after_rare_nulls, read_calls
from benchmarks.markdown import print_head, print_row

WINDOW = 1_000_000
NOISE_SD = 0.3
PLANTED_R2 = (0.3, 0.15, 0.1)  # each signal's variance, as a share of its own plus the noise's
SAME_SIGNAL_R2 = 0.8


@dataclass(frozen=True)
class Arrays:
    """A whole study of one chromosome, read without acmescan."""

    gene_ids: list[str]
    variant_ids: list[str]
    y: NDArray[np.float64]
    calls: NDArray[np.int8]
    basis: NDArray[np.float64]
    windows: list[slice]


def read_study(folder: Path, every: int = 1) -> Arrays:
    samples = np.loadtxt(folder / "genotypes.psam", object, usecols=0)
    sites = np.loadtxt(folder / "genotypes.pvar", object, usecols=(1, 2))
    bed = np.loadtxt(folder / "expression.bed.gz", str, comments=None)
    covariates = np.loadtxt(folder / "covariates.txt.gz", str)

    def by_sample(table: NDArray) -> NDArray[np.float64]:
        header = table[0].tolist()
        return table[1:, [header.index(sample) for sample in samples]].astype(float)

    calls = read_calls(folder)
    limits = bed[1:, 1:3].astype(int) + np.array([1 - WINDOW, 1 + WINDOW])
    windows = [slice(*rows) for rows in np.searchsorted(sites[:, 0].astype(int), limits)]
    basis = np.linalg.qr(np.column_stack([np.ones(len(samples)), by_sample(covariates).T]))[0]
    y = np.log1p(by_sample(bed))
    gene_ids, variant_ids = bed[1::every, 3].tolist(), sites[:, 1].tolist()
    return Arrays(gene_ids, variant_ids, y[::every], calls, basis, windows[::every])


def choose(
    y: NDArray, calls: NDArray, basis: NDArray, rule: Rule = "entry", robust: bool = True
) -> Selection:
    """Select from the best variant by a linear test, which stands in for a scan's top variant."""
    trait = normal_scores(basis, y[None])[0] if robust else y
    x = residualise(calls.astype(float), basis)
    top = int(np.argmax((x @ trait) ** 2 / np.maximum(np.vecdot(x, x), 1e-9)))
    errors = Whitened(basis)
    return select(y, calls, errors, top, rule=rule, scorer=Scorer(errors) if robust else None)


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


def real_genes(study: Arrays) -> None:
    genes = zip(study.y, study.windows, strict=True)
    sizes = [len(choose(y, study.calls[window], study.basis).rows) for y, window in genes]
    print(f"Real genes with 1, 2, 3, ... variants: {np.bincount(sizes)[1:].tolist()}")


def rare_nulls(study: Arrays) -> None:
    """Real expression, in real windows to which rare variants without any effect are added."""
    rng, false = np.random.default_rng(0), {"robust": 0, "f": 0}
    for y, window in zip(study.y, study.windows, strict=True):
        calls = after_rare_nulls(study.calls[window], rng)
        for test in false:
            added = choose(y, calls, study.basis, robust=test == "robust").rows[1:]
            false[test] += bool((added < RARE_VARIANTS).any())
    print(f"Of {len(study.y)} genes, those that add a rare null variant, by test: {false}")


def planted_genes(study: Arrays, signals: int, noise: str, rule: Rule, every: int) -> None:
    """Print a row of the table, from one simulated gene in each `every`-th real window."""
    rng = np.random.default_rng(signals)
    found, extra = [], []
    for y, window in zip(study.y[::every], study.windows[::every], strict=True):
        calls = study.calls[window]
        rows, log_mean = plant(calls, signals, rng)
        real = rng.permutation(residualise(y, study.basis))
        errors = rng.normal(size=len(y)) if noise == "normal" else real / real.std()
        y = 4 + log_mean + NOISE_SD * errors
        chosen = choose(y, calls, study.basis, rule).rows
        r2 = np.corrcoef(calls[rows], calls[chosen])[:signals, signals:] ** 2
        found.append(r2.max(axis=1) >= SAME_SIGNAL_R2)
        extra.append(len(chosen) - signals)
    recovered = " / ".join(f"{share:.0%}" for share in np.mean(found, axis=0))
    fewer, more = np.mean(np.less(extra, 0)), np.mean(np.greater(extra, 0))
    cells = [rule, signals, noise, len(extra), recovered, f"{fewer:.1%}", f"{more:.1%}"]
    print_row(*cells, f"{signals + np.mean(extra):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=1)
    arguments = parser.parse_args()
    study = read_study(arguments.folder, arguments.every)
    with threadpool_limits(1):
        real_genes(study)
        rare_nulls(study)
        print()
        outcomes = "each recovered", "too few", "too many", "chosen"
        print_head("rule", "planted", "noise", "genes", *outcomes)
        for signals, noise in [(1, "normal"), (1, "real"), (2, "normal"), (3, "normal")]:
            planted_genes(study, signals, noise, "entry", every=1)
        planted_genes(study, 3, "normal", "adj-r2", every=4)


if __name__ == "__main__":
    main()
