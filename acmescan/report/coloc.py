"""The report's section "Colocalisation", which is empty unless `coloc` has run."""

from functools import partial

from acmescan.analyses.coloc.findings import Colocalisation, colocalisations, doubling_text
from acmescan.analyses.drawing import rendered_together
from acmescan.arrow import Row
from acmescan.formats import number
from acmescan.report.coloc_plot import GwasPanels, shared_view
from acmescan.report.columns import (
    Column,
    fold_column,
    gene_columns,
    meanings,
    number_column,
    table_of,
    text_column,
)
from acmescan.report.findings import Findings, full_name
from acmescan.report.gene_plot import gene_figure
from acmescan.report.markup import Html, facts, figure, listed, tag, together
from acmescan.study.stream import Study

_MOST_ROWS = 200
_INTRODUCTION = (
    "A credible set colocalises with a GWAS signal if the two probably have one causal variant. "
    "That does not prove that the gene affects the trait: the variant may also act through another "
    "gene or in another tissue."
)


def section(findings: Findings, study: Study | None, plots: int, threads: int) -> Html:
    """For each GWAS its counts and its sets, and then the plots of up to `plots` genes in all."""
    if not (results := colocalisations(findings.results)):
        return Html()
    genes = {gene["gene_id"]: gene for gene in findings.genes}
    parts = [tag("p", _INTRODUCTION)]
    for found in results:
        parts += [tag("h3", found.name), facts(found.facts())]
        warnings = [together([tag("b", "Warning: "), each]) for each in found.record["warnings"]]
        parts.append(listed(warnings, "warnings"))
        others = [row for row in found.rows if row["verdict"] != "colocalised"]
        others.sort(key=lambda row: (row["pp_h4"] is None, -(row["pp_h4"] or row["set_share"])))
        if found.colocalised:
            parts += _listing(_columns(findings, found, True), found.colocalised, genes)
        if others:
            listing = _listing(_columns(findings, found, False), others, genes)
            parts.append(tag("details", tag("summary", "The other sets near a signal"), *listing))

    best: dict[tuple[str, str], tuple[Colocalisation, Row]] = {}
    hits = [(found, row) for found in results for row in found.colocalised]
    for found, row in sorted(hits, key=lambda hit: -hit[1]["pp_h4"]):
        best.setdefault((found.name, row["gene_id"]), (found, row))
    shown, draws = list(best.values())[:plots], []
    for found, row in shown:
        view = shared_view(findings, genes[row["gene_id"]], row, study)
        above = GwasPanels.read(findings.results, found, row, view)
        draws.append(partial(gene_figure, view, findings.results, None, above))
    for (found, row), picture in zip(shown, rendered_together(draws, threads), strict=True):
        title = f"{full_name(genes[row['gene_id']])} and {found.trait(row)}"
        caption = (
            f"The GWAS above the eQTL. The likeliest shared variant is {row['variant_id']}. Where "
            "the cause is shared, the same variants lead in both."
        )
        parts.append(figure(picture, title, caption))
    return together(parts)


def _listing(columns: list[Column], rows: list[Row], genes: dict[str, Row]) -> list[Html]:
    """The table of the first rows, with what its columns mean."""
    named = [row | {"name": genes[row["gene_id"]]["name"]} for row in rows[:_MOST_ROWS]]
    parts = [tag("div", table_of(columns, named), class_="long"), meanings(columns)]
    if len(named) < len(rows):
        parts.append(tag("p", f"These are the first {len(named)} of {len(rows):,}."))
    return parts


def _columns(findings: Findings, found: Colocalisation, colocalised: bool) -> list[Column]:
    """The columns for the colocalised rows of one result, or for its other rows."""
    columns = [*gene_columns(findings), number_column("set", "Set", "Its number within the gene")]
    if found.record["fine_mapped"]:
        columns.append(text_column("gwas_trait", "Trait", "The trait of the other study"))
        columns.append(number_column("gwas_signal", "Signal", "Its number within that trait"))
    columns.append(number_column("pp_h4", "Shared", "The probability of one cause, pp_h4", ".3f"))
    if colocalised:
        unit = "log odds or hazard of the trait" if found.record["ratios"] else "trait"
        doubling = f"The change in the {unit} for a doubling of expression, with its SE"
        columns += [
            text_column("variant_id", "Variant", "The likeliest shared one"),
            fold_column("log2_afc", "Fold", "Its fold change of ALT against REF, fitted alone"),
            Column("gwas_per_doubling", "Per doubling", "number", doubling, doubling_text),
            Column("direction", "Direction", "text", "What one allele goes with", found.direction),
        ]
    else:
        held = "probability that lies on variants of both studies"
        columns += [
            number_column("pp_h3", "Distinct", "The probability of two causes, pp_h3", ".3f"),
            text_column("verdict", "Verdict", "There is none if a share is too small"),
            _share_column("set_share", "Set covered", f"The share of the set's {held}"),
            _share_column("gwas_share", "GWAS covered", f"The share of the GWAS signal's {held}"),
        ]
    if not found.record["fine_mapped"]:
        meaning = "Where the GWAS clearly has several, only the strongest was compared"
        columns.append(Column("several_signals", "GWAS signals", "text", meaning, _several))
    return columns


def _share_column(name: str, title: str, meaning: str) -> Column:
    return Column(name, title, "number", meaning, lambda row: number(row[name], ".0%"))


def _several(row: Row) -> str:
    return "several" if row["several_signals"] else ""
