"""Writes the picture of `acmescan plot`."""

import re
from functools import partial
from pathlib import Path

from acmescan.analyses.drawing import rendered
from acmescan.export.inputs import study_if_readable
from acmescan.export.target import target
from acmescan.remarks import log
from acmescan.report.findings import Findings
from acmescan.report.gene_plot import gene_figure
from acmescan.report.locus import gene_view, interaction_view, tested_gene
from acmescan.results.query import find_gene
from acmescan.results.reader import Results, warn_if_uncorrected


def write_plot(results: Results, gene: str, variant: str | None, out: Path | None) -> Path:
    """Draw a gene with a variant or its top one. Returns the file, by default GENE.png."""
    findings = Findings(results)
    chosen = tested_gene(findings, find_gene(results, gene))
    warn_if_uncorrected(results)
    study = study_if_readable(results, 1, "Only the locus is drawn, as the rest needs the inputs.")
    view, below = gene_view(findings, chosen, variant, study), None
    if findings.context and (variant or chosen["int_pvalue"] is not None):
        below = interaction_view(findings, chosen, variant, study)
    elif findings.context:
        log.info(f"No variant of {chosen['gene_id']} could be tested for an interaction.")
    draw = partial(gene_figure, view, results, below)
    out = out or Path(re.sub(r"[^\w.-]|^[.-]", "_", chosen["gene_id"])[:60] + ".png")
    with target(out, results) as temporary:
        temporary.write_bytes(rendered(draw, out.suffix.lower()[1:]))
    return out
