"""The statistic of --interaction: whether a pair's fold change depends on a context.

The test itself is in `model.interaction`. This module says what the scan stores of it: three
columns for each pair, each gene's top interaction, and a section of the manifest.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.acme.tile import RawFits
from acmescan.model.effects.refit import refit_levels, trend
from acmescan.model.gene_set import GeneSet
from acmescan.model.interaction.pairs import FEWEST, Interactions
from acmescan.pairstats.base import (
    ESTIMATE,
    PAIR_COLUMNS,
    PROBABILITY,
    Columns,
    FitPairs,
    GeneTotals,
    TalliedStatistic,
)
from acmescan.remarks import CodedWarning

INTERACTION = {"int_log2_afc": ESTIMATE, "int_log2_afc_se": ESTIMATE, "int_pvalue": PROBABILITY}
_VARIANT = {name: PAIR_COLUMNS[name] for name in ("variant_id", "pos", "ref", "alt", "af")}
_BY_GROUP = ("int_group_log2_afc", "int_group_log2_afc_se")  # lists, with a value for each group
_TOO_FEW = "interaction_too_few_carriers"
_TOP_HITS = 5
_LEAST_READS = "int_least_reads"  # Of a gene's groups. Only the tally keeps it, for a warning.
_FEW_READS = 150  # In the truth grid, the fold changes of groups with fewer reads are too large.


class InteractionTest(TalliedStatistic):
    """The test of interaction for each pair, and each gene's top interaction.

    Args:
        context: The `StoredContext`, which names the context and its groups of samples.
    """

    columns = INTERACTION
    note_key = "interactions"
    prefix = "int_"
    pvalue = "int_pvalue"
    strength = "int_strength"
    cauchy = "int_cauchy"
    top_columns = _VARIANT | INTERACTION | dict.fromkeys(_BY_GROUP, pa.list_(ESTIMATE))
    probabilities = ("int_pvalue", "int_pvalue_gene", "int_qvalue")

    def __init__(self, context: Mapping[str, Any]) -> None:
        self._context = context

    def prepare(self, genes: GeneSet) -> FitPairs:
        assert genes.context is not None
        tests = Interactions(genes.design, genes.y, genes.pseudocount, genes.context, genes.traits)

        def fit(fits: RawFits, counts: Counter[str]) -> Columns:
            found = tests.fit(fits.tile.variants, fits.pairs)
            counts[_TOO_FEW] += int(np.count_nonzero(found.too_few))
            stored = zip(
                INTERACTION, (found.log2_afc, found.log2_afc_se, found.pvalue), strict=True
            )
            return dict(stored) | {self.strength: found.strength, self.cauchy: found.cauchy()}

        return fit

    def refit_tops(self, genes: GeneSet, genotypes: NDArray) -> Columns:
        """Each group's own fold change and SE, as (genes, groups), and the line through them."""
        context = genes.context
        assert context is not None
        refits = refit_levels(genes.design, genes.expression, genotypes, *context.groups())
        found = dict(zip(_BY_GROUP, (refits.log2_afc, refits.log2_afc_se), strict=True))
        if context.has_slope:
            found["int_log2_afc"], found["int_log2_afc_se"] = trend(refits, context.group_means())
        if genes.samples.sizes is not None:
            reads = genes.expression.normalised * genes.samples.sizes
            group = context.groups()[0]
            found[_LEAST_READS] = (reads @ (group[:, None] == np.unique(group))).min(axis=1)
        return found

    def gene_columns(self, totals: GeneTotals) -> dict[str, pa.Array]:
        columns = {
            self.prefix + name.removeprefix(self.prefix): totals.top_column(name, kind)
            for name, kind in self.top_columns.items()
        }
        return columns | totals.significance("int_pvalue_gene", "int_qvalue")

    def outcome(
        self, genes: pa.Table, totals: GeneTotals, counts: Counter[str], fdr: float
    ) -> tuple[dict[str, Any], list[CodedWarning]]:
        """The manifest's `InteractionOutcome`, and warnings of too few carriers or reads."""
        p, q = (arrow.to_numpy(genes[name]) for name in ("int_pvalue_gene", "int_qvalue"))
        tested = int(np.count_nonzero(~np.isnan(p)))
        best = np.argsort(p, kind="stable")[: min(_TOP_HITS, tested)]
        shown = ["gene_id", "symbol", "int_variant_id", *INTERACTION, *_BY_GROUP, "int_qvalue"]
        found = {
            **self._context,
            "pairs_tested": int(totals.tests.sum()),
            "pairs_with_too_few_carriers": counts.pop(_TOO_FEW, 0),
            "genes_tested": tested,
            "genes_found": int(np.count_nonzero(q <= fdr)),
            "top_hits": genes.select(shown).take(arrow.from_numpy(best)).to_pylist(),
        }
        warnings = []
        if counts["tested"] and not tested:
            text = (
                f"No pair was tested for interaction: that needs {FEWEST} copies of each allele in "
                "every level of the context, or on each side of its median. Leave out or merge the "
                "smallest levels."
            )
            if found["pairs_with_too_few_carriers"] < counts["tested"]:
                text = (
                    "No pair was tested for interaction, although some have enough carriers: the "
                    "covariates leave nothing of them to test. Use fewer covariates."
                )
            warnings.append(CodedWarning("no_interactions_tested", text))
        if _LEAST_READS in totals.recorded:
            few = np.count_nonzero(np.array(totals.top_values(_LEAST_READS), float) < _FEW_READS)
            if few > 0.05 * tested:
                text = (
                    f"{few:,} of {tested:,} genes have under {_FEW_READS} reads in some group of "
                    "the context. Their fold changes by group are too large by a tenth or more, "
                    "though their intervals and p-values hold. Merge the smallest levels, or leave "
                    "such genes out with --min-expression."
                )
                warnings.append(CodedWarning("few_reads_in_groups", text))
        return {"interaction": found}, warnings

    def paper_columns(self, genes: pa.Table) -> dict[str, Any]:
        """Each gene's top interaction. A list by group becomes one column for each group."""
        columns = {name: genes[name] for name in genes.column_names if name.startswith(self.prefix)}
        lists = {name: columns.pop(name).to_pylist() for name in _BY_GROUP}
        groups = self._context["groups"]
        for k, group in enumerate(groups):
            label = group.replace(" ", "_") if self._context["numeric"] else group
            for name, rows in lists.items():
                # A gene that lacks some samples may have other groups, which the labels do not fit.
                values = [row[k] if row and len(row) == len(groups) else None for row in rows]
                columns[f"{name}.{label}"] = arrow.from_values(np.array(values, float), ESTIMATE)
        return columns
