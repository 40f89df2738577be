"""Streams the contexts' pairs a gene at a time, with their variants matched.

Genes are taken in *chunks* of neighbours. A chunk needs a few parts of each scan. Those are read
once, kept as one number a pair while later chunks need them, and then dropped. The variants are
matched once for the chunk, and not for each pair. So memory depends on the number of contexts, but
neither on the size of the genome nor on how each scan was cut into parts.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy.special import ndtri_exp

import acmescan.arrow as arrow
from acmescan.combining.contexts import Contexts
from acmescan.export.matching import line_up, sites
from acmescan.export.parts import IndexedPairs, one_of_each
from acmescan.results.ahead import Advance, in_order
from acmescan.results.reader import PairsPart, Results

QUICK_COLUMNS = ("log2_afc", "log2_afc_se", "af")  # Kept of a context that cannot be refitted.

_PAIRS_A_CHUNK, _GENES_A_CHUNK = 700_000, 256  # The pairs are those of one context.
_MOST_READERS = 4  # Each thread holds a whole part while it reads, and more gain little.
_NOISE_STEP = 8  # A gene's noise is taken from one pair in so many.


class _Run(NamedTuple):
    """Where a part keeps one gene: its variants from `first` up to `stop` start at `slot`."""

    first: int
    stop: int
    slot: int
    noise_sum: float  # The weighted sum of ln(SE x the genotype's SD) over some of its pairs.
    noise_weight: float


@dataclass(frozen=True)
class _Part:
    """A part of a scan, with its variants in genome order.

    A gene has a slot for every variant from its first to its last, with NaN where it has no test.
    """

    labels: pa.Table
    key: NDArray[np.uint64]  # (variants,) the position, followed by some bits of the site.
    side: NDArray[np.int8]
    af: NDArray[np.float32]
    runs: dict[int, _Run]  # By the gene's row in the scan.
    values: NDArray[np.float32]  # (1 or 4, slots): z, and perhaps the QUICK_COLUMNS.


def _read_part(results: Results, part: PairsPart, quick: bool) -> _Part:
    """Read a part. With `quick`, its QUICK_COLUMNS are kept too."""
    test = ["z_robust"] if results.format.robust_test else ["neg_log10_p", "log2_afc"]
    pairs = IndexedPairs.read(
        results, part, [*test, "af", "log2_afc_se", *(QUICK_COLUMNS if quick else ())]
    )
    table, chosen = pairs.table, one_of_each(pairs.variant)
    order = np.argsort(pairs.place[chosen], kind="stable")
    variant, chosen = np.argsort(order).take(pairs.variant), chosen[order]
    labels, af = pairs.labels(chosen), arrow.to_numpy(table["af"])[chosen]

    # A gene's pairs come in stretches, one for each batch of variants that the scan took.
    starts = np.append(0, np.flatnonzero(pairs.gene[1:] != pairs.gene[:-1]) + 1)
    genes, gene = np.unique(pairs.gene[starts], return_inverse=True)
    first, stop = np.full(len(genes), len(chosen)), np.zeros(len(genes), int)
    np.minimum.at(first, gene, np.minimum.reduceat(variant, starts))
    np.maximum.at(stop, gene, np.maximum.reduceat(variant, starts) + 1)
    ends = np.cumsum(stop - first)
    slot = variant + np.repeat((ends - stop)[gene], np.diff(starts, append=len(variant)))

    columns = [
        _deviates(results, table),
        *(arrow.to_numpy(table[n]) for n in QUICK_COLUMNS * quick),
    ]
    values = np.full((len(columns), ends[-1]), np.nan, np.float32)
    for row, column in zip(values, columns, strict=True):
        row[slot] = column
    if np.count_nonzero(values[0] == values[0]) < np.count_nonzero(columns[0] == columns[0]):
        values[:, np.bincount(slot, minlength=ends[-1]) > 1] = np.nan  # Records that are alike.

    # A rare allele's SE is erratic, so the pairs count by their genotypes' variance.
    some = np.concatenate([starts, np.arange(0, len(variant), _NOISE_STEP)])
    variance = (2 * af * (1 - af))[variant[some]]
    noise = arrow.to_numpy(table["log2_afc_se"])[some] * np.sqrt(variance)
    usable = (noise > 0) & (noise < np.inf)
    own = np.searchsorted(genes, pairs.gene[some[usable]])
    sums = [
        np.bincount(own, each, len(genes))
        for each in (variance[usable] * np.log(noise[usable]), variance[usable])
    ]
    runs = map(_Run, *(each.tolist() for each in (first, stop, ends - stop + first, *sums)))
    site, side = sites(labels)
    key: NDArray = arrow.to_numpy(labels["pos"]).astype(np.uint64) << 33 | site >> 31
    return _Part(
        labels, key, side.astype(np.int8), af, dict(zip(genes.tolist(), runs, strict=True)), values
    )


def _deviates(results: Results, pairs: pa.Table) -> NDArray:
    """The pairs' normal deviates: the robust test's, or the F test's in a folder without those."""
    if results.format.robust_test:
        return arrow.to_numpy(pairs["z_robust"])
    size = -ndtri_exp(-np.log(10) * arrow.to_numpy(pairs["neg_log10_p"]) - np.log(2))
    return size * np.sign(arrow.to_numpy(pairs["log2_afc"]))


