"""The public functions that fit ACME to arrays in memory: `fit_pair` and `fit_pairs`.

They check their arguments, and then take the same steps through the same kernels as a scan does.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from acmescan.errors import InputError
from acmescan.model.acme.tile import EFFECTS, PAIRS_AT_A_TIME, ROBUST, TESTS, Pairs, Tile
from acmescan.model.errors.covariance import ErrorCovariance, connected_blocks
from acmescan.model.errors.design import Design
from acmescan.model.layouts import COLLINEAR, STATUSES
from acmescan.model.rivals.compare import MODELS, Comparison, column_types
from acmescan.model.significance.robust import robust_traits
from acmescan.model.variants import Variants


@dataclass(frozen=True)
class Fit:
    """One pair's results, named as the columns of a scan are. What cannot be estimated is NaN.

    Attributes:
        beta0: A REF homozygote's expression plus the pseudocount, at average covariates.
        beta1: The change in expression for each ALT allele.
        eta: The relative effect, beta1 / beta0.
        eta_se: The standard error of eta.
        log2_afc: The log2 allelic fold change, ALT over REF.
        log2_afc_se: The standard error of log2_afc.
        f_stat: The F statistic of the fit against no effect.
        pvalue: The p-value of f_stat.
        neg_log10_p: -log10 of pvalue, which stays finite where pvalue underflows to 0.
        status: "ok", "extrapolated", "collinear", "boundary" or "not_converged".
        z_robust: The robust test's normal deviate, positive if ALT raises expression.
        pvalue_robust: The robust test's p-value.
    """

    beta0: float
    beta1: float
    eta: float
    eta_se: float
    log2_afc: float
    log2_afc_se: float
    f_stat: float
    pvalue: float
    neg_log10_p: float
    status: str
    z_robust: float = math.nan
    pvalue_robust: float = math.nan


@dataclass(frozen=True)
class CorrelatedFit(Fit):
    """The result of `fit_pair` with a kinship or weights, which adds the gene's h2."""

    h2: float = math.nan


