"""The sums D'r for hard calls, where D marks a variant's middle and top genotype class.

A sum is the total of the carriers' rows. Variants in LD have nearly the same carriers, so each
starts from the sum of a close neighbour and adds or subtracts only the samples that differ. Panels
are rounded so that such sums are exact (`acmescan.model.design.snap`): the route changes no bit.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.model.kernels import BLOCK, LANES
from acmescan.model.kernels.samples import mark
from acmescan.model.runtime.compiler import jit
from acmescan.model.runtime.simd import Vec, count_bits, fma, load, lowest_bit, splat, store

_MIDDLE, _TOP, _MISSING = range(3)
_NEIGHBOURS = 32  # earlier patterns that may serve as a base
_CLOSE_ENOUGH = 4  # differing samples

# A change is 16 x sample + 4 x its class in the base + its class here, each class as two bits.
_STEPS = np.array(
    [[(code >> bit & 1) - (code >> (bit + 2) & 1) for code in range(16)] for bit in (0, 1)], float
)


@jit
def pack(
    values: NDArray, flip: NDArray, table: NDArray, planes: NDArray, counts: NDArray, row: NDArray
) -> None:
    """Code int8 calls (variants, samples) as bits, and store each distinct pattern once.

    planes (variants, 3, words) and counts (variants, 3) get the middle, top and missing class of
    the patterns, and row (variants,) each variant's pattern. `flip` counts REF instead of ALT.
    `table` is a hash table of -1s, of a power of two above the number of variants.
    """
    used, words = 0, planes.shape[2]
    for v in range(len(values)):
        for c in range(3):
            wanted = (1, 0 if flip[v] else 2, -9)[c]
            counts[used, c] = mark(values, v, wanted, False, planes[used, c])
        if counts[used, _TOP] == 0:  # Without minor homozygotes, the heterozygotes are on top.
            counts[used, _MIDDLE], counts[used, _TOP] = 0, counts[used, _MIDDLE]
            for k in range(words):
                planes[used, _MIDDLE, k], planes[used, _TOP, k] = 0, planes[used, _MIDDLE, k]
        digest = 0
        for k in range(words):
            digest += planes[used, 0, k] + 3 * planes[used, 1, k] + 7 * planes[used, 2, k]
            digest = (digest ^ (digest >> 31)) * 0x2545F4914F6CDD1D
        place = (digest >> 32) & (len(table) - 1)
        while table[place] >= 0:
            difference = 0
            for c in range(3):
                for k in range(words):
                    difference |= planes[table[place], c, k] ^ planes[used, c, k]
            if difference == 0:
                break
            place = (place + 1) & (len(table) - 1)
        if table[place] < 0:
            table[place] = used
            used += 1
        row[v] = table[place]


@jit
def link(planes: NDArray, counts: NDArray, links: NDArray, changes: NDArray) -> None:
    """Choose each pattern's base, and list its changes from it and then its missing calls.

    links (patterns, 4) gets the base or -1, and where in `changes` the two lists start and end.
    """
    at = 0
    for v in range(len(planes)):
        base, least = -1, counts[v, _MIDDLE] + counts[v, _TOP]
        carriers = least
        for other in range(v - 1, max(v - _NEIGHBOURS, 0) - 1, -1):
            if least <= _CLOSE_ENOUGH:
                break
            if abs(carriers - counts[other, _MIDDLE] - counts[other, _TOP]) >= least:
                continue
            distance = 0
            for k in range(planes.shape[2]):
                middle = planes[v, _MIDDLE, k] ^ planes[other, _MIDDLE, k]
                distance += count_bits(middle | (planes[v, _TOP, k] ^ planes[other, _TOP, k]))
            if distance < least:
                base, least = other, distance
        links[v, 0], links[v, 1] = base, at
        for k in range(planes.shape[2]):
            middle, top = planes[v, _MIDDLE, k], planes[v, _TOP, k]
            was_middle = planes[base, _MIDDLE, k] if base >= 0 else 0
            was_top = planes[base, _TOP, k] if base >= 0 else 0
            word = (middle ^ was_middle) | (top ^ was_top)
            while word:
                j = lowest_bit(word)
                code = (middle >> j & 1) + 2 * (top >> j & 1)
                code += 4 * (was_middle >> j & 1) + 8 * (was_top >> j & 1)
                changes[at] = 16 * (64 * k + j) + code
                word &= word - 1
                at += 1
        links[v, 2] = at
        for k in range(planes.shape[2]):
            word = planes[v, _MISSING, k]
            while word:
                changes[at] = 16 * (64 * k + lowest_bit(word)) + 1
                word &= word - 1
                at += 1
        links[v, 3] = at


@jit
def _add_changes(
    panels: NDArray, b: int, changes: NDArray, start: int, stop: int
) -> tuple[Vec, Vec]:
    middle, top = splat(0.0), splat(0.0)
    for j in range(np.uint64(start), np.uint64(stop)):
        row, code = load(panels, (b, changes[j] >> 4, 0)), np.uint64(changes[j] & 15)
        middle, top = fma(_STEPS[_MIDDLE, code], row, middle), fma(_STEPS[_TOP, code], row, top)
    return middle, top


@jit
def sums(
    links: NDArray,
    changes: NDArray,
    means: NDArray,
    panels: NDArray,
    spans: NDArray,
    cursor: NDArray,
    out: NDArray,
) -> None:
    """out (patterns, 2, columns) = D' panels. Panel b serves the patterns up to spans[b, 1].

    A missing call counts as `means` (patterns, 2). cursor starts as a copy of links[:, 1].
    """
    n = panels.shape[1]
    for done in range(BLOCK, n + BLOCK, BLOCK):
        for v in range(len(links)):
            start, stop = cursor[v], cursor[v] if done < n else links[v, 2]
            while stop < links[v, 2] and changes[stop] < 16 * done:
                stop += 1
            cursor[v] = stop
            for b in range(len(panels)):
                if v < spans[b, 1]:
                    middle, top = _add_changes(panels, b, changes, start, stop)
                    for source in (v if done > BLOCK else -1, links[v, 0] if done >= n else -1):
                        if source >= 0:
                            middle += load(out, (source, _MIDDLE, b * LANES))
                            top += load(out, (source, _TOP, b * LANES))
                    store(out, (v, _MIDDLE, b * LANES), middle)
                    store(out, (v, _TOP, b * LANES), top)
    for v in range(len(links)):
        for b in range(len(panels) if links[v, 3] > links[v, 2] else 0):
            if v < spans[b, 1]:
                missing, _ = _add_changes(panels, b, changes, links[v, 2], links[v, 3])
                for c in range(2):
                    at = (v, c, b * LANES)
                    store(out, at, fma(means[v, c], missing, load(out, at)))
