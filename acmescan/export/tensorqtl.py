"""Writes the pairs in the layout of tensorQTL's cis_nominal mode, as Parquet files."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from itertools import groupby, pairwise
from operator import itemgetter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import acmescan.arrow as arrow
from acmescan.export.counts import counted_variants
from acmescan.export.effects import evidence, evidence_columns, never_zero
from acmescan.export.parts import IndexedPairs, UniqueIds
from acmescan.export.target import target
from acmescan.genome import chrom_key, chrom_order
from acmescan.results.ahead import Advance, each_part
from acmescan.results.query import take
from acmescan.results.reader import PairsPart, Results
from acmescan.study.stream import Study

_TYPES = {
    "phenotype_id": pa.string(),
    "variant_id": pa.string(),
    "start_distance": pa.int32(),
    "end_distance": pa.int32(),
    "af": pa.float32(),
    "ma_samples": pa.int32(),
    "ma_count": pa.int32(),
    "pval_nominal": pa.float64(),
    "slope": pa.float32(),
    "slope_se": pa.float32(),
}
# The columns of the pairs that tensorQTL has too, with its names. A scan need not have them.
_COPIED = {"int_pvalue": "pval_gi", "int_log2_afc": "b_gi", "int_log2_afc_se": "b_gi_se"}
_EVIDENCE = {"pvalue": "pval_nominal", "effect": "slope", "effect_se": "slope_se"}


def write(
    results: Results, out: Path, study: Study | None, threads: int, advance: Advance
) -> list[Path]:
    """Write the one file `out` if it ends in .parquet, or else a file for each chromosome."""
    schema, one_file = _schema(results), out.suffix == ".parquet"
    files: list[Path] = []
    with ExitStack() as drafts:

        def create(path: Path) -> pq.ParquetWriter:
            files.append(path)
            temporary = drafts.enter_context(target(path, results))
            return pq.ParquetWriter(temporary, schema, use_dictionary=schema.names[:2])

        rows = partial(_rows, results, study, UniqueIds.of_scan(results, threads))
        tables = _whole_genes(results, each_part(results, rows, threads, advance))
        placed = ((out, table) for table in tables) if one_file else _by_file(results, out, tables)
        for path, own in groupby(placed, itemgetter(0)):
            with create(path) as writer:
                for _, pairs in own:
                    writer.write(pairs.select(schema.names).cast(schema))
        if one_file and not files:
            create(out).close()
    return files


def _copied(results: Results) -> list[str]:
    """The columns of _COPIED that the scan has."""
    return [name for name in _COPIED if name in results.schema.names]


def _schema(results: Results) -> pa.Schema:
    """The columns that tensorQTL would write for this scan."""
    types = _TYPES | {_COPIED[name]: results.schema.field(name).type for name in _copied(results)}
    start, end = (arrow.to_numpy(results.genes[name]) for name in ("start", "end"))
    if not np.any(end > start):  # as tensorQTL does for a file of transcription starts
        del types["end_distance"]
    return pa.schema(types)


def _rows(results: Results, study: Study | None, ids: UniqueIds, part: PairsPart) -> pa.Table:
    """A part's rows in the layout, with "gene" (its row in genes.parquet) and "pos" to sort by."""
    copied = _copied(results)
    pairs = IndexedPairs.read(results, part, ["af", *evidence_columns(results), *copied])
    variants, variant = counted_variants(pairs, study)
    table, pos = pairs.table, arrow.to_numpy(pairs.table["pos"])
    columns = {
        "gene": arrow.from_numpy(pairs.gene),
        "phenotype_id": take(results.genes["gene_id"], pairs.gene),
        "variant_id": take(ids(variants), variant),
        **{name: take(variants[name], variant) for name in ("pos", "af", "ma_samples", "ma_count")},
        **{_EVIDENCE[name]: column for name, column in evidence(results, table).items()},
        **{_COPIED[name]: table[name] for name in copied},
    }
    if "pval_gi" in columns:
        columns["pval_gi"] = never_zero(columns["pval_gi"])
    for edge in ("start", "end"):
        distance = pos - arrow.to_numpy(results.genes[edge])[pairs.gene]
        columns[f"{edge}_distance"] = arrow.from_values(distance, pa.int32())
    return pa.table(columns)


def _whole_genes(
    results: Results, parts: Iterator[tuple[PairsPart, pa.Table]]
) -> Iterator[pa.Table]:
    """Regroup the parts' rows so that each gene's pairs are together, as tensorQTL has them.

    A part holds a region's variants, so a gene's rows are held back until its last part has come.
    """
    start, last = (arrow.to_numpy(results.genes[name]) for name in ("start", "last_shard"))
    chrom = [chrom_order(chrom_key(name or "")) for name in results.genes["chrom"].to_pylist()]
    sites = list(zip(chrom, np.nan_to_num(start).tolist(), strict=True))
    rank = np.argsort(sorted(range(len(sites)), key=sites.__getitem__))
    held: list[pa.Table] = []
    for part, pairs in parts:
        pairs = pa.concat_tables([*held, pairs])
        gene = arrow.to_numpy(pairs["gene"])
        order = np.argsort(rank[gene] << 32 | arrow.to_numpy(pairs["pos"]), kind="stable")
        whole = last[gene[order]] <= part.number
        held = [] if whole.all() else [take(pairs, order[~whole])]
        if whole.any():
            yield take(pairs, order[whole])
    yield from held  # --p-threshold may have emptied the last parts


def _by_file(
    results: Results, prefix: Path, tables: Iterator[pa.Table]
) -> Iterator[tuple[Path, pa.Table]]:
    """Cut the tables where the chromosome changes, and give each piece the path of its file."""
    chromosomes = [name or "" for name in results.genes["chrom"].to_pylist()]
    names, number = np.unique(chromosomes, return_inverse=True)
    for pairs in tables:
        chrom = number[arrow.to_numpy(pairs["gene"])]
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(chrom)) + 1), len(pairs)]):
            name = names[chrom[start]].replace("/", "_")
            yield Path(f"{prefix}.cis_qtl_pairs.{name}.parquet"), pairs[start:stop]
