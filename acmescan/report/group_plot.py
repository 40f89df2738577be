"""Expression by genotype in each level or tertile of a context.

Each group is shown over its own fitted level at one copy. Groups of one fold change then share a
line, however far apart their levels are.
"""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from acmescan.arrow import Row
from acmescan.formats import shortened
from acmescan.model.interaction.groups import CURVE_DOSAGES
from acmescan.report.expression_plot import draw_samples, label_genotypes, set_scale
from acmescan.report.locus import GroupExpression
from acmescan.scan.folds import marked_fold

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#22282E")
_DASHES = ("-", "--", "-.")  # With the colours, they tell 21 levels apart.
_WIDTH = 0.5  # that the groups share at each genotype


def draw_groups(axes: Axes, data: GroupExpression, pair: Row) -> list[Line2D]:
    """Returns what the legend explains."""
    fits, count, called = data.fits, len(data.names), data.dosage >= 0
    values, curves = (np.exp(logs) - data.pseudocount for logs in (fits.adjusted, fits.curves))
    levels = curves[:, len(CURVE_DOSAGES) // 2].copy()
    for k in np.unique(fits.group[np.isnan(levels[fits.group])]):
        levels[k] = values[fits.group == k].mean()
    levels = np.where(levels > 0, levels, 1)
    x, y, curves = data.dosage, values / levels[fits.group], curves / levels[:, None]
    if np.array_equal(np.rint(x), x):
        jitter = np.random.default_rng(0).uniform(0.15, 0.85, len(x))
        x = x + _WIDTH * ((fits.group + jitter) / count - 0.5)

    top, marks = set_scale(axes, y[called], np.nanmax(curves, initial=1)), []
    for k, (name, colour) in enumerate(zip(data.names, cycle(_COLOURS))):
        if not (own := called & (fits.group == k)).any():
            continue
        draw_samples(axes, x[own], y[own], top, colour)
        label = f"{shortened(name, 20)}: no fit"
        if not np.isnan(fits.log2_afc[k]):
            level = f"{levels[k]:,.0f}" if levels[k] >= 100 else f"{levels[k]:.3g}"
            label = f"{shortened(name, 20)}: fold {marked_fold(fits.log2_afc[k])}, level {level}"
        dashes = _DASHES[k // len(_COLOURS) % len(_DASHES)]
        marks += axes.plot(
            CURVE_DOSAGES, curves[k], dashes, c=colour, lw=1.8, label=label, zorder=3
        )
    label_genotypes(axes, data.dosage[called], pair)
    axes.set_ylabel("Expression over the level at one copy")
    return marks
