"""The rival models and the goodness-of-fit tests, for the pairs that ACME has just fitted."""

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
NEED_INDEPENDENT_ERRORS = ("mcc",)  # It stands in for permuting the samples.
_PREFIXES = {"loglinear": "ll", "qn": "qn", "raw": "raw"}


def column_names(models: Collection[str]) -> list[str]:
    """The columns that comparing with `models` adds, in their order."""
    names = [
        f"{prefix}_{name}"
        for model, prefix in _PREFIXES.items()
        if model in models
        for name in ("slope", "slope_se", "pvalue")
    ]
    if "ancova" in models:
        names += ["ancova_pvalue", "gof_acme_pvalue", "gof_ll_pvalue"]
        if "qn" in models:
            names.append("gof_qn_pvalue")
    if "mcc" in models:
        names.append("mcc_pvalue")
    return names


def refuse_dependent_errors(models: Collection[str]) -> None:
    """Refuse, by name, a rival that cannot allow for an error covariance."""
    for model in NEED_INDEPENDENT_ERRORS:
        if model in models:
            raise InputError(
                f"{model} cannot allow for relatives, repeated donors or sample weights.",
                f"Leave {model} out of the models to compare.",
            )


class Comparison:
    """Compares with `models` for the genes y (genes, samples), on the natural-log scale.

    With correlated errors every fit is GLS, and the scales qn and raw each get an h2 of their own.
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
        """Every column of `column_names`, NaN where it does not exist."""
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
        from acmescan.model.rivals import mcc

        return mcc.moments(self._design.traits(self._y).residuals())

    def _mcc(self, fits: RawFits) -> NDArray:
        from acmescan.model.rivals import mcc

        tile, (gene, variant) = fits.tile, (fits.pairs.gene, fits.pairs.variant)
        moments = mcc.moments(self._design.traits(tile.variants.imputed()).residuals())
        scale = np.sign(tile.signed_top) / np.sqrt(tile.linear_ss)
        r = fits.take(at.LINEAR) * scale[variant] / np.sqrt(fits.traits.sst)[gene]
        n, df = self._design.n, self._design.df
        return mcc.pvalues(r, moments[variant], self._gene_moments[gene], n, df)


def _linear(fits: RawFits) -> dict[str, NDArray]:
    tile, table = fits.tile, tail_table(fits.tile.design.df)
    index, linear_ss, variant = fits.linear_ss(fits.traits)
    out = estimates.linear(
        fits.raw, index, fits.traits.genes, linear_ss, tile.signed_top[variant], table
    )[:, : len(fits.pairs)]
    return {"slope": out[at.SLOPE], "slope_se": out[at.SLOPE_SE], "pvalue": out[at.SLOPE_PVALUE]}


def _ancova(scales: dict[str, RawFits]) -> dict[str, NDArray]:
    """Log-ANCOVA and the tests against it. Dosages are rounded on both sides of each test."""
    tile, pairs = scales["ll"].tile, scales["ll"].pairs
    if tile.variants.whole.all():
        return _ancova_of_calls(scales)
    names = column_names(["ancova", *scales])
    out = {name: np.full(len(pairs), np.nan) for name in names if name.startswith(("anc", "gof"))}
    calls = Variants.of(rounded(tile.variants.values))
    if len(left := pairs.among(calls.varies)):
        tile = Tile(tile.design, calls.select(calls.varies))
        refits = {k: tile.fit(v.traits, left, linear_only=k != "ll") for k, v in scales.items()}
        for name, values in _ancova_of_calls(refits).items():
            out[name][calls.varies[pairs.variant]] = values
    return out


def _ancova_of_calls(scales: dict[str, RawFits]) -> dict[str, NDArray]:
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
