"""Picking pairs out of a finished scan, reading only the shards that can hold them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.inputs.phenotypes.genes import match_genes
from acmescan.remarks import examples
from acmescan.results.folder import GENES
from acmescan.results.reader import Results, read_table
from acmescan.results.schema import as_read, pairs_schema

_SLACK = 1e-6  # A gene's top pair has its largest F; rounding may give another a smaller p.


def column_names(results: Results) -> list[str]:
    """The columns of the pairs."""
    return list(as_read(pairs_schema(results.manifest["settings"])).names)


def find_gene(results: Results, name: str) -> int:
    """A gene's row in genes.parquet. Its version suffix may be left out if that leaves no doubt."""
    ids: list[str] = results.genes["gene_id"].to_pylist()
    if (spelling := match_genes([name], ids).get(name)) is not None:
        return ids.index(spelling)
    alike = [each for each in ids if each.lower().startswith(name.lower())]
    several = sum(each.startswith(f"{name}.") for each in alike) > 1
    raise InputError(
        f"{name!r} stands for several genes." if several else f"there is no gene {name!r}.",
        f"Did you mean {examples(alike)}?" if alike else f"{GENES} lists them: {examples(ids)}",
        path=results.folder,
    )


def gene_rows(results: Results, pairs: pa.Table) -> NDArray[np.int32]:
    """(pairs,): the row in genes.parquet of each pair's gene."""
    return arrow.to_numpy(pc.index_in(pairs["gene_id"], results.genes["gene_id"].combine_chunks()))


def take(table: pa.Table, rows: NDArray) -> pa.Table:
    """The rows with the given indices."""
    return table.take(arrow.from_numpy(rows))


def by_position(pairs: pa.Table) -> pa.Table:
    """Pairs of one chromosome in order of position. Ties keep their order."""
    return take(pairs, np.argsort(arrow.to_numpy(pairs["pos"]), kind="stable"))


@dataclass(frozen=True)
class Query:
    """A pair must meet every kind of condition that is given, and any one of each kind."""

    results: Results
    genes: Sequence[int] = ()  # rows of genes.parquet
    variants: Sequence[str] = ()
    regions: Sequence[Region] = ()
    p_max: float | None = None

    def pairs(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        """The matching pairs in genome order, a shard at a time. No table is empty."""
        for shard in np.flatnonzero(self._ceilings() > -np.inf).tolist():
            if (found := self._read(shard, columns)) is not None:
                yield found.select(columns)

    def top(self, count: int, columns: Sequence[str]) -> Iterator[pa.Table]:
        """The strongest matching pairs, as one table if there are any. Ties are in genome order."""
        ceilings, floor = self._ceilings(), 0.0
        held: list[pa.Table] = []
        for shard in np.argsort(-ceilings, kind="stable").tolist():
            if ceilings[shard] < floor:
                break
            if (found := self._read(shard, [*columns, "neg_log10_p"], floor)) is None:
                continue
            held.append(found.append_column("shard", arrow.from_numpy(np.full(len(found), shard))))
            if sum(map(len, held)) >= count:
                held = [_strongest(held, count)]
                floor = held[0]["neg_log10_p"][-1].as_py()
        if held:
            yield _strongest(held, count).select(columns)

    def _ceilings(self) -> NDArray[np.float64]:
        """(shards,): no matching pair has a larger -log10 p. -inf where no pair can match."""
        genes, parts = self.results.genes, self.results.manifest["parts"]
        first, last, pvalue, strength = (
            arrow.to_numpy(genes[name])
            for name in ("first_shard", "last_shard", "pvalue", "neg_log10_p")
        )
        wanted = ~np.isnan(first)
        if self.genes:
            wanted &= np.isin(np.arange(len(genes)), self.genes)
        if self.p_max is not None:
            wanted &= pvalue <= self.p_max * (1 + _SLACK)
        strength = np.nan_to_num(strength, nan=-1) + _SLACK
        ceilings = np.full(len(parts), -np.inf)
        for shard, part in enumerate(parts):
            if part["rows"] and (not self.regions or self._regions_in(shard)):
                here = wanted & (first <= shard) & (shard <= last)
                ceilings[shard] = strength[here].max(initial=-np.inf)
        return ceilings

    def _regions_in(self, shard: int) -> list[Region]:
        chrom, start, end = self.results.manifest["parts"][shard]["unit"]
        return [r for r in self.regions if r.chrom == chrom and r.start <= end and start <= r.end]

    def _read(
        self, shard: int, columns: Sequence[str], floor: float | None = None
    ) -> pa.Table | None:
        """A shard's matches, if any. Only then are the columns that no condition needs read."""
        part = self.results.manifest["parts"][shard]
        path = self.results.folder / part["file"]

        def column(name: str) -> pa.ChunkedArray:
            return read_table(path, [name])[name]

        keep = np.ones(part["rows"], bool)
        genes = [self.results.genes["gene_id"][row].as_py() for row in self.genes]
        for name, wanted in (("gene_id", genes), ("variant_id", self.variants)):
            if wanted:
                keep &= arrow.to_numpy(pc.is_in(column(name), arrow.from_strings(wanted)))
        if self.regions:
            pos = arrow.to_numpy(column("pos"))
            keep &= np.any([(r.start <= pos) & (pos <= r.end) for r in self._regions_in(shard)], 0)
        if self.p_max is not None:
            keep &= arrow.to_numpy(column("pvalue")) <= self.p_max
        if floor is not None:
            keep &= arrow.to_numpy(column("neg_log10_p")) >= floor
        if not keep.any():
            return None
        pairs = read_table(path, list(dict.fromkeys([*columns, "pos"])))
        return by_position(pairs.filter(arrow.from_numpy(keep)))


def _strongest(tables: list[pa.Table], count: int) -> pa.Table:
    pairs = pa.concat_tables(tables)
    order = np.lexsort((arrow.to_numpy(pairs["shard"]), -arrow.to_numpy(pairs["neg_log10_p"])))
    return take(pairs, order[:count])