class _Piece(NamedTuple):
    """The variants of a part that a chunk needs, which start with the part's variant `first`."""

    context: int
    part: _Part
    first: int
    column: NDArray[np.intp]  # Each variant's number in the chunk.
    sign: NDArray[np.float32]  # 1, -1 where its alleles are swapped, or NaN where it is repeated.


class Window(NamedTuple):
    """One gene's tests in the contexts that have any.

    Attributes:
        contexts: The numbers of those contexts.
        columns: The gene's variants, by their numbers in the chunk.
        z: (contexts, variants) normal deviates for the chunk's ALT allele, NaN without a test.
        noise: (contexts,) the SE of log2_afc that a genotype of variance 1 would have.
    """

    contexts: NDArray[np.intp]
    columns: slice
    z: NDArray[np.float32]
    noise: NDArray[np.float32]


class GeneChunk:
    """Some neighbouring genes, with the variants of all contexts matched and numbered by position.

    Attributes:
        genes: The genes' numbers in `Contexts`.
        pos: (variants,) their positions.
        sign: (variants, contexts), as `matching.LinedUp` has it.
        maf: (contexts, variants) the frequency of the minor allele, or 0 if the context lacks it.
        repeated: How many times a context has a variant twice.
    """

    def __init__(self, contexts: Contexts, genes: range, parts: list[tuple[int, _Part]]) -> None:
        """Match the variants of `parts`, each of which comes with its context, in their order."""
        self.genes, self._rows = genes, contexts.rows
        needed = []
        for context, part in parts:
            rows = contexts.rows[genes.start : genes.stop, context].tolist()
            if runs := [part.runs[row] for row in rows if row in part.runs]:
                span = slice(min(run.first for run in runs), max(run.stop for run in runs))
                needed.append((context, part, span))
        keys = np.sort(np.concatenate([part.key[span] for _, part, span in needed]))
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
        indices = [np.searchsorted(keys, part.key[span]) for _, part, span in needed]
        seen = np.zeros((len(contexts), 2 * len(keys)), np.int16)
        for (context, part, span), index in zip(needed, indices, strict=True):
            seen[context] += np.bincount(
                index + part.side[span] * np.intp(len(keys)), None, 2 * len(keys)
            )
        site, self._side, self.sign, self.repeated = line_up(seen.T.reshape(2, len(keys), -1))

        self.pos = (keys[site] >> 33).astype(np.int64)

        # Both sides of a site lead to its one variant, unless the site has two.
        column_of = np.empty((2, len(keys)), np.intp)
        column_of[:, site] = column_of[self._side, site] = np.arange(len(site))
        self.maf = np.zeros((len(contexts), len(site)), np.float32)
        self._pieces = []
        for (context, part, span), index in zip(needed, indices, strict=True):
            column = column_of[part.side[span], index]
            sign = self.sign[column, context].astype(np.float32)
            self.maf[context, column] = np.minimum(part.af[span], 1 - part.af[span])
            sign[sign == 0] = np.nan
            self._pieces.append(_Piece(context, part, span.start, column, sign))

    def _runs(self, gene: int) -> Iterator[tuple[_Piece, _Run, slice]]:
        """Each piece that has the gene, with the gene's run and its variants within the piece."""
        rows = self._rows[gene].tolist()
        for piece in self._pieces:
            if run := piece.part.runs.get(rows[piece.context]):
                yield piece, run, slice(run.first - piece.first, run.stop - piece.first)

    def window(self, gene: int) -> Window:
        """The tests of one of the chunk's genes."""
        runs, present = list(self._runs(gene)), np.flatnonzero(self._rows[gene] >= 0)
        first = min(piece.column[span].min() for piece, _, span in runs)
        stop = max(piece.column[span].max() for piece, _, span in runs) + 1
        z = np.full((len(present), stop - first), np.nan, np.float32)
        sums, weights = np.zeros((2, len(present)))
        row_of = {context: row for row, context in enumerate(present.tolist())}
        for piece, run, span in runs:
            row, own = row_of[piece.context], piece.part.values[0, run.slot :]
            z[row][piece.column[span] - first] = own[: run.stop - run.first] * piece.sign[span]
            sums[row] += run.noise_sum
            weights[row] += run.noise_weight
        noise = np.exp(sums / np.maximum(weights, 1e-300))
        if not weights.all():  # A context without any SE counts as the noisiest of the others.
            noise[weights == 0] = noise[weights > 0].max() if weights.any() else 1
        return Window(present, slice(first, stop), z, noise.astype(np.float32))

    def variant(self, gene: int, column: int) -> tuple[arrow.Row, NDArray[np.float32]]:
        """One of a gene's variants.

        Returns:
            Its labels, from the first context that tests it. Then (QUICK_COLUMNS, contexts) for the
            allele that those labels call ALT, NaN except in contexts that were read with them.
        """
        labels: arrow.Row = {}
        quick = np.full((len(QUICK_COLUMNS), len(self.maf)), np.nan, np.float32)
        for piece, run, span in self._runs(gene):
            values = piece.part.values
            if (labels and len(values) == 1) or not self.sign[column, piece.context]:
                continue
            for index in np.flatnonzero(piece.column[span] == column).tolist():
                sign = int(self.sign[column, piece.context])
                if not labels:
                    labels = piece.part.labels.slice(run.first + index, 1).to_pylist()[0]
                    labels["sign"] = sign
                if len(values) > 1:
                    effect, se, af = values[1:, run.slot + index]
                    swapped = sign != labels["sign"]
                    quick[:, piece.context] = (-effect, se, 1 - af) if swapped else (effect, se, af)
        return labels, quick