def fit_pair(
    y: ArrayLike,
    genotype: ArrayLike,
    covariates: ArrayLike | None = None,
    *,
    pseudocount: float = 0,
    kinship: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Fit:
    """Fit ACME to one gene and one variant.

    `y` and `genotype` have the shape (samples,). The other arguments are those of `fit_pairs`.

    Returns:
        A `Fit`, which is a `CorrelatedFit` if there is a kinship or there are weights.
    """
    if np.ndim(y) != 1 or np.ndim(genotype) != 1:
        raise InputError("y and genotype must be vectors.", "Use fit_pairs for matrices.")
    columns = fit_pairs(
        y, genotype, covariates, pseudocount=pseudocount, kinship=kinship, weights=weights
    )
    kind = CorrelatedFit if "h2" in columns else Fit
    return kind(**{name: column.item() for name, column in columns.items()})


def fit_pairs(
    y: ArrayLike,
    genotypes: ArrayLike,
    covariates: ArrayLike | None = None,
    *,
    compare: Collection[str] = (),
    pseudocount: float = 0,
    kinship: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> dict[str, NDArray]:
    """Fit ACME to every gene with every variant.

    With a kinship K or weights W, the errors have the covariance h2 K + (1 - h2) W^-1. The fit is
    then by generalised least squares at each gene's h2, which REML estimates. There are no sample
    IDs here, so the robust test breaks ties in y by the samples' order.

    Args:
        y: Natural-log expression, (genes, samples), with NaN where missing.
        genotypes: ALT counts or dosages from 0 to 2, (variants, samples), with NaN where missing.
            Dosages are read in single precision.
        covariates: The covariates, (samples, p). An intercept is always added.
        compare: The rival models to fit too, named as for `scan --compare`: a list, or one string
            with commas.
        pseudocount: The c in y = ln(c + x), which is then taken out of log2_afc and its SE.
        kinship: The samples' relatedness, (samples, samples), on any scale.
        weights: The samples' positive weights, (samples,), on any scale.

    Returns:
        The fields of `Fit`, the rivals' columns, and "h2" with a kinship or weights, each as an
        array (genes, variants). A variant that does not vary has the status "collinear".

    Raises:
        InputError: The shapes disagree, a value is out of range, or a gene has too few samples.
    """
    listed = [compare] if isinstance(compare, str) else compare
    compare = {model.strip() for item in listed for model in item.split(",")} - {""}
    y, values, covariates = _checked(y, genotypes, covariates, compare)
    if not 0 <= pseudocount < math.inf:
        raise InputError(f"the pseudocount is {pseudocount}.", "Give the c in y = ln(c + x), or 0.")
    names = [*EFFECTS, *TESTS, *ROBUST, *column_types(compare)]
    if (covariance := _covariance(kinship, weights, y.shape[1])) is not None:
        names.append("h2")
    out = {name: np.full((len(y), len(values)), np.nan) for name in names}
    # Variants that do not vary are never fitted, and keep this status.
    out["status"] = np.full((len(y), len(values)), COLLINEAR, np.int8)
    # A design belongs to one set of samples, so genes with the same missing values share one.
    for genes, present in group_by_missingness(y):
        design = None
        if present.any():
            design = Design(covariates[present], covariance and covariance.among(present))
        if design is None or design.df < 1:
            raise InputError(
                f"gene {genes[0]} has {present.sum()} samples, too few for "
                f"{covariates.shape[1]} covariates.",
                "Leave the gene out, or use fewer covariates.",
            )
        own = y[genes][:, present]
        traits, comparison = design.traits(own), Comparison(compare, design, own)
        scores = robust_traits(design, own)
        if covariance is not None:
            out["h2"][genes] = traits.h2[:, None]
        # The variants are taken a tile at a time, which bounds the memory of the raw fits.
        step = max(64, min(4096, PAIRS_AT_A_TIME // len(genes)))
        for start in range(0, len(values), step):
            variants = Variants.of(values[start : start + step, present])
            if not len(kept := start + np.flatnonzero(variants.varies)):
                continue
            pairs = Pairs.spanning(np.zeros_like(genes), np.full_like(genes, len(kept)))
            fits = Tile(design, variants.select(variants.varies)).fit(traits, pairs)
            columns = (
                fits.columns(pseudocount) | fits.robust_columns(scores) | comparison.columns(fits)
            )
            for name in out.keys() - {"h2"}:
                out[name][np.ix_(genes, kept)] = columns[name].reshape(len(genes), -1)
    out["status"] = np.array(STATUSES)[out["status"]]
    return out


def group_by_missingness(y: NDArray) -> list[tuple[NDArray[np.intp], NDArray[np.bool_]]]:
    """Group the rows of y by the samples that they have values for, as (rows, mask of samples)."""
    present = ~np.isnan(y)
    groups: dict[bytes, list[int]] = {}
    for gene, key in enumerate(np.packbits(present, axis=1)):
        groups.setdefault(key.tobytes(), []).append(gene)
    return [(np.array(genes), present[genes[0]]) for genes in groups.values()]


def _covariance(
    kinship: ArrayLike | None, weights: ArrayLike | None, n: int
) -> ErrorCovariance | None:
    """Check the kinship and weights of n samples, and make their covariance if there is either."""
    if weights is not None:
        weights = np.asarray(weights, np.float64)
        if weights.shape != (n,) or not (np.isfinite(weights) & (weights > 0)).all():
            raise InputError(
                f"the weights are not {n} positive numbers.",
                "Give one for each sample, and leave out samples that should count for nothing.",
            )
    if kinship is None:
        return None if weights is None else ErrorCovariance(None, weights)
    k = np.asarray(kinship, np.float64)
    remedy = "Give the samples' relatedness as a covariance matrix, with its diagonal."
    if k.shape != (n, n) or not np.isfinite(k).all() or not np.trace(k) > 0:
        raise InputError(f"the kinship is not {n} by {n} numbers with a positive diagonal.", remedy)
    # A mean diagonal of 1 lets the tolerances below be absolute. They allow for rounded input.
    k = k * (n / np.trace(k))
    if np.abs(k - k.T).max() > 1e-5:
        raise InputError("the kinship is not symmetric.", remedy)
    blocks = connected_blocks((k + k.T) / 2)
    if (least := min(np.linalg.eigvalsh(block)[0] for _, block in blocks)) < -1e-3:
        raise InputError(
            f"the kinship is not positive semi-definite: it has the eigenvalue {least:.3g}.", remedy
        )
    return ErrorCovariance(blocks, weights)


def _checked(
    y: ArrayLike, genotypes: ArrayLike, covariates: ArrayLike | None, compare: Collection[str]
) -> tuple[NDArray, NDArray, NDArray]:
    """Check the arguments, and return y, the genotypes with -9 for missing, and the covariates."""
    genes = np.atleast_2d(np.asarray(y, np.float64))
    values = np.atleast_2d(np.asarray(genotypes, np.float32))
    n = genes.shape[-1]
    z = np.empty((n, 0)) if covariates is None else np.asarray(covariates, np.float64)
    z = z[:, None] if z.ndim == 1 else z
    if not genes.ndim == values.ndim == z.ndim == 2 or not values.shape[1] == len(z) == n:
        raise InputError(
            f"the shapes {genes.shape}, {values.shape} and {z.shape} do not agree.",
            "Give y as (genes, samples), genotypes as (variants, samples) and covariates as "
            "(samples, p).",
        )
    if np.isinf(genes).any() or not np.isfinite(z).all():
        raise InputError(
            "y is infinite somewhere, or a covariate is missing or infinite.",
            "Add a pseudocount before taking logs, and leave out samples that lack a covariate.",
        )
    if (outside := (values < 0) | (values > 2)).any():
        raise InputError(
            f"the genotype {values[outside][0]:g} is outside 0 to 2.", "Mark missing calls as NaN."
        )
    if unknown := sorted(set(compare) - set(MODELS)):
        raise InputError(f"cannot compare with {unknown[0]!r}.", f"List some of {MODELS}.")
    return genes, np.where(np.isnan(values), np.float32(-9), values), z
