"""Which pairs a set of genes has in a block of variants, and their rows."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from acmescan.model.acme.rows import distances
from acmescan.model.acme.tile import PAIRS_AT_A_TIME, Pairs, RawFits, Tile
from acmescan.model.errors.design import Traits
from acmescan.model.gene_set import GeneSet
from acmescan.model.interaction.pairs import Interactions
from acmescan.model.rivals.compare import Comparison
from acmescan.model.significance.pvalues import f_quantile
from acmescan.model.variants import Variants
from acmescan.scan.interactions import CAUCHY, STRENGTH, TOO_FEW
from acmescan.scan.rows import PairRows, Repeated
from acmescan.study.block import Block
from acmescan.study.stream import Study


class Fitter(ABC):
    """Fits ACME and the `rivals` for one set of genes. Its rows number them from `offset` on."""

    def __init__(
        self,
        study: Study,
        gene_set: GeneSet,
        offset: int = 0,
        rivals: Collection[str] | None = None,
    ) -> None:
        self.study = study
        self.gene_set = gene_set
        self.offset = offset
        self.rivals = study.settings.compare if rivals is None else rivals
        self.traits = gene_set.traits
        self.scores = gene_set.scores() if study.has_scores else None
        self.tss = study.windows.tss[gene_set.genes].astype(np.int32)

    @abstractmethod
    def rows(self, block: Block, counts: Counter[str]) -> Iterator[PairRows]:
        """The block's rows. `counts` gains the pairs "tested", and those that could not be."""

    def _rows(
        self,
        block: Block,
        variants: Variants,
        fits: RawFits,
        scores: Traits | None,
        rivals: Comparison,
        gene: NDArray,
    ) -> PairRows:
        """`fits` are of those `variants` that vary, and `gene` is each pair's in the set."""
        by_f = self.study.settings.test == "f"
        columns = fits.columns(self.study.pseudocount, np.float32, cauchy=by_f)
        if scores is not None:
            columns |= fits.robust_columns(scores, np.float32, cauchy=not by_f)
        columns |= rivals.columns(fits)
        variant = fits.pairs.variant
        if len(fits.tile.variants) < len(block):
            variant = np.flatnonzero(variants.varies).astype(np.int32)[variant]
        columns["distance"] = distances(block.pos, variant, self.tss, gene)
        shared = {
            "pos": Repeated(block.pos, variant),
            "af": Repeated(variants.af.astype(np.float32), variant),
            "n": Repeated(
                np.array([self.gene_set.design.n], np.int32), np.zeros(len(gene), np.uint8)
            ),
        }
        return PairRows(gene + self.offset if self.offset else gene, variant, columns | shared)


class CisFitter(Fitter):
    """Every pair within the window."""

    @cached_property
    def _comparison(self) -> Comparison:
        return Comparison(self.rivals, self.gene_set.design, self.gene_set.y)

    @cached_property
    def _interactions(self) -> Interactions | None:
        genes = self.gene_set
        if genes.context is None:
            return None
        return Interactions(
            genes.design, genes.y, self.study.pseudocount, genes.context, self.traits
        )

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
            rows = self._rows(block, variants, fits, self.scores, self._comparison, pairs.gene)
            if self._interactions is not None:
                found = self._interactions.fit(tile.variants, pairs)
                counts[TOO_FEW] += int(np.count_nonzero(found.too_few))
                rows.columns.update(found.columns())
                rows.columns.update({STRENGTH: found.strength, CAUCHY: found.cauchy()})
            yield rows


class TransFitter(Fitter):
    """The pairs outside the window that reach the p-value threshold."""

    def rows(self, block: Block, counts: Counter[str]) -> Iterator[PairRows]:
        study, gene_set, design = self.study, self.gene_set, self.gene_set.design
        variants = gene_set.restrict(block.variants)
        varying = block.select(variants.varies)

        def windows(some: Block) -> tuple[NDArray, NDArray]:
            return study.windows.spans(gene_set.genes, some.place)

        def outside(some: Block, members: NDArray, first: NDArray, stop: NDArray) -> Pairs:
            places = np.arange(len(some))
            distant = (places < first[members, None]) | (places >= stop[members, None])
            return study.listed(gene_set.genes[members], some, Pairs.where(distant))

        if len(varying) < len(block):
            fixed = block.select(~variants.varies)
            lost = outside(fixed, np.arange(len(gene_set.genes)), *windows(fixed))
            counts["monomorphic_in_gene_samples"] += len(lost)
        if not len(varying):
            return
        first, stop = windows(varying)
        tile = Tile(design, variants.select(variants.varies))
        screened = study.inputs.pairs is None  # A few listed pairs are not worth the screen.
        if screened:
            counts["tested"] += len(varying) * len(gene_set.genes) - int((stop - first).sum())
            counts["tested"] -= len(study.entering_pairs(gene_set.genes, varying))
        hopeful = self._hopeful(tile) if screened else np.arange(len(gene_set.genes))

        step = max(1, PAIRS_AT_A_TIME // len(varying))
        for members in (hopeful[k : k + step] for k in range(0, len(hopeful), step)):
            pairs = outside(varying, members, first, stop)
            if not screened:
                counts["tested"] += len(pairs)
            if len(pairs):
                y, gene = gene_set.y[members], members[pairs.gene].astype(np.int32)
                rivals = Comparison(self.rivals, design, y)
                scores = None if self.scores is None else self.scores.select(members)
                fits = tile.fit(self.traits.select(members), pairs)
                rows = self._rows(block, variants, fits, scores, rivals, gene)
                here = study.windows.share_chromosome(
                    gene_set.genes[gene], block.place[rows.variant]
                )
                rows.columns["distance"] = np.where(here, rows.columns["distance"], np.nan)
                yield rows.select(rows.columns["pvalue"] <= study.settings.p_threshold)

    @cached_property
    def _needed_gain(self) -> NDArray[np.float64]:
        df = self.gene_set.design.df
        f_stat = f_quantile(self.study.settings.p_threshold, df) * (1 - 1e-4)
        return np.nan_to_num(self.traits.sst * f_stat / (f_stat + df), nan=np.inf)

    def _hopeful(self, tile: Tile) -> NDArray[np.intp]:
        """The genes that reach the threshold with any of the variants."""
        gains = self._needed_gain.copy()
        tile.raise_to_best(self.traits, gains)
        return np.flatnonzero(gains > self._needed_gain)
