"""Reads the .tbi and .csi indexes of VCF and BCF files.

An index divides each contig into nested *bins*, each level eight times as fine as the one above.
For each bin it lists the stretches of the file, "chunks" in the specification, whose records fit
that bin and no smaller one. A sorted file is simply read onwards, so this module reduces the bins
to a list of places from which to start.
"""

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
    """One chromosome or scaffold of a sorted file, with the places from which it can be read.

    Attributes:
        name: The contig's name, as the file spells it.
        marks: Places in the file. The first is at or before the contig's first record.
        bounds: Ascending positions. No record before `marks[i + 1]` lies past `bounds[i]`.
        sites: The number of records, if it is known.
        long_variants: Ranges as `GenotypeSource.long_variants` gives them.
        positions: The position of every record, if the file was read at opening.
    """

    name: str
    marks: list[Mark]
    bounds: NDArray[np.integer]
    sites: int | None
    long_variants: Spans
    positions: NDArray[np.int32] | None = None

    def seek(self, start: int) -> int:
        """The index of the last mark that precedes every record at `start` or later."""
        return int(np.searchsorted(self.bounds, np.int64(start)))


def find_index(path: Path) -> Path | None:
    """The newer of the .tbi and the .csi beside a file, or None if it has neither."""
    found = [index for kind in ("tbi", "csi") if (index := Path(f"{path}.{kind}")).is_file()]
    return max(found, key=lambda index: index.stat().st_mtime, default=None)


def stale_index(index: Path) -> InputError:
    """The error for an index that does not describe its file."""
    flags = "-ft" if index.suffix == ".tbi" else "-f"
    return InputError(
        f"this index does not fit {index.stem}: one of the two has changed or is damaged.",
        f"Make it anew with `bcftools index {flags} {index.stem}`, or delete it.",
        path=index,
    )


def _mark(virtual_offset: int) -> Mark:
    """Unpack an index's address: a block's offset in the file, and 16 bits of place within it."""
    return Mark(virtual_offset >> 16, virtual_offset & 0xFFFF)


def read_index(path: Path, declared: Sequence[str]) -> tuple[list[Contig], Mark]:
    """Read a .tbi or .csi file.

    Args:
        path: The index.
        declared: The contigs of the data file's header. The index of a BCF file has no names of its
            own, and refers to these by number.

    Returns:
        The contigs that have records, in the file's order, and the end of the last record.
    """
    try:
        return _parse(b"".join(data for _, data in ByteStream(path).pieces(Mark())), declared)
    except (ValueError, IndexError, OverflowError, struct.error):
        raise stale_index(path) from None


def _implied_spans(
    lows: NDArray, begins: NDArray, places: NDArray, offsets: ArrayLike, last: int
) -> Spans:
    """Ranges such that each record of a contig lies within one, from the index alone.

    A record that ends between one of `places` and the next lies at or after that place's offset. So
    it starts no earlier than the highest of the `lows` that is known at that offset. The arguments'
    positions count from 0, and the result's from 1.

    Args:
        lows: For each chunk, the first position of its bin.
        begins: For each chunk, its offset. No record from there on starts before its low.
        places: Positions at which the index knows the first overlapping record.
        offsets: For each place, that record's offset. No earlier record reaches the place.
        last: The end of the last bin.
    """
    by_place, by_begin = np.argsort(places), np.argsort(begins)
    earliest = np.maximum.accumulate(np.append(0, np.asarray(offsets, np.int64)[by_place]))
    known = np.maximum.accumulate(np.append(0, lows[by_begin]))
    first = known[np.searchsorted(begins[by_begin], earliest, "right")] + 1
    return first, np.append(places[by_place], last)


def _parse(data: bytes, names: Sequence[str]) -> tuple[list[Contig], Mark]:
    """Parse a decompressed index, as the tabix and CSI specifications lay it out."""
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
    # The smallest bins have 2**shift bases, and `depth` levels lie below the top one. With larger
    # values than these, positions would overflow.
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
            # A chunk begins with a record of its bin. The file is sorted, so no record before the
            # chunk lies past the bin's end, which makes that end the chunk's bound.
            level = np.searchsorted(level_starts, bins, "right") - 1
            widths = 1 << (shift + 3 * (depth - level))
            bounds = (bins - level_starts[level] + 1) * widths
            lows = bounds - widths
            places = lows if csi else np.arange(len(linear)) << shift
            offsets = first_offsets if csi else linear
            spans = _implied_spans(lows, np.array(begins, np.int64), places, offsets, bounds.max())
            # For each bound take the latest place that is safe, and keep those that advance.
            order = np.argsort(bounds)
            latest = np.maximum.accumulate(np.array(begins, np.int64)[order])
            new = np.diff(latest, prepend=-1) > 0
            marks = [_mark(offset) for offset in (min(begins), *latest[new].tolist())]
            contigs.append(Contig(names[number], marks, bounds[order][new], sites, spans))
    return sorted(contigs, key=lambda contig: contig.marks[0][:2]), _mark(end)
