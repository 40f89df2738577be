"""The base class of readers whose format lists all its variants up front.

PLINK, BGEN and the matrices are such formats. With the list in memory, finding a region is a binary
search, and the file need not be sorted. A subclass only decodes records by their numbers.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from acmescan.genome import Region, chrom_key
from acmescan.inputs.genotypes.common.batches import alt_counts, flag_unknown_ploidy, make_batch
from acmescan.inputs.genotypes.common.descriptions import as_spans
from acmescan.inputs.genotypes.common.reader import ReaderOptions, thread_handle
from acmescan.inputs.genotypes.common.sites import Sites
from acmescan.inputs.genotypes.common.values import CellError
from acmescan.inputs.genotypes.protocol import Batch, Spans


class _Labels:
    """The labels of some records, as a lazy sequence: a message shows only the first few."""

    def __init__(self, sites: Sites, rows: NDArray[np.intp]) -> None:
        self._sites, self._rows = sites, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> str:
        return self._sites.label(self._rows[index])


class ListedReader(ABC):
    """A `GenotypeSource` over a list of sites. A subclass sets `description` and has `_decode`."""

    description: str
    has_dosages: bool

    def __init__(
        self, path: Path, samples: list[str], sites: Sites, options: ReaderOptions
    ) -> None:
        """Group the records by chromosome, and drop those that have no position.

        Args:
            path: The genotype file, for messages.
            samples: The sample IDs, in the file's order.
            sites: The file's records, in the file's order.
            options: What `open_genotypes` was asked for.
        """
        self.path, self.samples, self._sites = path, samples, sites
        self.chromosomes: dict[str, str] = {}
        # For each chromosome, its sorted positions and the records' numbers in that same order.
        self._positions: dict[str, NDArray[np.int32]] = {}
        self._rows: dict[str, NDArray[np.uint32]] = {}
        self._token, self._quality = object(), options.quality
        self.builds = {path: sites.build} if sites.build else {}

        # Number the chromosomes. The number 0 stands for a record without a position.
        keys = ["" if name in ("0", ".", "NA") else chrom_key(name) for name in sites.contigs]
        numbers = {key: i for i, key in enumerate(dict.fromkeys(["", *keys]))}
        code = np.array([numbers[key] for key in keys], np.min_scalar_type(len(numbers)))
        code = code[sites.contig]
        code[sites.pos <= 0] = 0
        # Cut the file into runs of one chromosome. A sorted file has few, and needs no sorting.
        edges = [0, *(np.flatnonzero(code[1:] != code[:-1]) + 1), len(code)]
        if len(edges) > 4 * len(numbers):  # interleaved: bring each chromosome together
            order = np.argsort(code, kind="stable").astype(np.uint32)
            edges = [0, *(np.flatnonzero(np.diff(code[order])) + 1), len(code)]
        else:
            order = np.arange(len(code), dtype=np.uint32)
        runs: dict[int, list[NDArray[np.uint32]]] = {}
        for rows in np.split(order, edges[1:-1]) if len(code) else ():
            runs.setdefault(int(code[rows[0]]), []).append(rows)
        if 0 in runs:
            labels: Any = _Labels(sites, np.concatenate(runs.pop(0)))
            options.remarks.drop("variants", "no_position", labels)
        for stretches in runs.values():
            self._add(stretches[0] if len(stretches) == 1 else np.concatenate(stretches))
        self.sites: int | None = sum(map(len, self._rows.values()))

    def _add(self, rows: NDArray[np.uint32]) -> None:
        """Add one chromosome, given the numbers of its records in the file's order."""
        name = self._sites.contigs[self._sites.contig[rows[0]]]
        unbroken = rows[-1] - rows[0] + 1 == len(rows)
        # A slice shares the list's memory, where indexing by `rows` would copy.
        pos = self._sites.pos[slice(rows[0], rows[-1] + 1) if unbroken else rows]
        if (pos[1:] < pos[:-1]).any():
            order = np.argsort(pos, kind="stable")
            rows, pos = rows[order], pos[order]
        key = chrom_key(name)
        self.chromosomes[key], self._rows[key], self._positions[key] = name, rows, pos

    def positions(self, chrom: str) -> NDArray[np.int32]:
        return self._positions.get(chrom, np.empty(0, np.int32))

    @cached_property
    def _long_variants(self) -> dict[str, list[tuple[int, int]]]:
        """The first and last base of every structural variant, by chromosome."""
        sites = self._sites
        found: dict[str, list[tuple[int, int]]] = {}
        for row, end in sites.structural.tolist():
            if (pos := int(sites.pos[row])) > 0:
                found.setdefault(chrom_key(sites.contigs[sites.contig[row]]), []).append((pos, end))
        return found

    def long_variants(self, chrom: str) -> Spans:
        return as_spans(self._long_variants.get(chrom, []))

    def read(
        self, region: Region, samples: NDArray[np.intp], size: int, at: NDArray | None = None
    ) -> Iterator[Batch]:
        pos = self.positions(region.chrom)
        bounds = np.clip([region.start - 1, region.end], 0, np.iinfo(np.int32).max)
        first, last = np.searchsorted(pos, bounds.astype(np.int32), "right")
        rows_here = self._rows.get(region.chrom, np.empty(0, np.uint32))[first:last]
        pos = pos[first:last]
        if at is not None and len(pos):
            starts, stops = (
                np.searchsorted(pos, at.astype(np.int32), s) for s in ("left", "right")
            )
            counts = stops - starts  # Several records may share a position.
            wanted = np.arange(counts.sum()) + np.repeat(stops - counts.cumsum(), counts)
            rows_here, pos = rows_here[wanted], pos[wanted]
        if not len(pos):
            return
        with thread_handle(self._token, self._open) as handle:
            for start in range(0, len(pos), size):
                span = slice(start, start + size)
                rows = rows_here[span]
                records = self._sites.take(rows)
                try:
                    values = self._decode(handle, rows, alt_counts(records["alt"]), samples)
                except CellError as error:
                    wanted = [self.samples[i] for i in samples]
                    variant = self._sites.label(rows[error.row])
                    raise error.located(self.path, variant, wanted) from None
                chrom = self.chromosomes[region.chrom]
                yield make_batch(chrom, pos[span], records, values, self._quality)

    def _open(self) -> Any:
        """Open the file for one thread. A format whose threads can share it needs no handle."""
        return None

    @abstractmethod
    def _decode(
        self, handle: Any, rows: NDArray[np.uint32], alts: NDArray[np.intp], samples: NDArray
    ) -> NDArray:
        """Decode the genotypes of some records.

        Args:
            handle: What `_open` returned for this thread.
            rows: (records,) the records' numbers in the file.
            alts: (records,) how many ALT alleles each record has.
            samples: The columns wanted, as in `GenotypeSource.read`.

        Returns:
            (sum of alts, samples) values, as in `Batch.values`.

        Raises:
            CellError: For a bad value. Its row indexes `rows`, and its column `samples`.
        """


class PlainValuesReader(ListedReader):
    """The base of formats that hold bare numbers, and so cannot say who is haploid."""

    def read(
        self, region: Region, samples: NDArray[np.intp], size: int, at: NDArray | None = None
    ) -> Iterator[Batch]:
        for batch in super().read(region, samples, size, at):
            dosages = batch.values.dtype.kind == "f"
            yield flag_unknown_ploidy(batch, np.full(len(batch.pos), dosages))
