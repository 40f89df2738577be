"""A study's variants, filtered and paired with its genes. The scan and the analyses share this."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.genome import Region, chrom_key
from acmescan.inputs.aligned import load_inputs
from acmescan.inputs.genotypes.flags import FAILED_FILTER, flag_warnings
from acmescan.inputs.genotypes.protocol import Batch
from acmescan.model.arrays import group_by_missingness
from acmescan.model.design import Design
from acmescan.model.tile import Pairs
from acmescan.model.variants import Variants, rounded
from acmescan.remarks import log
from acmescan.results.manifest import read_manifest
from acmescan.settings import LOG_SCALES, ScanSettings
from acmescan.study.provenance import stored_settings
from acmescan.study.windows import Windows, merge

_GENOTYPES_AT_A_TIME = 16_000_000
_FLAGGED = "flagged_"
_SLACK = 1e-9  # so that a frequency exactly at a threshold passes it


class Coded(NamedTuple):
    """Text as indices into its distinct values, with -1 for null."""

    codes: NDArray[np.int32]
    names: pa.Array


def _codes(indices: pa.Array) -> NDArray[np.int32]:
    codes = arrow.to_numpy(indices)
    return np.nan_to_num(codes, nan=-1).astype(np.int32) if indices.null_count else codes


@dataclass(frozen=True)
class Block:
    """Variants of one chromosome that pass the filters, in order of position."""

    chrom: str  # as the genotype file spells it
    pos: NDArray[np.int32]  # (variants,)
    labels: pa.RecordBatch  # variant_id, ref, alt
    variants: Variants
    end: NDArray[np.int32] | None = None  # (variants,): last bases, if any variant is structural

    def __len__(self) -> int:
        return len(self.pos)

    @cached_property
    def alleles(self) -> list[Coded]:
        """REF and ALT."""
        encoded = (self.labels[name].dictionary_encode() for name in ("ref", "alt"))
        return [Coded(_codes(each.indices), each.dictionary) for each in encoded]

    def select(self, keep: NDArray[np.bool_]) -> "Block":
        """The variants that a mask keeps."""
        if keep.all():
            return self
        labels = self.labels.filter(arrow.from_numpy(keep))
        end = None if self.end is None else self.end[keep]
        return Block(self.chrom, self.pos[keep], labels, self.variants.select(keep), end)


@dataclass(frozen=True)
class GeneSet:
    """Genes that have values for the same samples."""

    genes: NDArray[np.intp]  # (genes,): their rows in the inputs
    present: NDArray[np.bool_]  # (samples,)
    design: Design
    y: NDArray[np.float64]  # (genes, present samples)

    def restrict(self, variants: Variants) -> Variants:
        """The variants among these genes' samples, where some may no longer vary."""
        return variants if self.present.all() else Variants.of(variants.values[:, self.present])


