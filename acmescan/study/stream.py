"""Opens a study, and streams its variants, filtered and paired with its genes.

The scan and all later analyses go through `Study`, so they see exactly the same pairs.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.inputs.aligned import Inputs, load_inputs
from acmescan.inputs.genotypes.common.sites import Sites
from acmescan.inputs.genotypes.protocol import Batch, join_batches
from acmescan.jobs.shared import Shared
from acmescan.model.acme.tile import Pairs, Tile
from acmescan.model.errors.covariance import ErrorCovariance
from acmescan.model.gene_set import GeneSet, gene_sets
from acmescan.model.interaction.context import Context
from acmescan.model.rivals.compare import refuse_dependent_errors
from acmescan.model.sample_model import SampleModel
from acmescan.model.significance.robust import hashes
from acmescan.model.variants import Variants, rounded
from acmescan.remarks import CodedWarning, log
from acmescan.results.manifest import read_manifest
from acmescan.results.versions import CURRENT, Format, format_of
from acmescan.settings import LOG_SCALES, ScanSettings
from acmescan.study.agreement import check_as_scanned
from acmescan.study.block import Block
from acmescan.study.filters import passing
from acmescan.study.provenance import Digests, stored_settings
from acmescan.study.sharing import restored_inputs
from acmescan.study.windows import Windows, merge

_GENOTYPES_AT_A_TIME = 16_000_000  # This bounds the memory of a block.
_REGIONS_A_BLOCK = 32  # More scaffolds would waste sums, which cover all the block's genes.


class Study:
    """An opened study: its inputs, its genes' windows, and its variants as filtered blocks.

    Args:
        settings: The scan's settings, with the input files.
        threads: How many threads may read the inputs.
        folder_format: The format of the result folder. The study follows that format's methods, so
            that what is added to an older folder agrees with its scan.
        shared: What `StudyStep.to_share` gave in another process for the same settings and files.
            It saves reading the inputs again.
        scanned: The samples of the scan, if an earlier release made it. See `load_inputs`.
        variant_lists: As for `load_inputs`. It saves reading a .pvar file again.

    Attributes:
        pseudocount: The constant to take out of fold changes.
        format: The format whose methods the study follows.
        samples: The covariates, kinship, weights and donors of all samples.
    """

    def __init__(
        self,
        settings: ScanSettings,
        threads: int = 1,
        folder_format: Format = CURRENT,
        shared: Shared | None = None,
        scanned: Sequence[str] | None = None,
        variant_lists: dict[Path, Sites] | None = None,
    ) -> None:
        self.settings = settings = folder_format.study_settings(settings)
        if shared:
            self.inputs = inputs = restored_inputs(shared["inputs"], settings)
        else:
            self.inputs = inputs = load_inputs(
                settings,
                threads,
                folder_format.guarded_pcs,
                scanned,
                earlier_kinship=not folder_format.kinship_rules,
                variant_lists=variant_lists,
            )
        self.pseudocount = inputs.pseudocount if folder_format.corrected_fold_changes else 0.0
        self.format = folder_format
        self.samples = _sample_model(inputs, folder_format)
        if self.samples.kinship is not None or self.samples.weights is not None:
            refuse_dependent_errors(settings.compare)

        genotyped = inputs.genotypes.chromosomes
        spans = inputs.genotypes.long_variants if folder_format.variant_spans else None
        self.windows = Windows(
            inputs.genes, settings.window, settings.window_around, genotyped, spans
        )
        self._spellings = [genotyped.get(key, key) for key in self.windows.chromosomes]
        self.regions = merge([Region.parse(text) for text in settings.region])
        # Most genes have all samples, so a few models serve nearly every gene set.
        self._samples_among = lru_cache(maxsize=4)(self._samples_of)

    @classmethod
    def reopen(
        cls,
        folder: Path,
        threads: int = 1,
        shared: Shared | None = None,
        digests: Digests | None = None,
        variant_lists: dict[Path, Sites] | None = None,
    ) -> "Study":
        """Open the study of the finished scan in `folder`. Changed inputs raise `InputError`."""
        manifest = read_manifest(folder)
        settings, level = stored_settings(folder, manifest, digests), log.level
        folder_format = format_of(manifest)
        scanned = None if folder_format.side_table_rules else manifest["samples"]
        log.setLevel(max(level, logging.WARNING))  # The scan has told what it read and dropped.
        try:
            study = cls(settings, threads, folder_format, shared, scanned, variant_lists)
        finally:
            log.setLevel(level)
        # Shared inputs were checked before they were stored.
        if scanned is not None and not shared:
            check_as_scanned(folder, manifest, study.inputs, study._f_statistics)
        return study

    @classmethod
    def if_readable(cls, folder: Path, threads: int, otherwise: str) -> "Study | None":
        """Like `reopen`, but changed inputs give None and the warning `otherwise`."""
        try:
            return cls.reopen(folder, threads)
        except InputError as error:
            log.warning(CodedWarning("inputs_unreadable", f"{otherwise} {error}"))
            return None

    def samples_among(self, present: NDArray[np.bool_], stretch: int | None = None) -> SampleModel:
        """The model of the samples in the mask `present` (samples,).

        Its expression PCs are those for one `stretch` of the genome, or else those of all genes.
        """
        return self._samples_among(present.tobytes(), stretch)

    def _samples_of(self, present: bytes, stretch: int | None) -> SampleModel:
        samples, pcs = self.samples, self.inputs.distant_pcs
        if stretch is not None and pcs is not None:
            known = samples.covariates[:, : samples.covariates.shape[1] - pcs.shape[2]]
            samples = replace(samples, covariates=np.hstack([known, pcs[stretch]]))
        return samples.among(np.frombuffer(present, bool))

    @property
    def context(self) -> Context | None:
        """The context of --interaction, if any, for all samples."""
        if (column := self.inputs.context) is None:
            return None
        if column.values is not None:
            return Context(column.values)
        return Context(np.asarray(column.codes), len(column.levels))

    def gene_sets(self, genes: NDArray[np.intp]) -> list[GeneSet]:
        """Group genes into sets that share a design. Each set keeps the genes' order."""
        if self.inputs.stretch is None:
            return self._gene_sets(genes, None)
        stretch = self.inputs.stretch[genes]
        return [
            gene_set
            for each in np.unique(stretch).tolist()
            for gene_set in self._gene_sets(genes[stretch == each], each)
        ]

    def _gene_sets(self, genes: NDArray[np.intp], stretch: int | None) -> list[GeneSet]:
        y, among = self.inputs.y[genes], partial(self.samples_among, stretch=stretch)
        names = hashes([self.inputs.genes.ids[gene] for gene in genes.tolist()])
        return list(gene_sets(genes, y, names, among, self.pseudocount, self.context))

    def _f_statistics(self, gene: int, region: Region) -> list[float]:
        """One gene's F statistic with each variant in a region."""
        (gene_set,) = self.gene_sets(np.array([gene]))
        found: list[float] = []
        for block in self.blocks([region], _GENOTYPES_AT_A_TIME, Counter()):
            variants = gene_set.restrict(block.variants)
            if count := int(variants.varies.sum()):
                tile = Tile(gene_set.design, variants.select(variants.varies))
                fits = tile.fit(gene_set.traits, Pairs.spanning(np.array([0]), np.array([count])))
                found += fits.columns()["f_stat"].tolist()
        return found

    def clip(self, region: Region) -> list[Region]:
        """The pieces of a region that --region allows, if the genotypes have its chromosome."""
        if region.chrom not in self.inputs.genotypes.chromosomes:
            return []
        cuts = [
            Region(region.chrom, max(region.start, start), min(region.end, end))
            for chrom, start, end in self.regions or [region]
            if chrom == region.chrom
        ]
        return [cut for cut in cuts if cut.start <= cut.end]

    def blocks(
        self,
        regions: Sequence[Region],
        size: int,
        counts: Counter[str],
        at: Mapping[str, NDArray] | None = None,
    ) -> Iterator[Block]:
        """Yield the variants that pass the filters, a block at a time.

        Args:
            regions: Where to read, in genome order.
            size: About how many variants to read for a block.
            counts: Gains the "sites" that were read, and what `filters.passing` counts.
            at: For each region's chromosome, the only positions to read, sorted and distinct.
        """
        inputs = self.inputs
        size = max(16, min(size, _GENOTYPES_AT_A_TIME // len(inputs.samples)))
        held: list[tuple[Region, Batch]] = []
        for cut in (cut for region in regions for cut in self.clip(region)):
            wanted = None if at is None else at[cut.chrom]
            if wanted is not None:
                wanted = wanted[(cut.start <= wanted) & (wanted <= cut.end)]
            for batch in inputs.genotypes.read(cut, inputs.genotype_columns, size, wanted):
                counts["sites"] += batch.sites
                held.append((cut, batch))
                if len(held) == _REGIONS_A_BLOCK or 2 * sum(len(b.pos) for _, b in held) >= size:
                    yield from self._filtered(held, counts)
                    held = []
        if held:
            yield from self._filtered(held, counts)

    def _filtered(self, held: list[tuple[Region, Batch]], counts: Counter[str]) -> Iterator[Block]:
        """Join batches, each given with its region, into one block. Yield it unless it is empty."""
        batch = join_batches([batch for _, batch in held])
        place = np.concatenate([self.windows.places(cut.chrom, each.pos) for cut, each in held])
        last = None if batch.end is None else place + (batch.end - batch.pos)
        values = rounded(batch.values) if self.settings.dosages == "round" else batch.values
        labels = pa.RecordBatch.from_arrays(
            [batch.ids, batch.ref, batch.alt], ["variant_id", "ref", "alt"]
        )
        block = Block(self._spellings, place, labels, Variants.of(values), last)

        near = np.ones(len(block), bool)
        if not self.settings.trans:
            genes = self.windows.near([cut for cut, _ in held])
            near = self.windows.depth(genes, place) > 0
            near[self.entering_pairs(genes, block).variant] = True
        keep = passing(self.settings, block.variants, near, batch.flags, batch.quality, counts)
        if keep.any():
            yield block.select(keep)

    def entering_pairs(self, genes: NDArray[np.intp], block: Block) -> Pairs:
        """The pairs whose variant starts before the gene's window but extends into it.

        Only structural variants make such pairs. The result indexes `genes` and the block.
        """
        if block.last_place is None:
            return Pairs(np.empty(0, np.int32), np.empty(0, np.int32))
        long = np.flatnonzero(block.last_place > block.place).astype(np.int32)
        pairs = Pairs.where(self.windows.entered(genes, block.place[long], block.last_place[long]))
        return Pairs(pairs.gene, long[pairs.variant])

    def cis_pairs(self, genes: NDArray[np.intp], block: Block) -> Pairs:
        """The pairs within the window that --pairs allows, indexing `genes` and the block."""
        pairs = Pairs.spanning(*self.windows.spans(genes, block.place))
        if len(entering := self.entering_pairs(genes, block)):
            # Each goes first among its gene's pairs, since its variant starts before the window.
            at = np.searchsorted(pairs.gene, entering.gene)
            pairs = Pairs(
                np.insert(pairs.gene, at, entering.gene),
                np.insert(pairs.variant, at, entering.variant),
            )
        return self._in_pairs_file(genes, block, pairs)

    def trans_pairs(self, genes: NDArray[np.intp], block: Block) -> Pairs:
        """The pairs outside the window that --pairs allows, indexing `genes` and the block."""
        first, stop = self.windows.spans(genes, block.place)
        variants, entering = np.arange(len(block)), self.entering_pairs(genes, block)
        outside = (variants < first[:, None]) | (variants >= stop[:, None])
        outside[entering.gene, entering.variant] = False
        return self._in_pairs_file(genes, block, Pairs.where(outside))

    def _in_pairs_file(self, genes: NDArray[np.intp], block: Block, pairs: Pairs) -> Pairs:
        """Keep the pairs that the file of --pairs lists, or all if there is no such file."""
        if (wanted := self.inputs.pairs) is None:
            return pairs
        places: dict[str, list[int]] = {}
        for place, name in enumerate(block.labels["variant_id"].to_pylist()):
            places.setdefault(name, []).append(place)
        allowed = np.zeros((len(genes), len(block)), bool)
        for row, gene in zip(allowed, genes.tolist(), strict=True):
            row[[place for name in wanted.get(gene, ()) for place in places.get(name, ())]] = True
        return pairs.select(allowed[pairs.gene, pairs.variant])


def _sample_model(inputs: Inputs, folder_format: Format) -> SampleModel:
    """The model of a study's samples, by the methods of a folder's format."""
    samples = SampleModel(
        inputs.covariates,
        hashes(inputs.samples),
        sizes=inputs.depths,
        logarithms=inputs.expression_scale in LOG_SCALES and not inputs.pseudocount,
        trusts_covariance=not folder_format.weighted_traits,
    )
    if not folder_format.dependent_errors:
        return samples
    kinship = None if inputs.kinship is None else ErrorCovariance(inputs.kinship)
    return replace(samples, kinship=kinship, weights=inputs.weights, donors=inputs.genotype_columns)
