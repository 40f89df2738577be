"""Bias and coverage of log2_afc in simulation from reads. See docs/evidence.md.

python -m benchmarks.fold_changes [--genes N] [--cells FILE]
"""

import argparse
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from acmescan.model.acme.tile import Pairs, Tile
from acmescan.model.effects.intervals import profile_intervals
from acmescan.model.errors.design import Design
from acmescan.model.variants import Variants
from benchmarks.markdown import print_table

READS_PER_TPM = 50  # as for a transcript of 2 kb in a library of 25 million reads
_COVARIATES = 5
_DEPTH_SD = 0.3
_Z = 1.959964


class Setting(NamedTuple):
    """The conditions of some simulated genes."""

    unit: str  # "TPM" or "reads": what the pseudocount of 1 is added to
    level: float  # the mean over the samples
    log2_afc: float
    af: float
    samples: int
    noise: float  # the SD of ln(expression) before reads are drawn
    covariate_sd: float = 0.3  # and that of the covariates' effect on it


def measure(setting: Setting, genes: int, rng: np.random.Generator) -> dict[str, float]:
    """The median estimates over the truth, and the shares of intervals that hold it."""
    n, truth = setting.samples, setting.log2_afc
    covariates, depth = rng.normal(size=(n, _COVARIATES)), rng.lognormal(0, _DEPTH_SD, (genes, n))
    depth /= depth.mean(axis=1, keepdims=True)
    calls = rng.binomial(2, setting.af, (genes, n)).astype(np.int8)
    gamma = rng.normal(size=(genes, _COVARIATES))
    gamma *= setting.covariate_sd / np.linalg.norm(gamma, axis=1, keepdims=True)
    expected = np.exp(gamma @ covariates.T + rng.normal(0, setting.noise, (genes, n)))
    expected *= 1 + (2**truth - 1) / 2 * calls
    expected *= setting.level / expected.mean(axis=1, keepdims=True)
    per_unit = depth * (READS_PER_TPM if setting.unit == "TPM" else 1)
    y = np.log1p(rng.poisson(expected * per_unit) / per_unit)

    design, each = Design(covariates), np.arange(genes)
    fits = Tile(design, Variants.of(calls)).fit(design.traits(y), Pairs.spanning(each, each + 1))
    fit, (low, high) = fits.columns(1), profile_intervals(design, y, calls, 1)
    return {
        "estimate": np.nanmedian(fit["log2_afc"]) / truth,
        "uncorrected": np.nanmedian(fits.columns(0)["log2_afc"]) / truth,
        "profile": np.mean((low <= truth) & (truth <= high)),
        "se": np.mean(np.abs(fit["log2_afc"] - truth) <= _Z * fit["log2_afc_se"]),
    }


def grid(genes: int) -> pd.DataFrame:
    """Every setting with its measures."""
    levels = [("TPM", level) for level in (0.02, 0.1, 1, 10, 100)]
    levels += [("reads", level) for level in (0.3, 1, 3, 5, 10, 30)]
    others = list(product((-2, -1, 0.5, 1, 2), (0.1, 0.4), (100, 500), (0.2, 0.6)))
    rng = np.random.default_rng(1)
    settings = [
        Setting(*values) for values in (level + other for level in levels for other in others)
    ]
    return pd.DataFrame([each._asdict() | measure(each, genes, rng) for each in settings])


def rows(cells: pd.DataFrame) -> Iterator[list[object]]:
    """Each level's median over the settings, with their range or their worst."""
    yield ["mean", "uncorrected", "log2_afc", "profile covers", "SE covers", "settings on target"]
    for (unit, level), own in cells.groupby(["unit", "level"], sort=False):
        met = ((own.estimate - 1).abs() <= 0.1) & (own.profile >= 0.9) & (own.se >= 0.9)
        yield [
            f"{level:g} {unit}",
            f"{own.uncorrected.median():.2f}",
            f"{own.estimate.median():.2f} ({own.estimate.min():.2f} to {own.estimate.max():.2f})",
            *(f"{own[name].median():.0%} ({own[name].min():.0%})" for name in ("profile", "se")),
            f"{met.sum()} of {len(own)}",
        ]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--genes", type=int, default=1000, help="in each setting")
    parser.add_argument("--cells", type=Path, help="write every setting's figures here")
    options = parser.parse_args()
    cells = grid(options.genes)
    if options.cells:
        cells.to_csv(options.cells, sep="\t", index=False, float_format="%.3f")
    print_table(rows(cells))


if __name__ == "__main__":
    main()
