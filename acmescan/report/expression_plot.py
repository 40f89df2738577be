"""Draws the panel of a gene's plot that shows expression by genotype.

The axis is in the expression's own units and starts at zero. On that scale ACME is a straight line,
and the fold change is the ratio of the line's two ends.

`draw_expression` draws one pair. `draw_groups` draws an interaction, with a line for each level or
tertile of the context.
"""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from acmescan.analyses.drawing import COLOURS, INK, MOST_VECTOR_POINTS, NAMES, PALE
from acmescan.arrow import Row
from acmescan.formats import shortened
from acmescan.model.interaction.groups import CURVE_DOSAGES
from acmescan.report.locus import GroupExpression, PairExpression
from acmescan.results.reader import Results
from acmescan.scan.folds import marked_fold

# How far a hard call is moved sideways, in copies, so that the samples do not hide each other.
_JITTER = 0.14
# The axis reaches at most this multiple of the 98th percentile, or outliers would flatten the plot.
_HEADROOM = 1.4
_GROUP_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#22282E")
_DASHES = ("-", "--", "-.")  # With the colours, they tell 21 levels apart.
_GROUPS_WIDTH = 0.5  # The width, in copies, that the groups share at each genotype.


def draw_expression(axes: Axes, data: PairExpression, pair: Row, results: Results) -> list[Line2D]:
    """Draw one pair's samples, genotype means and fits. Returns the entries of the legend."""
    nearest = np.rint(data.dosage)
    calls = np.array_equal(nearest, data.dosage)
    x, y = data.dosage, data.unlogged(data.adjusted)
    if calls:
        x = x + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(x))
    groups = [nearest == count for count in np.unique(nearest)]
    centres = [data.dosage[group].mean() for group in groups]
    # The means are taken on the log scale and with the weights, as the model is fitted.
    logs = [np.average(data.adjusted[group], weights=data.weights[group]) for group in groups]
    means = data.unlogged(np.array(logs))

    top = _set_scale(axes, y, max(means.max(), *data.levels, 0.0))
    off_scale = _draw_samples(axes, x, y, top, COLOURS["muted"])
    marks = _draw_fits(axes, data)
    marks += axes.plot(
        centres, means, "o", color="white", mec=INK, mew=1.2, ms=5.5, label="genotype mean"
    )
    _label_genotypes(axes, data.dosage, pair)
    axes.set_ylabel(_units(results))
    return marks + off_scale


