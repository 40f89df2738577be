"""Draws the panel of a gene's plot that shows expression by genotype.

The axis is in the expression's own units and starts at zero. On that scale ACME is a straight line,
and the fold change is the ratio of the line's two ends.

`draw_expression` draws one pair. `draw_groups` draws an interaction, with a line for each level or
tertile of the context.
"""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from acmescan.analyses.drawing import COLOURS, INK, MOST_VECTOR_POINTS, NAMES
from acmescan.arrow import Row
from acmescan.formats import shortened
from acmescan.report.samples import PlottedSamples
from acmescan.results.reader import Results
from acmescan.scan.folds import marked_fold

# How far a hard call is moved sideways, in copies, so that the samples do not hide each other.
_JITTER = 0.14
# The axis reaches at most this multiple of the 98th percentile, or outliers would flatten the plot.
_HEADROOM = 1.4
_GROUP_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#22282E")
_DASHES = ("-", "--", "-.")  # With the colours, they tell 21 levels apart.
_GROUPS_WIDTH = 0.5  # The width, in copies, that the groups share at each genotype.


def draw_expression(axes: Axes, data: PlottedSamples, pair: Row, results: Results) -> list[Line2D]:
    """Draw one pair's samples, genotype means and fits. Returns the entries of the legend."""
    x, y = data.dosage, data.adjusted
    if np.array_equal(np.rint(x), x):
        x = x + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(x))
    centres, means = data.genotype_means()

    top = _set_scale(axes, y, np.nanmax([*means, *data.levels[0]]))
    off_scale = _draw_samples(axes, x, y, top, COLOURS["muted"])
    marks = _draw_fits(axes, data)
    marks += axes.plot(
        centres,
        means,
        "o",
        color="white",
        mec=INK,
        mew=1.2,
        ms=5.5,
        label="genotype mean",
        clip_on=False,
    )
    _label_genotypes(axes, data.dosage, pair)
    axes.set_ylabel(_units(results))
    return marks + off_scale


def draw_groups(axes: Axes, data: PlottedSamples, pair: Row, names: list[str]) -> list[Line2D]:
    """Draw one pair's samples and fit in each group of a context. Returns the legend's entries.

    Each group is divided by its own fitted level at one copy. Groups with the same fold change then
    share a line, however far apart their levels are.
    """
    levels = data.levels.mean(axis=1)
    # A group without a fit is divided by its mean instead.
    for k in np.unique(data.group[np.isnan(levels[data.group])]):
        levels[k] = data.adjusted[data.group == k].mean()
    levels = np.where(levels > 0, levels, 1)
    x, y, lines = data.dosage, data.adjusted / levels[data.group], data.levels / levels[:, None]
    if np.array_equal(np.rint(x), x):
        # With hard calls, each group gets a strip of its own beside the genotype.
        jitter = np.random.default_rng(0).uniform(0.15, 0.85, len(x))
        x = x + _GROUPS_WIDTH * ((data.group + jitter) / len(names) - 0.5)

    top, marks = _set_scale(axes, y, np.nanmax(lines, initial=1)), []
    for k, (name, colour) in enumerate(zip(names, cycle(_GROUP_COLOURS))):
        if not (own := data.group == k).any():
            continue
        _draw_samples(axes, x[own], y[own], top, colour)
        label = f"{shortened(name, 20)}: no fit"
        if not np.isnan(lines[k]).any():
            fold, level = marked_fold(np.log2(lines[k, 1] / lines[k, 0])), _level_text(levels[k])
            label = f"{shortened(name, 20)}: fold {fold}, level {level}"
        dashes = _DASHES[k // len(_GROUP_COLOURS) % len(_DASHES)]
        marks += axes.plot([0, 2], lines[k], dashes, c=colour, lw=1.8, label=label, zorder=3)
    _label_genotypes(axes, data.dosage, pair)
    axes.set_ylabel("Expression over the level at one copy")
    return marks


def _set_scale(axes: Axes, y: NDArray, fitted: float) -> float:
    """Set the limits so that most samples and the highest `fitted` value show. Returns the top."""
    top = max(min(y.max(), _HEADROOM * max(np.quantile(y, 0.98), fitted)), fitted)
    axes.set(xlim=(-0.6, 2.6), ylim=(0, 1.04 * top or 1))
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
    # Without clipping, a sample with no expression shows as a whole dot on the axis.
    style: dict[str, Any] = {"alpha": 0.55, "mew": 0, "rasterized": many, "clip_on": False}
    axes.plot(x[~above], y[~above], "o", color=colour, ms=size, **style)
    if not (count := np.count_nonzero(above)):
        return []
    label = f"{count:,} above the scale"
    return axes.plot(x[above], np.full(count, top), "^", color=colour, ms=5, mew=0, label=label)


def _draw_fits(axes: Axes, data: PlottedSamples) -> list[Line2D]:
    """Draw each model's curve over the observed dosages. Returns the entries of the legend.

    ACME's line goes on, dotted, to both homozygotes, and their levels are written at its ends.
    """
    if np.isnan(levels := data.levels[0]).any():
        return []
    seen, blue = np.linspace(data.dosage.min(), data.dosage.max(), 101), COLOURS["acme"]
    marks = axes.plot(seen, np.interp(seen, [0, 2], levels), c=blue, lw=1.8, label=NAMES["acme"])
    if (curve := data.log_linear(seen)) is not None:
        colour, name = COLOURS["loglinear"], NAMES["loglinear"]
        marks += axes.plot(seen, curve, "--", c=colour, lw=1.2, label=name)
    axes.plot([0, 2], levels, ":", color=blue, lw=1.2)
    for x, side, level in zip((-0.18, 2.18), ("right", "left"), levels, strict=True):
        where = "center" if level > 0.05 * axes.get_ylim()[1] else "bottom"
        axes.text(x, level, _level_text(level), color=blue, ha=side, va=where, fontsize=8)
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
