"""The report's table of genes. page.js sorts, searches and pages it."""

import json
from collections.abc import Callable
from typing import NamedTuple

from acmescan.arrow import Row
from acmescan.formats import number, probability, pvalue, shortened
from acmescan.report.drawing import LOG2_AFC
from acmescan.report.findings import Findings
from acmescan.report.markup import Html, tag, together

MOST_GENES = 20_000
_PAGE = 20


class _Column(NamedTuple):
    title: str
    kind: str  # how page.js sorts it: text, number or p
    meaning: str
    cell: Callable[[Row], str]


def _alleles(gene: Row) -> str:
    named = gene["ref"] is not None and gene["alt"] is not None
    return f"{shortened(gene['ref'], 9)}>{shortened(gene['alt'], 9)}" if named else ""


def _columns(findings: Findings) -> list[_Column]:
    def numeric(title: str, meaning: str, name: str, spec: str = ",") -> _Column:
        return _Column(title, "number", meaning, lambda gene: number(gene[name], spec))

    columns = [_Column("Gene", "text", "As in the expression file", lambda g: g["gene_id"])]
    if findings.grouped:
        columns.append(_Column("Group", "text", "Tested as one", lambda g: g["group_id"] or ""))
    columns += [
        _Column("Top variant", "text", "The one with the least p", lambda g: g["variant_id"]),
        _Column("Position", "text", "Of the variant", lambda g: f"{g['chrom']}:{g['pos']}"),
        _Column("Alleles", "text", "REF>ALT; ALT is the effect allele", _alleles),
    ]
    if not findings.trans:
        columns.append(numeric("To TSS", "The position minus the TSS, in bases", "distance"))
    columns += [
        numeric("ALT freq", "Among the analysed samples", "af", ".3f"),
        numeric(LOG2_AFC, "The allelic fold change of ALT over REF", "log2_afc", "z.3f"),
        numeric("SE", "Its standard error", "log2_afc_se", ".3f"),
        _Column("p", "p", "Of the top pair", lambda g: pvalue(g["neg_log10_p"])),
    ]
    if not findings.trans:
        meaning = f"Of the gene, by {findings.method}"
        columns.append(_Column("q", "p", meaning, lambda g: probability(g["qvalue"])))
    if findings.multisnp:
        columns.append(numeric("Variants", "In the gene's multi-SNP model", "signals"))
    return columns


def gene_table(findings: Findings, plotted: int) -> Html:
    """The first page is in the markup, for readers without scripts, and all rows are data.

    The first `plotted` genes link to their plots.
    """
    columns, genes = _columns(findings), findings.genes[:MOST_GENES]
    rows = [[column.cell(gene) for column in columns] for gene in genes]
    egenes = sum(gene["egene"] for gene in genes)  # They come first.
    data = {"rows": rows, "egenes": egenes, "plotted": plotted, "page": _PAGE}
    # With < written as an escape, nothing in the data can end its element.
    encoded = json.dumps(data, separators=(",", ":")).replace("<", r"\u003c")

    head = (
        tag("th", tag("button", c.title, type="button", title=c.meaning), class_=c.kind)
        for c in columns
    )
    first = (
        tag("tr", *(tag("td", cell, class_=c.kind) for cell, c in zip(row, columns, strict=True)))
        for row in rows[:_PAGE]
    )
    hint = "Search genes, variants, positions"
    only = tag("label", tag("input", type="checkbox", id="only", checked=""), " eGenes only")
    controls = [
        tag("input", type="search", id="search", placeholder=hint, aria_label=hint),
        only if 0 < egenes < len(genes) else "",
        tag("span", id="count", role="status"),
        tag("button", "Previous", type="button", id="previous"),
        tag("button", "Next", type="button", id="next"),
    ]
    table = tag("table", tag("thead", tag("tr", *head)), tag("tbody", *first), id="gene-table")
    cut = (
        f"The table holds the {len(genes):,} most significant of {len(findings.genes):,} genes; "
        "genes.parquet has them all."
    )
    return together(
        [
            tag("div", *controls, id="controls", hidden=""),
            tag("div", table, class_="scroll"),
            tag("noscript", tag("p", f"Sorting, searching and rows past {_PAGE} need JavaScript.")),
            tag("p", cut, class_="note") if len(genes) < len(findings.genes) else "",
            tag("script", Html(encoded), type="application/json", id="gene-data"),
        ]
    )
