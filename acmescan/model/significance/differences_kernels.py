"""Products with genotypes that are stored as their differences from a neighbour's.

A variant's row of minor-allele dosages is its nearest calls plus what rounding took off. The calls
are those of a *base*, an earlier variant in LD with it, but for a few samples. So a row is two
short lists of a sample and a step: the *changes* from its base's calls, and its *fractions*.

Sums are in single precision, so the choice of bases moves their last bits.
"""

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES, WIDTH, singles
from acmescan.jit.compiler import jit
from acmescan.jit.simd import bits, count_bits, fma, load, lowest_bit, splat, total, where
from acmescan.jit.singles import Singles
from acmescan.model.significance.layouts import BASE, CHAIN, CHANGES, FRACTIONS, STOP

_NEIGHBOURS = 48  # earlier variants that may serve as a base
_CLOSE_ENOUGH = 2  # differing samples
_ONE, _TWO, _BETWEEN = range(3)  # planes of bits: at least one copy, two, not a whole number


@jit
def _minor_dosages(values: NDArray, v: int, flip: bool, mean: float, row: NDArray) -> None:
    origin, sign = (2.0, -1.0) if flip else (0.0, 1.0)
    for s in range(values.shape[1]):
        row[s] = mean if values[v, s] < 0 else origin + sign * values[v, s]


@jit
def _mark(row: NDArray, planes: NDArray, here: int) -> float:
    """Set planes[here] from a row of dosages, and return its sum of squares."""
    squares = splat(0.0)
    for k in range(planes.shape[2]):
        one = two = between = 0
        for j in range(0, 64, LANES):
            x = load(row, (64 * k + j,))
            squares = fma(x, x, squares)
            one |= bits(x > 0.5) << j
            two |= bits(x > 1.5) << j
            between |= bits(abs(x - where(x > 1.5, 2, where(x > 0.5, 1, 0))) > 0) << j
        planes[here, _ONE, k], planes[here, _TWO, k], planes[here, _BETWEEN, k] = one, two, between
    return float(total(squares))


@jit
def _nearest(planes: NDArray, carriers: NDArray, here: int) -> int:
    """The earlier row of planes whose calls differ least, or the last row, which is empty."""
    carriers[here] = 0
    for k in range(planes.shape[2]):
        carriers[here] += count_bits(planes[here, _ONE, k])
    base, least = CHAIN, carriers[here]
    for other in range(here - 1, max(here - _NEIGHBOURS, 0) - 1, -1):
        if least <= _CLOSE_ENOUGH:
            break
        if abs(carriers[here] - carriers[other]) < least:
            distance = 0
            for k in range(planes.shape[2]):
                one = planes[here, _ONE, k] ^ planes[other, _ONE, k]
                distance += count_bits(one | (planes[here, _TWO, k] ^ planes[other, _TWO, k]))
            if distance < least:
                base, least = other, distance
    return base


@jit
def link(
    values: NDArray,
    flip: NDArray,
    means: NDArray,
    row: NDArray,
    planes: NDArray,
    carriers: NDArray,
    links: NDArray,
    samples: NDArray,
    steps: NDArray,
    squares: NDArray,
) -> None:
    """List each variant's changes and fractions, for as long as `samples` is sure to have room."""
    used = 0
    for v in range(len(values)):
        if used + 2 * values.shape[1] > len(samples):
            return
        here = v % CHAIN
        _minor_dosages(values, v, flip[v], means[v], row)
        squares[v] = _mark(row, planes, here)
        base = _nearest(planes, carriers, here)
        links[v, BASE], links[v, CHANGES] = base, used
        for k in range(planes.shape[2]):
            one, two = planes[here, _ONE, k], planes[here, _TWO, k]
            was_one, was_two = planes[base, _ONE, k], planes[base, _TWO, k]
            word = (one ^ was_one) | (two ^ was_two)
            while word:
                j = lowest_bit(word)
                step = (one >> j & 1) + (two >> j & 1) - (was_one >> j & 1) - (was_two >> j & 1)
                samples[used], steps[used] = 64 * k + j, step
                word &= word - 1
                used += 1
        links[v, FRACTIONS] = used
        for k in range(planes.shape[2]):
            one, two, word = planes[here, _ONE, k], planes[here, _TWO, k], planes[here, _BETWEEN, k]
            while word:
                j = lowest_bit(word)
                call = (one >> j & 1) + (two >> j & 1)
                samples[used], steps[used] = 64 * k + j, row[np.uint64(64 * k + j)] - call
                word &= word - 1
                used += 1
        links[v, STOP] = used


@jit
def _sum(samples: NDArray, steps: NDArray, start: int, stop: int, panel: NDArray) -> Singles:
    sums = singles.repeat(0)
    for j in range(np.uint64(start), np.uint64(stop)):
        sums = singles.fma(singles.repeat(steps[j]), singles.load(panel, (samples[j], 0)), sums)
    return sums


@jit
def _products(
    links: NDArray, samples: NDArray, steps: NDArray, v: int, panel: NDArray, calls: NDArray
) -> Singles:
    """Row v @ panel. calls keeps the same of the nearest calls along a chain, and ends in zeros."""
    changes = _sum(samples, steps, links[v, CHANGES], links[v, FRACTIONS], panel)
    whole = singles.add(singles.load(calls, (links[v, BASE], 0)), changes)
    singles.store(calls, (v % CHAIN, 0), whole)
    return singles.add(whole, _sum(samples, steps, links[v, FRACTIONS], links[v, STOP], panel))


@jit
def explained(
    links: NDArray, samples: NDArray, steps: NDArray, panels: NDArray, calls: NDArray, out: NDArray
) -> None:
    """out (variants,) += the squares of each row's products with the panels' columns."""
    for p in range(len(panels)):
        for v in range(len(links)):
            products = _products(links, samples, steps, v, panels[p], calls)
            out[v] += singles.total(singles.multiply(products, products))


@jit
def largest(
    links: NDArray,
    samples: NDArray,
    steps: NDArray,
    panels: NDArray,
    scale: NDArray,
    segment: NDArray,
    calls: NDArray,
    out: NDArray,
) -> None:
    """Raise out[segment[v]] (columns,) to scale[v] |row v @ columns|, for every v."""
    for p in range(len(panels)):
        for v in range(len(links)):
            products = _products(links, samples, steps, v, panels[p], calls)
            scaled = singles.multiply(singles.repeat(scale[v]), products)
            place = (segment[v], p * WIDTH)
            singles.store(out, place, singles.raised(singles.load(out, place), scaled))
