"""Picking pairs out of a finished scan, reading only the parts that can hold them."""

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
from acmescan.results.reader import PairsPart, Results

_SLACK = 1e-6  # A gene's top pair has its largest F; rounding may give another a smaller p.


def column_names(results: Results) -> list[str]:
    """The columns of the pairs."""
    return list(results.schema.names)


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
        """The matching pairs in genome order, a part at a time. No table is empty."""
        for part, bound in zip(self.results.parts, self._strength_bounds(), strict=True):
            if bound > -np.inf and (found := self._read(part, columns)) is not None:
                yield found.select(columns)

    def top(self, count: int, columns: Sequence[str]) -> Iterator[pa.Table]:
        """The strongest matching pairs, as one table if there are any. Ties are in genome order."""
        bounds = self._strength_bounds()
        needed = 0.0  # the -log10 p that it takes to be among them
        held: list[pa.Table] = []
        for number in np.argsort(-bounds, kind="stable").tolist():
            if bounds[number] < needed:
                break
            found = self._read(self.results.parts[number], [*columns, "neg_log10_p"], needed)
            if found is None:
                continue
            held.append(found.append_column("part", arrow.from_numpy(np.full(len(found), number))))
            if sum(map(len, held)) >= count:
                held = [_strongest(held, count)]
                needed = held[0]["neg_log10_p"][-1].as_py()
        if held:
            yield _strongest(held, count).select(columns)

    def _strength_bounds(self) -> NDArray[np.float64]:
        """(parts,): no matching pair has a larger -log10 p. -inf where no pair can match."""
        genes, parts = self.results.genes, self.results.parts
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
        bounds = np.full(len(parts), -np.inf)
        for part in parts:
            if part.rows and (not self.regions or self._regions_in(part)):
                here = wanted & (first <= part.number) & (part.number <= last)
                bounds[part.number] = strength[here].max(initial=-np.inf)
        return bounds

    def _regions_in(self, part: PairsPart) -> list[Region]:
        chrom, start, end = part.region
        return [r for r in self.regions if r.chrom == chrom and r.start <= end and start <= r.end]

    def _read(
        self, part: PairsPart, columns: Sequence[str], least_strength: float | None = None
    ) -> pa.Table | None:
        """A part's matches, if any. Only then are the columns that no condition needs read."""

        def column(name: str) -> pa.ChunkedArray:
            return part.read([name])[name]

        keep = np.ones(part.rows, bool)
        genes = [self.results.genes["gene_id"][row].as_py() for row in self.genes]
        for name, wanted in (("gene_id", genes), ("variant_id", self.variants)):
            if wanted:
                keep &= arrow.to_numpy(pc.is_in(column(name), arrow.from_strings(wanted)))
        if self.regions:
            pos = arrow.to_numpy(column("pos"))
            keep &= np.any([(r.start <= pos) & (pos <= r.end) for r in self._regions_in(part)], 0)
        if self.p_max is not None:
            keep &= arrow.to_numpy(column("pvalue")) <= self.p_max
        if least_strength is not None:
            keep &= arrow.to_numpy(column("neg_log10_p")) >= least_strength
        if not keep.any():
            return None
        pairs = part.read(list(dict.fromkeys([*columns, "pos"])))
        return by_position(pairs.filter(arrow.from_numpy(keep)))


def _strongest(tables: list[pa.Table], count: int) -> pa.Table:
    pairs = pa.concat_tables(tables)
    order = np.lexsort((arrow.to_numpy(pairs["part"]), -arrow.to_numpy(pairs["neg_log10_p"])))
    return take(pairs, order[:count])
