"""Writes the table for a paper: a row for each gene, with its top pair and later analyses."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import acmescan.arrow as arrow
from acmescan.analyses.genewise import analysed_genes
from acmescan.analyses.permute.shrinking import SHRUNK, why_not_shrunk
from acmescan.export import text
from acmescan.export.counts import GENOTYPE_COUNTS, count
from acmescan.export.effects import evidence, never_zero
from acmescan.export.parts import UniqueIds, top_variants
from acmescan.export.target import target
from acmescan.pairstats.association import INTERVAL
from acmescan.pairstats.base import tallied
from acmescan.remarks import log
from acmescan.results.query import take
from acmescan.results.reader import Results
from acmescan.spreadsheet import with_text_cells
from acmescan.study.stream import Study

Columns = dict[str, Any]  # Arrow arrays, with a value for each row of genes.parquet

_FOLD_CHANGES = ("log2_afc", *INTERVAL)


def write(results: Results, out: Path, study: Study | None, threads: int) -> list[Path]:
    """Write the file `out`: the most significant gene first, and skipped genes last."""
    with target(out, results) as temporary:
        table = _table(results, study, threads)
        strength = results.test.strength(results.genes)
        table = take(table, np.lexsort((-strength, arrow.to_numpy(table["pvalue_gene"]))))
        text.write(temporary, table.column_names, [table], zipped=out.suffix in (".gz", ".bgz"))
    return [out]


def _table(results: Results, study: Study | None, threads: int) -> pa.Table:
    """The table's columns, with the rows in the order of genes.parquet."""
    genes, tops, ids = results.genes, top_variants(results), UniqueIds.of_scan(results, threads)

    def stored(*names: str) -> Columns:
        """Columns of genes.parquet. One that an older format lacks is all missing."""
        absent = pa.nulls(len(genes), pa.float32())
        return {name: genes[name] if name in genes.column_names else absent for name in names}

    tested = evidence(results, genes)
    counts = count(
        GENOTYPE_COUNTS, tops.append_column("af", genes["af"]), np.arange(len(genes)), study
    )
    columns = {
        **stored("gene_id", "symbol", "chrom", "start", "end", "strand", "n_variants"),
        "variant_id": ids(tops),
        **(stored("variant_chrom") if results.settings["trans"] else {}),
        **stored("pos", "ref", "alt", "distance", "n", "af"),
        **counts,
        **fold_changes(stored(*_FOLD_CHANGES)),
        **stored(*_FOLD_CHANGES, "log2_afc_se"),
        SHRUNK: _shrunk(results),
        "effect": tested["effect"],
        "effect_se": tested["effect_se"],
        "pvalue_nominal": tested["pvalue"],
        "test": _repeated(results.test.name, results),
        **(stored("h2") if "h2" in genes.column_names else {}),
        **_significance(results),
        **_signals(results),
        **_further_statistics(results, ids),
        **stored("status", "skipped"),
    }
    return with_text_cells(pa.table(columns))


def fold_changes(logarithms: Columns) -> Columns:
    """The fold changes themselves, from the columns of log2_afc and its limits."""
    return {
        name.replace("log2_afc", "fold_change"): arrow.from_values(
            np.exp2(arrow.to_numpy(logarithms[name])), pa.float32()
        )
        for name in _FOLD_CHANGES
    }


def _egenes_by_gene(results: Results) -> pa.Table:
    """egenes.parquet with a row for each row of genes.parquet, which is empty where it has none."""
    egenes = results.egenes()
    return egenes.take(pc.index_in(results.genes["gene_id"], egenes["gene_id"].combine_chunks()))


def _shrunk(results: Results) -> pa.Array | pa.ChunkedArray:
    """The genes' shrunk fold changes. If the folder has none, the user is told why."""
    if reason := why_not_shrunk(results):
        log.info(f"{SHRUNK} is missing: {reason}.")
        return pa.nulls(len(results.genes), pa.float32())
    return _egenes_by_gene(results)[SHRUNK]


def _significance(results: Results) -> Columns:
    """The genes' p-values and q-values: from `permute` if it was run, else by Cauchy."""
    genes, method, groups = results.genes, None, {}
    p, q = genes["pvalue_cauchy"], genes["qvalue_cauchy"]
    if receipt := results.receipt_of("permute"):
        egenes = _egenes_by_gene(results)
        p, q, method = egenes["pvalue_beta"], egenes["qvalue"], "permutations"
        log.info("The genes' p-values and q-values are from the permutations.")
        if "groups" in receipt["inputs"]:
            groups = {"group_id": egenes["group_id"]}
            log.info("They are those of the groups, and stand beside each group's best gene.")
    elif not results.settings["trans"]:
        method = "cauchy"
        log.info(
            "The genes' p-values and q-values are from the Cauchy combination. For those from "
            f"permutations, first run `acmescan permute {results.folder}`."
        )
    found = {"pvalue_gene": never_zero(p), "qvalue": never_zero(q)}
    return groups | found | {"qvalue_from": _repeated(method, results)}


def _signals(results: Results) -> Columns:
    """Each gene's number of credible sets, or else of the variants that `multisnp` chose.

    The number is missing for a gene that the analysis did not take, since 0 would be a finding.
    """
    source, found = None, Counter[str]()
    if receipt := results.receipt_of("finemap"):
        sets = results.credible_sets().select(["gene_id", "set"]).to_pydict().values()
        source, found = "finemap", Counter(gene for gene, _ in set(zip(*sets, strict=True)))
    elif receipt := results.receipt_of("multisnp"):
        source, found = "multisnp", Counter(results.multisnp()["gene_id"].to_pylist())
    signals = np.array([found[gene] for gene in results.genes["gene_id"].to_pylist()], np.int32)
    known = np.isin(np.arange(len(signals)), list(analysed_genes(receipt)) if receipt else [])
    return {"signals": arrow.from_numpy(signals, known), "signals_from": _repeated(source, results)}


def _further_statistics(results: Results, ids: UniqueIds) -> Columns:
    """The columns of the statistics that have a top pair of their own, such as the interaction."""
    columns: Columns = {}
    for statistic in tallied(results.statistics)[1:]:
        columns |= statistic.paper_columns(results.genes)
        columns[f"{statistic.prefix}variant_id"] = ids(top_variants(results, statistic.prefix))
        columns |= {name: never_zero(columns[name]) for name in statistic.probabilities}
    return columns


def _repeated(word: str | None, results: Results) -> pa.Array:
    """A column with the same word for every gene."""
    return arrow.from_strings([word] * len(results.genes))
