"""Running susieR on the inputs that acmescan's fine-mapping gets."""

import subprocess
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.peers import has_r_package

_SCRIPT = """
for (path in commandArgs(TRUE)) {
  values <- readBin(path, "double", file.size(path) / 8)
  data <- matrix(values[-1], nrow = values[1])
  y <- data[, 1]
  X <- data[, -1, drop = FALSE]
  loadNamespace("susieR")
  set.seed(1)
  took <- system.time(fit <- suppressMessages(susieR::susie(
    X, y, intercept = FALSE, standardize = FALSE, residual_variance = mean(y^2)
  )), gcFirst = FALSE)
  member <- 0 * fit$alpha
  for (k in seq_along(fit$sets$cs)) member[fit$sets$cs_index[k], fit$sets$cs[[k]]] <- 1
  seconds <- took[["user.self"]] + took[["sys.self"]]
  writeBin(c(seconds, fit$sigma2, nrow(member), fit$V, fit$pip, t(member), t(fit$lbf_variable)),
           path)
}
"""


@dataclass(frozen=True)
class SusierFit:
    seconds: float  # of CPU, in susie() alone
    residual_variance: float
    prior_variances: NDArray[np.float64]  # (effects,)
    pip: NDArray[np.float64]  # (variants,)
    sets: list[NDArray[np.intp]]
    log_bayes_factors: NDArray[np.float64]  # (effects, variants)


def has_susier() -> bool:
    return has_r_package("susieR")


def same_inputs(trait: NDArray, genotypes: NDArray, basis: NDArray) -> NDArray[np.float64]:
    """(1 + variants, df): the trait, then standardised variants, in the covariates' complement."""
    complement = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]
    known = np.where(genotypes == -9, np.nan, genotypes.astype(float))
    x = np.nan_to_num(known - np.nanmean(known, axis=1, keepdims=True)) @ complement
    return np.vstack([trait @ complement, x / np.sqrt(np.mean(x**2, axis=1, keepdims=True))])


def run_susier(problems: Iterable[NDArray]) -> list[SusierFit]:
    """susieR's fit, with its defaults, to each result of `same_inputs`."""
    with tempfile.TemporaryDirectory() as folder:
        paths: list[Path] = []
        for data in problems:
            paths.append(Path(folder, str(len(paths))))
            np.append(data.shape[1], data).tofile(paths[-1])
        script = Path(folder, "fit.R")
        script.write_text(_SCRIPT)
        subprocess.run(["Rscript", script, *paths], check=True)
        return [_read(np.fromfile(path)) for path in paths]


def _read(values: NDArray) -> SusierFit:
    effects = int(values[2])
    rows = values[3 + effects :].reshape(1 + 2 * effects, -1)
    sets = [np.flatnonzero(row) for row in rows[1 : 1 + effects] if row.any()]
    return SusierFit(values[0], values[1], values[3 : 3 + effects], rows[0], sets, rows[-effects:])
