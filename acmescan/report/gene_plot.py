"""A gene's plot: its locus, and its expression by genotype."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from acmescan.arrow import Row
from acmescan.formats import pvalue, shortened
from acmescan.genome import chrom_key
from acmescan.report.drawing import INK, LOG2_AFC, MINUS_LOG_P, PALE
from acmescan.report.locus import GeneView, PairExpression
from acmescan.report.style import COLOURS, NAMES
from acmescan.results.reader import Results

_LINKAGE = {0.0: PALE, 0.2: "#8FC1DE", 0.4: "#3E9BC4", 0.6: "#F0B040", 0.8: "#C8401A"}
_MOST_VECTOR_POINTS = 5_000
_JITTER = 0.14
_R2 = "r\N{SUPERSCRIPT TWO}"


def gene_figure(view: GeneView, results: Results) -> Figure:
    """The locus and, if the view has it, the expression beside it."""
    figure = Figure(figsize=(9.6, 3.7))
    if view.expression is None:
        locus = figure.subplots()
    else:
        locus, samples = figure.subplots(1, 2, width_ratios=[3, 2])
        _draw_expression(samples, view.expression, view.pair, results)
    _draw_locus(locus, view, results.settings["p_threshold"])
    return figure


def _draw_locus(axes: Axes, view: GeneView, kept: float) -> None:
    gene, pair, x = view.gene, view.pair, view.pos / 1e6
    dots: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 3.6, "markeredgewidth": 0}
    many = len(x) > _MOST_VECTOR_POINTS
    handles: list[Line2D] = []
    if view.r2 is None:
        axes.add_line(Line2D(x, view.strength, color=COLOURS["muted"], rasterized=many, **dots))
    else:
        level = np.digitize(view.r2, list(_LINKAGE)) - 1
        for number, (least, colour) in enumerate(_LINKAGE.items()):
            label = f"{_R2} \N{GREATER-THAN OR EQUAL TO} {least}" if least else f"{_R2} < 0.2"
            here = level == number
            line = Line2D(x[here], view.strength[here], color=colour, label=label, **dots)
            line.set_rasterized(many)
            handles.insert(0, axes.add_line(line))
    height = pair["neg_log10_p"] or 0
    name = shortened(pair["variant_id"], 28)
    lead = axes.plot(pair["pos"] / 1e6, height, "D", color=INK, mec="white", ms=7, label=name)
    handles = [*lead, *handles]
    top = max(np.nanmax(view.strength, initial=1), height)
    if threshold := gene["pvalue_threshold"]:
        line = axes.axhline(-np.log10(threshold), color=INK, ls=":", lw=0.9, label="FDR threshold")
        handles.append(line)
        top = max(top, -np.log10(threshold))
    _mark_gene(axes, gene, pair)
    axes.autoscale_view()
    axes.set_ylim(-0.01 * top, 1.13 * top)
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    only = f"; only pairs with p up to {kept:g} were kept" if kept < 1 else ""
    axes.set(xlabel=f"Position on {_chromosome(pair['chrom'])} (Mb){only}", ylabel=MINUS_LOG_P)
    axes.set_title(shortened(gene["gene_id"], 56), fontweight="bold")
    low, high = axes.get_xlim()
    on_the_left = pair["pos"] / 1e6 < (low + high) / 2
    axes.legend(
        handles=handles,
        loc="upper right" if on_the_left else "upper left",
        fontsize=8,
        handlelength=1.4,
    )


def _chromosome(name: str) -> str:
    return shortened(name if name.lower().startswith("chr") else f"chromosome {name}")


def _mark_gene(axes: Axes, gene: Row, pair: Row) -> None:
    """The TSS with its direction, and the body. A trans pair's gene is named in words."""
    if gene["gene_chrom"] is None:
        return
    tss = gene["end" if gene["strand"] == "-" else "start"] / 1e6
    if "variant_chrom" in gene:
        same = chrom_key(gene["gene_chrom"]) == chrom_key(pair["chrom"])
        where = "this chromosome" if same else _chromosome(gene["gene_chrom"])
        axes.set_title(f"TSS at {tss:.2f} Mb on {where}", loc="right", fontsize=8)
        return
    axes.axvspan(gene["start"] / 1e6, gene["end"] / 1e6, color=COLOURS["acme"], alpha=0.08, lw=0)
    axes.axvline(tss, ymax=0.945, color=INK, lw=0.8, ls="--", zorder=1)
    label = {"+": "TSS \N{RIGHTWARDS ARROW}", "-": "\N{LEFTWARDS ARROW} TSS"}.get(
        gene["strand"], "TSS"
    )
    axes.text(tss, 0.955, label, transform=axes.get_xaxis_transform(), ha="center", fontsize=8)


def _draw_expression(axes: Axes, data: PairExpression, pair: Row, results: Results) -> None:
    nearest = np.rint(data.dosage)
    calls = np.array_equal(nearest, data.dosage)
    x = data.dosage
    if calls:
        x = x + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(x))
    size, many = np.clip(70 / len(x) ** 0.5, 1.5, 4.5), len(x) > _MOST_VECTOR_POINTS
    axes.plot(
        x, data.adjusted, "o", color=COLOURS["muted"], alpha=0.55, ms=size, mew=0, rasterized=many
    )
    for model, curve in data.curves.items():
        dashes = "-" if model == "acme" else "--"
        axes.plot(data.grid, curve, dashes, color=COLOURS[model], lw=1.8, label=NAMES[model])
    groups = [nearest == count for count in np.unique(nearest)]
    means = np.array([[data.dosage[g].mean(), data.adjusted[g].mean()] for g in groups])
    axes.plot(*means.T, "o", color="white", mec=INK, mew=1.2, ms=5.5, label="genotype mean")

    ref, alt = pair["ref"], pair["alt"]
    names = ["0", "1", "2"]
    if ref and alt and max(len(ref), len(alt)) <= 4:
        names = [f"{ref}/{ref}", f"{ref}/{alt}", f"{alt}/{alt}"]
    axes.set_xticks(range(3), [f"{n}\nn = {np.sum(nearest == k):,}" for k, n in enumerate(names)])
    allele = f"ALT ({shortened(alt, 12)})" if alt else "the counted allele"
    axes.set_xlabel(f"{'Copies' if calls else 'Dosage'} of {allele}")
    axes.set(xlim=(-0.35, 2.35), ylabel=_expression_label(results))
    effect, se = pair["log2_afc"], pair["log2_afc_se"]
    parts = [f"{LOG2_AFC} undefined ({pair['status'].replace('_', ' ')})"]
    if effect is not None:
        parts = [f"{LOG2_AFC} = {effect:z.2f}" + ("" if se is None else f" (SE {se:.2g})")]
    if pair["neg_log10_p"] is not None:
        parts.append(f"p = {pvalue(pair['neg_log10_p'])}")
    axes.set_title(", ".join(parts))
    axes.legend(loc="upper left" if means[0, 1] < means[-1, 1] else "upper right", fontsize=8)


def _expression_label(results: Results) -> str:
    added = results.settings["pseudocount"]
    value = {"counts": "scaled count", "linear": "expression"}.get(
        results.manifest["expression_scale"]
    )
    inner = f"{added:g} + {value}" if value and added else value or "expression"
    adjusted = ", adjusted for covariates" if results.manifest["covariates"] else ""
    return f"ln({inner}){adjusted}"
