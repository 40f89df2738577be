"""Draws a GWAS above a gene's plot: its locus, and beside that its evidence against the eQTL's.

Both panels colour the variants by their LD with the variant that the gene's plot is about, so a
shared signal shows as the same colours at the top of both loci.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.analyses.coloc.findings import (
    COLOCALISED,
    Colocalisation,
    colocalisations,
    doubling_text,
    files_of,
)
from acmescan.analyses.coloc.matching import search
from acmescan.analyses.drawing import COLOURS, INK, MINUS_LOG_P, MOST_VECTOR_POINTS
from acmescan.arrow import Row
from acmescan.errors import InputError
from acmescan.genome import chrom_key
from acmescan.report.findings import Findings
from acmescan.report.gene_plot import draw_variants
from acmescan.report.locus import GeneView, gene_view
from acmescan.results.reader import Results, read_table
from acmescan.study.stream import Study

_LOG_FACTOR = "log\N{SUBSCRIPT ONE}\N{SUBSCRIPT ZERO} Bayes factor"


def best_row(results: Results, gene_id: str, name: str | None) -> tuple[Colocalisation, Row] | None:
    """The row of a gene to draw, which has its largest pp_h4, and the result that holds the row.

    Args:
        results: The open result folder.
        gene_id: The gene.
        name: The result to look in, whatever its verdict. With None all results are searched, and
            a gene that colocalises with no GWAS gives None.
    """
    found = [Colocalisation.read(results, name)] if name else colocalisations(results)
    rows = [(each, row) for each in found for row in each.rows if row["gene_id"] == gene_id]
    if name and not rows:
        cause = f"{gene_id} has no credible set near a signal of {name}."
        raise InputError(cause, "Leave out --coloc, or choose another gene.", path=results.folder)
    rows = [(each, row) for each, row in rows if name or row["verdict"] == COLOCALISED]
    return max(rows, key=lambda pair: pair[1]["pp_h4"] or 0, default=None)


def shared_view(findings: Findings, gene: Row, row: Row, study: Study | None) -> GeneView:
    """The view of a gene at a row's shared variant, or else at the gene's top variant."""
    try:
        return gene_view(findings, gene, row["variant_id"], study)
    except InputError:  # The scan's --p-threshold dropped the pair.
        return gene_view(findings, gene, None, study)


@dataclass(frozen=True)
class GwasPanels:
    """The GWAS around one gene. Calling this draws it, as `gene_figure` does with its `above`."""

    found: Colocalisation
    row: Row
    view: GeneView
    pos: NDArray[np.int64]
    strength: NDArray[np.float64]

    @classmethod
    def read(
        cls, results: Results, found: Colocalisation, row: Row, view: GeneView
    ) -> "GwasPanels":
        """Read the GWAS's variants that lie in the range of the `view`."""
        table = read_table(results.folder / files_of(found.name)[2], coded=["gwas_trait", "chrom"])
        pos, shown = arrow.to_numpy(table["pos"]), np.append(view.pos, view.pair["pos"])
        table = table.filter(arrow.from_numpy((pos >= shown.min()) & (pos <= shown.max())))
        chrom = pc.cast(table["chrom"], pa.string()).to_pylist()
        signals = zip(
            chrom, table["gwas_trait"].to_pylist(), table["gwas_signal"].to_pylist(), strict=True
        )
        wanted = chrom_key(view.pair["chrom"]), row["gwas_trait"], row["gwas_signal"]
        own = np.array([(chrom_key(name), *rest) == wanted for name, *rest in signals], bool)
        pos, strength = (arrow.to_numpy(table[name])[own] for name in ("pos", "strength"))
        return cls(found, row, view, pos.astype(np.int64), strength.astype(float))

    def __call__(self, locus: Axes, beside: Axes | None) -> list[Line2D]:
        """Draw the locus, and the comparison if there is room `beside`. Returns legend entries."""
        view, order = self.view, np.argsort(self.view.pos)
        at = search(view.pos[order].astype(np.int64), self.pos)
        ours, theirs = order[at[at >= 0]], self.strength[at >= 0]
        r2 = None if view.r2 is None else view.r2[ours]
        draw_variants(locus, replace(view, pos=view.pos[ours], strength=theirs, r2=r2))
        marks = []
        if (lacking := at < 0).any():
            marks = locus.plot(
                *(self.pos[lacking] / 1e6, self.strength[lacking], "x"),
                color=COLOURS["muted"],
                ms=3.5,
                mew=0.7,
                label="no eQTL pair",
                rasterized=lacking.sum() > MOST_VECTOR_POINTS,
            )
        height = self.strength[self.pos == view.pair["pos"]].max(initial=-1)
        chosen = {"marker": "D", "color": INK, "mec": "white", "ms": 7, "zorder": 4}
        if height >= 0:
            locus.plot([view.pair["pos"] / 1e6], [height], **chosen)  # type: ignore[arg-type]
        top = self.strength.max(initial=1)
        unit = _LOG_FACTOR if self.found.record["fine_mapped"] else MINUS_LOG_P
        locus.set(ylim=(-0.01 * top, 1.08 * top), ylabel=f"{unit} (GWAS)")
        locus.set_title(self._title(), fontweight="bold")
        locus.tick_params(labelbottom=False)
        if beside is not None:
            # `draw_variants` takes its x in bases, and shows megabases.
            draw_variants(
                beside, replace(view, pos=view.strength[ours] * 1e6, strength=theirs, r2=r2)
            )
            if height >= 0:
                beside.plot([view.pair["strength"] or 0], [height], **chosen)  # type: ignore[arg-type]
            beside.autoscale_view()
            beside.set(ylim=locus.get_ylim(), xlabel=f"{MINUS_LOG_P} (eQTL)")
            beside.set_title(self._effect(), fontsize=9)
        return marks

    def _title(self) -> str:
        row, title = self.row, self.found.trait(self.row)
        if row["gwas_signal"] is not None:
            title += f", signal {row['gwas_signal']}"
        if row["verdict"] is None:
            return f"{title}: no verdict on set {row['set']}"
        return f"{title} and set {row['set']}: {row['verdict']}, pp_h4 = {row['pp_h4']:.2f}"

    def _effect(self) -> str:
        row, lines = self.row, []
        if row["verdict"] is None:
            lines.append(f"Shared variants hold {row['set_share']:.0%} of the set")
            lines.append(f"and {row['gwas_share']:.0%} of the GWAS signal")
        if row["direction"] is not None:
            words = self.found.direction(row)
            lines.append(words[0].upper() + words[1:])
        if text := doubling_text(row):
            lines.append(f"{text.replace('(', '(SE ')} for a doubling")
        if row["several_signals"]:
            lines.append("The GWAS has several signals here")
        return "\n".join(lines)