def chunks(
    contexts: Contexts, quick: Sequence[bool], threads: int, counts: Counter[str], advance: Advance
) -> Iterator[GeneChunk]:
    """Yield all genes, a chunk at a time and in their order.

    Args:
        contexts: The scans.
        quick: For each context, whether to keep its QUICK_COLUMNS.
        threads: How many threads may be used.
        counts: Gains the variants "without_alleles".
        advance: Is told how many more genes are done.
    """
    first, last = (np.nan_to_num(contexts.column(f"{end}_shard")) for end in ("first", "last"))
    spans = _chunk_genes(contexts)
    needs = [
        [
            (context, number)
            for context, results in enumerate(contexts.scans)
            for number in _parts_between(contexts.rows, first, last, genes, context)
            if results.parts[number].rows
        ]
        for genes in spans
    ]
    new = [[each for each in now if each not in before] for before, now in pairwise([[], *needs])]

    def read(wanted: tuple[int, int]) -> _Part:
        results = contexts.scans[wanted[0]]
        return _read_part(results, results.parts[wanted[1]], quick[wanted[0]])

    readers = min(threads, _MOST_READERS) if threads > 1 else 0
    stream = in_order(read, [each for wanted in new for each in wanted], readers)
    held: dict[tuple[int, int], _Part] = {}
    for genes, needed, wanted in zip(spans, needs, new, strict=True):
        held = {each: held[each] for each in needed if each in held}
        for each in wanted:
            held[each] = next(stream)
            counts["without_alleles"] += held[each].labels["alt"].null_count
        yield GeneChunk(contexts, genes, [(each[0], held[each]) for each in needed])
        advance(len(genes))


def _chunk_genes(contexts: Contexts) -> list[range]:
    """Cut the genes into chunks. Each lies on one chromosome."""
    sizes = np.nanmax(contexts.column("n_variants"), axis=1).tolist()
    chromosomes, starts, pairs = contexts.chromosomes, [0], 0.0
    for gene, size in enumerate(sizes):
        full = pairs >= _PAIRS_A_CHUNK or gene - starts[-1] >= _GENES_A_CHUNK
        if full or chromosomes[gene] != chromosomes[starts[-1]]:
            starts.append(gene)
            pairs = 0
        pairs += size
    return [range(*ends) for ends in pairwise([*starts, len(sizes)])]


def _parts_between(
    rows: NDArray, first: NDArray, last: NDArray, genes: range, context: int
) -> list[int]:
    """The parts of one context's scan that hold any pair of the genes, in their order."""
    own = genes.start + np.flatnonzero(rows[genes.start : genes.stop, context] >= 0)
    ranges = set(zip(first[own, context].tolist(), last[own, context].tolist(), strict=True))
    return sorted({number for low, high in ranges for number in range(int(low), int(high) + 1)})
