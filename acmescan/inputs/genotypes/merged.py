"""Lets several genotype files act as one source.

Usually each file has chromosomes of its own, and batches pass straight through. Where files share a
chromosome, or one file has X under several names, the batches are merged by position.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from acmescan.arrow import from_numpy
from acmescan.errors import InputError
from acmescan.genome import Region, chrom_key
from acmescan.inputs.genotypes.common.descriptions import as_spans
from acmescan.inputs.genotypes.common.reader import Reader
from acmescan.inputs.genotypes.common.values import take_samples
from acmescan.inputs.genotypes.protocol import Batch, Spans, join_batches
from acmescan.remarks import Remarks, examples

# A source of variants on one chromosome: the number of a reader, and its own key for them.
Holder = tuple[int, str]


class MergedSource:
    """The variants of all the files, for the samples that all have, in the first file's order."""

    def __init__(self, readers: Sequence[Reader], remarks: Remarks) -> None:
        self._readers = readers
        self.samples = readers[0].samples
        for reader in readers[1:]:
            present = set(reader.samples)
            if present.isdisjoint(self.samples):
                raise InputError(
                    f"none of its samples ({examples(reader.samples)}) is in the genotype files "
                    f"before it ({examples(self.samples)}).",
                    "Several files must hold different variants of the same samples.",
                    path=reader.path,
                )
            self.samples = [name for name in self.samples if name in present]
        common = set(self.samples)
        lost = {name: None for reader in readers for name in reader.samples if name not in common}
        remarks.drop("samples", "not_in_every_genotype_file", list(lost))
        if lost:
            fewest = min(readers, key=lambda reader: len(reader.samples))
            remarks.warn(
                "samples_differ_between_files",
                f"The genotype files differ in their samples, and only the {len(common):,} that "
                f"all have are used. {fewest.path.name} has the fewest.",
            )
        # For each reader, the column in which it has each of the shared samples.
        self._columns = []
        self.chromosomes: dict[str, str] = {}
        # For each chromosome, the readers that have variants on it.
        self._holders: dict[str, list[Holder]] = {}
        for number, reader in enumerate(readers):
            index = {name: i for i, name in enumerate(reader.samples)}
            self._columns.append(np.array([index[name] for name in self.samples], np.intp))
            for own_key, name in reader.chromosomes.items():
                self.chromosomes.setdefault(chrom_key(name), name)
                self._holders.setdefault(chrom_key(name), []).append((number, own_key))
        self.builds = {path: build for r in readers for path, build in r.builds.items()}
        self.has_dosages = any(reader.has_dosages for reader in readers)
        counts = [reader.sites for reader in readers]
        self.sites = None if None in counts else sum(filter(None, counts))

    def positions(self, chrom: str) -> NDArray[np.int32] | None:
        found = [self._readers[i].positions(key) for i, key in self._holders.get(chrom, [])]
        known = [pos for pos in found if pos is not None]
        if len(known) < len(found):
            return None
        if len(known) == 1:
            return known[0]
        return np.sort(np.concatenate([np.empty(0, np.int32), *known]), kind="stable")

    def long_variants(self, chrom: str) -> Spans:
        found = [self._readers[i].long_variants(key) for i, key in self._holders.get(chrom, [])]
        return as_spans([span for spans in found for span in zip(*spans, strict=True)])

    def read(
        self, region: Region, samples: NDArray[np.intp], size: int, at: NDArray | None = None
    ) -> Iterator[Batch]:
        holders = self._holders.get(region.chrom, [])
        streams = {holder: self._stream(holder, region, samples, size, at) for holder in holders}
        # The next batch of each holder that has any left.
        heads = {holder: head for holder in holders if (head := next(streams[holder], None))}
        while len(heads) > 1:
            # No file can still bring a variant that lies before `limit`.
            limit = min(head.pos[-1] for head in heads.values())
            ready = {}
            for holder in [holder for holder, head in heads.items() if head.pos[0] <= limit]:
                ready[holder], rest = _cut(heads[holder], limit)
                if rest := rest or next(streams[holder], None):
                    heads[holder] = rest
                else:
                    del heads[holder]
            yield self._join(ready)
        # At most one holder is left, so its batches need no merging.
        for holder, head in heads.items():
            yield head
            yield from streams[holder]

    def _stream(
        self, holder: Holder, region: Region, samples: NDArray, size: int, at: NDArray | None
    ) -> Iterator[Batch]:
        """One holder's batches, with the merged source's chromosome name and sample order."""
        number, key = holder
        # A reader takes samples only in its own order, so `back` restores the order asked for.
        wanted, back = np.unique(self._columns[number][samples], return_inverse=True)
        name = self.chromosomes[region.chrom]
        for batch in self._readers[number].read(region._replace(chrom=key), wanted, size, at):
            yield replace(batch, chrom=name, values=take_samples(batch.values, back))

    def _join(self, ready: dict[Holder, Batch]) -> Batch:
        """Merge batches by position, and refuse a variant that two files both have."""
        batches = list(ready.values())
        if len(batches) == 1:
            return batches[0]
        seen: dict[tuple, int] = {}
        for (number, _), batch in ready.items():
            names = (batch.ids.to_pylist(), batch.ref.to_pylist(), batch.alt.to_pylist())
            for variant in zip(batch.pos.tolist(), *names, strict=True):
                if seen.setdefault(variant, number) != number:
                    raise InputError(
                        f"this variant is also in {self._readers[seen[variant]].path}.",
                        "Give each variant once: check what the --genotypes pattern matches.",
                        path=self._readers[number].path,
                        place=f"variant {variant[1]}",
                    )
        joined = join_batches(batches)
        return _take(joined, np.argsort(joined.pos, kind="stable"), joined.sites)


def _take(batch: Batch, rows: NDArray[np.intp], sites: int) -> Batch:
    """A batch of the variants `rows`, which come from `sites` records."""
    ids, ref, alt = (names.take(from_numpy(rows)) for names in (batch.ids, batch.ref, batch.alt))
    end = None if batch.end is None else batch.end[rows]
    flags = {key: holds[rows] for key, holds in batch.flags.items() if holds[rows].any()}
    quality = None if batch.quality is None else batch.quality[rows]
    pos, values = batch.pos[rows], batch.values[rows]
    return Batch(batch.chrom, pos, ids, ref, alt, values, sites, end, flags, quality)


def _cut(batch: Batch, limit: int) -> tuple[Batch, Batch | None]:
    """Split a batch into the variants up to position `limit`, and the rest if there is any.

    The `sites` of the two parts add up to the batch's.
    """
    count = int(np.searchsorted(batch.pos, limit, "right"))
    if count == len(batch.pos):
        return batch, None
    first, rest = np.split(np.arange(len(batch.pos)), [count])
    sites = int(np.count_nonzero(np.diff(batch.pos[:count]))) + 1
    return _take(batch, first, sites), _take(batch, rest, batch.sites - sites)
