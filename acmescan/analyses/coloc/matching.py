"""Finds the variants of a GWAS among those of the credible sets' windows.

A variant is one 64-bit *key*, so that ten million of them take 80 MB and are searched as one sorted
array. From the highest bits down, a key holds the chromosome's number and the position (together
the variant's *place*), a code for the pair of alleles in either order, and one bit for which of the
two is the effect allele. Swapping the alleles therefore changes only the last bit.
"""

import zlib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.errors import InputError
from acmescan.genome import MAX_POSITION, Region, chrom_key
from acmescan.inputs.chromosomes import renaming
from acmescan.remarks import Remarks, examples

Codes = NDArray[np.int64]

NOWHERE = -1  # The place or the index of a variant that is not found.
_POSITION_BITS, _ALLELE_BITS = 31, 16
# A base and its complement add up to _LONG. Longer alleles have codes from there up, and 0 is none.
_BASES, _LONG = {"": 0, "A": 1, "C": 2, "G": 3, "T": 4}, 5
_SNP_PAIRS = _LONG * _LONG
_PALINDROMES = (1 * _LONG + 4, 2 * _LONG + 3)  # The pair codes of A/T and C/G.

# Between builds, under 1 in 100 positions agree by chance. Two different arrays share far more.
_LEAST_SHARE_MATCHED = 0.05
# A file is on one strand if this share of its SNPs is, among at least this many that can tell.
_ONE_STRAND, _FEWEST_FOR_A_STRAND = 0.99, 20
_CLEAR_OF_HALF = 0.1  # A frequency tells two alleles apart if it is this far from 0.5.


def _by_distinct(text: pa.Array | pa.ChunkedArray, code: Callable[[str], int]) -> Codes:
    """Apply `code` to a column of text, once for each distinct value. A missing one is ""."""
    coded = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    coded = coded.dictionary_encode()
    codes = np.array([code(name or "") for name in [*coded.dictionary.to_pylist(), ""]], np.int64)
    indices, valid = arrow.values_of(coded.indices), arrow.validity(coded.indices)
    return codes[indices if valid is None else np.where(valid, indices, -1)]


def allele_codes(alleles: pa.Array | pa.ChunkedArray) -> Codes:
    """A number for each allele, whatever its letter case."""

    def code(name: str) -> int:
        return _BASES.get(name := name.upper(), _LONG + (zlib.crc32(name.encode()) >> 1))

    return _by_distinct(alleles, code)


def variant_keys(places: Codes, effect: Codes, other: Codes) -> Codes:
    """The keys of variants, from their places and their `allele_codes`. Ours have ALT as effect."""
    low, high = np.minimum(effect, other), np.maximum(effect, other)
    pair = low * _LONG + high
    long = np.flatnonzero(high >= _LONG)
    room = (1 << (_ALLELE_BITS - 1)) - _SNP_PAIRS
    pair[long] = _SNP_PAIRS + (low[long] * 1_000_003 + high[long]) % room
    return places << _ALLELE_BITS | np.where(low > 0, pair << 1 | (effect > other), 0)


def places_of(keys: Codes) -> Codes:
    """The place of each key."""
    return keys >> _ALLELE_BITS


def distinct(values: Codes) -> Codes:
    """The distinct values in ascending order. Sorting in place spares a copy, and is quick."""
    values.sort()
    return values[np.append(True, values[1:] != values[:-1])] if len(values) else values


def extracted(ids: pa.Array, pattern: str) -> list[pa.Array]:
    """The text of each named group of a pattern, which is missing for an ID that does not fit."""
    return pc.extract_regex(ids, pattern).flatten()


def whole_numbers(digits: pa.Array) -> Codes:
    """Text of digits as numbers, with NOWHERE for a missing one."""
    numbers = digits.cast(pa.int64())
    return np.where(arrow.to_numpy(numbers.is_valid()), arrow.values_of(numbers), NOWHERE)


