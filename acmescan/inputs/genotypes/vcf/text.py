"""Parses VCF text, thousands of lines at a time, with kernels and array operations.

Only what a scan needs is parsed. The parser accepts the marks that editors and spreadsheets leave
on a file, such as quotes, CRLF line ends and spaces around cells.
"""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.arrow import from_strings, letters_of
from acmescan.errors import InputError
from acmescan.genome import named_build
from acmescan.inputs import decoding as kernels
from acmescan.inputs.genotypes.common.descriptions import failed_in_text, info_in_text
from acmescan.inputs.genotypes.common.stream import ByteStream
from acmescan.inputs.genotypes.common.values import (
    MEND,
    RESTORE,
    CellError,
    Numbers,
    renumbering_errors,
)
from acmescan.inputs.genotypes.vcf.records import bad_call, count_alleles, parse_numbers
from acmescan.inputs.tables.strings import (
    as_bytes,
    as_names,
    as_text,
    cast,
    coded,
    cut,
)

LONGEST_HEADER = 1 << 28
_COLUMNS = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_TAB, _RETURN, _SPACE, _DOT = b"\t\r ."
_CALL = re.compile(rb"[/|]?(\d{1,5}|\.)(?:[/|](\d{1,5}|\.))?")
_NO_CALL = re.compile(rb"(\.([/|]\.)*)?")  # at any ploidy


def column_names(line: bytes) -> list[str]:
    """The cells of a #CHROM line, without the quotes and spaces around them."""
    return [name.strip(' "') for name in as_text(line).rstrip().split("\t")]


class TextHeader:
    """The header of a VCF file, up to and including the #CHROM line.

    Only that line has to be right. Contigs and fields need not be declared.
    """

    kind = "VCF"
    contigs: Sequence[str] = ()

    def __init__(self, stream: ByteStream) -> None:
        self.path = stream.path
        # Read more and more of the file, until the whole #CHROM line is in hand.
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
        """Parse the whole lines at the start of `data`."""
        return TextRecords(data, self)

    def finish(self, line: bytes) -> bytes:
        """Add a line end to a last line that has none, or refuse a line that was visibly cut.

        A line was cut if it has too few samples, or fewer values in its last than in any other.
        """
        cells = line.rstrip().split(b"\t")[9:]
        value_counts = [len(re.findall(rb"[^:/|,]+", cell)) for cell in cells]
        if len(cells) < len(self.samples) or value_counts[-1] < min(value_counts[:-1], default=0):
            raise InputError("the file is cut short in its last line.", RESTORE, path=self.path)
        return line + b"\n"


