"""What `--interaction` adds to genes.parquet and to the manifest."""

from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.gene_set import GeneSet
from acmescan.model.interaction.groups import group_folds
from acmescan.model.interaction.pairs import INTERACTION
from acmescan.model.significance.pvalues import cauchy_pvalue, qvalues
from acmescan.results.manifest import InteractionOutcome, StoredContext
from acmescan.scan.tally import GeneTotals, Tally, Totals
from acmescan.study.stream import Study

STRENGTH, CAUCHY, TOO_FEW = "int_strength", "int_cauchy", "interaction_too_few_carriers"
GROUP_COLUMNS = ("int_group_log2_afc", "int_group_log2_afc_se")

_VARIANT = {
    "variant_id": pa.string(),
    "pos": pa.int32(),
    "ref": pa.string(),
    "alt": pa.string(),
    "af": pa.float32(),
}
_TOP_HITS = 5


def stored_context(study: Study) -> StoredContext:
    """The study's context, with a name for each of the groups that get their own fold change."""
    column = study.inputs.context
    context = study.context_of(np.ones(len(study.inputs.samples), bool))
    assert column is not None and context is not None
    names = column.levels
    if column.values is not None:
        group, count = context.groups()
        names = [_range(column.values[group == number]) for number in range(count)]
    return {"context": column.name, "numeric": column.values is not None, "groups": names}


def _range(values: NDArray) -> str:
    ends = [f"{end:.4g}" for end in (values.min(), values.max())] if len(values) else ["none"]
    return " to ".join(dict.fromkeys(ends))


def interaction_tally(gene_sets: list[GeneSet]) -> Tally:
    """A tally whose top pairs are those of the strongest interactions."""
    return Tally(gene_sets, STRENGTH, CAUCHY)


def interaction_totals(study: Study, tally: Tally) -> GeneTotals:
    """A unit's record, with each group's own fold change at the top pairs."""
    folds: dict[int, tuple[list[float], list[float]]] = {}
    for gene_set, members, places, genotypes in tally.tops():
        assert gene_set.context is not None
        y, h2 = gene_set.y[members], gene_set.traits.h2[members]
        found = group_folds(gene_set.design, y, h2, genotypes, study.pseudocount, gene_set.context)
        folds |= zip(tally.genes[places].tolist(), zip(*found.tolist(), strict=True), strict=True)
    record = tally.record([*_VARIANT, *INTERACTION, STRENGTH])
    if record["top"]:
        for k, name in enumerate(GROUP_COLUMNS):
            record["top"][name] = [folds.get(gene, ([], []))[k] for gene in record["gene"]]
    return record


def interaction_columns(genes: int, records: list[GeneTotals]) -> tuple[dict[str, pa.Array], int]:
    """The columns of each gene's top interaction, and how many pairs were tested."""
    kinds = _VARIANT | dict(
        zip(INTERACTION, (pa.float32(), pa.float32(), pa.float64()), strict=True)
    )
    dtypes = {name: object if kind == pa.string() else float for name, kind in kinds.items()}
    totals = Totals.of(genes, records, STRENGTH, dtypes | dict.fromkeys(GROUP_COLUMNS, object))
    columns = {
        name if name in INTERACTION else f"int_{name}": arrow.from_values(totals.top[name], kind)
        for name, kind in kinds.items()
    }
    columns |= {name: _lists(totals.top[name]) for name in GROUP_COLUMNS}
    combined = cauchy_pvalue(totals.cauchy, totals.tests)
    for name, values in {"int_pvalue_gene": combined, "int_qvalue": qvalues(combined)}.items():
        columns[name] = arrow.from_values(values, pa.float64())
    return columns, int(totals.tests.sum())


def interaction_outcome(
    context: StoredContext, genes: pa.Table, tested: int, pairs: Counter[str], fdr: float
) -> InteractionOutcome:
    """For the manifest. It takes its own count out of `pairs`."""
    p, q = (arrow.to_numpy(genes[name]) for name in ("int_pvalue_gene", "int_qvalue"))
    best = np.argsort(p, kind="stable")[: min(_TOP_HITS, np.count_nonzero(~np.isnan(p)))]
    shown = ["gene_id", "symbol", "int_variant_id", *INTERACTION, *GROUP_COLUMNS, "int_qvalue"]
    return {
        **context,
        "pairs_tested": tested,
        "pairs_with_too_few_carriers": pairs.pop(TOO_FEW, 0),
        "genes_tested": int(np.count_nonzero(~np.isnan(p))),
        "genes_found": int(np.count_nonzero(q <= fdr)),
        "top_hits": genes.select(shown).take(arrow.from_numpy(best)).to_pylist(),
    }


def _lists(rows: NDArray[Any]) -> pa.Array:
    """Lists of numbers, with None as null and NaN as a null within one."""
    offsets = np.cumsum([0, *(len(row or ()) for row in rows)], dtype=np.int32)
    values = np.array([value for row in rows for value in row or ()], float)
    absent = arrow.from_numpy(np.array([row is None for row in rows], bool))
    numbers = arrow.from_values(values, pa.float32())
    return pa.ListArray.from_arrays(arrow.from_numpy(offsets), numbers, mask=absent)
