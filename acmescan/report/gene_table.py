"""The report's table of genes, with one row for each gene and its top variant.

All rows are embedded in the page as JSON, which page.js sorts, searches, pages and saves. The first
page of rows is also written as HTML, for a reader whose browser runs no scripts.
"""

import json
from collections.abc import Sequence

from acmescan.analyses.genewise import analysed_genes
from acmescan.arrow import Row
from acmescan.formats import number, pvalue
from acmescan.report.columns import (
    Column,
    effect_columns,
    fold_column,
    frequency_column,
    gene_columns,
    meanings,
    number_column,
    probability_column,
    text_column,
)
from acmescan.report.findings import Findings
from acmescan.report.markup import Html, tag, together

# The table is cut here to keep the page small, since a scan of exons may have far more genes.
MOST_GENES = 20_000
_ROWS_A_PAGE = 20


def _position(gene: Row) -> str:
    return f"{gene['chrom']}:{gene['pos']}"


def _alleles(gene: Row) -> str:
    named = gene["ref"] is not None and gene["alt"] is not None
    return f"{gene['ref']}>{gene['alt']}" if named else ""


SITE_COLUMNS = (
    Column("position", "Position", "text", "The variant's chromosome and position", _position),
    Column("alleles", "Alleles", "text", "REF>ALT. Effects are those of ALT", _alleles),
)


def _count_column(
    name: str, title: str, meaning: str, by_gene: dict[str, list[Row]], analysed: set[int]
) -> Column:
    """A column that counts an eGene's rows in `by_gene`, if the analysis took that gene.

    `analysed` holds the row numbers of the genes that it took. Other genes' cells are empty.
    """

    def cell(gene: Row) -> str:
        known = gene["egene"] and gene["row"] in analysed
        return number(len(by_gene.get(gene["gene_id"], []))) if known else ""

    return Column(name, title, "number", meaning, cell)


def _columns(findings: Findings) -> list[Column]:
    """The table's columns, which depend on the kind of scan and on the analyses that were run."""
    test, columns = findings.results.test, gene_columns(findings)
    if findings.grouped:
        columns.append(text_column("group_id", "Group", "The genes that were tested as one"))
    columns += [
        text_column("variant_id", "Top variant", "The gene's variant with the least p-value"),
        *SITE_COLUMNS,
    ]
    if not findings.trans:
        meaning = "The variant's position minus that of the transcription start site, in bases"
        columns.append(number_column("distance", "To TSS", meaning))
    columns.append(frequency_column())
    fold, logarithm, se = effect_columns(findings)
    if findings.corrected:
        interval = "limit of the fold change's 95% interval"
        low = fold_column("log2_afc_low", "Low", f"The lower {interval}")
        high = fold_column("log2_afc_high", "High", f"The upper {interval}")
        columns += [fold, low, high]
        if findings.shrunk:
            meaning = (
                "The fold change to expect in a replication. It is nearer to 1, since a top "
                "variant is picked for its large effect"
            )
            columns.append(fold_column("log2_afc_shrunk", "Shrunk", meaning))
        columns.append(logarithm)
    else:
        columns += [fold, logarithm, se]
    meaning = f"Of the top pair by the {test.title}, not corrected for the number of variants"
    columns.append(Column(test.pvalue, "p", "p", meaning, lambda gene: pvalue(gene["strength"])))
    if not findings.trans:
        meaning = f"The least false discovery rate at which this is an eGene, by {findings.method}"
        columns.append(probability_column("qvalue", "q", meaning))
    if findings.related:
        meaning = "The share of the errors' variance that relatives or a donor's samples share"
        columns.append(number_column("h2", "h\N{SUPERSCRIPT TWO}", meaning, ".2f"))
    if findings.finemap:
        meaning = "How many credible sets finemap found for an eGene"
        sets, analysed = findings.credible_sets, analysed_genes(findings.finemap)
        columns.append(_count_column("credible_sets", "Sets", meaning, sets, analysed))
    if findings.multisnp:
        meaning = "How many variants multisnp took into an eGene's model, the top one included"
        models, analysed = findings.models, analysed_genes(findings.multisnp)
        columns.append(_count_column("model_variants", "Variants", meaning, models, analysed))
    return columns


def gene_table(findings: Findings, plotted: int) -> Html:
    """The table of a scan's genes. The first `plotted` genes link to their plots."""
    return searchable_table(_columns(findings), findings.genes, range(plotted))


def searchable_table(columns: list[Column], all_genes: list[Row], plotted: Sequence[int]) -> Html:
    """A table of genes with its controls and its data. A page can have one.

    Args:
        columns: What to show.
        all_genes: The rows, the most significant first. Each says whether it is an "egene".
        plotted: The places among those of the genes whose plots have the IDs gene-1, gene-2, ...
    """
    genes = all_genes[:MOST_GENES]
    rows = [[column.cell(gene) for column in columns] for gene in genes]
    egenes = sum(gene["egene"] for gene in genes)  # The eGenes come first, so a count marks them.
    names = [column.name for column in columns]
    data = {
        "names": names,
        "rows": rows,
        "egenes": egenes,
        "plotted": list(plotted),
        "page": _ROWS_A_PAGE,
    }
    # With < written as an escape, nothing in the data can end its element.
    encoded = json.dumps(data, separators=(",", ":")).replace("<", r"\u003c")

    head = (
        tag("th", tag("button", c.title, type="button", title=c.meaning), class_=c.kind)
        for c in columns
    )
    first = (
        tag("tr", *(tag("td", cell, class_=c.kind) for cell, c in zip(row, columns, strict=True)))
        for row in rows[:_ROWS_A_PAGE]
    )
    hint = "Search genes, variants, positions"
    only = tag("label", tag("input", type="checkbox", id="only", checked=""), " eGenes only")
    controls = [
        tag("input", type="search", id="search", placeholder=hint, aria_label=hint),
        only if 0 < egenes < len(genes) else "",
        tag("button", "Save as TSV", type="button", id="save"),
        tag("span", id="count", role="status"),
        tag("button", "Previous", type="button", id="previous"),
        tag("button", "Next", type="button", id="next"),
    ]
    table = tag("table", tag("thead", tag("tr", *head)), tag("tbody", *first), id="gene-table")
    cut = (
        f"The table holds the {len(genes):,} most significant of {len(all_genes):,} genes; "
        "genes.parquet has them all."
    )
    return together(
        [
            # The script reveals the controls, which are of no use without it.
            tag("div", *controls, id="controls", hidden=""),
            tag("div", table, class_="scroll"),
            tag(
                "noscript",
                tag("p", f"Sorting, searching and rows past {_ROWS_A_PAGE} need JavaScript."),
            ),
            tag("p", cut, class_="note") if len(genes) < len(all_genes) else "",
            meanings(columns),
            tag("script", Html(encoded), type="application/json", id="gene-data"),
        ]
    )
