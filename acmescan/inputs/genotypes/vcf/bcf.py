"""Parses BCF 2, thousands of records at a time, with array operations that release the GIL.

A record has a fixed part, then the ID, alleles, FILTER and INFO ("shared"), and then the FORMAT
fields ("individual"). Each item after the fixed part is a *typed vector*: a byte that gives its
type and length, followed by its values. Where an item starts depends on all items before it, so the
loops here step through the items, each step for all records at once.
"""

import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.arrow import from_numpy, from_strings
from acmescan.errors import InputError
from acmescan.genome import named_build
from acmescan.inputs.genotypes.common.descriptions import fails
from acmescan.inputs.genotypes.common.reader import FIELDS
from acmescan.inputs.genotypes.common.stream import ByteStream
from acmescan.inputs.genotypes.common.values import RESTORE, Numbers, renumbering_errors
from acmescan.inputs.genotypes.vcf.records import bad_call, count_alleles, parse_numbers
from acmescan.inputs.genotypes.vcf.text import LONGEST_HEADER, column_names
from acmescan.inputs.tables.strings import as_names, as_text, cut, windows

# The specification's type codes, and the bytes that a value of each type takes.
_FLOAT, _CHARACTER = 5, 7
_TYPES = {1: "<i1", 2: "<i2", 3: "<i4", _FLOAT: "<f4", _CHARACTER: "u1"}
_SIZES = np.array([np.dtype(_TYPES[code]).itemsize if code in _TYPES else 0 for code in range(16)])
# The NaN that pads a short vector of floats. Integers are padded with their second smallest value.
_FLOAT_PADDING = 0x7F800002
_LENGTHS = struct.Struct("<II")
# The fixed part of a record, without its length on the reference and its QUAL.
_FIXED = np.dtype(
    {
        "names": ["shared", "individual", "contig", "pos", "keys", "alleles", "samples_and_fields"],
        "formats": ["<u4", "<u4", "<u4", "<i4", "<u2", "<u2", "<u4"],
        "offsets": [0, 4, 8, 12, 24, 26, 28],
    }
)


def _dictionary(text: str, kinds: str, first: dict[str, int]) -> dict[str, int]:
    """The numbers by which records refer to the IDs in the header lines of some `kinds`.

    A line's IDX gives the number, or else the order of appearance does, after those in `first`.
    """
    numbers = dict(first)
    for line in re.findall(rf"(?m)^##(?:{kinds})=<(.*)>", text):
        keys = dict(re.findall(r"(?:^|,) *(ID|IDX)=([^,]*)", re.sub(r'"(\\.|[^"\\])*"', "", line)))
        numbers.setdefault(keys.get("ID", ""), int(keys.get("IDX", len(numbers))))
    return numbers


class BinaryHeader:
    """The header of a BCF file, whose contigs and fields the records refer to by number."""

    kind = "BCF"
    utf8 = True

    def __init__(self, stream: ByteStream) -> None:
        self.path = stream.path
        start = stream.first(9)
        self.length = 9 + int.from_bytes(start[5:], "little")
        raw = stream.first(min(self.length, LONGEST_HEADER))[9:]
        columns = re.search(rb"(?m)^#CHROM[^\n\0]*", raw)
        if start[3:4] != b"\2" or len(raw) + 9 < self.length or not columns:
            raise InputError("the header is not that of a BCF 2 file.", RESTORE, path=self.path)
        self.samples = column_names(columns[0])[9:]
        text = as_text(raw[: columns.start()])
        self.keys = _dictionary(text, "FILTER|INFO|FORMAT", {"PASS": 0})
        self.fields = set(_dictionary(text, "FORMAT", {}))
        names = {number: name for name, number in _dictionary(text, "contig", {}).items()}
        self.contigs = [names.get(number, "") for number in range(max(names, default=-1) + 1)]
        self.contig_numbers = {name: number for number, name in names.items()}
        self.passing = [number for name, number in self.keys.items() if not fails(name)]
        self.build = named_build(text)

    def records(self, data: bytes) -> "BinaryRecords":
        """Parse the whole records at the start of `data`."""
        return BinaryRecords(data, self)

    def finish(self, rest: bytes) -> bytes:
        """Refuse bytes that are left at the end of the file: they are part of a record."""
        raise InputError("the file is cut short in its last record.", RESTORE, path=self.path)


