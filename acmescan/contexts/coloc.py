"""Colocalisation over the contexts of a run: each context's own, and one table for them all."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa

import acmescan.arrow as arrow
from acmescan.analyses.coloc.findings import COLOCALISED, Colocalisation, files_of, gene_listing
from acmescan.analyses.coloc.product import Coloc
from acmescan.formats import aligned, summary_text
from acmescan.remarks import log
from acmescan.results import sealed
from acmescan.results.folder import COLOC, COMBINED, MANIFEST
from acmescan.results.reader import Results, read_table


def contexts_in(folder: Path) -> dict[str, Path]:
    """The result folder of each context of a run, by name. A single scan's folder has none."""
    if (folder / MANIFEST).exists():
        return {}
    return {path.parent.name: path.parent for path in sorted(folder.glob(f"*/{MANIFEST}"))}


def colocalise(folder: Path, threads: int | None, **options: Any) -> str:
    """Do `acmescan coloc` in a result folder, or in each context of a run. Returns the summary."""
    contexts = contexts_in(folder)
    products = [Coloc(each, **options) for each in contexts.values() or [folder]]
    for product in products:
        if contexts:
            log.info(f"Context: {product.folder.name}")
        product.make(threads)
    name = products[0].result_name
    if not contexts:
        return Colocalisation.read(products[0].results, name).summary(folder)
    write_joint_tables(contexts, folder / COMBINED)
    where = f"Results are in {folder / COMBINED / files_of(name)[0]}."
    return summary_text(joint_blocks(contexts, name), [], where)


def write_joint_tables(contexts: Mapping[str, Path], out: Path) -> list[str]:
    """Write `out`/coloc/NAME.parquet for each GWAS that any of the contexts was compared with.

    A table that would not change is left alone, and one that no context has any more is removed.

    Returns:
        The names of the tables.
    """
    tables = defaultdict(list)
    for context, folder in contexts.items():
        for name in (results := Results(folder)).coloc_names():
            table = results.coloc(name)
            tables[name].append(
                table.add_column(0, "context", arrow.from_strings([context] * len(table)))
            )
    for path in (out / COLOC).glob("*.parquet"):
        if path.stem not in tables and sealed.is_sound(path):
            path.unlink()
    for name, each in tables.items():
        path, table = out / files_of(name)[0], pa.concat_tables(each)
        if not (sealed.is_sound(path) and read_table(path).equals(table)):
            path.parent.mkdir(parents=True, exist_ok=True)
            sealed.write_table(path, table)
    return list(tables)


def joint_blocks(contexts: Mapping[str, Path], name: str) -> list[str]:
    """The blocks of a summary of one GWAS: each context's counts, and the colocalised genes."""
    found = {
        context: Colocalisation.read(results, name)
        for context, folder in contexts.items()
        if name in (results := Results(folder)).coloc_names()
    }
    counts = [[f"GWAS {name}", "sets near a signal", "with a verdict", COLOCALISED, "warnings"]]
    hits: list[tuple[Colocalisation, arrow.Row]] = []
    for context, each in found.items():
        told = sum(row["verdict"] is not None for row in each.rows)
        numbers = len(each.rows), told, len(each.colocalised), len(each.record["warnings"])
        counts.append([context, *(f"{count:,}" for count in numbers)])
        hits += [(each, row | {"context": context}) for row in each.colocalised]
    hits.sort(key=lambda hit: -hit[1]["pp_h4"])
    blocks = [aligned(counts, left=(0,)), *gene_listing(hits)]
    if not any(each.record["fine_mapped"] for each in found.values()):
        blocks[0] += "\nThe GWAS is assumed to have one signal in each gene's window."
    return blocks
