"""VCF text, parsed thousands of lines at a time by array operations that release the GIL."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from acmescan.arrow import from_strings, to_numpy
from acmescan.errors import InputError
from acmescan.genome import named_build
from acmescan.inputs.genotypes.common.descriptions import failed_in_text, info_in_text
from acmescan.inputs.genotypes.common.probabilities import Numbers
from acmescan.inputs.genotypes.common.strings import (
    as_bytes,
    as_names,
    as_text,
    cast,
    cut,
    offsets,
    windows,
)
from acmescan.inputs.genotypes.common.values import MEND, RESTORE, CellError, rows_of
from acmescan.inputs.genotypes.vcf.records import bad_call, count_alleles, parse_numbers
from acmescan.inputs.genotypes.vcf.stream import ByteStream

LONGEST_HEADER = 1 << 28
_COLUMNS = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_TAB, _NEWLINE, _RETURN, _SPACE, _COLON, _DOT = b"\t\n\r :."
_CALL = re.compile(rb"[/|]?(\d{1,5}|\.)(?:[/|](\d{1,5}|\.))?")
_NO_CALL = re.compile(rb"(\.([/|]\.)*)?")  # at any ploidy
# A call and the tab after it, as one little-endian word; the mask hides 1 against 0.
_PHASED, _UNPHASED = (int.from_bytes(call, "little") for call in (b"0|0\t", b"0/0\t"))
_MASK = 0xFFFEFFFE


def column_names(line: bytes) -> list[str]:
    """The cells of a #CHROM line."""
    return [name.strip(' "') for name in as_text(line).rstrip().split("\t")]


class TextHeader:
    """The lines up to #CHROM. Nothing in them but the samples has to be right."""

    kind = "VCF"
    contigs: Sequence[str] = ()

    def __init__(self, stream: ByteStream) -> None:
        self.path = stream.path
        size = 1 << 16
        while True:
            text = stream.first(size)
            found = re.search(rb'(?im)^(?:\xef\xbb\xbf)?[ "]*(#CHROM\b.*)(\n?)', text)
            if found and (found[2] or len(text) < size):
                break
            in_records = re.search(rb"(?m)^[^#\t\n]+\t\d+\t", text)
            if in_records or len(text) < size or size >= LONGEST_HEADER:
                raise InputError(
                    "there is no #CHROM line before the records, so this is no whole VCF file.",
                    "Check that it has its header, and lines that end in LF or CRLF.",
                    path=self.path,
                )
            size *= 4
        self.length = found.end()
        names = column_names(found[1])
        if [name.upper() for name in names[:8]] != _COLUMNS[:8] or b"\r" in found[1].rstrip():
            raise InputError(
                f"the header line starts {as_text(found[1][:40])!r}.",
                f"VCF has the columns {' '.join(_COLUMNS)} and the samples, separated by tabs, "
                "on a line that ends in LF or CRLF.",
                path=self.path,
            )
        self.samples, self.utf8 = names[9:], as_text(found[1]).encode() == found[1]
        declared = re.findall(rb"##FORMAT=<ID=(\w+)", text[: self.length])
        self.fields = {name.decode() for name in declared}
        self.build = named_build(as_text(text[: self.length]))

    def records(self, data: bytes) -> "TextRecords":
        return TextRecords(data, self)

    def finish(self, line: bytes) -> bytes:
        """End a last line that has no line end, unless it was visibly cut."""
        cells = line.rstrip().split(b"\t")[9:]
        value_counts = [len(re.findall(rb"[^:/|,]+", cell)) for cell in cells]
        if len(cells) < len(self.samples) or value_counts[-1] < min(value_counts[:-1], default=0):
            raise InputError("the file is cut short in its last line.", RESTORE, path=self.path)
        return line + b"\n"


