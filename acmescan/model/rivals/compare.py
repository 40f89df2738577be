"""Fits the rival models, and tests goodness of fit, for the pairs that ACME has just fitted.

Three rivals are straight lines in the ALT dosage: "loglinear" for log expression, "qn" for
quantile-normalised expression, and "raw" for expression itself. "ancova" gives each genotype its
own mean of log expression. Every other model is a special case of ANCOVA, so an F test against it
shows whether that model fits. "mcc" approximates the permutation p-value of the correlation.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.model import layouts as at
from acmescan.model.acme import estimates
from acmescan.model.acme.tile import RawFits, Tile
from acmescan.model.errors.design import Design, Traits
from acmescan.model.ranks import quantile_normalise
from acmescan.model.significance.pvalues import f_tail, tail_table
from acmescan.model.variants import Variants, rounded

MODELS = ("loglinear", "ancova", "qn", "raw", "mcc")
NEED_INDEPENDENT_ERRORS = ("mcc",)  # MCC stands in for permuting the samples.
_PREFIXES = {"loglinear": "ll", "qn": "qn", "raw": "raw"}  # of the linear rivals' columns


def column_types(models: Collection[str]) -> dict[str, type]:
    """The columns that comparing with `models` adds, in order, each with its stored type."""
    linear = {"slope": np.float32, "slope_se": np.float32, "pvalue": np.float64}
    columns: dict[str, type] = {}
    for model, prefix in _PREFIXES.items():
        if model in models:
            columns |= {f"{prefix}_{name}": kind for name, kind in linear.items()}
    if "ancova" in models:
        columns |= dict.fromkeys(_ancova_columns(models), np.float64)
    if "mcc" in models:
        columns["mcc_pvalue"] = np.float64
    return columns


def _ancova_columns(models: Collection[str]) -> list[str]:
    """The p-value of ANCOVA, and those of the goodness of fit ("gof") of the other models."""
    names = ["ancova_pvalue", "gof_acme_pvalue", "gof_ll_pvalue"]
    return [*names, "gof_qn_pvalue"] if "qn" in models else names


def refuse_dependent_errors(models: Collection[str]) -> None:
    """Raise `InputError` if one of `models` cannot allow for relatives or weights."""
    for model in NEED_INDEPENDENT_ERRORS:
        if model in models:
            raise InputError(
                f"{model} cannot allow for relatives, repeated donors or sample weights.",
                f"Leave {model} out of the models to compare.",
            )


class Comparison:
    """Fits rival models to some genes.

    With correlated errors every fit is by generalised least squares, and the scales "qn" and "raw"
    each get an h2 of their own.

    Args:
        models: Some of MODELS.
        design: The covariates and the error covariance.
        y: (genes, samples) natural-log expression.
    """

    def __init__(self, models: Collection[str], design: Design, y: NDArray) -> None:
        if design.covariance is not None:
            refuse_dependent_errors(models)
        self._models = models
        self._design = design
        self._y = y
        self._scales: dict[str, Traits] = {}
        if "qn" in models:
            self._scales["qn"] = design.traits(quantile_normalise(y))
        if "raw" in models:  # A pseudocount is a constant, which the intercept absorbs.
            self._scales["raw"] = design.traits(np.exp(y))

    def columns(self, fits: RawFits) -> dict[str, NDArray[np.float64]]:
        """Fit the rivals to the pairs of `fits`, which are ACME's fits of these genes.

        Returns:
            A (pairs,) array for each column of `column_types`, with NaN where a value is missing.
        """
        scales = {"ll": fits}
        for name, traits in self._scales.items():
            scales[name] = fits.tile.fit(traits, fits.pairs, linear_only=True)
        out: dict[str, NDArray] = {}
        with np.errstate(divide="ignore", invalid="ignore"):
            for model, prefix in _PREFIXES.items():
                if model in self._models:
                    out |= {f"{prefix}_{k}": v for k, v in _linear(scales[prefix]).items()}
            if "ancova" in self._models:
                out |= _ancova({name: scales[name] for name in ("ll", "qn") if name in scales})
            if "mcc" in self._models:
                out["mcc_pvalue"] = self._mcc(fits)
        return out

    @cached_property
    def _gene_moments(self) -> NDArray:
        """The moments of each gene's residuals, which every block of variants needs for MCC."""
        from acmescan.model.rivals import mcc

        return mcc.moments(self._design.traits(self._y).residuals())

    def _mcc(self, fits: RawFits) -> NDArray:
        """(pairs,): MCC's p-value for the correlation of residual expression and dosage."""
        from acmescan.model.rivals import mcc

        tile, (gene, variant) = fits.tile, (fits.pairs.gene, fits.pairs.variant)
        moments = mcc.moments(self._design.traits(tile.variants.imputed()).residuals())
        scale = np.sign(tile.signed_top) / np.sqrt(tile.linear_ss)
        r = fits.take(at.LINEAR) * scale[variant] / np.sqrt(fits.traits.sst)[gene]
        n, df = self._design.n, self._design.df
        return mcc.pvalues(r, moments[variant], self._gene_moments[gene], n, df)


