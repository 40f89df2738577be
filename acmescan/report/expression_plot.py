"""Expression by genotype, in the expression's own units and from zero.

There ACME is a straight line, and the fold change is the ratio of its two ends.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from acmescan.analyses.drawing import COLOURS, INK, MOST_VECTOR_POINTS, NAMES, PALE
from acmescan.arrow import Row
from acmescan.formats import shortened
from acmescan.report.locus import PairExpression
from acmescan.results.reader import Results

_JITTER = 0.14
_HEADROOM = 1.4  # over all but the top 2% of samples; outliers would flatten the picture


def draw_expression(axes: Axes, data: PairExpression, pair: Row, results: Results) -> list[Line2D]:
    """Returns what the legend explains."""
    nearest = np.rint(data.dosage)
    calls = np.array_equal(nearest, data.dosage)
    x, y = data.dosage, data.unlogged(data.adjusted)
    if calls:
        x = x + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(x))
    groups = [nearest == count for count in np.unique(nearest)]
    centres = [data.dosage[group].mean() for group in groups]
    logs = [np.average(data.adjusted[group], weights=data.weights[group]) for group in groups]
    means = data.unlogged(np.array(logs))

    top = set_scale(axes, y, max(means.max(), *data.levels, 0.0))
    off_scale = draw_samples(axes, x, y, top, COLOURS["muted"])
    marks = _draw_fits(axes, data)
    marks += axes.plot(
        centres, means, "o", color="white", mec=INK, mew=1.2, ms=5.5, label="genotype mean"
    )
    label_genotypes(axes, data.dosage, pair)
    axes.set_ylabel(_units(results))
    return marks + off_scale


def set_scale(axes: Axes, y: NDArray, fitted: float) -> float:
    """Make room for the highest fitted value and for most samples. Returns the highest shown."""
    top = max(min(y.max(), _HEADROOM * max(np.quantile(y, 0.98), fitted)), fitted)
    bottom = min(y.min(), 0.0)
    margin = 0.04 * (top - bottom)
    axes.set(xlim=(-0.6, 2.6), ylim=(bottom - margin if bottom < 0 else 0, top + margin))
    axes.axhline(0, color=PALE, lw=0.8, zorder=0)
    return top


def label_genotypes(axes: Axes, dosage: NDArray, pair: Row) -> None:
    """The x axis, with each genotype's number of samples."""
    nearest = np.rint(dosage)
    calls = np.array_equal(nearest, dosage)
    ref, alt = pair["ref"], pair["alt"]
    names = ["0", "1", "2"]
    if ref and alt and max(len(ref), len(alt)) <= 4:
        names = [f"{ref}/{ref}", f"{ref}/{alt}", f"{alt}/{alt}"]
    axes.set_xticks(range(3), [f"{n}\nn = {np.sum(nearest == k):,}" for k, n in enumerate(names)])
    allele = f"ALT ({shortened(alt, 12)})" if alt else "the counted allele"
    axes.set_xlabel(f"{'Copies' if calls else 'Dosage'} of {allele}")


def draw_samples(axes: Axes, x: NDArray, y: NDArray, top: float, colour: str) -> list[Line2D]:
    """Returns the mark of those above `top`, if there are any."""
    size, many = np.clip(70 / len(x) ** 0.5, 1.5, 4.5), len(x) > MOST_VECTOR_POINTS
    above = y > top
    axes.plot(x[~above], y[~above], "o", color=colour, alpha=0.55, ms=size, mew=0, rasterized=many)
    if not (count := np.count_nonzero(above)):
        return []
    label = f"{count:,} above the scale"
    return axes.plot(x[above], np.full(count, top), "^", color=colour, ms=5, mew=0, label=label)


def _draw_fits(axes: Axes, data: PairExpression) -> list[Line2D]:
    """The curves over the observed dosages, and ACME's line on to both homozygotes' levels."""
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
            text = f"{level:,.0f}" if level >= 100 else f"{max(level, 0):.3g}"
            where = "center" if level > 0.05 * axes.get_ylim()[1] else "bottom"
            axes.text(x, max(level, 0), text, color=blue, ha=side, va=where, fontsize=8)
    return marks


def _units(results: Results) -> str:
    scale = results.manifest["expression_scale"]
    units = {"counts": "scaled count", "linear": "expression"}.get(scale, "unlogged expression")
    added = results.settings["pseudocount"]
    if not results.format.corrected_fold_changes and scale in ("counts", "linear") and added:
        units = f"{added:g} + {units}"  # as its fold changes have it
    adjusted = ", adjusted for covariates" if results.manifest["covariates"] else ""
    return units.capitalize() + adjusted
