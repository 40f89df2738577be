"""Draws a gene's forest plot, and the heat map of sharing between contexts."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from acmescan.analyses.drawing import COLOURS, INK, PALE
from acmescan.arrow import Row
from acmescan.combining.findings import CombinedFindings
from acmescan.formats import probability, shortened
from acmescan.model.effects.refit import REFIT_COLUMNS
from acmescan.report.findings import full_name
from acmescan.scan.folds import fold_interval, marked_fold

_NAME_LENGTH = 28
_MOST_LABELLED = 14  # A heat map of more contexts has no room for numbers in its cells.


def forest_plot(findings: CombinedFindings, gene: Row) -> Figure:
    """Each context's fold change at the gene's lead with its 95% interval, and the pooled one."""
    count = len(findings.names)
    effect, se, low, high = (
        np.append(findings.matrix(name)[gene["row"]], np.array(gene[name], float))
        for name in REFIT_COLUMNS
    )
    # A context that was not refitted has only a standard error.
    quick = np.isnan(low) & ~np.isnan(effect)
    low, high = np.where(quick, effect - 1.96 * se, low), np.where(quick, effect + 1.96 * se, high)
    tested = np.append(~np.isnan(findings.matrix("n")[gene["row"]]), True)
    has_lead = np.append(~np.isnan(findings.matrix("z")[gene["row"]]), True)
    y = np.append(np.arange(count), count + 0.3)

    figure = Figure(figsize=(6.4, 1.35 + 0.24 * (count + 1)))
    axes = figure.subplots()
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.axvline(np.nan_to_num(effect[-1]), color=PALE, linestyle="--", linewidth=1, zorder=0)
    notes = []
    for k in range(count + 1):
        if np.isnan(effect[k]):
            lack = "no estimate" if has_lead[k] else "variant not tested"
            notes.append(lack if tested[k] else "gene not tested")
            continue
        colour, marker = (INK, "D") if k == count else (COLOURS["acme"], "s")
        axes.plot([low[k], high[k]], [y[k], y[k]], color=colour, linewidth=1.5)
        fill = "white" if quick[k] else colour
        axes.plot(effect[k], y[k], marker, color=colour, markerfacecolor=fill, markersize=5.5)
        interval = "not refitted" if quick[k] else fold_interval(low[k], high[k])
        notes.append(f"{marked_fold(effect[k])} ({interval})")
    names = [shortened(name, _NAME_LENGTH) for name in findings.names]
    axes.set_yticks(y, [*names, "Pooled"])
    axes.get_yticklabels()[-1].set_fontweight("bold")
    axes.set_ylim(y[-1] + 0.7, -0.7)
    beside = axes.secondary_yaxis("right")
    beside.set_yticks(y, notes)
    for each, side in ((axes, "left"), (beside, "right")):
        each.spines[side].set_visible(False)
        each.tick_params(axis="y", length=0)
    _label_folds(axes)
    alleles = "ALT over REF"
    if gene["alt"] is not None and gene["ref"] is not None:
        alleles = f"{shortened(gene['alt'], 12)} over {shortened(gene['ref'], 12)}"
    axes.set_xlabel(f"Fold change, {alleles}, with 95% interval")
    tests = f"q = {probability(gene['qvalue'])} for an eQTL"
    if gene["qvalue_differs"] is not None:
        tests += f", q = {probability(gene['qvalue_differs'])} for a difference"
    title = f"{shortened(full_name(gene))} at {shortened(gene['variant_id'], 30)}"
    figure.suptitle(f"{title}\n{tests}", x=0.01, horizontalalignment="left", fontsize=10)
    return figure


def _label_folds(axes: Axes) -> None:
    """Label an axis of base-2 logarithms with round fold changes."""
    left, right = axes.get_xlim()
    if right - left > 2.5:
        folds = np.exp2(MaxNLocator(6, integer=True).tick_values(left, right))
    else:
        folds = np.array(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(2**left, 2**right))
    folds = folds[(folds >= 2**left) & (folds <= 2**right)]
    labels = [
        f"1/{1 / fold:g}" if right - left > 2.5 and fold < 1 else f"{fold:g}" for fold in folds
    ]
    axes.set_xticks(np.log2(folds), labels)


def sharing_map(findings: CombinedFindings) -> Figure:
    """The heat map of `CombinedFindings.sharing`."""
    (shares, compared), count = findings.sharing(), len(findings.names)
    np.fill_diagonal(shares, 1)
    names = [shortened(name, _NAME_LENGTH) for name in findings.names]
    margin = 0.3 + 0.07 * max(map(len, names))
    side = min(0.5 * count + 0.8, max(7, 0.16 * count))
    figure = Figure(figsize=(side + margin + 1.1, side + 0.8 * margin))
    axes = figure.subplots()
    axes.set_facecolor(PALE)  # It shows where two contexts have no gene to compare.
    image = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    axes.set_xticks(range(count), names, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(count), names)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    if count <= _MOST_LABELLED:
        for row, column in np.argwhere(~np.isnan(shares) & ~np.eye(count, dtype=bool)).tolist():
            share = shares[row, column]
            text, colour = (
                f"{share:.0%}\nof {compared[row, column]:,}",
                "white" if share > 0.6 else INK,
            )
            axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    figure.colorbar(image, label="Similar fold changes", format=PercentFormatter(1), shrink=0.8)
    return figure
