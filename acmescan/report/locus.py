"""Computes the numbers behind a gene's plot, which gene_plot.py then draws.

The p-values come from the result folder. LD, the samples' expression and the refit of a variant
other than the top one need the scan's inputs, which are read again.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.arrow import Row
from acmescan.errors import InputError
from acmescan.export.parts import LABELS
from acmescan.genome import Region, chrom_key
from acmescan.model.checks.calibration import neg_log10
from acmescan.model.effects.refit import REFIT_COLUMNS, refit, refit_levels, trend
from acmescan.model.variants import Variants
from acmescan.pairstats.interaction import INTERACTION
from acmescan.remarks import log
from acmescan.report.findings import Findings
from acmescan.report.samples import PlottedSamples
from acmescan.results.query import Query
from acmescan.study.block import Block
from acmescan.study.loci import Locus, loci
from acmescan.study.stream import Study

_COLUMNS = (*LABELS, "log2_afc", "log2_afc_se", "f_stat", "status")
_AROUND_A_TRANS_VARIANT = 1_000_000  # The bases shown on each side, as a trans pair has no window.
_VARIANTS_AT_A_TIME = 1024


class MarkedSet(NamedTuple):
    """One of a gene's credible sets."""

    number: int
    size: int
    # The indices of the set's variants in a `GeneView`. --p-threshold may have dropped some.
    shown: list[int]


@dataclass(frozen=True)
class GeneView:
    """All that one plot shows: a gene, one chosen pair, and the pairs around that one.

    Attributes:
        gene: One of `Findings.genes`.
        pair: The chosen pair, with its "strength" and, if known, its fold change's interval. It has
            "quick" if its estimates are the pairs table's, where the refit was wanted.
        pos: (variants,) the positions of the pairs around it.
        strength: (variants,) their -log10 p.
        r2: (variants,) their LD with the chosen variant. None without the inputs, or in trans.
        sets: The gene's credible sets.
        expression: The samples and the fits, or None without the inputs.
        of_interaction: Whether the p-values are of the interaction and not of the scan's test.
    """

    gene: Row
    pair: Row
    pos: NDArray
    strength: NDArray[np.float64]
    r2: NDArray[np.float64] | None
    sets: list[MarkedSet]
    expression: PlottedSamples | None
    of_interaction: bool = False


def tested_gene(findings: Findings, row: int) -> Row:
    """The gene in this row of genes.parquet, from `Findings.genes`. Refuses an untested gene."""
    for gene in findings.genes:
        if gene["row"] == row:
            return gene
    (gene,) = findings.results.genes.slice(row, 1).to_pylist()
    why = f" It was skipped: {gene['skipped'].replace('_', ' ')}." if gene["skipped"] else ""
    raise InputError(
        f"{gene['gene_id']} has no pair with a p-value.{why}",
        "Choose another gene; `acmescan query DIR --top 10` lists the strongest.",
        path=findings.results.folder,
    )


def gene_view(findings: Findings, gene: Row, variant: str | None, study: Study | None) -> GeneView:
    """Gather what the plot of a gene's eQTL shows.

    Args:
        findings: The scan's genes.
        gene: One of `findings.genes`.
        variant: The ID of the variant to show, or None for the gene's top variant.
        study: The scan's inputs, or None for a view without LD and expression.
    """
    results = findings.results
    is_top = variant is None or variant == gene["variant_id"]
    pair = gene if is_top else _named_pair(findings, gene, str(variant))
    around = _pairs_around(findings, gene, pair, results.test.columns)
    pairs = around.select(LABELS).to_pydict()

    r2 = expression = None
    if study is not None:
        locus = _trans_locus(study, gene["row"], pair) if findings.trans else None
        locus = locus or next(loci(study, [gene["row"]]))
        index = locus.find(pair)
        gene_set, dosage = locus.gene_set, locus.block.variants.values[index]
        refits = refit(gene_set.design, gene_set.expression, dosage[None, None])
        if pair.get("quick"):
            pair = _refitted(pair, {name: getattr(refits, name) for name in REFIT_COLUMNS})
        expression = PlottedSamples.of(gene_set, dosage, refits, [pair["log2_afc"]])
        r2 = None if findings.trans else _linkage(locus, index, pairs)
    sets = _credible_sets(findings.set_members(gene), pairs)
    strength = results.test.strength(around) if len(around) else np.empty(0)
    return GeneView(gene, pair, np.array(pairs["pos"]), strength, r2, sets, expression)


def interaction_view(
    findings: Findings, gene: Row, variant: str | None, study: Study | None
) -> GeneView:
    """Gather what the plot of a gene's interaction shows.

    The arguments are as for `gene_view`, but the default variant has the strongest interaction.
    """
    assert findings.context is not None
    around = _pairs_around(findings, gene, gene, ["f_stat", "log2_afc", *INTERACTION])
    pairs = around.select(LABELS).to_pydict()
    pair = (
        _top_interaction(gene, around) if variant is None else _named_pair(findings, gene, variant)
    )
    p = pair["int_pvalue"]
    pair = pair | {"strength": None if p is None else float(neg_log10(np.array([p]))[0])}

    r2 = expression = None
    if study is not None:
        locus = next(loci(study, [gene["row"]]))
        index, gene_set = locus.find(pair), locus.gene_set
        context, dosage = gene_set.context, locus.block.variants.values[index]
        assert context is not None
        group, count = context.groups()
        refits = refit_levels(gene_set.design, gene_set.expression, dosage[None], group, count)
        if pair.get("quick") and context.has_slope:
            names = "int_log2_afc", "int_log2_afc_se"
            pair = _refitted(
                pair, dict(zip(names, trend(refits, context.group_means()), strict=True))
            )
        folds = gene["int_group_log2_afc"] if variant is None else refits.log2_afc[0]
        expression = PlottedSamples.of(gene_set, dosage, refits, folds, group)
        r2 = _linkage(locus, index, pairs)
    strength = neg_log10(np.array(around["int_pvalue"].to_pylist(), float))
    return GeneView(gene, pair, np.array(pairs["pos"]), strength, r2, [], expression, True)