class TextRecords:
    """The whole lines at the start of some bytes."""

    def __init__(self, data: bytes, header: TextHeader) -> None:
        self._header, self.samples = header, len(header.samples)
        self.consumed = data.rfind(b"\n") + 1
        if b"\0" in data:
            raise InputError("the text is corrupt: it has zero bytes.", RESTORE, path=header.path)
        if b'"' in data:  # a spreadsheet quotes cells that have commas
            data = data[: self.consumed].replace(b'"', b"")
        self._data, self._text = data, np.frombuffer(data, np.uint8)
        self._starts, self._ends = self._lines()
        self._tabs = self._first_tabs()
        self._split: tuple[NDArray, _SampleCells] | None = None
        everything = np.arange(len(self._starts))
        contigs = self._column(0, everything).dictionary_encode()
        self.contigs: Sequence[str] = [as_text(name) for name in as_bytes(contigs.dictionary)]
        self.contig_numbers: Mapping[str, int] = {name: i for i, name in enumerate(self.contigs)}
        self.contig = to_numpy(contigs.indices)
        written = self._column(1, everything)
        pos = cast(written, pa.int32())
        if isinstance(pos, int):
            pos = cast(_plain_integers(written), pa.int32())
        if isinstance(pos, int):
            raise self._error(pos, "POS is no whole number below 2^31.", MEND)
        self.pos = pos

    def _error(self, row: int, cause: str, remedy: str) -> InputError:
        start = self._starts[row]
        shown = as_text(self._data[start : min(start + 40, self._ends[row])]).replace("\t", " ")
        place = f"the line that starts {shown!r}"
        return InputError(cause, remedy, path=self._header.path, place=place)

    def _lines(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Where the records start and end, without blank lines, comments and trailing blanks."""
        text = self._text
        ends = np.flatnonzero(text == _NEWLINE)
        starts = np.concatenate([[0], ends + 1])[:-1]
        ends -= (text[ends - 1] == _RETURN) & (ends > starts)
        for row in np.flatnonzero(text[ends - 1] <= _SPACE):
            ends[row] = starts[row] + len(self._data[starts[row] : ends[row]].rstrip(b" \t\r\x1a"))
        comment = text[starts] == ord("#")
        for row in np.flatnonzero(comment):
            line = self._data[starts[row] : ends[row]]
            if line.startswith(b"#CHROM") and column_names(line)[9:] != self._header.samples:
                raise InputError(
                    "a second #CHROM line names other samples, or has them in another order.",
                    "Give the files that were joined here one by one, each with --genotypes.",
                    path=self._header.path,
                )
        keep = (ends > starts) & ~comment
        return starts[keep], ends[keep]

    def _first_tabs(self) -> NDArray[np.intp]:
        """(records, 9) places of the tabs after CHROM to FORMAT, found without seeing the rest."""
        tabs = np.empty((len(self._starts), 9), np.intp)
        rows, width = np.arange(len(tabs)), 0
        while len(rows):
            starts, ends = self._starts[rows], self._ends[rows]
            line = self._data[starts[0] : ends[0]]
            needed = len(line) - len(line.split(b"\t", 9)[-1])
            width = max(2 * width, min(needed, int((ends - starts).mean())) * 5 // 4 + 16)
            found = np.flatnonzero(windows(self._text, starts, width) == _TAB)
            edges = np.searchsorted(found, np.arange(len(rows) + 1) * width)
            done = np.flatnonzero(np.diff(edges) >= 9)
            shift = starts[done] - done * width
            tabs[rows[done]] = found[edges[done, None] + np.arange(9)] + shift[:, None]
            short = ends - starts <= width
            short[done] = tabs[rows[done], 8] >= ends[done]
            if short.any():
                remedy = "It needs nine columns and the samples, separated by tabs. " + MEND
                raise self._error(rows[short.argmax()], "the line has too few columns.", remedy)
            rows = np.delete(rows, done)
        return tabs

    def _column(self, number: int, rows: NDArray[np.intp]) -> pa.Array:
        """One of the first nine columns, without the spaces around it."""
        starts = self._tabs[rows, number - 1] + 1 if number else self._starts[rows]
        ends = self._tabs[rows, number]
        while (padded := (self._text[starts] == _SPACE) & (starts < ends)).any():
            starts += padded
        while (padded := (self._text[ends - 1] == _SPACE) & (starts < ends)).any():
            ends -= padded
        return cut(self._text, starts, ends)

    def names(self, rows: NDArray[np.intp]) -> list[pa.Array]:
        return [as_names(self._column(number, rows)) for number in (2, 3, 4)]

    def failed(self, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        return failed_in_text(self._column(6, rows))

    def info(self, key: str, rows: NDArray[np.intp]) -> pa.Array:
        return info_in_text(self._column(7, rows), key)

    @cached_property
    def _formats(self) -> tuple[list[list[bytes]], NDArray]:
        formats = self._column(8, np.arange(len(self.pos))).dictionary_encode()
        keys = [text.upper().split(b":") for text in as_bytes(formats.dictionary)]
        return keys, to_numpy(formats.indices)

    def _slot(self, field: str) -> NDArray[np.intp]:
        """The place of a field in each record's FORMAT, or -1."""
        formats, which = self._formats
        key = field.encode()
        return np.array([f.index(key) if key in f else -1 for f in formats], np.intp)[which]

    def has(self, field: str) -> NDArray[np.bool_]:
        return self._slot(field) >= 0

    def _field(self, field: str, rows: NDArray[np.intp]) -> tuple[NDArray, NDArray, NDArray]:
        """Some text, and where in it a field starts and ends: (rows, samples) each."""
        if self._split is None or not np.array_equal(self._split[0], rows):
            lines = cut(self._text, self._tabs[rows, 8] + 1, self._ends[rows] + 1)
            self._split = rows, _SampleCells(lines, self.samples)
        cells = self._split[1]
        return cells.text, *cells.spans(self._slot(field)[rows])

    def numbers(self, field: str, rows: NDArray[np.intp]) -> Numbers:
        return parse_numbers(cut(*self._field(field, rows)), self.samples, field)

    def ploidy(self, rows: NDArray[np.intp]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        text, starts, ends = self._field("GT", rows)
        return ends - starts < 3, (text[starts] != _DOT) & (ends > starts)

    def calls(self, rows: NDArray[np.intp], alts: int) -> NDArray[np.int8]:
        counts = np.empty((len(rows), self.samples, alts), np.int8)
        even = self._ends[rows] - self._tabs[rows, 8] == 4 * self.samples
        even &= self._slot("GT")[rows] == 0
        if even.any():
            counts[even], even[even] = self._even_calls(rows[even], alts)
        if len(others := np.flatnonzero(~even)):
            with rows_of(others):
                cells = cut(*self._field("GT", rows[others]))
                found, valid = _parse_calls(cells, alts)
                if not valid.all():
                    cell = int(valid.argmin())
                    call = repr(as_text(as_bytes(cells[cell : cell + 1])[0][:40]))
                    raise bad_call(divmod(cell, self.samples), call, alts)
            counts[others] = found.reshape(-1, self.samples, alts)
        return counts

    def _even_calls(self, rows: NDArray[np.intp], alts: int) -> tuple[NDArray, NDArray[np.bool_]]:
        """The counts of lines that may have four bytes a sample, and which of them really do."""
        text = windows(self._text, self._tabs[rows, 8] + 1, 4 * self.samples)
        text[:, -1] = _TAB
        words = text.view("<u4")
        counts = np.zeros((*words.shape, alts), np.int8)
        counts[..., 0] = (words.astype(np.int8) + (words >> 16).astype(np.int8)) & 3
        masked = words & _MASK
        odd = np.flatnonzero((masked != _PHASED) & (masked != _UNPHASED))
        good = np.ones(len(rows), bool)
        if len(odd):  # missing calls, further alleles, or a line that only happens to fit
            flat = text.ravel()
            counts.reshape(-1, alts)[odd], valid = _parse_calls(
                cut(flat, 4 * odd, 4 * odd + 3), alts
            )
            good[odd[~valid | (flat[4 * odd + 3] != _TAB)] // self.samples] = False
        return counts, good


class _SampleCells:
    """The sample columns of some lines, split at every tab and colon."""

    def __init__(self, lines: pa.Array, samples: int) -> None:
        """Each of the `lines` has one byte more at its end."""
        edges = offsets(lines)
        text = np.frombuffer(lines.buffers()[2], np.uint8, edges[-1]).copy()
        text[edges[1:] - 1] = _TAB
        if (spaces := np.flatnonzero(text == _SPACE)).size:
            text, edges = np.delete(text, spaces), edges - np.searchsorted(spaces, edges)
        self.text = text
        stops = np.flatnonzero((text == _TAB) | (text == _COLON))
        last = np.flatnonzero(text[stops] == _TAB)
        found = np.diff(np.searchsorted(last, np.searchsorted(stops, edges)))
        if (found != samples).any():
            row = int((found != samples).argmax())
            cause = f"the line has {found[row]:,} samples, but the header has {samples:,}."
            raise CellError([row], cause, MEND)
        # Field i of the text lies between stops i and i + 1.
        self._stops = np.concatenate([[-1], stops], dtype=np.int32)
        self._first = np.concatenate([[0], last[:-1] + 1]).reshape(-1, samples)
        self._last = last.reshape(-1, samples)

    def spans(self, slots: NDArray[np.intp]) -> tuple[NDArray, NDArray]:
        """Start and end of each line's field `slots[line]`; empty where a sample stops short."""
        wanted = self._first + slots[:, None]
        there = np.minimum(wanted, self._last)
        ends = self._stops[1:][there]
        return np.where(wanted == there, self._stops[there] + 1, ends), ends


def _plain_integers(cells: pa.Array) -> pa.Array:
    """Spell out 1e+05 and 100000.0, as R and pandas may write a position."""
    odd = re.compile(r"\d(\.\d+)?[eE]\+?\d\d?|\d+\.0")
    texts = map(as_text, as_bytes(cells))
    return from_strings(
        [f"{float(t):f}".removesuffix(".000000") if odd.fullmatch(t) else t for t in texts]
    )


def _parse_calls(cells: pa.Array, alts: int) -> tuple[NDArray[np.int8], NDArray[np.bool_]]:
    """(cells, alts) counts, and which cells are calls at all. Each spelling is parsed once."""
    encoded = cells.dictionary_encode()
    alleles = np.full((len(encoded.dictionary), 2), alts + 1)
    for i, call in enumerate(as_bytes(encoded.dictionary)):
        if _NO_CALL.fullmatch(call):
            alleles[i] = -1
        elif found := _CALL.fullmatch(call):
            pair = (found[1], found[2] or found[1])
            alleles[i] = [-1 if allele == b"." else int(allele) for allele in pair]
    which = to_numpy(encoded.indices).astype(np.intp)
    counts = count_alleles(alleles[:, 0], alleles[:, 1], alts)
    return counts.take(which, axis=0), (alleles.max(axis=1) <= alts)[which]
