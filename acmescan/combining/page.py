"""Writes the report of a combined folder: one HTML page over all contexts."""

import os
from functools import partial
from pathlib import Path
from urllib.parse import quote

import numpy as np

from acmescan.analyses.drawing import rendered_together
from acmescan.arrow import Row
from acmescan.combining.figures import forest_plot, sharing_map
from acmescan.combining.findings import SIMILAR_WITHIN, CombinedFindings
from acmescan.combining.outputs import combined_target
from acmescan.combining.reader import Combined
from acmescan.formats import number, shortened
from acmescan.report.columns import (
    Column,
    fold_column,
    number_column,
    probability_column,
    text_column,
)
from acmescan.report.document import document
from acmescan.report.findings import full_name
from acmescan.report.gene_table import SITE_COLUMNS, searchable_table
from acmescan.report.markup import Html, facts, figure, listed, table, tag, together
from acmescan.results.egenes import DEFAULT_FDR
from acmescan.results.folder import REPORT
from acmescan.scan.folds import marked_fold

_MOST_CONTEXT_COLUMNS = 8  # With more contexts, the table gives only each gene's two extremes.
_AT_FDR = f"at {100 * DEFAULT_FDR:g}% FDR"


def write_page(combined: Combined, out: Path, plots: int, threads: int) -> None:
    """Write the page `out`, with the forest plots of up to `plots` genes, on `threads` workers."""
    with combined_target(out, combined) as temporary:
        findings, receipt = CombinedFindings(combined), combined.receipt
        drawn = (findings.differing or [gene for gene in findings.genes if gene["egene"]])[:plots]
        draws = [
            partial(sharing_map, findings),
            *(partial(forest_plot, findings, g) for g in drawn),
        ]
        heat_map, *forests = rendered_together(draws, threads)
        counts = receipt["counts"]
        cards = {
            "contexts": len(findings.names),
            "genes": counts["genes"],
            f"eGenes {_AT_FDR}": counts["egenes"],
            "eGenes that no context finds alone": counts["egenes_in_no_context"],
            f"genes that differ {_AT_FDR}": counts["genes_differing"],
        }
        sections = {
            "Contexts": _contexts(findings, out),
            "Sharing": _sharing(heat_map),
            "Genes": _genes(findings, drawn),
            "Forest plots": _forests(findings, drawn, forests),
            "Methods": _methods(combined),
        }
        title = f"cis-eQTLs in {len(findings.names)} contexts: {combined.folder.resolve().name}"
        byline = (
            f"Allelic fold changes under the ACME model. Combined on {receipt['created'][:10]}."
        )
        page = document(title, byline, cards, receipt["warnings"], sections)
        temporary.write_text(page, "utf-8", "backslashreplace")


def _contexts(findings: CombinedFindings, page: Path) -> Html:
    """The section "Contexts": a table of their eGenes, with links to their own reports."""
    combined, rows = findings.combined, []
    alone = findings.own_egenes[findings.own_egenes.sum(axis=1) == 1].sum(axis=0).tolist()
    for k, context in enumerate(combined.receipt["contexts"]):
        name, report = context["name"], (combined.folder / context["folder"] / REPORT).resolve()
        if report.is_file():
            path = os.path.relpath(report, page.absolute().parent.resolve())
            name = tag("a", name, href=quote(os.fsencode(path)))
        shared = max(count for other, count in enumerate(context["shared_donors"]) if other != k)
        counts = (
            context["egenes"],
            alone[k],
            context["genes"],
            context["samples"],
            context["donors"],
        )
        rule = f"{100 * context['fdr']:g}% FDR, {context['qvalues_from']}"
        rows.append([name, *map(number, (*counts, shared)), rule])
    head = ["Context", "eGenes", "Only here", "Genes", "Samples", "Donors", "Shared", "eGenes by"]
    meanings = {
        "eGenes": "Those that the context finds by itself, among the genes that it tests.",
        "Only here": "Its eGenes that no other context finds. That may be for want of power: the "
        "test of a difference tells.",
        "Shared": "The most donors that it has in common with any one other context.",
    }
    text = "The name of a context leads to its own report, if it has one."
    return together(
        [tag("p", text), table(head, rows, (0, 7)), tag("p"), facts(meanings, "meanings")]
    )


def _sharing(picture: bytes) -> Html:
    caption = (
        "Among the eGenes of either of two contexts, the share whose fold changes at the lead have "
        f"the same direction, and logarithms within a factor of {SIMILAR_WITHIN} of each other. "
        "Noise alone lowers this share, most of all for a small context. Grey means that there "
        "is no such gene."
    )
    return figure(picture, "Sharing of effects", caption, class_="small")


