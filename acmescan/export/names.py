"""Variant IDs that name one allele each."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.export.parts import LABELS, IndexedPairs
from acmescan.export.text import joined
from acmescan.pairstats.base import tallied
from acmescan.remarks import log
from acmescan.results.ahead import each_part
from acmescan.results.reader import Results


class UniqueIds:
    """Adds position and alleles to each ID that several variants share: rs1:chr1_1000_A_C.

    `variants` are tables with LABELS, in which a variant may repeat. Only hashes are held.
    """

    def __init__(self, variants: Iterable[pa.Table]) -> None:
        found = [np.array([_hashes(t["variant_id"]), _hashes(_in_full(t))]) for t in variants]
        ids, whole = np.hstack([np.empty((2, 0), np.int64), *found])
        distinct, counts = np.unique(
            ids[np.unique(whole, return_index=True)[1]], return_counts=True
        )
        self._shared = distinct[counts > 1]
        if count := len(self._shared):
            log.info(f"IDs that name several alleles get position and alleles added: {count:,}.")

    @classmethod
    def of_scan(cls, results: Results, threads: int) -> "UniqueIds":
        """Among all variants of a scan's pairs and top pairs."""
        tops = [top_variants(results, each.prefix) for each in tallied(results.statistics)]
        named = [table.filter(table["variant_id"].is_valid()) for table in tops]
        return cls(chain(named, _all(results, threads)))

    def __call__(self, variants: pa.Table) -> pa.ChunkedArray:
        """The IDs of variants with LABELS."""
        ids = variants["variant_id"]
        if not len(self._shared):
            return ids
        shared = arrow.from_numpy(np.isin(_hashes(ids), self._shared))
        return pc.if_else(shared, _in_full(variants), ids)


def top_variants(results: Results, prefix: str = "") -> pa.Table:
    """The LABELS of each gene's top variant, by the statistic whose columns have this `prefix`."""
    genes = results.genes
    chrom = genes[f"{prefix}variant_chrom" if results.settings["trans"] else "chrom"]
    return pa.table({name: chrom if name == "chrom" else genes[prefix + name] for name in LABELS})


def is_symbolic(variants: pa.Table) -> NDArray[np.bool_]:
    """(variants,): whether ALT is such as <DEL>, so that only the ID tells two at a site apart."""
    return arrow.to_numpy(pc.starts_with(variants["alt"], "<"))


def _all(results: Results, threads: int) -> Iterator[pa.Table]:
    for _, variants in each_part(
        results, lambda part: IndexedPairs.read(results, part).variants(), threads, lambda _: None
    ):
        yield variants


def _in_full(variants: pa.Table) -> pa.Array:
    site = joined([variants[name] for name in ("chrom", "pos", "ref", "alt")], "_")
    return joined([variants["variant_id"], site], ":")


def _hashes(text: pa.Array | pa.ChunkedArray) -> NDArray[np.int64]:
    return np.fromiter(map(hash, text.to_pylist()), np.int64, len(text))
