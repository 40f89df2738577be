"""The public functions that fit ACME to arrays in memory: `fit_pair`, `fit_pairs`, `refit_pair`.

They check their arguments, and then take the same steps through the same kernels as a scan does.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from acmescan.errors import InputError
from acmescan.model.acme.tile import EFFECTS, PAIRS_AT_A_TIME, ROBUST, TESTS, Pairs, Tile
from acmescan.model.effects.refit import REFIT_COLUMNS, refit
from acmescan.model.errors.covariance import ErrorCovariance, connected_blocks
from acmescan.model.errors.design import Design
from acmescan.model.gene_set import gene_sets
from acmescan.model.layouts import COLLINEAR, STATUSES
from acmescan.model.rivals.compare import MODELS, Comparison, column_types
from acmescan.model.sample_model import SampleModel
from acmescan.model.significance.robust import place_hashes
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


@dataclass(frozen=True)
class Refit:
    """One pair's fold change as `refit_pair` estimates it. What cannot be estimated is NaN.

    Attributes:
        log2_afc: The log2 fold change of ALT against REF. It is capped at 100-fold either way.
        log2_afc_se: The standard error of `log2_afc`.
        log2_afc_low: The lower limit of its 95% interval.
        log2_afc_high: The upper limit. A limit at the cap means "or beyond".
    """

    log2_afc: float
    log2_afc_se: float
    log2_afc_low: float
    log2_afc_high: float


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

    With a kinship or weights, the errors' variance has a part that follows the kinship, a part that
    shrinks with the weights, and a part that does neither. REML estimates each gene's shares, of
    which the first is its h2, and the fit is by generalised least squares. There are no sample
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
    samples = _sample_model(covariates, kinship, weights)
    if kinship is not None or weights is not None:
        names.append("h2")
    out = {name: np.full((len(y), len(values)), np.nan) for name in names}
    # Variants that do not vary are never fitted, and keep this status.
    out["status"] = np.full((len(y), len(values)), COLLINEAR, np.int8)
    _check_enough_samples(y, samples)
    numbers, no_names = np.arange(len(y)), np.zeros(len(y), np.uint64)
    for gene_set in gene_sets(numbers, y, no_names, partial(_among, samples), pseudocount):
        genes, present, design = gene_set.genes, gene_set.present, gene_set.design
        traits, comparison = gene_set.traits, Comparison(compare, design, gene_set.y)
        if "h2" in out:
            out["h2"][genes] = 0 if kinship is None else traits.h2[:, None]
        # The variants are taken a tile at a time, which bounds the memory of the raw fits.
        step = max(64, min(4096, PAIRS_AT_A_TIME // len(genes)))
        for start in range(0, len(values), step):
            variants = Variants.of(values[start : start + step, present])
            if not len(kept := start + np.flatnonzero(variants.varies)):
                continue
            pairs = Pairs.spanning(np.zeros_like(genes), np.full_like(genes, len(kept)))
            fits = Tile(design, variants.select(variants.varies)).fit(traits, pairs)
            columns = fits.columns(pseudocount) | gene_set.robust_columns(fits, np.float64)
            columns |= comparison.columns(fits)
            for name in out.keys() - {"h2"}:
                out[name][np.ix_(genes, kept)] = columns[name].reshape(len(genes), -1)
    out["status"] = np.array(STATUSES)[out["status"]]
    return out


def refit_pair(
    expression: ArrayLike,
    genotype: ArrayLike,
    covariates: ArrayLike | None = None,
    *,
    expression_scale: str = "linear",
    library_sizes: ArrayLike | None = None,
    kinship: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Refit:
    """Estimate one pair's fold change on expression's own scale, as a scan does for its top pairs.

    This is the estimate to report. It needs no pseudocount, weighs each sample by its precision,
    and bounds the influence of outliers. The quick estimate of `fit_pair` does none of these.

    Args:
        expression: The gene's values, (samples,), with NaN where missing.
        genotype: ALT counts or dosages from 0 to 2, (samples,), with NaN where missing.
        covariates: The covariates, (samples, p). An intercept is always added.
        expression_scale: "counts" for raw reads, "linear" for TPM and the like, or "log" or "log2"
            for logarithms that hold no pseudocount. Undo a logarithm that holds one.
        library_sizes: Each sample's total reads, (samples,). Giving them means "counts". Counts
            without them are taken to come from libraries of one size.
        kinship: The samples' relatedness, (samples, samples), on any scale.
        weights: The samples' positive weights, (samples,), on any scale.

    Raises:
        InputError: The shapes disagree, a value is out of range, or there are too few samples.
    """
    if np.ndim(expression) != 1 or np.ndim(genotype) != 1:
        raise InputError("expression and genotype must be vectors.", "Give one pair at a time.")
    x, values, covariates = _checked(expression, genotype, covariates, ())
    logarithms = expression_scale in ("log", "log2")
    if not logarithms and expression_scale not in ("counts", "linear"):
        cause = f"expression_scale cannot be {expression_scale!r}."
        raise InputError(cause, "Choose from counts, linear, log, log2.")
    if not logarithms and (x < 0).any():
        raise InputError("some expression is negative.", "For logarithms, give expression_scale.")
    if logarithms and library_sizes is not None:
        raise InputError("library sizes scale counts, not logarithms.", "Give the raw reads.")
    sizes = _positive(library_sizes, "library sizes", x.shape[1])
    if sizes is None and expression_scale == "counts":
        sizes = np.ones(x.shape[1])
    samples = _sample_model(covariates, kinship, weights)
    samples = replace(samples, sizes=sizes if sizes is None else sizes / sizes.mean())
    _check_enough_samples(x, samples)
    if logarithms:
        y = x * np.log(2) if expression_scale == "log2" else x
    else:
        y = np.log1p(x if samples.sizes is None else x / samples.sizes)
    among, one = replace(samples, logarithms=logarithms).among, np.zeros(1, np.intp)
    (gene,) = gene_sets(one, y, one.view(np.uint64), among, 0.0 if logarithms else 1.0)
    found = refit(gene.design, gene.expression, values[None, :, gene.present])
    return Refit(*(getattr(found, name).item() for name in REFIT_COLUMNS))


def _among(samples: SampleModel, present: NDArray[np.bool_]) -> SampleModel:
    """The model of some samples. They have no IDs, so their order among themselves breaks ties."""
    return replace(samples.among(present), hashes=place_hashes(int(present.sum())))


def _check_enough_samples(y: NDArray, samples: SampleModel) -> None:
    """Raise InputError if the covariates leave a row of y (genes, samples) nothing to fit."""
    count, present = samples.covariates.shape[1], ~np.isnan(y)
    for gene in np.flatnonzero(present.sum(axis=1) < count + 3).tolist():
        if not present[gene].any() or Design(samples.covariates[present[gene]]).df < 1:
            raise InputError(
                f"gene {gene} has {present[gene].sum()} samples, too few for {count} covariates.",
                "Leave the gene out, or use fewer covariates.",
            )


def _positive(values: ArrayLike | None, what: str, n: int) -> NDArray[np.float64] | None:
    """Check that values, if given, are a positive number for each of n samples."""
    if values is None:
        return None
    numbers = np.asarray(values, np.float64)
    if numbers.shape != (n,) or not (np.isfinite(numbers) & (numbers > 0)).all():
        raise InputError(
            f"the {what} are not {n} positive numbers.",
            "Give one for each sample, and leave out samples that should count for nothing.",
        )
    return numbers


def _sample_model(
    covariates: NDArray, kinship: ArrayLike | None, weights: ArrayLike | None
) -> SampleModel:
    """Check the kinship and the weights, and join them with the covariates (samples, p)."""
    n = len(covariates)
    samples = SampleModel(covariates, place_hashes(n), weights=_positive(weights, "weights", n))
    if kinship is None:
        return samples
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
    return replace(samples, kinship=ErrorCovariance(blocks))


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
