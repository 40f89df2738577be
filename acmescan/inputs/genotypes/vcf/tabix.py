"""Where a region starts in a VCF or BCF file: the outline of a contig, and .tbi and .csi files."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from acmescan.errors import InputError
from acmescan.inputs.genotypes.common.stream import ByteStream, Mark
from acmescan.inputs.genotypes.protocol import Spans


@dataclass
class Contig:
    """Places in a sorted file from which to read on."""

    name: str
    marks: list[Mark]  # the first is at or before the contig's first record
    bounds: NDArray[np.integer]  # ascending; no record before marks[i + 1] lies past bounds[i]
    sites: int | None
    long_variants: Spans  # as `GenotypeSource.long_variants` gives them
    positions: NDArray[np.int32] | None = None

    def seek(self, start: int) -> int:
        """The index of the last mark that precedes every record at `start` or later."""
        return int(np.searchsorted(self.bounds, np.int64(start)))


def find_index(path: Path) -> Path | None:
    """The newest index beside a file."""
    found = [index for kind in ("tbi", "csi") if (index := Path(f"{path}.{kind}")).is_file()]
    return max(found, key=lambda index: index.stat().st_mtime, default=None)


def unfit(index: Path) -> InputError:
    """The error for an index that does not describe its file."""
    flags = "-ft" if index.suffix == ".tbi" else "-f"
    return InputError(
        f"this index does not fit {index.stem}: one of the two has changed or is damaged.",
        f"Make it anew with `bcftools index {flags} {index.stem}`, or delete it.",
        path=index,
    )


def _mark(virtual_offset: int) -> Mark:
    return Mark(virtual_offset >> 16, virtual_offset & 0xFFFF)


def read_index(path: Path, declared: Sequence[str]) -> tuple[list[Contig], Mark]:
    """The contigs that have records, in file order, and the end of the last record.

    The index of a BCF file has no names of its own and takes the `declared` ones.
    """
    try:
        return _parse(b"".join(data for _, data in ByteStream(path).pieces(Mark())), declared)
    except (ValueError, IndexError, OverflowError, struct.error):
        raise unfit(path) from None


def _implied_spans(
    lows: NDArray, begins: NDArray, places: NDArray, offsets: ArrayLike, last: int
) -> Spans:
    """Ranges of which one encloses each record of a contig, from its index alone.

    No record from offset `begins[i]` on starts before `lows[i]`, and none before `offsets[k]`
    reaches `places[k]`; these positions are 0-based. So a record that ends between one place and
    the next starts no earlier than the highest low that is known at that place's offset.
    """
    by_place, by_begin = np.argsort(places), np.argsort(begins)
    earliest = np.maximum.accumulate(np.append(0, np.asarray(offsets, np.int64)[by_place]))
    known = np.maximum.accumulate(np.append(0, lows[by_begin]))
    first = known[np.searchsorted(begins[by_begin], earliest, "right")] + 1
    return first, np.append(places[by_place], last)


def _parse(data: bytes, names: Sequence[str]) -> tuple[list[Contig], Mark]:
    csi = data.startswith(b"CSI\1")
    if csi:
        shift, depth, extra = struct.unpack_from("<3I", data, 4)
        meta, at = data[16 : 16 + extra], 20 + extra
        (count,) = struct.unpack_from("<I", data, at - 4)
    elif data.startswith(b"TBI\1"):
        shift, depth = 14, 5
        count, length = struct.unpack_from("<I24xI", data, 4)
        meta, at = data[8 : 36 + length], 36 + length
    else:
        raise ValueError
    if shift + 3 * depth > 60:
        raise ValueError
    if meta:
        names = meta[28:].decode(errors="replace").split("\0")
    level_starts = (8 ** np.arange(depth + 2) - 1) // 7  # the first bin of each level
    bin_head = struct.Struct("<IQI" if csi else "<II")
    contigs, end = [], 0
    for number in range(count):
        (bin_count,) = struct.unpack_from("<I", data, at)
        at += 4
        bins: list[int] = []
        begins: list[int] = []
        first_offsets: list[int] = []  # in a .csi, of the first record that overlaps each bin
        sites = None
        for _ in range(bin_count):
            bin_number, *first_offset, chunk_count = bin_head.unpack_from(data, at)
            chunks = struct.unpack_from(f"<{2 * chunk_count}Q", data, at + bin_head.size)
            at += bin_head.size + 16 * chunk_count
            if bin_number >= level_starts[-1]:  # the pseudo-bin that holds the counts
                sites = chunks[2]
            elif chunks:
                bins += [bin_number] * chunk_count
                begins += chunks[::2]
                first_offsets += first_offset * chunk_count
                end = max(end, *chunks)
        if not csi:
            linear = np.frombuffer(data, "<i8", struct.unpack_from("<I", data, at)[0], at + 4)
            at += 4 + linear.nbytes
        if bins:
            # A chunk begins with a record of its bin, so nothing before it lies past the bin.
            level = np.searchsorted(level_starts, bins, "right") - 1
            widths = 1 << (shift + 3 * (depth - level))
            bounds = (bins - level_starts[level] + 1) * widths
            lows = bounds - widths
            places = lows if csi else np.arange(len(linear)) << shift
            offsets = first_offsets if csi else linear
            spans = _implied_spans(lows, np.array(begins, np.int64), places, offsets, bounds.max())
            order = np.argsort(bounds)
            latest = np.maximum.accumulate(np.array(begins, np.int64)[order])
            new = np.diff(latest, prepend=-1) > 0
            marks = [_mark(offset) for offset in (min(begins), *latest[new].tolist())]
            contigs.append(Contig(names[number], marks, bounds[order][new], sites, spans))
    return sorted(contigs, key=lambda contig: contig.marks[0][:2]), _mark(end)
