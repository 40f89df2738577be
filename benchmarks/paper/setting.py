"""The setting of the power and timing simulations: 105 samples and 19 covariates of a study."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from benchmarks.paper.sampler import BETA0

SAMPLES, COVARIATES = 105, 19
# Evenly spaced in ln(1 + 2 eta) on each side of 0. At -0.5 a homozygote would have no expression.
ETAS = np.expm1(np.r_[np.linspace(np.log(0.02), 0, 21), np.linspace(0, np.log(21), 17)[1:]]) / 2


@dataclass(frozen=True)
class Setting:
    """Real genotypes and covariates, to simulate expression for."""

    genotypes: NDArray[np.float64]  # (variants, SAMPLES): minor allele counts, with all three
    covariates: NDArray[np.float64]  # (SAMPLES, COVARIATES): centred, variances summing to 1

    @classmethod
    def draw(cls, variants: NDArray, covariates: NDArray, rng: np.random.Generator) -> "Setting":
        """Take random samples of variants (variants, n), and the first of covariates (n, p)."""
        remedy = "Give a larger study as --data."
        if len(covariates) < SAMPLES or covariates.shape[1] < COVARIATES:
            raise InputError(f"{SAMPLES} samples and {COVARIATES} covariates are needed.", remedy)
        samples = rng.choice(len(covariates), SAMPLES, replace=False)
        z, calls = covariates[samples, :COVARIATES], np.rint(variants[:, samples]).astype(float)
        calls = np.where(calls.mean(axis=1, keepdims=True) > 1, 2 - calls, calls)
        calls = calls[[set(row.tolist()) == {0, 1, 2} for row in calls]]
        if not len(calls):
            raise InputError("no variant has all three genotypes and no missing call.", remedy)
        z = z - z.mean(axis=0)
        return cls(calls, z / np.where(z.any(axis=0), z.std(axis=0), 1) / np.sqrt(COVARIATES))

    def expression(
        self, genotype: NDArray, etas: NDArray, sigma_gamma: float, rng: np.random.Generator
    ) -> NDArray[np.float64]:
        """(etas, SAMPLES): log expression under ACME, with new covariate effects in each row."""
        gamma = rng.normal(0, sigma_gamma, (len(etas), COVARIATES))
        mean = np.log(BETA0 * (1 + etas[:, None] * genotype)) + gamma @ self.covariates.T
        return mean + rng.standard_normal(mean.shape)