def _linear(fits: RawFits) -> dict[str, NDArray]:
    """The slope on the ALT dosage with its SE and p-value, from the sums of a fit."""
    tile, table = fits.tile, tail_table(fits.tile.design.df)
    index, linear_ss, variant = fits.linear_ss(fits.traits)
    out = estimates.linear(
        fits.raw, index, fits.traits.genes, linear_ss, tile.signed_top[variant], table
    )[:, : len(fits.pairs)]
    return {"slope": out[at.SLOPE], "slope_se": out[at.SLOPE_SE], "pvalue": out[at.SLOPE_PVALUE]}


def _ancova(scales: dict[str, RawFits]) -> dict[str, NDArray]:
    """The p-values of log-ANCOVA and of each model's misfit, given the fits by scale.

    ANCOVA needs genotype classes. So dosages are rounded and fitted again, which keeps the two
    models of each test nested.
    """
    tile, pairs = scales["ll"].tile, scales["ll"].pairs
    if tile.variants.whole.all():
        return _ancova_of_calls(scales)
    out = {name: np.full(len(pairs), np.nan) for name in _ancova_columns(scales)}
    calls = Variants.of(rounded(tile.variants.values))
    if len(left := pairs.among(calls.varies)):
        tile = Tile(tile.design, calls.select(calls.varies))
        refits = {k: tile.fit(v.traits, left, linear_only=k != "ll") for k, v in scales.items()}
        for name, values in _ancova_of_calls(refits).items():
            out[name][calls.varies[pairs.variant]] = values
    return out


def _ancova_of_calls(scales: dict[str, RawFits]) -> dict[str, NDArray]:
    """The columns of `_ancova`, for fits whose genotypes are all whole numbers."""
    tile, pairs = scales["ll"].tile, scales["ll"].pairs
    df = tile.design.df
    table, tests = tail_table(max(df - 1, 1)), {}
    for name, fits in scales.items():
        index, linear_ss, variant = fits.linear_ss(fits.traits)
        linear_ss = np.where(tile.three_classes[variant] & (df > 1), linear_ss, np.nan)
        out = estimates.ancova(fits.raw, index, fits.traits.genes, linear_ss, table)
        tests[name] = out[:, : len(pairs)]
    overall, acme = tests["ll"][at.ANCOVA_PVALUE], tests["ll"][at.ACME_MISFIT_PVALUE]
    if not tile.three_classes.all():  # With two classes, log-ANCOVA is the linear fit.
        fits, two = scales["ll"], np.flatnonzero(~tile.three_classes.take(pairs.variant))
        index, linear_ss, _ = fits.linear_ss(fits.traits)
        gain = fits.raw[at.LINEAR, index[at.SLOT, two]] ** 2 / linear_ss[index[at.VARIANT, two]]
        left = np.maximum(fits.traits.sst[pairs.gene[two]] - gain, 0)
        overall[two] = f_tail(gain * df / left, df)
    linear = {f"gof_{name}_pvalue": out[at.LINEAR_MISFIT_PVALUE] for name, out in tests.items()}
    return {"ancova_pvalue": overall, "gof_acme_pvalue": acme} | linear