class TextRecords:
    """The `Records` of VCF text: the whole lines at the start of some bytes."""

    def __init__(self, data: bytes, header: TextHeader) -> None:
        self._header, self.samples = header, len(header.samples)
        self.consumed = data.rfind(b"\n") + 1
        if b"\0" in data:
            raise InputError("the text is corrupt: it has zero bytes.", RESTORE, path=header.path)
        if b'"' in data:  # a spreadsheet quotes cells that have commas
            data = data[: self.consumed].replace(b'"', b"")
        self._data, self._text = data, np.frombuffer(data, np.uint8)
        self._starts, self._ends = self._lines()
        self._tabs = kernels.first_tabs(self._text, self._starts, self._ends, len(_COLUMNS))
        if (short := self._tabs[:, -1] == self._ends).any():
            remedy = "It needs nine columns and the samples, separated by tabs. " + MEND
            raise self._error(int(short.argmax()), "the line has too few columns.", remedy)
        everything = np.arange(len(self._starts))
        contigs, which = coded(self._column(0, everything))
        self.contig: NDArray[np.integer] = which
        self.contigs: Sequence[str] = [as_text(name) for name in contigs]
        self.contig_numbers: Mapping[str, int] = {name: i for i, name in enumerate(self.contigs)}
        written = self._column(1, everything)
        # If a cell is no whole number, `cast` returns its row instead of an array.
        pos = cast(written, pa.int32())
        if isinstance(pos, int):
            pos = cast(_plain_integers(written), pa.int32())
        if isinstance(pos, int):
            raise self._error(pos, "POS is no whole number below 2^31.", MEND)
        self.pos = pos

    def _error(self, row: int, cause: str, remedy: str) -> InputError:
        """The error for a bad line. Its number is unknown after a seek, so its start is quoted."""
        start = self._starts[row]
        shown = as_text(self._data[start : min(start + 40, self._ends[row])]).replace("\t", " ")
        place = f"the line that starts {shown!r}"
        return InputError(cause, remedy, path=self._header.path, place=place)

    def _lines(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """Where the records start and end, without blank lines, comments and trailing blanks."""
        text = self._text
        edges, _ = kernels.split(text, "\n")
        starts, ends = edges[:-1:2], edges[1::2]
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

    def _column(self, number: int, rows: NDArray[np.intp]) -> pa.Array:
        """One of the first nine columns, without the spaces around it."""
        starts = self._tabs[rows, number - 1] + 1 if number else self._starts[rows]
        ends = self._tabs[rows, number]
        cells = cut(self._text, starts, ends)
        return pc.ascii_trim(cells, " ") if _SPACE in letters_of(cells)[0] else cells

    def names(self, rows: NDArray[np.intp]) -> list[pa.Array]:
        return [as_names(self._column(number, rows)) for number in (2, 3, 4)]

    def failed(self, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        return failed_in_text(self._column(6, rows))

    def info(self, key: str, rows: NDArray[np.intp]) -> pa.Array:
        return info_in_text(self._column(7, rows), key)

    @cached_property
    def _formats(self) -> tuple[list[list[bytes]], NDArray]:
        """The distinct FORMAT cells as lists of fields, and which of them each record has."""
        formats, which = coded(self._column(8, np.arange(len(self.pos))))
        return [text.upper().split(b":") for text in formats], which

    def _slot(self, field: str) -> NDArray[np.intp]:
        """The place of a field in each record's FORMAT, or -1 where the record lacks it."""
        formats, which = self._formats
        key = field.encode()
        return np.array([f.index(key) if key in f else -1 for f in formats], np.intp)[which]

    def has(self, field: str) -> NDArray[np.bool_]:
        return self._slot(field) >= 0

    @cached_property
    def _has_spaces(self) -> bool:
        return b" " in self._data

    def _field(self, field: str, rows: NDArray[np.intp]) -> tuple[NDArray, NDArray, NDArray]:
        """Find a field in every sample. Returns a text, and (rows, samples) starts and ends."""
        text, starts, ends = self._text, self._tabs[rows, 8] + 1, self._ends[rows]
        if self._has_spaces:
            lines = pc.replace_substring(cut(text, starts, ends).view(pa.binary()), " ", "")
            text, edges = letters_of(lines)
            starts, ends = edges[:-1], edges[1:]
        spans, found = kernels.fields(text, starts, ends, self._slot(field)[rows], self.samples)
        if (found != self.samples).any():
            row = int((found != self.samples).argmax())
            cause = f"the line has {found[row]:,} samples, but the header has {self.samples:,}."
            raise CellError([row], cause, MEND)
        return text, spans[0], spans[1]

    def numbers(self, field: str, rows: NDArray[np.intp]) -> Numbers:
        return parse_numbers(*self._field(field, rows), field)

    def ploidy(self, rows: NDArray[np.intp]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        text, starts, ends = self._field("GT", rows)
        return ends - starts < 3, (text.take(starts, mode="clip") != _DOT) & (ends > starts)

    def calls(self, rows: NDArray[np.intp], alts: int) -> NDArray[np.int8]:
        # Most lines of calls have just four bytes a sample, and a quicker kernel reads those.
        even = self._ends[rows] - self._tabs[rows, 8] == 4 * self.samples
        even &= self._slot("GT")[rows] == 0
        counts = np.empty((len(rows), self.samples, alts), np.int8)
        if even.any():
            counts[even], even[even] = self._even_calls(rows[even], alts)
        if len(others := np.flatnonzero(~even)):
            with renumbering_errors(others):
                counts[others] = self._any_calls(rows[others], alts)
        return counts

    def _even_calls(self, rows: NDArray[np.intp], alts: int) -> tuple[NDArray, NDArray[np.bool_]]:
        """Read lines whose length allows four bytes a sample.

        Returns:
            (rows, samples, alts) counts, and a mask of the lines that really are evenly spaced. The
            counts of the other lines mean nothing.
        """
        first = self._tabs[rows, 8] + 1
        counts, odd = _by_alt(kernels.even_calls(self._text, first, self.samples), alts)
        good = np.ones(len(rows), bool)
        if len(odd):  # missing calls, further alleles, or a line that only happens to fit
            row, sample = np.divmod(odd, self.samples)
            starts = first[row] + 4 * sample
            counts[row, sample], valid = _parse_calls(cut(self._text, starts, starts + 3), alts)
            closed = (self._text[starts + 3] == _TAB) | (sample == self.samples - 1)
            good[row[~(valid & closed)]] = False
        return counts, good

    def _any_calls(self, rows: NDArray[np.intp], alts: int) -> NDArray[np.int8]:
        """Read GT from lines of any layout, as (rows, samples, alts) counts."""
        text, starts, ends = self._field("GT", rows)
        counts, odd = _by_alt(kernels.calls(text, starts, ends), alts)
        if len(odd):
            cells = cut(text, starts.take(odd), ends.take(odd))
            counts.reshape(-1, alts)[odd], valid = _parse_calls(cells, alts)
            if not valid.all():
                bad = int(valid.argmin())
                call = repr(as_text(as_bytes(cells[bad : bad + 1])[0][:40]))
                raise bad_call(divmod(odd[bad], self.samples), call, alts)
        return counts


def _by_alt(plain: NDArray[np.int8], alts: int) -> tuple[NDArray[np.int8], NDArray[np.intp]]:
    """Widen a kernel's (rows, samples) counts to (rows, samples, alts).

    Also returns the flat indices of the cells that the kernel could not read.
    """
    counts = np.zeros((*plain.shape, alts), np.int8)
    counts[..., 0] = plain
    return counts, np.flatnonzero(plain < 0)


def _plain_integers(cells: pa.Array) -> pa.Array:
    """Spell out 1e+05 and 100000.0, as R and pandas may write a position."""
    odd = re.compile(r"\d(\.\d+)?[eE]\+?\d\d?|\d+\.0")
    texts = map(as_text, as_bytes(cells))
    return from_strings(
        [f"{float(t):f}".removesuffix(".000000") if odd.fullmatch(t) else t for t in texts]
    )


def _parse_calls(cells: pa.Array, alts: int) -> tuple[NDArray[np.int8], NDArray[np.bool_]]:
    """Parse calls of any spelling, each distinct spelling once.

    Returns:
        (cells, alts) counts, and a mask of the cells that are valid calls.
    """
    spellings, which = coded(cells)
    # An allele that the site lacks marks a spelling as invalid, unless it is overwritten below.
    alleles = np.full((len(spellings), 2), alts + 1)
    for i, call in enumerate(spellings):
        if _NO_CALL.fullmatch(call):
            alleles[i] = -1
        elif found := _CALL.fullmatch(call):
            # A haploid call counts as the homozygote.
            pair = (found[1], found[2] or found[1])
            alleles[i] = [-1 if allele == b"." else int(allele) for allele in pair]
    counts = count_alleles(alleles[:, 0], alleles[:, 1], alts)
    return counts.take(which, axis=0), (alleles.max(axis=1) <= alts)[which]
