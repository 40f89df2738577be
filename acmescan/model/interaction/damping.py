"""How the pseudocount damps a fold change, and how to undo that.

When expression x rises by 1%, ln(c + x) rises by x / (c + x) of 1%: call that its response. A
context that raises a gene's level raises its response, and so makes any eQTL look stronger.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.model.interaction.context import Context
from acmescan.model.layouts import LARGEST_FOLD

_MOST_RAISED = 12.0  # the natural log of the most by which a pseudocount is multiplied
_HALVINGS = 16
_NEWTON_STEPS = 4
_FARTHEST = 5.0  # half the natural log of a fold change on the scale of c + x


def in_pseudocounts(y: NDArray, pseudocount: float) -> NDArray[np.float64]:
    """x / c from y = ln(c + x), with what is zero but for rounding at zero."""
    x = np.expm1(y - np.log(pseudocount))
    return np.where(x > 1e-6, x, 0)


def responses(x: NDArray, pseudocounts: NDArray | float = 1) -> NDArray[np.float64]:
    """Each value's response, for x (genes, samples) and pseudocounts in units of the given one.

    A gene with zeros is taken to be counted, in steps of its least value or of c if that is less.
    Its mean response is then that of Poisson counts, which step up from zero too.
    """
    least = np.min(x, axis=1, keepdims=True, where=x > 0, initial=1)
    step = np.where((x == 0).any(axis=1, keepdims=True), least, 1e-9)
    return x / step * np.log1p(step / (pseudocounts + np.maximum(x - step, 0)))


class Damped(NamedTuple):
    """ln(1 + x / c'), with c' raised from c so that the response has no trend in the context.

    That also evens out what a chance excess of an eQTL's high allele adds to one side's response.
    A test of that variant has to put it back: it is the excess times the square of the slope of
    `responses` on the dosage.
    """

    trait: NDArray[np.float64]  # (genes, samples)
    mean_response: NDArray[np.float64]  # (genes,)
    responses: NDArray[np.float64]  # (genes, samples), over the root of the mean's own response


def equally_damped(y: NDArray, pseudocount: float, context: Context) -> Damped:
    """From y (genes, samples) = ln(c + x)."""
    if not pseudocount or not context.varies:
        return Damped(y, np.ones(len(y)), np.zeros(y.shape))
    x = in_pseudocounts(y, pseudocount)
    raised = _by_slope(x, context) if len(context.features) == 1 else _by_level(x, context)
    own = responses(x, raised)
    mean = own.mean(axis=1)
    rise = (responses(x, 0.999 * raised).mean(axis=1) - mean) / 0.001
    scale = np.sqrt(np.maximum(rise, 0.01 * mean) + 1e-100)  # Zeros may vary where c is negligible.
    return Damped(np.log1p(x / raised), mean, own / scale[:, None])


def _by_slope(x: NDArray, context: Context) -> NDArray[np.float64]:
    feature, (low, high) = context.features[0], context.nodes

    def raised(power: NDArray) -> NDArray:
        distance = (feature - np.where(power > 0, low, high)) / (high - low)
        return np.exp(np.clip(power * distance, -_MOST_RAISED, _MOST_RAISED))

    def trend(power: NDArray) -> NDArray:
        return (responses(x, raised(power)) * feature).sum(axis=1, keepdims=True)

    return raised(_root(trend, len(x), -_MOST_RAISED))


def _by_level(x: NDArray, context: Context) -> NDArray[np.float64]:
    members = [context.side == side for side in range(len(context.features) + 1)]

    def means(raised: NDArray | float) -> NDArray:
        own = responses(x, raised)
        return np.column_stack([own.compress(each, axis=1).mean(axis=1) for each in members])

    def raised(powers: NDArray) -> NDArray:
        return np.exp(powers).take(context.side, axis=1)

    least = means(1).min(axis=1, keepdims=True)
    return raised(_root(lambda powers: means(raised(powers)) - least, len(x), 0, len(members)))


def _root(
    falling: Callable[[NDArray], NDArray], genes: int, low: float, count: int = 1
) -> NDArray[np.float64]:
    """(genes, count): where falling functions cross zero between `low` and _MOST_RAISED."""
    step = (_MOST_RAISED - low) / 2
    middle = np.full((genes, count), low + step)
    for _ in range(_HALVINGS):
        step /= 2
        middle += step * np.sign(falling(middle))
    return middle


class Alleles(NamedTuple):
    """What links a slope on the dosage s to a fold change. With t = s - 1:"""

    mean_t: NDArray[np.float64]
    mean_bend: NDArray[np.float64]  # of 1 - t^2
    kappa: NDArray[np.float64]  # the slope of 1 - t^2 on t


def fold_change(slope: NDArray, alleles: Alleles, response: NDArray) -> tuple[NDArray, NDArray]:
    """The log2 fold change that gives y this slope on the dosage, and its derivative in that.

    With homozygotes at e^-u and e^u on the scale of c + x, the three genotypes lie on
    u t + ln cosh(u) (1 - t^2), whose slope is u + kappa ln cosh(u). The pseudocount on that scale
    is the one that gives the mean response. All arrays have one shape. Each is first turned so
    that its slope is positive, which makes a swap of the alleles change only the sign.
    """
    sign, slope = np.where(slope < 0, -1.0, 1.0), np.abs(slope)
    kappa, mean_t = sign * alleles.kappa, sign * alleles.mean_t
    u = np.minimum(slope, _FARTHEST)
    for _ in range(_NEWTON_STEPS):
        speed = np.maximum(1 + kappa * np.tanh(u), 0.02)
        u = np.clip(u + (slope - u - kappa * np.log(np.cosh(u))) / speed, 0, _FARTHEST)

    high = np.exp(u)
    low = 1 / high
    middle, tilt = (high + low) / 2, (high - low) / (high + low)
    homozygous = 1 - alleles.mean_bend
    by_low, by_high = (homozygous - mean_t) / 2 * high, (homozygous + mean_t) / 2 * low
    by_middle = alleles.mean_bend / middle
    inverse = by_low + by_middle + by_high  # the mean of 1 / (c + x)
    c = (1 - response) / inverse
    c_speed = c * (by_high + tilt * by_middle - by_low) / inverse

    top = np.maximum(high - c, 1e-12)
    bottom = np.maximum(low - c, top / np.maximum(high * high, LARGEST_FOLD))
    derivative = (high - c_speed) / top + (low + c_speed) / bottom
    return sign * np.log2(top / bottom), derivative / (np.log(2) * speed)
