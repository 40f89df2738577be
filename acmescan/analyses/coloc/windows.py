"""Reads the Bayes factors of a folder's credible sets, a gene at a time.

bayes_factors.parquet has a row for every pair of a fine-mapped gene, which is too many to hold. A
first pass notes where each gene's rows lie and which variants there are. Later only the rows of the
genes near a GWAS signal are read.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.analyses.coloc.matching import (
    NOWHERE,
    Chromosomes,
    Codes,
    KnownVariants,
    allele_codes,
    distinct,
    places_of,
    rs_numbers,
    search,
    variant_keys,
)
from acmescan.analyses.finemap.tables import FACTOR_COLUMNS
from acmescan.errors import InputError
from acmescan.results import sealed
from acmescan.results.folder import BAYES_FACTORS, CREDIBLE_SETS
from acmescan.results.reader import Results, read_table

_SITE = ["chrom", "pos", "ref", "alt"]


@dataclass
class GeneWindow:
    """A gene with a credible set, and the first and last place of its variants."""

    gene_id: str
    first: int
    last: int
    stretches: list[tuple[int, int, int]] = field(default_factory=list)  # Row group, start, stop.


@dataclass(frozen=True)
class GeneFactors:
    """The Bayes factors of one gene's credible sets.

    Attributes:
        labels: The IDs, positions and alleles in the gene's rows.
        rows: (variants,) the row of `labels` that names each variant.
        variants: The ascending indices of the variants among the `KnownVariants`.
        log_factors: For each set by its number, the (variants,) log Bayes factors.
    """

    labels: pa.Table
    rows: NDArray[np.intp]
    variants: NDArray[np.intp]
    log_factors: dict[int, NDArray[np.float64]]


def factors_file(results: Results) -> pq.ParquetFile:
    """Open a folder's Bayes factors. Without a finished, sound fine-mapping this is refused."""
    results.credible_sets()  # This also warns if the sets are out of date.
    if not sealed.is_sound(path := results.folder / BAYES_FACTORS):
        raise InputError("this file is missing or damaged.", "Run finemap again.", path=path)
    coded = ["gene_id", "chrom", "ref", "alt"]
    return pq.ParquetFile(path, pre_buffer=False, read_dictionary=coded)


class SetWindows:
    """The windows of the genes that have a credible set.

    Attributes:
        count: The number of credible sets.
        windows: The genes, in genome order.
        spans: (genes, 2) the first and the last place of each window.
        known: The variants of all windows.
    """

    def __init__(self, results: Results) -> None:
        self._file, self._chromosomes = factors_file(results), Chromosomes()
        sets = read_table(results.folder / CREDIBLE_SETS, ["is_lead"])
        self.count = int(arrow.to_numpy(sets["is_lead"]).sum()) if len(sets) else 0
        self._group = lru_cache(maxsize=1)(self._indexed)
        windows: dict[str, GeneWindow] = {}
        keys = [np.empty(0, np.int64)]
        for group in range(self._file.num_row_groups):
            table = self._read(group, ["gene_id", *_SITE])
            own, genes = self._keys(table), table["gene_id"].combine_chunks()
            starts = np.flatnonzero(np.diff(arrow.to_numpy(genes.indices), prepend=-1)).tolist()
            for start, stop in zip(starts, [*starts[1:], len(table)], strict=False):
                name, places = genes[start].as_py(), places_of(own[start:stop])
                window = windows.setdefault(name, GeneWindow(name, int(places.min()), 0))
                window.last = int(places.max())
                window.stretches.append((group, start, stop))
            keys.append(distinct(own))
        self.windows = list(windows.values())
        self.spans = np.array([(each.first, each.last) for each in self.windows], np.int64)
        self.known = KnownVariants(self._chromosomes, distinct(np.concatenate(keys)))

    def factors(self, window: GeneWindow) -> GeneFactors:
        """Read one gene's rows. Of a variant that the genotypes repeat, the first row counts."""
        table = pa.concat_tables(self._group(g)[start:stop] for g, start, stop in window.stretches)
        variants, rows = np.unique(arrow.to_numpy(table["variant"]), return_index=True)
        log_factors = {
            number: arrow.to_numpy(table[name])[rows].astype(np.float64)
            for number, name in enumerate(FACTOR_COLUMNS, 1)
            if not table[name].null_count
        }
        return GeneFactors(table.select(["variant_id", *_SITE]), rows, variants, log_factors)

    def places_of_rsids(self, ids: pa.Array) -> Codes:
        """The place of the known variant with each of these rsIDs, or NOWHERE."""
        if (wanted := rs_numbers(ids)).max(initial=NOWHERE) < 0:
            return wanted  # This spares reading our IDs.
        numbers, places = self._rsids
        return places[search(numbers, wanted)]

    @cached_property
    def _rsids(self) -> tuple[Codes, Codes]:
        """The ascending numbers of the known variants' rsIDs, and their places and then NOWHERE."""
        numbers = np.full(len(self.known.keys), NOWHERE)
        for group in range(self._file.num_row_groups):
            table = self._read(group, ["variant_id", *_SITE])
            variants, rows = np.unique(self._keys(table), return_index=True)
            ids = table["variant_id"].combine_chunks().take(arrow.from_numpy(rows))
            numbers[search(self.known.keys, variants)] = rs_numbers(ids)
        order = np.argsort(numbers)[np.count_nonzero(numbers < 0) :]
        return numbers[order], np.append(places_of(self.known.keys[order]), NOWHERE)

    def _indexed(self, group: int) -> pa.Table:
        """A row group, with each row's index among the known variants as the column "variant"."""
        table = self._read(group, ["variant_id", *_SITE, *FACTOR_COLUMNS])
        variants = search(self.known.keys, self._keys(table))
        return table.append_column("variant", arrow.from_numpy(variants))

    def _read(self, group: int, columns: list[str]) -> pa.Table:
        return self._file.read_row_group(group, columns, use_threads=False)

    def _keys(self, table: pa.Table) -> Codes:
        places = self._chromosomes.places(table["chrom"], arrow.to_numpy(table["pos"]), ours=True)
        return variant_keys(places, allele_codes(table["alt"]), allele_codes(table["ref"]))
