"""Finds the pairs that a set of genes has in a block of variants, and fits them.

A fitter runs the ACME fit, hands it to each of the scan's statistics, and joins their columns into
rows. The cis and the trans fitter differ only in which pairs they fit and keep.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from acmescan.model.acme.rows import distances
from acmescan.model.acme.tile import PAIRS_AT_A_TIME, RawFits, Tile
from acmescan.model.gene_set import GeneSet
from acmescan.model.significance.pvalues import f_quantile
from acmescan.model.variants import Variants
from acmescan.pairstats.base import Columns, FitPairs, Statistic
from acmescan.scan.rows import PairRows, Repeated
from acmescan.study.block import Block
from acmescan.study.stream import Study

_SCREEN_MARGIN = 1e-4  # The screen is this much too lenient, so that rounding loses no pair.


class Fitter(ABC):
    """Computes some statistics for the pairs of one set of genes.

    Args:
        study: The opened study.
        gene_set: The genes.
        statistics: What to compute for each pair.
        offset: The number that the set's first gene has in the rows. A unit numbers the genes of
            all its sets in one run.
    """

    def __init__(
        self, study: Study, gene_set: GeneSet, statistics: Sequence[Statistic], offset: int = 0
    ) -> None:
        self.study = study
        self.gene_set = gene_set
        self.statistics = statistics
        self.offset = offset
        # A trans scan makes its fitters before the workers fork, so they share what is made here.
        self.traits = gene_set.traits
        self.prepared = [statistic.prepare(gene_set) for statistic in statistics]
        self.tss = study.windows.tss[gene_set.genes].astype(np.int32)

    @abstractmethod
    def rows(self, block: Block, counts: Counter[str]) -> Iterator[PairRows]:
        """Yield the block's rows. `counts` gains the pairs "tested", and the others by reason."""

    def _rows(
        self,
        block: Block,
        variants: Variants,
        fits: RawFits,
        gene: NDArray,
        prepared: Sequence[FitPairs],
        counts: Counter[str],
    ) -> PairRows:
        """Turn ACME fits into rows with every statistic's columns.

        Args:
            block: The variants as they were read.
            variants: The block's genotypes among the set's samples.
            fits: The fits, which number only those of `variants` that vary.
            gene: (pairs,) each pair's gene, as an index into the set.
            prepared: The statistics, prepared for the genes that `fits` numbers.
            counts: Gains the pairs that a statistic cannot test.
        """
        columns: Columns = {}
        for fit in prepared:
            columns |= fit(fits, counts)
        variant = fits.pairs.variant
        if len(fits.tile.variants) < len(block):
            variant = np.flatnonzero(variants.varies).astype(np.int32)[variant]
        columns["distance"] = distances(block.pos, variant, self.tss, gene)
        samples = np.array([self.gene_set.design.n], np.int32)
        repeated = {
            "pos": Repeated(block.pos, variant),
            "af": Repeated(variants.af.astype(np.float32), variant),
            "n": Repeated(samples, np.zeros(len(gene), np.uint8)),
        }
        return PairRows(gene + self.offset if self.offset else gene, variant, columns | repeated)


class CisFitter(Fitter):
    """Fits and keeps every pair within the window."""

    def rows(self, block: Block, counts: Counter[str]) -> Iterator[PairRows]:
        if not len(near := self.study.cis_pairs(self.gene_set.genes, block)):
            return
        variants = self.gene_set.restrict(block.variants)
        pairs = near if variants.varies.all() else near.among(variants.varies)
        counts["monomorphic_in_gene_samples"] += len(near) - len(pairs)
        counts["tested"] += len(pairs)
        if len(pairs):
            tile = Tile(self.gene_set.design, variants.select(variants.varies))
            fits = tile.fit(self.traits, pairs)
            yield self._rows(block, variants, fits, pairs.gene, self.prepared, counts)


class TransFitter(Fitter):
    """Keeps the pairs outside the window whose F test reaches the p-value threshold.

    Nearly all pairs miss it. So a cheap screen first finds the genes that reach it with any variant
    of the block, and only their pairs are fitted in full.
    """

    def rows(self, block: Block, counts: Counter[str]) -> Iterator[PairRows]:
        study, gene_set = self.study, self.gene_set
        variants = gene_set.restrict(block.variants)
        varying, every_gene = block.select(variants.varies), np.arange(len(gene_set.genes))
        if len(varying) < len(block):
            lost = study.trans_pairs(gene_set.genes, block.select(~variants.varies))
            counts["monomorphic_in_gene_samples"] += len(lost)
        if not len(varying):
            return
        tile = Tile(gene_set.design, variants.select(variants.varies))
        screened = study.inputs.pairs is None  # The few pairs of --pairs are not worth a screen.
        if screened:
            first, stop = study.windows.spans(gene_set.genes, varying.place)
            cis = int((stop - first).sum()) + len(study.entering_pairs(gene_set.genes, varying))
            counts["tested"] += len(varying) * len(every_gene) - cis
        candidates = self._screen(tile) if screened else every_gene

        step = max(1, PAIRS_AT_A_TIME // len(varying))
        for members in (candidates[k : k + step] for k in range(0, len(candidates), step)):
            pairs = study.trans_pairs(gene_set.genes[members], varying)
            if not screened:
                counts["tested"] += len(pairs)
            if len(pairs):
                subset, gene = gene_set.select(members), members[pairs.gene].astype(np.int32)
                prepared = [statistic.prepare(subset) for statistic in self.statistics]
                fits = tile.fit(subset.traits, pairs)
                rows = self._rows(block, variants, fits, gene, prepared, counts)
                linked = study.windows.share_chromosome(
                    gene_set.genes[gene], block.place[rows.variant]
                )
                rows.columns["distance"] = np.where(linked, rows.columns["distance"], np.nan)
                yield rows.select(rows.columns["pvalue"] <= study.settings.p_threshold)

    @cached_property
    def _needed_gain(self) -> NDArray[np.float64]:
        """(genes,): the sum of squares that a variant must explain to reach the threshold."""
        df = self.gene_set.design.df
        f_stat = f_quantile(self.study.settings.p_threshold, df) * (1 - _SCREEN_MARGIN)
        return np.nan_to_num(self.traits.sst * f_stat / (f_stat + df), nan=np.inf)

    def _screen(self, tile: Tile) -> NDArray[np.intp]:
        """The genes that reach the threshold with any of the tile's variants."""
        gains = self._needed_gain.copy()
        tile.raise_to_best(self.traits, gains)
        return np.flatnonzero(gains > self._needed_gain)
