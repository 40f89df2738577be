"""Writes the picture of `acmescan plot`: one gene, with its interaction below if it has one."""

import re
from functools import partial
from pathlib import Path

from acmescan.analyses.drawing import rendered
from acmescan.export.target import target
from acmescan.remarks import log
from acmescan.report.coloc_plot import GwasPanels, best_row, shared_view
from acmescan.report.findings import Findings
from acmescan.report.gene_plot import gene_figure
from acmescan.report.locus import gene_view, interaction_view, tested_gene
from acmescan.results.query import find_gene
from acmescan.results.reader import Results, warn_if_uncorrected
from acmescan.study.stream import Study


def write_plot(
    results: Results, gene: str, variant: str | None, out: Path | None, coloc: str | None = None
) -> Path:
    """Draw one gene of a finished scan.

    If the scan's inputs can no longer be read, only the locus is drawn.

    Args:
        results: The open result folder.
        gene: The gene's ID or symbol.
        variant: The ID of the variant to show, or None for the gene's top variant.
        out: The file to write, whose suffix gives the format. None means GENE_ID.png.
        coloc: The name of the GWAS to draw above the gene. By default that is the one with which
            the gene colocalises best, if there is any, and `variant` is then the shared one.

    Returns:
        The file that was written.
    """
    findings = Findings(results)
    chosen = tested_gene(findings, find_gene(results.genes, results.folder, gene))
    warn_if_uncorrected(results)
    study = Study.if_readable(
        results.folder, 1, "Only the locus is drawn, as the rest needs the inputs."
    )
    gwas, below = best_row(results, chosen["gene_id"], coloc), None
    if gwas and variant is None:
        view = shared_view(findings, chosen, gwas[1], study)
    else:
        view = gene_view(findings, chosen, variant, study)
    above = GwasPanels.read(results, *gwas, view) if gwas else None
    if findings.context and (variant or chosen["int_pvalue"] is not None):
        below = interaction_view(findings, chosen, variant, study)
    elif findings.context:
        log.info(f"No variant of {chosen['gene_id']} could be tested for an interaction.")
    draw = partial(gene_figure, view, results, below, above)
    out = out or picture_path(chosen["gene_id"])
    with target(out, results) as temporary:
        temporary.write_bytes(rendered(draw, out.suffix.lower()[1:]))
    return out


def picture_path(gene_id: str) -> Path:
    """GENE_ID.png. An ID may hold any character, so it is made safe as a file name."""
    return Path(re.sub(r"[^\w.-]|^[.-]", "_", gene_id)[:60] + ".png")