class Study:
    """An opened study: its inputs, its genes' windows, and its variants as filtered blocks."""

    def __init__(self, settings: ScanSettings, threads: int = 1, by_span: bool = True) -> None:
        """Unless `by_span`, a structural variant pairs by its first base, as any other does."""
        self.settings = settings
        self.inputs = load_inputs(settings, threads)
        spans = self.inputs.genotypes.long_variants if by_span else None
        self.windows = Windows(self.inputs.genes, settings.window, settings.window_around, spans)
        self.regions = merge([Region.parse(text) for text in settings.region])
        self._design = lru_cache(maxsize=4)(self._make_design)

    @classmethod
    def reopen(cls, folder: Path, threads: int = 1) -> "Study":
        """The study of a finished scan, with the scan's settings."""
        manifest = read_manifest(folder)
        settings, level = stored_settings(folder, manifest), log.level
        # Scans from before this setting knew no spans, and no pseudocount inside logarithms.
        current = "failed_filter" in manifest["settings"]
        if not current and settings.expression_scale in LOG_SCALES:
            settings = replace(settings, pseudocount=0)
        log.setLevel(max(level, logging.WARNING))  # The scan has told what it read and dropped.
        try:
            return cls(settings, threads, by_span=current)
        finally:
            log.setLevel(level)

    def design_of(self, present: NDArray[np.bool_]) -> Design:
        """The covariates of the samples that are present (samples,)."""
        return self._design(present.tobytes())

    def _make_design(self, present: bytes) -> Design:
        return Design(self.inputs.covariates[np.frombuffer(present, bool)])

    def gene_sets(self, genes: NDArray[np.intp]) -> list[GeneSet]:
        """Group genes by their missing values, keeping their order within each group."""
        y = self.inputs.y[genes]
        gene_sets = []
        for rows, present in group_by_missingness(y):
            complete = len(rows) == len(y) and present.all()
            values = y if complete else y[rows][:, present]
            gene_sets.append(GeneSet(genes[rows], present, self._design(present.tobytes()), values))
        return gene_sets

    def clip(self, region: Region) -> list[Region]:
        """What --region and the genotype file's chromosomes leave of a region."""
        if region.chrom not in self.inputs.genotypes.chromosomes:
            return []
        cuts = [
            Region(region.chrom, max(region.start, start), min(region.end, end))
            for chrom, start, end in self.regions or [region]
            if chrom == region.chrom
        ]
        return [cut for cut in cuts if cut.start <= cut.end]

    def blocks(self, region: Region, size: int, counts: Counter[str]) -> Iterator[Block]:
        """The variants in a region, at most about `size` at a time.

        `counts` gains the "sites" read, the variants dropped under each reason, and under
        "flagged_KEY" those that are kept with each of the reader's flags: see `pop_flag_warnings`.
        """
        inputs = self.inputs
        size = max(16, min(size, _GENOTYPES_AT_A_TIME // len(inputs.samples)))
        for cut in self.clip(region):
            genes = self.windows.near(cut)
            for batch in inputs.genotypes.read(cut, inputs.genotype_columns, size):
                counts["sites"] += batch.sites
                if len(block := self._filter(batch, genes, counts)):
                    yield block

    def _filter(self, batch: Batch, genes: NDArray, counts: Counter[str]) -> Block:
        settings, n = self.settings, len(self.inputs.samples)
        variants = Variants.of(
            rounded(batch.values) if settings.dosages == "round" else batch.values
        )
        labels = pa.RecordBatch.from_arrays(
            [batch.ids, batch.ref, batch.alt], ["variant_id", "ref", "alt"]
        )
        block = Block(batch.chrom, batch.pos, labels, variants, batch.end)
        filters = {}
        if not settings.trans:
            filters["outside_windows"] = self.windows.depth(genes, batch.pos) > 0
            filters["outside_windows"][self.entering_pairs(genes, block).variant] = True
        if settings.failed_filter == "drop" and FAILED_FILTER in batch.flags:
            filters["failed_filter"] = ~batch.flags[FAILED_FILTER]
        if settings.max_missing < 1:
            filters["too_many_missing"] = n - variants.called <= settings.max_missing * n + _SLACK
        filters["monomorphic"] = variants.varies
        if batch.quality is not None:
            lowest = np.float32(settings.min_imputation_quality)
            filters["low_imputation_quality"] = batch.quality >= lowest
        if settings.maf or settings.mac:
            minor = variants.minor_count + _SLACK
            filters["below_maf"] = minor >= settings.maf * 2 * variants.called
            filters["below_mac"] = minor >= settings.mac
        keep = np.ones(len(variants), bool)
        for reason, passes in filters.items():
            counts[reason] += int(np.count_nonzero(keep & ~passes))
            keep &= passes
        for key, flagged in batch.flags.items():
            counts[_FLAGGED + key] += int(np.count_nonzero(keep & flagged))
        return block.select(keep)

    def entering_pairs(self, genes: NDArray[np.intp], block: Block) -> Pairs:
        """The pairs that are cis only through a variant's span, indexing `genes` and the block."""
        if block.end is None:
            return Pairs(np.empty(0, np.int32), np.empty(0, np.int32))
        long = np.flatnonzero(block.end > block.pos).astype(np.int32)
        chrom = chrom_key(block.chrom)
        pairs = Pairs.where(self.windows.entered(genes, chrom, block.pos[long], block.end[long]))
        return Pairs(pairs.gene, long[pairs.variant])

    def cis_pairs(self, genes: NDArray[np.intp], block: Block) -> Pairs:
        """The pairs within the window that --pairs allows, indexing `genes` and the block."""
        pairs = Pairs.spanning(*self.windows.spans(genes, block.pos))
        if len(entering := self.entering_pairs(genes, block)):
            at = np.searchsorted(pairs.gene, entering.gene)  # they start before the gene's others
            pairs = Pairs(
                np.insert(pairs.gene, at, entering.gene),
                np.insert(pairs.variant, at, entering.variant),
            )
        return self._in_pairs_file(genes, block, pairs)

    def listed(self, genes: NDArray[np.intp], block: Block, pairs: Pairs) -> Pairs:
        """Of pairs whose variant starts outside the window, the trans ones that --pairs allows."""
        if len(entering := self.entering_pairs(genes, block)):
            cis = np.zeros((len(genes), len(block)), bool)
            cis[entering.gene, entering.variant] = True
            pairs = pairs.select(~cis[pairs.gene, pairs.variant])
        return self._in_pairs_file(genes, block, pairs)

    def _in_pairs_file(self, genes: NDArray[np.intp], block: Block, pairs: Pairs) -> Pairs:
        if (wanted := self.inputs.pairs) is None:
            return pairs
        places: dict[str, list[int]] = {}
        for place, name in enumerate(block.labels["variant_id"].to_pylist()):
            places.setdefault(name, []).append(place)
        allowed = np.zeros((len(genes), len(block)), bool)
        for row, gene in zip(allowed, genes.tolist(), strict=True):
            row[[place for name in wanted.get(gene, ()) for place in places.get(name, ())]] = True
        return pairs.select(allowed[pairs.gene, pairs.variant])


def pop_flag_warnings(counts: Counter[str], variants: int) -> list[str]:
    """Take the flags out of a whole scan's `counts`, and word them, given the `variants` tested."""
    keys = [key for key in counts if key.startswith(_FLAGGED)]
    return flag_warnings({key.removeprefix(_FLAGGED): counts.pop(key) for key in keys}, variants)