class BinaryRecords:
    """The `Records` of BCF: the whole records at the start of some bytes."""

    def __init__(self, data: bytes, header: BinaryHeader) -> None:
        self._header, self.samples = header, len(header.samples)
        self._data = np.frombuffer(data, np.uint8)
        starts, at, size, lengths = [], 0, len(data), _LENGTHS.unpack_from
        while at + 8 <= size:
            shared, individual = lengths(data, at)
            self._check(shared >= 24)
            if (end := at + 8 + shared + individual) > size:
                break
            starts.append(at)
            at = end
        self.consumed = at
        self._starts = np.array(starts, np.intp)
        self._fixed = windows(self._data, self._starts, _FIXED.itemsize).view(_FIXED)[:, 0]
        self._individual = self._starts + 8 + self._fixed["shared"]
        self.contigs: Sequence[str] = header.contigs
        self.contig_numbers: Mapping[str, int] = header.contig_numbers
        self.contig = self._fixed["contig"]
        # BCF counts positions from 0.
        self.pos = self._fixed["pos"] + np.int32(1)
        self._check((self.contig < len(self.contigs)).all())
        # The lower 24 bits count the samples, and the upper 8 the FORMAT fields.
        self._check((self._fixed["samples_and_fields"] & 0xFFFFFF == self.samples).all())

    def _check(self, sound: bool | np.bool_) -> None:
        if not sound:
            cause = "a record is corrupt, or does not fit the header."
            raise InputError(cause, RESTORE, path=self._header.path)

    def _integer(self, at: NDArray) -> tuple[NDArray, NDArray]:
        """Read the typed integers at the places `at`. Returns them, and where they end."""
        self._check((at < len(self._data)).all())
        size = _SIZES[self._data[at] & 15]
        word = windows(self._data, at + 1, 4).view("<u4")[:, 0]
        return word & ((1 << 8 * size) - 1), at + 1 + size

    def _descriptor(self, at: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The type, the length and the first value's place of the typed vectors at `at`."""
        self._check((at < len(self._data)).all())
        byte = self._data[at].astype(np.intp)
        length, start = byte >> 4, at + 1
        # A length of 15 means that the true length follows, as a typed integer.
        if (long := length == 15).any():
            length[long], start[long] = self._integer(start[long])
        return byte & 15, length, start

    def names(self, rows: NDArray[np.intp]) -> list[pa.Array]:
        strings = self._fixed["alleles"][rows].astype(np.intp) + 1  # the ID comes first
        starts = np.empty((len(rows), max(strings.max(), 2)), np.intp)
        ends, at = np.empty_like(starts), self._starts[rows] + _FIXED.itemsize
        for i in range(starts.shape[1]):
            starts[:, i], having = at, strings > i
            _, length, starts[having, i] = self._descriptor(at[having])
            at[having] = starts[having, i] + length
            ends[:, i] = at
        self._check((at <= self._individual[rows]).all())
        ids, ref = (cut(self._data, starts[:, i], ends[:, i]) for i in (0, 1))
        is_alt = np.arange(2, starts.shape[1]) < strings[:, None]
        alleles = cut(self._data, starts[:, 2:][is_alt], ends[:, 2:][is_alt])
        edges = np.concatenate([[0], is_alt.sum(axis=1).cumsum()], dtype=np.int32)
        lists = pa.ListArray.from_arrays(from_numpy(edges), alleles)
        alt = pc.binary_join(lists, from_strings([","])[0])
        return [as_names(column) for column in (ids, ref, alt)]

    @cached_property
    def _filter_starts(self) -> NDArray[np.intp]:
        """Where each record's FILTER starts, which is after its ID and its alleles."""
        strings, at = self._fixed["alleles"].astype(np.intp) + 1, self._starts + _FIXED.itemsize
        for i in range(strings.max(initial=0)):
            _, length, start = self._descriptor(at[strings > i])
            at[strings > i] = start + length
        return at

    def _groups(self, layout: NDArray, repeats: int) -> Iterator[tuple[NDArray, NDArray]]:
        """Read typed vectors in groups of one type and width, since each such group is one array.

        Args:
            layout: (3, vectors) the type, the width and the start of each vector.
            repeats: How often a vector's width repeats: once for each sample in FORMAT, else 1.

        Yields:
            The indices of a group's vectors, and their (vectors, repeats, width) values. Empty
            vectors are left out.
        """
        types, widths, starts = layout
        self._check((starts + repeats * widths * _SIZES[types] <= len(self._data)).all())
        for code, width in set(zip(types.tolist(), widths.tolist(), strict=True)):
            if size := repeats * width * int(_SIZES[code]):
                group = np.flatnonzero((types == code) & (widths == width))
                raw = windows(self._data, starts[group], size)
                yield group, raw.view(_TYPES[code]).reshape(len(group), repeats, width)

    def failed(self, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        failed = np.zeros(len(rows), bool)
        for group, codes in self._groups(np.stack(self._descriptor(self._filter_starts[rows])), 1):
            failed[group] = ((codes >= 0) & ~np.isin(codes, self._header.passing)).any(axis=(1, 2))
        return failed

    def info(self, key: str, rows: NDArray[np.intp]) -> pa.Array:
        if key not in self._header.keys:
            return pa.nulls(len(rows), pa.string())
        # INFO follows FILTER, as pairs of a key's number and a typed vector.
        kind, width, start = self._descriptor(self._filter_starts[rows])
        at, counts = start + _SIZES[kind] * width, self._fixed["keys"][rows]
        layout = np.zeros((3, len(rows)), np.intp)
        for i in range(counts.max(initial=0)):
            having = np.flatnonzero(counts > i)
            number, after = self._integer(at[having])
            found = np.stack(self._descriptor(after))
            at[having] = found[2] + _SIZES[found[0]] * found[1]
            here = number == self._header.keys[key]
            layout[:, having[here]] = found[:, here]
        # Records that lack the key point to the missing value at place 0.
        texts, places = [pa.nulls(1, pa.string())], np.zeros(len(rows), np.intp)
        for group, raw in self._groups(layout, 1):
            places[group] = sum(map(len, texts)) + np.arange(len(group))
            texts.append(_as_text(raw[:, 0]))
        return pa.concat_arrays(texts).take(from_numpy(places))

    @cached_property
    def _layout(self) -> dict[str, NDArray[np.intp]]:
        """Where each of `FIELDS` lies in the records.

        Each field has a (3, records) array: the type, the number of values a sample (0 if the
        record lacks the field), and the start.
        """
        layout = {field: np.zeros((3, len(self.pos)), np.intp) for field in FIELDS}
        fields, at = self._fixed["samples_and_fields"] >> 24, self._individual.copy()
        for i in range(fields.max(initial=0)):
            rows = np.flatnonzero(fields > i)
            key, after = self._integer(at[rows])
            found = np.stack(self._descriptor(after))
            at[rows] = found[2] + _SIZES[found[0]] * found[1] * self.samples
            for field, table in layout.items():
                here = (key == self._header.keys.get(field, -1)) & (_SIZES[found[0]] > 0)
                table[:, rows[here]] = found[:, here]
        self._check((at <= self._individual + self._fixed["individual"]).all())
        return layout

    def has(self, field: str) -> NDArray[np.bool_]:
        return self._layout[field][1] > 0

    def _vectors(self, field: str, rows: NDArray[np.intp]) -> Iterator[tuple[NDArray, NDArray]]:
        """The values of a FORMAT field in groups, as `_groups` yields them."""
        return self._groups(self._layout[field][:, rows], self.samples)

    def calls(self, rows: NDArray[np.intp], alts: int) -> NDArray[np.int8]:
        counts = np.empty((len(rows), self.samples, alts), np.int8)
        for group, codes in self._vectors("GT", rows):
            self._check(codes.dtype.kind == "i")
            # A code is twice (allele + 1), plus one if phased; padding is negative.
            first, second = (np.ascontiguousarray(codes[..., i]) for i in (0, -1))
            if codes.shape[2] > 2:
                second = codes[..., 1]
            # A haploid call has padding for its second allele, and counts as the homozygote.
            if second.min() < 0:
                second = np.where(second < 0, first, second)
            first, second = (first >> 1) - (first >= 0), (second >> 1) - (second >= 0)
            bad = np.maximum(first, second) > alts
            if codes.shape[2] > 2:
                bad |= (codes[..., 2] >= 0) & (codes > 1).any(axis=2)
            if bad.any():
                row, column = np.argwhere(bad)[0]
                call = "/".join(_allele(code) for code in codes[row, column] if code >= 0)
                raise bad_call([group[row], column], repr(call), alts)
            counts[group] = count_alleles(first, second, alts)
        return counts

    def ploidy(self, rows: NDArray[np.intp]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        single, called = np.ones((2, len(rows), self.samples), bool)
        for group, codes in self._vectors("GT", rows):
            called[group] = codes[..., 0] > 1
            if codes.shape[2] > 1:
                single[group] = codes[..., 1] < 0
        return single, called

    def numbers(self, field: str, rows: NDArray[np.intp]) -> Numbers:
        groups = [(group, _numbers(raw, field, group)) for group, raw in self._vectors(field, rows)]
        if len(groups) == 1:
            return groups[0][1]
        width = max(numbers.values.shape[2] for _, numbers in groups)
        values = np.full((len(rows), self.samples, width), np.nan, np.float32)
        counts = np.empty(values.shape[:2], np.intp)
        for group, numbers in groups:
            values[group, :, : numbers.values.shape[2]], counts[group] = numbers
        return Numbers(values, counts)


def _allele(code: int) -> str:
    """One allele of GT, as VCF would write it."""
    return str(code // 2 - 1) if code > 1 else "."


def _as_text(raw: NDArray) -> pa.Array:
    """The (records, width) values of an INFO key as VCF text, with a dot for a missing one."""
    if raw.dtype.kind == "u":
        return as_names(from_strings([as_text(bytes(row).rstrip(b"\0")) for row in raw]))
    present = raw == raw if raw.dtype.kind == "f" else raw > np.iinfo(raw.dtype).min + 1
    dot, comma = from_strings([".", ","])
    items = from_numpy(raw.ravel(), present.ravel()).cast(pa.string())
    edges = from_numpy(np.arange(0, raw.size + 1, raw.shape[1], dtype=np.int32))
    return pc.binary_join(pa.ListArray.from_arrays(edges, pc.coalesce(items, dot)), comma)


def _numbers(raw: NDArray, field: str, rows: NDArray[np.intp]) -> Numbers:
    """Read a FORMAT field that is stored as floats, as integers or as text.

    A field is stored as text if the header of the original VCF did not declare it.
    """
    if raw.dtype.kind == "u":
        starts = np.arange(0, raw.size, raw.shape[2]).reshape(raw.shape[:2])
        with renumbering_errors(rows):
            return parse_numbers(raw.ravel(), starts, starts + np.count_nonzero(raw, axis=2), field)
    if raw.dtype.kind == "f":
        padding, absent = raw.view("<u4") == _FLOAT_PADDING, np.isnan(raw)
    else:
        smallest = np.iinfo(raw.dtype).min
        padding, absent = raw == smallest + 1, raw <= smallest + 1
    values = raw.astype(np.float32, copy=False)
    # BCF's own NaNs are of the signalling kind, which would make NumPy warn.
    values[absent] = np.nan
    counts = np.full(raw.shape[:2], raw.shape[2], np.int32)
    return Numbers(values, counts - padding.sum(axis=2) if padding.any() else counts)
