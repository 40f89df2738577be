"""Whole cis windows, a gene at a time, for the analyses that need all of a gene's variants."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acmescan.model.tile import Pairs, Tile
from acmescan.model.variants import Variants
from acmescan.study.block import Block
from acmescan.study.gene_set import GeneSet
from acmescan.study.stream import Study
from acmescan.study.windows import genome_order, merge

_VARIANTS_AT_A_TIME = 2048


@dataclass(frozen=True)
class Locus:
    """A gene with exactly the variants that the scan tested for it, among its own samples."""

    gene: int  # its row in the study and in genes.parquet
    gene_set: GeneSet  # of this gene alone
    block: Block

    @property
    def y(self) -> NDArray[np.float64]:
        """(samples,): natural-log expression."""
        return self.gene_set.y[0]

    def find(self, pair: Mapping[str, Any]) -> int:
        """Where in the block a row of results stands. Twin records are told apart by their F."""
        block = self.block
        here = np.flatnonzero(block.pos == pair["pos"]).tolist()
        labels = {int(row): block.labels.slice(row, 1).to_pylist()[0] for row in here}

        def agreeing(*names: str) -> list[int]:
            return [row for row in labels if all(labels[row][name] == pair[name] for name in names)]

        # In a version 1 folder, the made-up ID of a structural variant lacks its end.
        alike = agreeing("variant_id", "ref", "alt") or agreeing("ref", "alt") or list(labels)
        if len(alike) == 1:
            return alike[0]
        tile = Tile(self.gene_set.design, Variants.of(block.variants.values[alike]))
        each = Pairs.spanning(np.array([0]), np.array([len(alike)]))
        f_stat = np.nan_to_num(tile.fit(self.gene_set.traits, each).columns()["f_stat"])
        return alike[np.argmin(np.abs(f_stat - (pair["f_stat"] or 0)))]


def loci(study: Study, genes: Sequence[int]) -> Iterator[Locus]:
    """Yield the genes that have variants, in genome order. Neighbours share what is read."""
    windows = study.windows
    ordered = sorted(genes, key=lambda gene: genome_order(windows.of(gene)))
    source = study.blocks(
        merge([windows.reach(g) for g in ordered]), _VARIANTS_AT_A_TIME, Counter()
    )
    held: list[Block] = []
    read_to = 0
    for gene in ordered:
        chrom, *edges = windows.of(gene)
        start, end = windows.places(chrom, np.array(edges)).tolist()
        held = [left for block in held if (left := _reaching(block, start))]
        while read_to <= end and (more := next(source, None)):
            read_to = int(more.place[-1])
            if left := _reaching(more, start):
                held.append(left)
        if (locus := _locus(study, gene, held)) is not None:
            yield locus


def _reaching(block: Block, place: int) -> Block | None:
    """What is worth holding of a block for the windows that start at `place` or later."""
    if block.place[-1] >= place:
        return block
    return None if block.last_place is None else block.select(block.last_place >= place)


def _locus(study: Study, gene: int, held: Sequence[Block]) -> Locus | None:
    genes = np.array([gene])
    blocks = []
    for block in held:
        keep = np.zeros(len(block), bool)
        keep[study.cis_pairs(genes, block).variant] = True
        if keep.any():
            blocks.append(block.select(keep))
    if not blocks:
        return None
    (gene_set,) = study.gene_sets(genes)
    whole = Block.join(blocks)
    variants = gene_set.restrict(whole.variants)
    block = replace(whole, variants=variants).select(variants.varies)
    return Locus(gene, gene_set, block) if len(block) else None
