"""Computes the numbers behind a gene's plot, which gene_plot.py then draws.

The p-values come from the result folder. LD and the samples' expression need the scan's inputs,
which are read again. Without the inputs a view has only the p-values.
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
from acmescan.model.effects.intervals import profile_intervals
from acmescan.model.effects.joint import mean_weights, unexplained
from acmescan.model.interaction.groups import GroupFits, fit_groups
from acmescan.model.variants import Variants
from acmescan.pairstats.association import INTERVAL
from acmescan.pairstats.interaction import INTERACTION
from acmescan.remarks import log
from acmescan.report.findings import Findings
from acmescan.results.query import Query
from acmescan.study.block import Block
from acmescan.study.loci import Locus, loci
from acmescan.study.stream import Study

_COLUMNS = (*LABELS, "log2_afc", "log2_afc_se", "f_stat", "status")
_AROUND_A_TRANS_VARIANT = 1_000_000  # The bases shown on each side, as a trans pair has no window.
_VARIANTS_AT_A_TIME = 1024


@dataclass(frozen=True)
class PairExpression:
    """One pair's samples and fits, on the natural-log scale. Samples without a call are left out.

    Attributes:
        dosage: (samples,) the dosages of ALT.
        adjusted: (samples,) log expression, less the covariates' part in the ACME fit.
        weights: (samples,) the samples' weights, which are 1 if none were given.
        grid: (points,) dosages that span the observed range.
        curves: For each model that has a fit, its (points,) values on the grid.
        pseudocount: The pseudocount that is taken out of the fold change.
        levels: ACME's unlogged fit at 0 and at 2 copies, or nothing if there is no fit.
    """

    dosage: NDArray[np.float64]
    adjusted: NDArray[np.float64]
    weights: NDArray[np.float64]
    grid: NDArray[np.float64]
    curves: dict[str, NDArray[np.float64]]
    pseudocount: float
    levels: tuple[float, ...]

    def unlogged(self, values: NDArray) -> NDArray[np.float64]:
        """Convert points or a curve to the expression's own units."""
        return np.exp(values) - self.pseudocount


@dataclass(frozen=True)
class GroupExpression:
    """One pair's samples, and its fit in each level or tertile of the context."""

    dosage: NDArray[np.float64]  # (samples,) of ALT, and negative for a missing call
    fits: GroupFits
    names: list[str]  # (groups,)
    pseudocount: float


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
        pair: The chosen pair, with its "strength" and, if known, its fold change's interval.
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
    expression: PairExpression | GroupExpression | None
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
    pair = gene if variant is None else _named_pair(findings, gene, variant)
    around = _pairs_around(findings, gene, pair, results.test.columns)
    pairs = around.select(LABELS).to_pydict()

    r2 = expression = None
    if study is not None:
        locus = _trans_locus(study, gene["row"], pair) if findings.trans else None
        locus = locus or next(loci(study, [gene["row"]]))
        index = locus.find(pair)
        expression = _expression(locus, index, pair, study.pseudocount)
        r2 = None if findings.trans else _linkage(locus, index, pairs)
        if variant is not None and findings.corrected:
            pair = pair | _interval(locus, index, study.pseudocount)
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
        assert gene_set.context is not None
        dosage = locus.block.variants.values[index].astype(float)
        (h2,) = gene_set.traits.h2.tolist()
        fits = fit_groups(gene_set.design, locus.y, h2, dosage, study.pseudocount, gene_set.context)
        if len(names := findings.context["groups"]) != len(fits.curves):
            # The gene's samples lack some of a numeric context's values.
            names = [f"{value:.4g}" for value in np.unique(gene_set.context.values)]
        expression = GroupExpression(dosage, fits, names, study.pseudocount)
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
    found = (row | {"strength": test.strength_of(row)} for row in rows)
    return max(found, key=lambda row: row["strength"] or 0)


def _interval(locus: Locus, index: int, pseudocount: float) -> Row:
    """Compute the profile interval of variant `index`. The results hold only the top pair's."""
    genotypes = locus.block.variants.values[[index]]
    limits = profile_intervals(locus.gene_set.design, locus.gene_set.y, genotypes, pseudocount)
    return {} if np.isnan(limits).any() else dict(zip(INTERVAL, limits[:, 0].tolist(), strict=True))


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


def _expression(locus: Locus, index: int, pair: Row, pseudocount: float) -> PairExpression:
    """The samples of variant `index`, with the scan's ACME fit and a log-linear fit beside it.

    Where the errors have a covariance, the fits are by generalised least squares at the gene's h2,
    as in the scan.
    """
    y, errors = locus.y, locus.gene_set.errors()
    averaging, _ = mean_weights(errors)
    values = locus.block.variants.values[index].astype(float)
    called = values >= 0
    dosage = values[called]
    grid = np.linspace(dosage.min(), dosage.max(), 101)

    def filled(of_called: NDArray) -> NDArray:
        """Extend values to all samples. As in the fit, a sample without a call gets the mean."""
        whole = np.full(len(y), of_called.mean())
        whole[called] = of_called
        return whole

    curves, fitted = {}, np.full(len(y), averaging @ y)
    quick = locus.quick_columns([index])
    beta0, beta1 = float(quick["beta0"][0]), float(quick["beta1"][0])
    levels: tuple[float, ...] = ()
    # A pair without a fit has NaN for its coefficients, which fails this test too.
    if np.all(beta0 + beta1 * grid > 0):
        levels = (beta0 - pseudocount, beta0 + 2 * beta1 - pseudocount)
        curves["acme"] = np.log(beta0 + beta1 * grid)
        fitted = filled(np.log(beta0 + beta1 * dosage))
    if pair["status"] != "collinear":
        free = unexplained(filled(dosage), errors)
        slope = (free @ unexplained(y, errors)) / (free @ free)
        curves["loglinear"] = averaging @ (y - slope * filled(dosage)) + slope * grid
    # Each point is the fitted value plus its residual, so the covariates' part is left out.
    adjusted = (fitted + errors.colour(unexplained(y - fitted, errors)))[called]
    weights = np.ones(len(y)) if errors.covariance is None else errors.covariance.weights
    return PairExpression(dosage, adjusted, weights[called], grid, curves, pseudocount, levels)
