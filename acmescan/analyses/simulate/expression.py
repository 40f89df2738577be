"""Draws and writes a simulated study's covariates, true effects and expression.

A gene's level in a sample is (beta0 + beta1 x ALT count) x exp(covariates + noise), in TPM, and a
few values are made outliers. Reads are then drawn from a Poisson distribution at the sample's depth
and turned back into TPM, so that weakly expressed genes have zeros, as real ones do.
"""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.analyses.simulate.cohort import Cohort
from acmescan.bgzf import BgzfWriter

_TPM = 0.1, 1000  # the range of beta0, which is uniform on the log scale
_READS_PER_TPM = 40  # at the median depth
_DEPTH_SD = 0.35  # This and the other SDs are of natural logs.
_NOISE_SD = 0.15, 0.6  # the range of a gene's noise, uniform on the log scale
_LOG2_FOLD = 3, 0.3  # the shape and scale of the gamma distribution of |log2 fold change|
_MOST_LOG2_FOLD = 4.0
_COVARIATE_SD = 0.3  # of all the covariates' effects together
_TREATMENT_SD = 0.5
_MOST_HERITABLE = 0.9  # With relatives, a gene's h2 is uniform from 0 to this.
_OUTLYING = 0.002  # the share of values that are outliers
_OUTLIER_FOLD = 10, 200  # the range of the factor by which an outlier is too high or too low


class ExpressionWriter:
    """Writes covariates.txt at once, and then expression.bed.gz and truth.tsv a gene at a time.

    Args:
        stack: Closes the files.
        folder: Where the files go.
        cohort: The samples.
        covariates: The number of covariates. The first is sex, and the others are normal.
        genes: The number of genes to come, which sets the width of their IDs.
        rng: The source of every draw.
    """

    def __init__(
        self,
        stack: ExitStack,
        folder: Path,
        cohort: Cohort,
        covariates: int,
        genes: int,
        rng: np.random.Generator,
    ) -> None:
        self._cohort, self._rng, samples = cohort, rng, len(cohort.samples)
        self._names = (f"GENE{number:0{len(str(genes))}}" for number in range(1, genes + 1))
        self._row_format = "\t%.7g" * samples + "\n"
        self._reads_per_tpm = _READS_PER_TPM * rng.lognormal(0, _DEPTH_SD, samples)
        columns = "\t".join(cohort.samples)

        values = rng.normal(size=(covariates, samples)).round(4)
        values[:1] = rng.permutation(len(cohort.donors))[cohort.donor] % 2
        self._centred = values - values.mean(axis=1, keepdims=True)
        if covariates:
            with (folder / "covariates.txt").open("w") as file:
                file.write(f"id\t{columns}\n")
                for number, row in enumerate(values):
                    file.write((f"factor{number}" if number else "sex") + self._format(row))

        self._bed = stack.enter_context(BgzfWriter(folder / "expression.bed.gz"))
        self._bed.write(f"#chr\tstart\tend\tgene_id\tgroup_id\tstrand\t{columns}\n".encode())
        self._truth_columns = ["beta0", "beta1", "eta", "log2_afc"]
        if cohort.related:
            self._truth_columns.append("h2")
        if cohort.interaction:
            self._truth_columns.append("int_log2_afc")
        self._truth = stack.enter_context((folder / "truth.tsv").open("w"))
        self._truth.write("\t".join(["gene_id", "variant_id", *self._truth_columns]) + "\n")

    def write(
        self, chrom: str, body: tuple[int, int, str], variant: str, alt: NDArray
    ) -> tuple[str, float]:
        """Draw one gene's effect and expression, and append them to the files.

        Args:
            chrom: The gene's chromosome.
            body: Its start and end, 1-based, and its strand.
            variant: The ID of its causal variant, or "" if it has none.
            alt: (donors,) the ALT dosage of that variant.

        Returns:
            The gene's ID and its true log2 fold change.
        """
        rng, cohort, gene = self._rng, self._cohort, next(self._names)
        truth = self._effects(causal=bool(variant))
        folds = np.exp2([truth["log2_afc"], truth["log2_afc"] + truth["int_log2_afc"]])
        eta = ((folds - 1) / 2)[cohort.treated]
        tpm = truth["beta0"] * (1 + eta * alt[cohort.donor]) * np.exp(self._shifts(truth["h2"]))
        measured = rng.poisson(tpm * self._reads_per_tpm) / self._reads_per_tpm

        start, end, strand = body
        place = f"{chrom}\t{start - 1}\t{end}\t{gene}\t{gene}\t{strand}"
        self._bed.write((place + self._format(measured)).encode())
        effects = "\t".join(f"{truth[name]:.9g}" for name in self._truth_columns)
        self._truth.write(f"{gene}\t{variant}\t{effects}\n")
        return gene, truth["log2_afc"]

    def _effects(self, causal: bool) -> dict[str, float]:
        """Draw a gene's true values. With an interaction, the betas are those of the controls."""
        rng, cohort = self._rng, self._cohort
        log2_afc = self._log2_fold() if causal else 0.0
        interacts = causal and cohort.interaction and rng.random() < 0.5
        beta0, eta = float(np.exp(rng.uniform(*np.log(_TPM)))), (2**log2_afc - 1) / 2
        return {
            "beta0": beta0,
            "beta1": beta0 * eta,
            "eta": eta,
            "log2_afc": log2_afc,
            "h2": rng.uniform(0, _MOST_HERITABLE) if cohort.related else 0.0,
            "int_log2_afc": self._log2_fold() if interacts else 0.0,
        }

    def _log2_fold(self) -> float:
        return self._rng.choice([-1, 1]) * min(self._rng.gamma(*_LOG2_FOLD), _MOST_LOG2_FOLD)

    def _shifts(self, h2: float) -> NDArray[np.float64]:
        """Draw what covariates, treatment, noise and outliers add to each sample's log expression.

        `h2` is the heritable share of the noise's variance.
        """
        rng, cohort, (covariates, samples) = self._rng, self._cohort, self._centred.shape
        noise = rng.normal(size=samples)
        if h2:
            noise = np.sqrt(1 - h2) * noise + np.sqrt(h2) * cohort.heritable_noise(rng)
        shifts = noise * np.exp(rng.uniform(*np.log(_NOISE_SD)))
        gamma = rng.normal(0, _COVARIATE_SD / np.sqrt(max(1, covariates)), covariates)
        # A sum in a fixed order, unlike a BLAS product, gives the same bytes on any thread count.
        shifts += (gamma[:, None] * self._centred).sum(axis=0)
        shifts += rng.normal(0, _TREATMENT_SD) * cohort.treated
        outliers = np.flatnonzero(rng.random(samples) < _OUTLYING)
        least, most = np.log(_OUTLIER_FOLD)
        sizes = rng.uniform(least, most, len(outliers))
        shifts[outliers] += rng.choice([-1, 1], len(outliers)) * sizes
        return shifts

    def _format(self, row: NDArray) -> str:
        return self._row_format % tuple(row.tolist())