def rs_numbers(ids: pa.Array) -> Codes:
    """The number of each rsID, and NOWHERE for any other ID."""
    return whole_numbers(*extracted(ids, r"^[rR][sS](?P<number>\d{1,18})(?:\D|$)"))


def search(ascending: NDArray, wanted: NDArray) -> NDArray[np.intp]:
    """The index of each wanted value in a sorted array, or NOWHERE."""
    if not len(ascending):
        return np.full(len(wanted), NOWHERE)
    at = np.minimum(np.searchsorted(ascending, wanted), len(ascending) - 1)
    return np.where(ascending[at] == wanted, at, NOWHERE)


class Chromosomes:
    """Numbers our chromosomes, and gives another file's variants their places on them."""

    def __init__(self) -> None:
        self.names: list[str] = []  # As the results spell them, by number.
        self.foreign: dict[str, None] = {}  # Those of other files that are none of ours.
        self._numbers: dict[str, int] = {}

    def places(self, chrom: pa.Array | pa.ChunkedArray, pos: NDArray, ours: bool = False) -> Codes:
        """The places of variants. A chromosome that is new and not `ours` gives NOWHERE."""
        numbers = _by_distinct(chrom, self._add if ours else self._find)
        placed = (numbers >= 0) & (pos >= 0) & (pos <= MAX_POSITION)
        return np.where(placed, numbers << _POSITION_BITS | pos, NOWHERE)

    def columns(self, places: Codes) -> dict[str, pa.Array]:
        """The columns chrom and pos of some places."""
        chrom = arrow.from_strings(self.names).take(arrow.from_numpy(places >> _POSITION_BITS))
        return {"chrom": chrom, "pos": arrow.from_values(places & MAX_POSITION, pa.int32())}

    def region(self, first: int, last: int) -> Region:
        """The region between two places on one chromosome."""
        chrom = chrom_key(self.names[first >> _POSITION_BITS])
        return Region(chrom, first & MAX_POSITION, last & MAX_POSITION)

    def _add(self, name: str) -> int:
        if name and chrom_key(name) not in self._numbers:
            self._numbers[chrom_key(name)] = len(self.names)
            self.names.append(name)
        return self._numbers.get(chrom_key(name), NOWHERE)

    def _find(self, name: str) -> int:
        if (key := chrom_key(name)) not in self._numbers:
            key = renaming({key}, self._numbers).get(key, key)
        if name and key not in self._numbers and len(self.foreign) < 10:
            self.foreign[name] = None
        return self._numbers.get(key, NOWHERE)


class Match(NamedTuple):
    """How some variants of another file correspond to ours. Each array is (variants,)."""

    variant: NDArray[np.intp]  # Its index among the known variants, or NOWHERE.
    swapped: NDArray[np.bool_]  # Whether the effect allele is our REF.
    flipped: NDArray[np.bool_]  # Whether the alleles are named on the other strand.


