"""False-positive rates of MCC and the F test on null data with 150 samples and 30 covariates.

Run as `python -m benchmarks.mcc_calibration`. It needs no data.
"""

import argparse
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from acmescan.model.rivals import mcc
from benchmarks.markdown import print_head, print_row

SAMPLES, COVARIATES, GENES, VARIANTS = 150, 30, 2000, 50
LEVELS = (1e-2, 1e-3, 1e-4, 1e-5)
ERRORS: dict[str, Callable[[np.random.Generator, tuple[int, int]], NDArray]] = {
    "normal": lambda rng, size: rng.normal(size=size),
    "gamma, skewness 1": lambda rng, size: rng.gamma(4, size=size),
    "exponential, skewness 2": lambda rng, size: rng.exponential(size=size),
    "log-normal, skewness 6": lambda rng, size: rng.lognormal(size=size),
}


def null_pvalues(errors: str, maf: float, rng: np.random.Generator) -> dict[str, NDArray]:
    """Each test's p-values for all pairs of one new null study."""
    design = np.column_stack([np.ones(SAMPLES), rng.normal(size=(SAMPLES, COVARIATES))])
    basis = np.linalg.qr(design)[0]
    calls = rng.binomial(2, maf, (VARIANTS, SAMPLES))
    x, y = calls[calls.any(axis=1)], ERRORS[errors](rng, (GENES, SAMPLES))
    x, y = (rows - rows @ basis @ basis.T for rows in (x, y))
    r = (x @ y.T / np.outer(np.linalg.norm(x, axis=1), np.linalg.norm(y, axis=1))).ravel()
    moments = np.repeat(mcc.moments(x), len(y), axis=0), np.tile(mcc.moments(y), (len(x), 1))
    df = SAMPLES - COVARIATES - 2
    return {
        "F test": stats.f.sf(df * r**2 / (1 - r**2), 1, df),
        "naive MCC": mcc.pvalues(r, *moments, SAMPLES, SAMPLES - 2),
        "MCC": mcc.pvalues(r, *moments, SAMPLES, df),
    }


def inflation(errors: str, maf: float, studies: int) -> dict[str, NDArray]:
    """Each test's false-positive rate over the nominal one, at each of LEVELS."""
    rng = np.random.default_rng(1)
    rates: dict[str, list[NDArray]] = {}
    for _ in range(studies):
        for test, p in null_pvalues(errors, maf, rng).items():
            rates.setdefault(test, []).append(np.array([np.mean(p < level) for level in LEVELS]))
    return {test: np.mean(rate, axis=0) / LEVELS for test, rate in rates.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=40, help="of 100,000 pairs each, a row")
    studies = parser.parse_args().studies
    print("Observed over nominal rate, at p <", " / ".join(f"{level:.0e}" for level in LEVELS))
    print_head("errors", "MAF", "F test", "naive MCC", "MCC")
    for errors in ERRORS:
        for maf in (0.02, 0.3):
            ratios = inflation(errors, maf, studies).values()
            cells = [" / ".join(f"{ratio:.1f}" for ratio in row) for row in ratios]
            print_row(errors, maf, *cells)


if __name__ == "__main__":
    main()