def draw_groups(axes: Axes, data: GroupExpression, pair: Row) -> list[Line2D]:
    """Draw one pair's samples and fit in each group of a context. Returns the legend's entries.

    Each group is divided by its own fitted level at one copy. Groups with the same fold change then
    share a line, however far apart their levels are.
    """
    fits, count, called = data.fits, len(data.names), data.dosage >= 0
    values, curves = (np.exp(logs) - data.pseudocount for logs in (fits.adjusted, fits.curves))
    levels = curves[:, len(CURVE_DOSAGES) // 2].copy()
    # A group without a fit is divided by its mean instead.
    for k in np.unique(fits.group[np.isnan(levels[fits.group])]):
        levels[k] = values[fits.group == k].mean()
    levels = np.where(levels > 0, levels, 1)
    x, y, curves = data.dosage, values / levels[fits.group], curves / levels[:, None]
    if np.array_equal(np.rint(x), x):
        # With hard calls, each group gets a strip of its own beside the genotype.
        jitter = np.random.default_rng(0).uniform(0.15, 0.85, len(x))
        x = x + _GROUPS_WIDTH * ((fits.group + jitter) / count - 0.5)

    top, marks = _set_scale(axes, y[called], np.nanmax(curves, initial=1)), []
    for k, (name, colour) in enumerate(zip(data.names, cycle(_GROUP_COLOURS))):
        if not (own := called & (fits.group == k)).any():
            continue
        _draw_samples(axes, x[own], y[own], top, colour)
        label = f"{shortened(name, 20)}: no fit"
        if not np.isnan(fits.log2_afc[k]):
            level = _level_text(levels[k])
            label = f"{shortened(name, 20)}: fold {marked_fold(fits.log2_afc[k])}, level {level}"
        dashes = _DASHES[k // len(_GROUP_COLOURS) % len(_DASHES)]
        marks += axes.plot(
            CURVE_DOSAGES, curves[k], dashes, c=colour, lw=1.8, label=label, zorder=3
        )
    _label_genotypes(axes, data.dosage[called], pair)
    axes.set_ylabel("Expression over the level at one copy")
    return marks


def _set_scale(axes: Axes, y: NDArray, fitted: float) -> float:
    """Set the limits so that most samples and the highest `fitted` value show. Returns the top."""
    top = max(min(y.max(), _HEADROOM * max(np.quantile(y, 0.98), fitted)), fitted)
    bottom = min(y.min(), 0.0)
    margin = 0.04 * (top - bottom)
    axes.set(xlim=(-0.6, 2.6), ylim=(bottom - margin if bottom < 0 else 0, top + margin))
    axes.axhline(0, color=PALE, lw=0.8, zorder=0)
    return top


def _label_genotypes(axes: Axes, dosage: NDArray, pair: Row) -> None:
    """Label the x axis with the genotypes, and with the number of samples that have each."""
    nearest = np.rint(dosage)
    calls = np.array_equal(nearest, dosage)
    ref, alt = pair["ref"], pair["alt"]
    names = ["0", "1", "2"]
    if ref and alt and max(len(ref), len(alt)) <= 4:
        names = [f"{ref}/{ref}", f"{ref}/{alt}", f"{alt}/{alt}"]
    axes.set_xticks(range(3), [f"{n}\nn = {np.sum(nearest == k):,}" for k, n in enumerate(names)])
    allele = f"ALT ({shortened(alt, 12)})" if alt else "the counted allele"
    axes.set_xlabel(f"{'Copies' if calls else 'Dosage'} of {allele}")


def _draw_samples(axes: Axes, x: NDArray, y: NDArray, top: float, colour: str) -> list[Line2D]:
    """Draw the samples, with those above `top` as triangles at the edge.

    Returns:
        The legend's entry for the triangles, in a list that is empty if there are none.
    """
    size, many = np.clip(70 / len(x) ** 0.5, 1.5, 4.5), len(x) > MOST_VECTOR_POINTS
    above = y > top
    axes.plot(x[~above], y[~above], "o", color=colour, alpha=0.55, ms=size, mew=0, rasterized=many)
    if not (count := np.count_nonzero(above)):
        return []
    label = f"{count:,} above the scale"
    return axes.plot(x[above], np.full(count, top), "^", color=colour, ms=5, mew=0, label=label)


def _draw_fits(axes: Axes, data: PairExpression) -> list[Line2D]:
    """Draw each model's curve over the observed dosages. Returns the entries of the legend.

    ACME's line goes on, dotted, to both homozygotes, and their levels are written at its ends.
    """
    marks = []
    for model, curve in data.curves.items():
        dashes, width = ("-", 1.8) if model == "acme" else ("--", 1.2)
        marks += axes.plot(
            data.grid, data.unlogged(curve), dashes, c=COLOURS[model], lw=width, label=NAMES[model]
        )
    if data.levels:
        blue = COLOURS["acme"]
        axes.plot([0, 2], data.levels, ":", color=blue, lw=1.2)
        for x, side, level in zip((-0.18, 2.18), ("right", "left"), data.levels, strict=True):
            text = _level_text(max(level, 0))
            where = "center" if level > 0.05 * axes.get_ylim()[1] else "bottom"
            axes.text(x, max(level, 0), text, color=blue, ha=side, va=where, fontsize=8)
    return marks


def _level_text(level: float) -> str:
    """An expression level with at least three digits, and without an exponent if it is large."""
    return f"{level:,.0f}" if level >= 100 else f"{level:.3g}"


def _units(results: Results) -> str:
    """The label of the y axis, which says what scale the expression is on."""
    scale = results.manifest["expression_scale"]
    units = {"counts": "scaled count", "linear": "expression"}.get(scale, "unlogged expression")
    added = results.settings["pseudocount"]
    if not results.format.corrected_fold_changes and scale in ("counts", "linear") and added:
        # An uncorrected fold change is that of the sum, so the sum is what is drawn.
        units = f"{added:g} + {units}"
    adjusted = ", adjusted for covariates" if results.manifest["covariates"] else ""
    return units.capitalize() + adjusted
