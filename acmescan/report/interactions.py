"""The report's section "Interactions", on genes whose fold change depends on a context.

The section is empty unless the scan was run with --interaction.
"""

from functools import partial

from acmescan.analyses.drawing import LOG2_AFC
from acmescan.arrow import Row
from acmescan.formats import probability
from acmescan.report.columns import (
    Column,
    frequency_column,
    gene_columns,
    meanings,
    number_column,
    probability_column,
    table_of,
    text_column,
)
from acmescan.report.findings import Findings, full_name
from acmescan.report.gene_plot import gene_pictures
from acmescan.report.locus import interaction_view
from acmescan.report.markup import Html, figure, tag, together
from acmescan.results.egenes import DEFAULT_FDR
from acmescan.results.manifest import InteractionOutcome
from acmescan.scan.folds import marked_fold
from acmescan.study.stream import Study

# The table lists the genes that were found, but no fewer and no more than these numbers.
_FEWEST_ROWS, _MOST_ROWS = 10, 200


def section(findings: Findings, study: Study | None, plots: int, threads: int) -> Html:
    """The whole section: the counts, a table of the top genes, and their plots.

    Args:
        findings: The scan's genes.
        study: The scan's inputs, or None to leave the plots out.
        plots: The most genes to draw. Only genes with a significant interaction are drawn.
        threads: How many plots may be drawn at once.
    """
    if (context := findings.context) is None:
        return Html()
    found = context["genes_found"]
    text = (
        f"The fold change depends on {context['context']} in {found:,} of "
        f"{context['genes_tested']:,} genes at {100 * DEFAULT_FDR:g}% FDR, "
        "by the Cauchy combination. "
        f"{context['pairs_tested']:,} pairs were tested, and "
        f"{context['pairs_with_too_few_carriers']:,} have too few carriers on a side."
    )
    parts = [tag("p", text)]
    if genes := findings.interactions[: min(max(found, _FEWEST_ROWS), _MOST_ROWS)]:
        columns = _columns(findings, context)
        title = f"The {len(genes):,} most significant genes; genes.parquet has all"
        listing = tag("div", table_of(columns, genes), class_="long")
        parts += [tag("h3", title), listing, meanings(columns)]
    if study is None or not (drawn := genes[: min(found, plots)]):
        return together(parts)
    text = (
        "Left, each variant's p-value for the interaction. Right, expression by genotype at the "
        "top one. Each group is divided by its own fitted level at one copy, so without an "
        "interaction the lines would coincide."
    )
    parts.append(tag("p", text))
    views = [interaction_view(findings, gene, None, study) for gene in drawn]
    for gene, picture in zip(drawn, gene_pictures(views, findings.results, threads), strict=True):
        caption = (
            f"Top interaction {gene['int_variant_id']}, ALT frequency {gene['int_af']:#.2g}. "
            f"The gene's q-value is {probability(gene['int_qvalue'])}."
        )
        parts.append(figure(picture, full_name(gene), caption))
    return together(parts)


def _columns(findings: Findings, context: InteractionOutcome) -> list[Column]:
    """The table's columns, with a fold change for each level or tertile of the context."""
    name, groups = context["context"], context["groups"]

    def fold(k: int, gene: Row) -> str:
        folds = gene["int_group_log2_afc"] or []
        # If a gene's samples give another number of groups, its folds do not match the columns.
        return marked_fold(folds[k]) if len(folds) == len(groups) else ""

    columns = [
        *gene_columns(findings),
        text_column("int_variant_id", "Variant", "The gene's one with the strongest interaction"),
        frequency_column("int_af"),
    ]
    for k, group in enumerate(groups):
        meaning = f"An ALT allele's expression over a REF allele's, where {name} is {group}"
        columns.append(Column(group, f"Fold: {group}", "number", meaning, partial(fold, k)))
    # With three levels or more, no single number gives the change.
    if context["numeric"] or len(groups) == 2:
        meaning = f"The change in {LOG2_AFC} for each unit of {name}"
        if not context["numeric"]:
            meaning = f"The {LOG2_AFC} in {groups[1]} less that in {groups[0]}"
        columns += [
            number_column("int_log2_afc", "Change", meaning, "#.3g"),
            number_column("int_log2_afc_se", "SE", "The standard error of the change", "#.2g"),
        ]
    return [
        *columns,
        probability_column(
            "int_pvalue", "p", "Of this interaction, not corrected for the number of variants"
        ),
        probability_column(
            "int_qvalue", "q", "The least false discovery rate at which the gene has one"
        ),
    ]
