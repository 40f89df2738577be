"""The Parquet files of tensorQTL's cis_nominal mode."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import acmescan.arrow as arrow
from acmescan.export.counts import counted_parts
from acmescan.export.target import target
from acmescan.results.query import gene_rows, take
from acmescan.results.reader import PairsPart, Results
from acmescan.study.stream import Study

_SCHEMA = pa.schema(
    {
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
)
_RENAMED = {
    "gene_id": "phenotype_id",
    "pvalue": "pval_nominal",
    "log2_afc": "slope",
    "log2_afc_se": "slope_se",
}


def write(
    results: Results, out: Path, study: Study | None, advance: Callable[[int], object]
) -> list[Path]:
    """Write one file if `out` ends in .parquet, and otherwise one a chromosome with that prefix."""
    start, end = (arrow.to_numpy(results.genes[name]) for name in ("start", "end"))
    schema = _SCHEMA
    if not np.any(end > start):  # as tensorQTL does for a file of transcription starts
        schema = schema.remove(schema.get_field_index("end_distance"))

    def file_of(pairs: pa.Table) -> Path:
        chrom = pairs["chrom"][0].as_py().replace("/", "_")
        return out if out.suffix == ".parquet" else Path(f"{out}.cis_qtl_pairs.{chrom}.parquet")

    files: list[Path] = []
    with ExitStack() as drafts:

        def create(path: Path) -> pq.ParquetWriter:
            files.append(path)
            temporary = drafts.enter_context(target(path, results))
            return pq.ParquetWriter(temporary, schema, use_dictionary=schema.names[:2])

        parts = counted_parts(results, [*_RENAMED, "chrom"], study, advance)
        for path, tables in groupby(_whole_genes(results, parts), file_of):
            with create(path) as writer:
                for pairs in tables:
                    gene, pos = gene_rows(results, pairs), arrow.to_numpy(pairs["pos"])
                    for name, edge in (("start_distance", start), ("end_distance", end)):
                        distance = arrow.from_values(pos - edge[gene], pa.int32())
                        pairs = pairs.append_column(name, distance)
                    writer.write(pairs.rename_columns(_RENAMED).select(schema.names).cast(schema))
        if not files and out.suffix == ".parquet":
            create(out).close()
    return files


def _whole_genes(
    results: Results, parts: Iterator[tuple[PairsPart, pa.Table]]
) -> Iterator[pa.Table]:
    """Regroup parts so that each gene's pairs are together. Only open windows are held back."""
    start, last = (arrow.to_numpy(results.genes[name]) for name in ("start", "last_shard"))
    held: list[pa.Table] = []
    for _, same_chromosome in groupby(parts, lambda each: each[0].region.chrom):
        for part, pairs in same_chromosome:
            pairs = pa.concat_tables([*held, pairs])
            gene = gene_rows(results, pairs)
            order = np.lexsort((gene, start[gene]))
            whole = last[gene[order]] <= part.number
            held = [] if whole.all() else [take(pairs, order[~whole])]
            if whole.any():
                yield take(pairs, order[whole])
        yield from held  # --p-threshold may have emptied the chromosome's last parts
        held = []
