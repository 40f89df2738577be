"""Runs every check on a finished scan, and holds what they found."""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.analyses.diagnose.null import FarPairs, far_pairs
from acmescan.analyses.diagnose.sample import Sample, draw_sample, residual_shapes
from acmescan.analyses.diagnose.study_checks import StudyChecks, check_study
from acmescan.analyses.diagnose.swaps import check_labels
from acmescan.analyses.genewise import cis_results
from acmescan.analyses.settings import DiagnoseSettings
from acmescan.jobs.threads import available_threads, single_threaded_libraries
from acmescan.model.checks.residuals import Shape
from acmescan.remarks import log
from acmescan.results.reader import Results
from acmescan.study.stream import Study

# Pairs are binned by the strength of their eQTL. The quantile-normalised p-value measures that,
# since it favours neither ACME nor the log-linear model.
CUTS = (1e-5, 1e-10, 1e-15)
BINS = {
    "null": "p >= 1e-5",
    "weak": "1e-10 <= p < 1e-5",
    "medium": "1e-15 <= p < 1e-10",
    "strong": "p < 1e-15",
}
GOODNESS_OF_FIT = {"acme": "gof_acme_pvalue", "loglinear": "gof_ll_pvalue", "qn": "gof_qn_pvalue"}


@dataclass(frozen=True)
class Evidence:
    """All that the tables, figures and findings are made from."""

    results: Results
    study: Study
    sample: Sample
    shapes: dict[int, Shape]  # of the sampled genes that leave enough residuals
    null: FarPairs
    checks: StudyChecks

    @cached_property
    def bins(self) -> dict[str, NDArray[np.bool_]]:
        """For each of BINS, a mask of the sample's pairs that fall in the bin."""
        passed = np.sum([self.sample.pairs["qn_pvalue"] < cut for cut in CUTS], axis=0)
        return {name: np.equal(passed, k) for k, name in enumerate(BINS)}

    def of_genes(self, name: str) -> NDArray[np.float64]:
        """The named field of every gene's `Shape`, stacked as (genes, scales or powers)."""
        return np.array([getattr(shape, name) for shape in self.shapes.values()])


@contextmanager
def workers(threads: int) -> Iterator[Executor]:
    """A thread pool that drops its waiting work on an error or an interrupt."""
    pool = ThreadPoolExecutor(threads, "diagnose")
    try:
        with single_threaded_libraries():
            yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def examine(
    folder: Path,
    seed: int = DiagnoseSettings.seed,
    threads: int | None = None,
    study: Study | None = None,
) -> Evidence:
    """Gather the evidence on a finished cis scan, whose input files must still exist.

    Args:
        folder: The scan's result folder.
        seed: Decides which genes and variants are sampled.
        threads: The number of threads, by default all that are available.
        study: The scan's study, if the caller has opened it already.

    Returns:
        The evidence, which does not depend on `threads`.
    """
    results, threads = cis_results(folder, "diagnose"), threads or available_threads()
    with workers(threads) as pool:
        study = study or Study.reopen(folder, threads)
        log.info("Checking the samples, and fitting the rival models to some of the pairs.")
        labels = check_labels(results, study, seed)
        sample = draw_sample(results, study, seed, pool)
        shapes = residual_shapes(study, sample)
        checks = pool.submit(check_study, study.inputs, labels, sample, shapes)
        null = far_pairs(study, sample, pool)
        return Evidence(results, study, sample, shapes, null, checks.result())