def _genes(findings: CombinedFindings, drawn: list[Row]) -> Html:
    """The section "Genes". The rows of the `drawn` genes link to their forest plots."""
    text = (
        "Each gene with its lead variant, the most significant gene first. An eGene has a q-value "
        f"up to {DEFAULT_FDR:g}. Sort by \N{LEFT DOUBLE QUOTATION MARK}q differs"
        "\N{RIGHT DOUBLE QUOTATION MARK} for the genes whose fold change depends on the context."
    )
    genes = [gene for gene in findings.genes if gene["pos"] is not None]
    rank = {gene["row"]: place for place, gene in enumerate(genes)}
    plotted = [rank[gene["row"]] for gene in drawn]
    return together([tag("p", text), searchable_table(_columns(findings), genes, plotted)])


def _columns(findings: CombinedFindings) -> list[Column]:
    """The columns of the table of genes."""
    columns = [text_column("gene_id", "Gene", "The gene's ID in the first context that has it")]
    if any(gene["symbol"] for gene in findings.genes):
        symbol = Column("gene", "Gene", "text", "Its symbol, or else its ID", lambda g: g["name"])
        columns = [symbol, columns[0]._replace(title="Gene ID")]
    meaning = "The variant with the best pooled test, or else the top variant of one context"
    columns += [
        text_column("variant_id", "Lead", meaning),
        *SITE_COLUMNS,
        probability_column("qvalue", "q", "The least FDR at which it has an eQTL in any context"),
        probability_column(
            "qvalue_differs", "q differs", "The least FDR at which its fold changes are not all one"
        ),
        fold_column("log2_afc", "Pooled", "The fold change of ALT over REF, averaged by precision"),
    ]
    effects, names = findings.matrix("log2_afc"), findings.names

    def fold(context: int, gene: Row) -> str:
        effect = effects[gene["row"], context]
        return "" if np.isnan(effect) else marked_fold(effect)

    if len(names) <= _MOST_CONTEXT_COLUMNS:
        for k, name in enumerate(names):
            meaning = f"The fold change in {name}. It is missing if the lead has no estimate there"
            columns.append(Column(name, shortened(name, 20), "number", meaning, partial(fold, k)))
        return columns
    columns.append(number_column("n_contexts", "Contexts", "How many have a fold change"))
    for title, sign in (("Lowest", 1), ("Highest", -1)):
        at = np.nan_to_num(sign * effects, nan=np.inf).argmin(axis=1).tolist()

        def value(gene: Row, at: list[int] = at) -> str:
            return fold(at[gene["row"]], gene)

        def context(gene: Row, at: list[int] = at) -> str:
            return names[at[gene["row"]]] if gene["n_contexts"] else ""

        word = title.lower()
        columns += [
            Column(
                f"{word}_fold", title, "number", f"The {word} fold change of any context", value
            ),
            Column(f"{word}_in", f"{title} in", "text", "The context that has it", context),
        ]
    return columns


def _forests(findings: CombinedFindings, drawn: list[Row], pictures: list[bytes]) -> Html:
    """The section "Forest plots", of the genes that differ most, or else of the best eGenes."""
    if not drawn:
        return Html()
    if findings.differing:
        text = f"The {len(drawn)} most significant of the {len(findings.differing):,} genes whose "
        text += f"fold change differs between contexts {_AT_FDR}."
    else:
        text = f"No gene's fold change differs {_AT_FDR}, so these are the best eGenes."
    figures = []
    for rank, (gene, picture) in enumerate(zip(drawn, pictures, strict=True), 1):
        caption = "The pooled test chose the lead."
        if gene["lead_context"] is not None:
            caption = f"The lead is the top variant of {gene['lead_context']}."
        figures.append(figure(picture, full_name(gene), caption, id=f"gene-{rank}", class_="small"))
    return together(
        [
            tag("p", text, " For any other gene, use ", tag("code", "acmescan plot --gene")),
            tag("div", *figures, class_="side-by-side"),
        ]
    )


def _methods(combined: Combined) -> Html:
    """The section "Methods", with the choices that were made for this folder."""
    steps = {
        "Matching": "Genes are matched by ID, and variants by position and alleles.",
        "Any eQTL": "Each variant's robust tests are pooled over the contexts by their precision. "
        "A gene's p-value is the Cauchy combination of those and of each context's own p-value, so "
        "an eQTL of one context is found too. Q-values are Storey's.",
        "Fold changes": "The lead is refitted in each context, on expression's own scale. A lead "
        "is picked for its large effect, so weak fold changes are overstated.",
        "Differences": "Cochran's Q of the refits. Where the lead is one context's top variant, "
        "its p-value is multiplied by the gene's number of variants. A lead that only tags the "
        "cause can also differ because cohorts differ in linkage.",
        "Shared donors": "Both tests allow for the correlation that they cause in each gene.",
    }
    return together([facts(steps), listed(combined.receipt["decisions"])])