class KnownVariants:
    """The variants that have a Bayes factor for some credible set, by their ascending `keys`."""

    def __init__(self, chromosomes: Chromosomes, keys: Codes) -> None:
        self.chromosomes, self.keys = chromosomes, keys

    def between(self, first: int, last: int) -> slice:
        """The indices of the variants from one place to another, inclusive."""
        edges = np.array([first, last + 1]) << _ALLELE_BITS
        return slice(*np.searchsorted(self.keys, edges).tolist())

    def any_at(self, places: Codes) -> NDArray[np.bool_]:
        """Whether a known variant lies at each place."""
        at = np.minimum(np.searchsorted(self.keys, places << _ALLELE_BITS), len(self.keys) - 1)
        return places_of(self.keys[at]) == places

    def match(self, places: Codes, effect: Codes, other: Codes) -> Match:
        """Find variants by their places and `allele_codes`, in either order and on either strand.

        The file's own strand is tried first, so an A/T or C/G variant is never found flipped. An
        indel is not looked for on the other strand, where it would have another position too. If we
        have both A/AT and AT/A, the order of a GWAS's alleles cannot tell which it means, so it
        matches neither. A variant of ours without allele names matches by its place alone.
        """
        index = np.full(len(places), NOWHERE)
        swapped, flipped = np.zeros((2, len(places)), bool)
        rows = np.arange(len(places))
        for flip in (False, True):
            alleles = [_LONG - each[rows] if flip else each[rows] for each in (effect, other)]
            keys = variant_keys(places[rows], *alleles)
            same, turned = search(self.keys, keys), search(self.keys, keys ^ 1)
            index[rows] = np.where((same >= 0) & (turned >= 0), NOWHERE, np.maximum(same, turned))
            swapped[rows], flipped[rows] = turned >= 0, flip
            rows = rows[(same < 0) & (turned < 0) & (np.maximum(effect, other)[rows] < _LONG)]
        rest = np.flatnonzero(index < 0)
        index[rest] = search(self.keys, places[rest] << _ALLELE_BITS)
        swapped[rest] = flipped[rest] = False
        return Match(index, swapped, flipped)

    def pair_codes(self, variants: NDArray | int) -> Codes:
        """The code of each variant's pair of alleles, which is 0 if they have no names."""
        return (self.keys[variants] & ((1 << _ALLELE_BITS) - 1)) >> 1


