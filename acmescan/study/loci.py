"""Gives whole cis windows, a gene at a time, to the analyses that need all of a gene's variants.

The genotypes are read once in genome order, and held only while a later window may need them.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acmescan.model.acme.tile import Pairs, Tile
from acmescan.model.gene_set import GeneSet
from acmescan.model.variants import Variants
from acmescan.study.block import Block
from acmescan.study.stream import Study
from acmescan.study.windows import genome_order, merge

_VARIANTS_AT_A_TIME = 8192
_GENES_AT_A_TIME = 16


@dataclass(frozen=True)
class Locus:
    """A gene with exactly the variants that the scan tested for it, among its own samples."""

    gene: int  # its row in the study and in genes.parquet
    gene_set: GeneSet  # holds this gene alone
    block: Block

    @property
    def y(self) -> NDArray[np.float64]:
        """(samples,): natural-log expression."""
        return self.gene_set.y[0]

    def find(self, pair: Mapping[str, Any]) -> int:
        """The index in the block of the variant that a row of results names.

        Records that are alike in position and names are fitted again, and told apart by their F,
        or by their fold change if the row is lean and has no F.
        """
        block = self.block
        here = np.flatnonzero(block.pos == pair["pos"]).tolist()
        labels = {int(row): block.labels.slice(row, 1).to_pylist()[0] for row in here}

        def agreeing(*names: str) -> list[int]:
            return [row for row in labels if all(labels[row][name] == pair[name] for name in names)]

        # The ID may differ: older scans made up a structural variant's ID without its end.
        alike = agreeing("variant_id", "ref", "alt") or agreeing("ref", "alt") or list(labels)
        if len(alike) == 1:
            return alike[0]
        name = "f_stat" if "f_stat" in pair else "log2_afc"
        found = np.nan_to_num(self.quick_columns(alike)[name])
        return alike[np.argmin(np.abs(found - (pair[name] or 0)))]

    def quick_columns(self, variants: list[int]) -> dict[str, NDArray]:
        """The scan's estimates and F test for the variants at these indices, fitted again."""
        tile = Tile(self.gene_set.design, Variants.of(self.block.variants.values[variants]))
        each = Pairs.spanning(np.array([0]), np.array([len(variants)]))
        return self.gene_set.quick_columns(tile.fit(self.gene_set.traits, each), np.float32)


@dataclass(frozen=True)
class ScatteredLocus:
    """A locus whose variants still lie in the blocks that neighbouring genes share."""

    gene: int
    gene_set: GeneSet
    pieces: list[tuple[Block, NDArray[np.bool_]]]  # each block, with a mask of the gene's variants

    def joined(self) -> Locus:
        """The `Locus`, with a copy of the gene's variants in one block."""
        blocks = [block.select(keep) for block, keep in self.pieces]
        return Locus(self.gene, self.gene_set, Block.join(blocks))

    def genotypes(self, variants: list[int]) -> NDArray:
        """(variants, samples): the genotypes at some indices of `joined`, without copying all."""
        rows = [np.flatnonzero(keep) for _, keep in self.pieces]
        piece = np.repeat(np.arange(len(rows)), [len(each) for each in rows])
        places = zip(piece[variants], np.concatenate(rows)[variants], strict=True)
        return np.array([self.pieces[k][0].variants.values[row] for k, row in places])


def loci(study: Study, genes: Sequence[int]) -> Iterator[Locus]:
    """Yield the locus of each of the genes that has variants, in genome order."""
    return (locus.joined() for locus in scattered_loci(study, genes))


def scattered_loci(
    study: Study, genes: Sequence[int], prepare: Callable[[GeneSet], object] | None = None
) -> Iterator[ScatteredLocus]:
    """Yield the same genes as `loci`, without copying each gene's genotypes.

    `prepare` is called on sets of several genes, and each gene keeps the traits that it makes.
    """
    windows = study.windows
    ordered = sorted(genes, key=lambda gene: genome_order(windows.of(gene)))
    source = study.blocks(
        merge([windows.reach(g) for g in ordered]), _VARIANTS_AT_A_TIME, Counter()
    )
    held: list[Block] = []
    read_to = 0  # the place of the last variant read
    for gene, gene_set in _one_by_one(study, ordered, prepare):
        chrom, *edges = windows.of(gene)
        start, end = windows.places(chrom, np.array(edges)).tolist()
        held = [left for block in held if (left := _reaching(block, start))]
        while read_to <= end and (more := next(source, None)):
            read_to = int(more.place[-1])
            if left := _reaching(more, start):
                held.append(left)
        if (locus := _locus(study, gene_set, held)) is not None:
            yield locus


def _one_by_one(
    study: Study, genes: list[int], prepare: Callable[[GeneSet], object] | None
) -> Iterator[tuple[int, GeneSet]]:
    """Yield each gene, in the order given, with a set that holds it alone."""
    for start in range(0, len(genes), _GENES_AT_A_TIME):
        some, alone = genes[start : start + _GENES_AT_A_TIME], {}
        for together in study.gene_sets(np.array(some)):
            if prepare:
                prepare(together)
            for k, gene in enumerate(together.genes.tolist()):
                alone[gene] = together.select(np.array([k]))
        yield from ((gene, alone[gene]) for gene in some)


def _reaching(block: Block, place: int) -> Block | None:
    """The part of a block that windows from `place` on may need, or None if there is none."""
    if block.place[-1] >= place:
        return block
    return None if block.last_place is None else block.select(block.last_place >= place)


def _locus(study: Study, gene_set: GeneSet, held: Sequence[Block]) -> ScatteredLocus | None:
    """Pick one gene's variants from the held blocks. Returns None if it has none."""
    genes, pieces = gene_set.genes, []
    for block in held:
        keep = np.zeros(len(block), bool)
        keep[study.cis_pairs(genes, block).variant] = True
        if keep.any() and not gene_set.present.all():
            block = block.select(keep)
            block, keep = replace(block, variants=gene_set.restrict(block.variants)), keep[keep]
        keep &= block.variants.varies
        if keep.any():
            pieces.append((block, keep))
    return ScatteredLocus(genes.item(), gene_set, pieces) if pieces else None
