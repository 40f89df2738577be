"""The report's two sections on eGenes with more than one signal.

"Credible sets" shows the results of `finemap`, and "Several variants" those of `multisnp`. Each
section is empty if its analysis has not run.
"""

from collections import Counter
from collections.abc import Iterable

from acmescan.analyses.genewise import analysed_genes
from acmescan.arrow import Row
from acmescan.formats import number
from acmescan.report.columns import (
    Column,
    effect_columns,
    frequency_column,
    gene_columns,
    meanings,
    number_column,
    probability_column,
    table_of,
    text_column,
)
from acmescan.report.findings import Findings
from acmescan.report.markup import Html, table, tag, together

_MOST_MODELS = 10
_MOST_GENES_WITH_SETS = 100


def credible_sets(findings: Findings) -> Html:
    """The section that counts the eGenes' credible sets, and lists those of the top genes."""
    if findings.finemap is None:
        return Html()
    sets = findings.credible_sets
    text = (
        "A credible set is one independent signal: variants that are 95% sure to hold its "
        "cause. An eGene has none if its signal is too weak or too diffuse."
    )
    analysed = analysed_genes(findings.finemap)
    mapped = [gene for gene in findings.egenes if gene["row"] in analysed]
    if left_out := len(findings.egenes) - len(mapped):
        text += f" The eGenes that finemap did not take are not counted here: {left_out:,}."
    counts = Html()
    if mapped or not left_out:
        counts = _tally("Credible sets", (len(sets.get(gene["gene_id"], [])) for gene in mapped))
    parts = [tag("p", text), counts]
    if genes := [gene for gene in findings.egenes if gene["gene_id"] in sets]:
        shown = genes[:_MOST_GENES_WITH_SETS]
        columns = [*gene_columns(findings), *_set_columns(findings)]
        title = "The sets"
        if len(shown) < len(genes):
            title += f" of the {len(shown)} most significant genes; credible_sets.parquet has all"
        listing = table_of(columns, _named_once(shown, sets))
        parts += [tag("h3", title), tag("div", listing, class_="long"), meanings(columns)]
    return together(parts)


def sets_of(findings: Findings, gene: Row) -> Html:
    """The table of one gene's credible sets, which stands under its plot."""
    sets = findings.credible_sets.get(gene["gene_id"])
    return table_of(_set_columns(findings), sets) if sets else Html()


def _set_columns(findings: Findings) -> list[Column]:
    return [
        number_column("set", "Set", "The set's number within its gene, as in the plots"),
        number_column("size", "Size", "How many variants it holds"),
        text_column("variant_id", "Lead variant", "The one that is most likely causal"),
        number_column("pip", "PIP", "The posterior probability that the lead is causal", ".3f"),
        number_column("purity", "Purity", "The least |r| between two of its variants", ".2f"),
        *effect_columns(findings, "the gene's other leads"),
    ]


def several_variants(findings: Findings) -> Html:
    """The section that counts the variants in the eGenes' models, and lists the largest models."""
    if findings.multisnp is None:
        return Html()
    models = findings.models
    sizes = {gene["gene_id"]: len(models.get(gene["gene_id"], [])) for gene in findings.egenes}
    text = "Each eGene starts with its top variant, and takes on more by forward selection."
    parts = [tag("p", text), _tally("Variants in the model", sizes.values())]
    if several := [gene for gene in findings.egenes if sizes[gene["gene_id"]] > 1]:
        largest = sorted(several, key=lambda gene: -sizes[gene["gene_id"]])[:_MOST_MODELS]
        rows = _named_once(largest, models)
        columns = _model_columns(findings, rows[0])
        title = tag("summary", f"The largest models ({len(largest)} of {len(several):,})")
        parts.append(tag("details", title, table_of(columns, rows), meanings(columns)))
    return together(parts)


def _model_columns(findings: Findings, example: Row) -> list[Column]:
    """The columns of the table of models. The row `example` shows which fields the file has."""
    if "log2_afc" in example:
        effects = [frequency_column(), *effect_columns(findings, "the model's other variants")]
    else:  # A multisnp.parquet of format 1 has eta in place of a fold change.
        eta = "\N{GREEK SMALL LETTER ETA}"
        meaning = "The change in expression for each ALT allele, over the baseline. Uncorrected"
        effects = [
            number_column("eta", eta, meaning, "z.3f"),
            number_column("eta_se", "SE", f"The standard error of {eta}", ".3f"),
        ]
    explained = "Of the variance that covariates leave, the share explained up to this step"
    entry = "Of this variant, given the earlier ones, corrected for the number of candidates"
    return [
        *gene_columns(findings),
        number_column("step", "Step", "The order in which the variants entered"),
        text_column("variant_id", "Variant", "Its ID in the genotype file"),
        *effects,
        number_column("adj_r2", "Adjusted R\N{SUPERSCRIPT TWO}", explained, "z.3f"),
        probability_column("entry_pvalue", "Entry p", entry),
    ]


def _tally(title: str, sizes: Iterable[int]) -> Html:
    """A table of how many eGenes have each size, given one size for each eGene."""
    if not (counts := dict(sorted(Counter(sizes).items()))):
        return tag("p", "There are no eGenes.")
    return table([title, *map(str, counts)], [["eGenes", *map(number, counts.values())]])


def _named_once(genes: list[Row], by_gene: dict[str, list[Row]]) -> list[Row]:
    """All the rows of these genes, with a gene's name and ID only in the first of its rows."""
    rows = []
    for gene in genes:
        first, *others = by_gene[gene["gene_id"]]
        rows.append(first | {"name": gene["name"]})
        rows += [row | {"name": "", "gene_id": ""} for row in others]
    return rows