class Matcher:
    """Matches the rows of one file, a block at a time, and counts what becomes of them.

    Attributes:
        seen: (known variants,) whether the file has each.
        rows: How many rows the file has.
        dropped: How many of them were not used, by reason.
    """

    def __init__(self, known: KnownVariants, spans: Codes) -> None:
        """`spans` holds the first and the last place of each gene's window, as (genes, 2)."""
        self.known, self.seen = known, np.zeros(len(known.keys), bool)
        self.rows = 0
        self.dropped: Counter[str] = Counter()
        spans = spans[np.argsort(spans[:, 0])]
        self._starts, self._reach = spans[:, 0], np.maximum.accumulate(spans[:, 1])
        self._counts: Counter[str] = Counter()
        self._extent = (np.iinfo(np.int64).max, NOWHERE)  # Of the rows that lie in windows.

    def keep(self, kept: NDArray[np.bool_], otherwise: str) -> NDArray[np.intp]:
        """The indices of the `kept` rows. The others are counted as dropped for this reason."""
        rows = np.flatnonzero(kept)
        self.dropped[otherwise] += len(kept) - len(rows)
        return rows

    def in_windows(self, places: Codes) -> NDArray[np.bool_]:
        """Whether each place lies in the window of a gene with a credible set."""
        before = np.searchsorted(self._starts, places, "right") - 1
        return (before >= 0) & (places <= self._reach[before])

    def match(self, places: Codes, effect: Codes, other: Codes) -> Match:
        """Find the known variant of each GWAS row in the windows, and count the outcomes."""
        found, counts = self.known.match(places, effect, other), self._counts
        matched = found.variant >= 0
        self.seen[found.variant[matched]] = True
        lost = places[~matched]
        differing = int(self.known.any_at(lost).sum())
        self.dropped.update(alleles_differ=differing, not_in_the_scan=len(lost) - differing)
        pairs = self.known.pair_codes(found.variant[matched])
        palindromes = np.isin(pairs, _PALINDROMES)
        counts.update(
            tried=len(places),
            matched=int(matched.sum()),
            one_short=int(self.known.any_at(lost + 1).sum()),
            swapped=int(found.swapped.sum()),
            flipped=int(found.flipped.sum()),
            palindromes=int(palindromes.sum()),
            telling=int(((pairs > 0) & (pairs < _SNP_PAIRS) & ~palindromes).sum()),
        )
        self._extent = places.min(initial=self._extent[0]), places.max(initial=self._extent[1])
        return found

    @property
    def strand(self) -> int:
        """1 if the file's SNPs are on our strand, -1 if on the other, and 0 if mixed or too few."""
        telling, flipped = self._counts["telling"], self._counts["flipped"]
        if (
            telling < _FEWEST_FOR_A_STRAND
            or max(flipped, telling - flipped) < _ONE_STRAND * telling
        ):
            return 0
        return -1 if 2 * flipped > telling else 1

    def orientation(self, variant: int, ours: float, theirs: float) -> int:
        """Whether the allele that was matched to ALT is truly ALT (1), is REF (-1), or unknown (0).

        An A/T or C/G variant reads the same on both strands. The two frequencies and the strand of
        the rest of the file may each settle it, unless they contradict each other. Frequencies can
        also show that an insertion was taken for the deletion with the same letters.

        Args:
            variant: The index of a known variant.
            ours: The frequency of ALT in the eQTL study, or NaN.
            theirs: The frequency in the GWAS of the allele that was matched to ALT, or NaN.
        """
        pair = self.known.pair_codes(variant)
        clear = abs(ours - 0.5) > _CLEAR_OF_HALF and abs(theirs - 0.5) > _CLEAR_OF_HALF
        by_frequency = (1 if (ours > 0.5) == (theirs > 0.5) else -1) if clear else 0
        if pair in _PALINDROMES:
            return int(np.sign(by_frequency + self.strand))
        return int(pair > 0 and (pair < _SNP_PAIRS or by_frequency >= 0))

    def conclude(self, path: Path, remarks: Remarks) -> None:
        """Once the file has been read, say how it matched, or refuse it if it hardly did."""
        counts, dropped = self._counts, {k: count for k, count in self.dropped.items() if count}
        if dropped:
            remarks.dropped["gwas_rows"] = dropped
        self._check(path)
        strands = {1: "the genotypes' strand", -1: "the other strand", 0: "no one strand"}
        remarks.decide(
            f"Matched {counts['matched']:,} of the {self.rows:,} rows of {path.name}: "
            f"{counts['swapped']:,} with swapped alleles and {counts['flipped']:,} with the strand "
            f"flipped. The file is on {strands[self.strand]}, as far as its SNPs tell; "
            f"{counts['palindromes']:,} are A/T or C/G and cannot tell."
        )

    def _check(self, path: Path) -> None:
        tried, matched = self._counts["tried"], self._counts["matched"]
        chromosomes = self.known.chromosomes
        if not tried:
            cause = "no usable row lies in the window of a gene with a credible set."
            remedy = "Check that the file covers these genes, on the genotypes' genome build."
            if reasons := [name.replace("_", " ") for name, n in self.dropped.items() if n]:
                cause += f" Its {self.rows:,} rows were dropped as: {', '.join(reasons)}."
            if chromosomes.foreign:
                cause += f" The sets lie on {examples(chromosomes.names, 5)}, "
                cause += f"and the file names {examples(chromosomes.foreign, 5)}."
            raise InputError(cause, remedy, path=path)
        # Either study may have many times the variants of the other, so either share will do.
        ours = self.seen[self.known.between(*self._extent)]
        if matched and max(matched / tried, ours.mean()) >= _LEAST_SHARE_MATCHED:
            return
        cause = f"only {matched:,} of its {tried:,} variants in the genes' windows match the scan's"
        if self.dropped["alleles_differ"] > max(tried / 10, self._counts["one_short"] * 2):
            cause += (
                f", and {self.dropped['alleles_differ']:,} have other alleles at our positions."
            )
            remedy = "Name the alleles by their bases, as the genotypes do."
        elif self._counts["one_short"] > max(tried / 10, self.dropped["alleles_differ"] * 2):
            cause += ", and many lie one base before them, so its positions count from 0."
            remedy = "Add 1 to the positions."
        else:
            cause += ", so its positions are probably on another genome build."
            remedy = "Lift the file over to the genotypes' build, such as GRCh38 to GRCh37."
        raise InputError(cause, remedy, path=path)