def _top_interaction(gene: Row, around: pa.Table) -> Row:
    """The gene's pair with the strongest interaction.

    The pair carries the estimates by which `Locus.find` tells apart records that have the same
    labels. They are missing if --p-threshold dropped the pair.
    """
    pair = {name: gene["chrom" if name == "chrom" else f"int_{name}"] for name in LABELS}
    pair |= {name: gene[name] for name in INTERACTION}
    same = np.array(around["int_pvalue"].to_pylist(), float) == pair["int_pvalue"]
    stored = around.slice(int(same.argmax()), 1).to_pylist()[0] if same.any() else {"f_stat": None}
    return stored | pair


def _pairs_around(findings: Findings, gene: Row, pair: Row, tests: list[str]) -> pa.Table:
    """The gene's pairs that the locus panel shows, with their labels and the columns `tests`."""
    results, region = findings.results, Region(chrom_key(pair["chrom"]))
    if findings.trans:
        reach = _AROUND_A_TRANS_VARIANT
        region = region._replace(start=pair["pos"] - reach, end=pair["pos"] + reach)
    columns = [name for name in (*LABELS, *tests) if name in results.schema.names]
    tables = list(Query(results, [gene["row"]], regions=[region]).pairs(columns))
    return pa.concat_tables(tables or [results.schema.empty_table().select(columns)])


def _named_pair(findings: Findings, gene: Row, variant: str) -> Row:
    """The gene's pair with the variant of this ID, or the strongest if the ID is not unique."""
    results, test = findings.results, findings.results.test
    columns = [*_COLUMNS, *test.columns, *(INTERACTION if findings.context else ())]
    columns = [name for name in columns if name in results.schema.names]
    named = Query(results, [gene["row"]], [variant]).pairs(columns)
    rows = [row for table in named for row in table.to_pylist()]
    if not rows:
        raise InputError(
            f"{gene['gene_id']} has no pair with the variant {variant!r}.",
            f"`acmescan query DIR --gene {gene['gene_id']}` lists its variants.",
            path=results.folder,
        )
    if len(rows) > 1:
        log.warning(f"{len(rows)} variants are named {variant}. The strongest is drawn.")
    quick = results.format.refits
    found = (row | {"strength": test.strength_of(row), "quick": quick} for row in rows)
    return max(found, key=lambda row: row["strength"] or 0)


def _refitted(pair: Row, estimates: dict[str, NDArray]) -> Row:
    """The pair with the refit's estimates, each an array of one value, for its quick ones."""
    found = {name: None if np.isnan(each) else each.item() for name, each in estimates.items()}
    return pair | found | {"quick": False}


def _credible_sets(members: list[Row], pairs: dict[str, list]) -> list[MarkedSet]:
    """Find the `members` of a gene's credible sets among the pairs that are shown."""
    places = list(zip(*(pairs[name] for name in LABELS), strict=True))
    sets = []
    for number, size in sorted(Counter(member["set"] for member in members).items()):
        own = {tuple(m[name] for name in LABELS) for m in members if m["set"] == number}
        sets.append(MarkedSet(number, size, [k for k, at in enumerate(places) if at in own]))
    return sets


def _trans_locus(study: Study, gene: int, pair: Row) -> Locus:
    """A locus with only the variants at the pair's position, to spare reading the whole genome."""
    (gene_set,) = study.gene_sets(np.array([gene]))
    site = Region(chrom_key(pair["chrom"]), pair["pos"], pair["pos"])
    block = Block.join(list(study.blocks([site], _VARIANTS_AT_A_TIME, Counter())))
    return Locus(gene, gene_set, replace(block, variants=gene_set.restrict(block.variants)))


def _linkage(locus: Locus, index: int, pairs: dict[str, list]) -> NDArray[np.float64]:
    """For each of the pairs, the squared correlation of its dosages with variant `index`'s."""
    values = locus.block.variants.values

    def standardised(start: int, stop: int) -> NDArray[np.float64]:
        dosages = Variants.of(values[start:stop]).imputed()
        dosages -= dosages.mean(axis=1, keepdims=True)
        return dosages / np.linalg.norm(dosages, axis=1, keepdims=True)

    lead, step = standardised(index, index + 1)[0], _VARIANTS_AT_A_TIME
    r = np.concatenate([standardised(k, k + step) @ lead for k in range(0, len(values), step)])
    # The results may hold fewer pairs than the locus has variants, so match them by their labels.
    labels = locus.block.labels.append_column("pos", arrow.from_numpy(locus.block.pos)).to_pydict()
    r_of = dict(zip(zip(*labels.values(), strict=True), r.tolist(), strict=True))
    return np.square([r_of[key] for key in zip(*(pairs[name] for name in labels), strict=True)])
