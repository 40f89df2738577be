"""Several genotype files acting as one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.arrow import from_numpy
from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.inputs.genotypes.common.reader import Reader
from acmescan.inputs.genotypes.common.values import columns
from acmescan.inputs.genotypes.protocol import Batch
from acmescan.remarks import Remarks, examples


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
                f"The genotype files differ in their samples, and only the {len(common):,} that "
                f"all have are used. {fewest.path.name} has the fewest."
            )
        self._columns = []
        self.chromosomes: dict[str, str] = {}
        for reader in readers:
            index = {name: i for i, name in enumerate(reader.samples)}
            self._columns.append(np.array([index[name] for name in self.samples], np.intp))
            for key, name in reader.chromosomes.items():
                self.chromosomes.setdefault(key, name)
        counts = [reader.sites for reader in readers]
        self.sites = None if None in counts else sum(filter(None, counts))

    def positions(self, chrom: str) -> NDArray[np.int32] | None:
        found = [r.positions(chrom) for r in self._readers if chrom in r.chromosomes]
        known = [pos for pos in found if pos is not None]
        if len(known) < len(found):
            return None
        if len(known) == 1:
            return known[0]
        return np.sort(np.concatenate([np.empty(0, np.int32), *known]), kind="stable")

    def read(self, region: Region, samples: NDArray[np.intp], size: int) -> Iterator[Batch]:
        streams = {
            i: self._stream(i, region, samples, size)
            for i, reader in enumerate(self._readers)
            if region.chrom in reader.chromosomes
        }
        heads = {i: head for i, stream in streams.items() if (head := next(stream, None))}
        while heads:
            # No file can still bring a variant that lies before `limit`.
            limit = min(head.pos[-1] for head in heads.values())
            ready = {}
            for i in [i for i, head in heads.items() if head.pos[0] <= limit]:
                ready[i], rest = _cut(heads[i], limit)
                if len(ready) == 1 and len(heads) == 1:
                    yield ready.pop(i)
                if rest := rest or next(streams[i], None):
                    heads[i] = rest
                else:
                    del heads[i]
            if ready:
                yield self._join(ready)

    def _stream(self, i: int, region: Region, samples: NDArray, size: int) -> Iterator[Batch]:
        wanted, back = np.unique(self._columns[i][samples], return_inverse=True)
        name = self.chromosomes[region.chrom]
        for batch in self._readers[i].read(region, wanted, size):
            yield replace(batch, chrom=name, values=columns(batch.values, back))

    def _join(self, ready: dict[int, Batch]) -> Batch:
        """Interleave batches of different files, which must not share a variant."""
        batches = list(ready.values())
        if len(batches) == 1:
            return batches[0]
        seen: dict[tuple, int] = {}
        for i, batch in ready.items():
            names = (batch.ids.to_pylist(), batch.ref.to_pylist(), batch.alt.to_pylist())
            for variant in zip(batch.pos.tolist(), *names, strict=True):
                if seen.setdefault(variant, i) != i:
                    raise InputError(
                        f"this variant is also in {self._readers[seen[variant]].path}.",
                        "Give each variant once: check what the --genotypes pattern matches.",
                        path=self._readers[i].path,
                        place=f"variant {variant[1]}",
                    )
        pos = np.concatenate([batch.pos for batch in batches])
        order = np.argsort(pos, kind="stable")
        ids, ref, alt = (
            pa.concat_arrays([getattr(batch, name) for batch in batches]).take(from_numpy(order))
            for name in ("ids", "ref", "alt")
        )
        values = np.concatenate([batch.values for batch in batches])[order]
        sites = sum(batch.sites for batch in batches)
        return Batch(batches[0].chrom, pos[order], ids, ref, alt, values, sites)


def _cut(batch: Batch, limit: int) -> tuple[Batch, Batch | None]:
    """The variants up to position `limit`, and any others. Their `sites` add up to the batch's."""
    count = int(np.searchsorted(batch.pos, limit, "right"))
    if count == len(batch.pos):
        return batch, None

    def sliced(span: slice, sites: int) -> Batch:
        arrays = (batch.pos, batch.ids, batch.ref, batch.alt, batch.values)
        pos, ids, ref, alt, values = (array[span] for array in arrays)
        return Batch(batch.chrom, pos, ids, ref, alt, values, sites)

    sites = int(np.count_nonzero(np.diff(batch.pos[:count]))) + 1
    return sliced(slice(count), sites), sliced(slice(count, None), batch.sites - sites)
