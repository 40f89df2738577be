"""How the pseudocount damps a fold change, and how the interaction test allows for that.

When expression x rises by 1%, ln(c + x) rises by only x / (c + x) of 1%. We call that share the
*response*. A context that raises a gene's level raises its response, and so makes any eQTL look
stronger, although the fold change is the same. So `equally_damped` raises the pseudocount where
expression is high until the response is even, and `fold_change` undoes the damping that remains.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.jit.buffers import aligned, padded
from acmescan.jit.loader import run
from acmescan.model.interaction.context import Context

_MOST_RAISED = 12.0  # A pseudocount is multiplied by at most e to this power.
_HALVINGS = 16


def in_pseudocounts(y: NDArray, pseudocount: float) -> NDArray[np.float64]:
    """Recover x / c from y = ln(c + x). A value that is zero but for rounding becomes zero."""
    x = np.expm1(y - np.log(pseudocount))
    return np.where(x > 1e-6, x, 0)


def responses(x: NDArray, pseudocounts: NDArray | float = 1) -> NDArray[np.float64]:
    """The response of each value.

    A gene with zeros is taken to be counted, in steps of its least positive value, or of c if that
    is less. Its mean response is then that of Poisson counts, which can step up from zero too. For
    other genes the step is tiny, and the formula reduces to x / (c + x).

    Args:
        x: (genes, samples) expression, in units of the scan's pseudocount.
        pseudocounts: The pseudocount of each value, in the same units.

    Returns:
        (genes, samples) the responses.
    """
    least = np.min(x, axis=1, keepdims=True, where=x > 0, initial=1)
    step = np.where((x == 0).any(axis=1, keepdims=True), least, 1e-9)
    return x / step * np.log1p(step / (pseudocounts + np.maximum(x - step, 0)))


class Damped(NamedTuple):
    """The trait ln(1 + x / c'), with c' raised so that the response has no trend in the context.

    If one side has more of an eQTL's high allele by chance, raising c' evens out that too, and so
    makes a false interaction at that variant. The test puts back what was taken: the side's excess
    of the allele, times the square of the slope of `responses` on the dosage.
    """

    trait: NDArray[np.float64]  # (genes, samples)
    mean_response: NDArray[np.float64]  # (genes,)
    # (genes, samples), divided by the root of the rate at which their mean rises with expression.
    responses: NDArray[np.float64]


def equally_damped(y: NDArray, pseudocount: float, context: Context) -> Damped:
    """Transform expression so that the pseudocount damps a fold change alike in every context.

    Args:
        y: (genes, samples) ln(pseudocount + expression).
        pseudocount: The pseudocount in y. If it is 0 nothing is damped, and y is the trait.
        context: The context of the same samples.

    Returns:
        The trait, and the responses that the test and the estimate need.
    """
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
    """Each value's c' / c, log-linear in the one feature and 1 at the node of lower response."""
    feature, (low, high) = context.features[0], context.nodes

    def raised(power: NDArray) -> NDArray:
        distance = (feature - np.where(power > 0, low, high)) / (high - low)
        return np.exp(np.clip(power * distance, -_MOST_RAISED, _MOST_RAISED))

    def trend(power: NDArray) -> NDArray:
        return (responses(x, raised(power)) * feature).sum(axis=1, keepdims=True)

    return raised(_root(trend, len(x), -_MOST_RAISED))


def _by_level(x: NDArray, context: Context) -> NDArray[np.float64]:
    """Each value's c' / c, which brings every level's mean response down to the lowest level's."""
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
    """Find by bisection where falling functions cross zero, between `low` and _MOST_RAISED.

    `falling` maps a (genes, count) array to another, and each entry has a root of its own.
    """
    step = (_MOST_RAISED - low) / 2
    middle = np.full((genes, count), low + step)
    for _ in range(_HALVINGS):
        step /= 2
        middle += step * np.sign(falling(middle))
    return middle


class Alleles(NamedTuple):
    """What `fold_change` must know of a variant's dosages s, in terms of t = s - 1."""

    mean_t: NDArray[np.float64]
    mean_bend: NDArray[np.float64]  # the mean of 1 - t^2, which is the share of heterozygotes
    kappa: NDArray[np.float64]  # the slope of 1 - t^2 on t


def fold_change(slope: NDArray, alleles: Alleles, response: NDArray) -> tuple[NDArray, NDArray]:
    """Turn a linear slope of log expression on the dosage into ACME's log2 fold change.

    With the homozygotes at e^-u and e^u on the scale of c + x, the logs of the three genotypes lie
    on u t + ln cosh(u) (1 - t^2), whose slope on t is u + kappa ln cosh(u). That is solved for u.
    The pseudocount on that scale is the one that gives the mean response, and it is taken out.

    Args:
        slope: (rows, pairs) some slopes of each pair.
        alleles: (pairs,) each pair's variant.
        response: (pairs,) the mean response of each pair's gene.

    Returns:
        The log2 fold changes, and their derivatives with respect to the slopes, each (rows, pairs).
    """
    count, pairs = slope.shape
    known, slopes, out = (aligned((*rows, padded(pairs))) for rows in [(4,), (count,), (2, count)])
    known[:, pairs:], slopes[:, pairs:] = 0, 0
    known[:, :pairs], slopes[:, :pairs] = (*alleles, response), slope
    run(__name__, "fold_change", known=known, slopes=slopes, out=out)
    return out[0, :, :pairs], out[1, :, :pairs]
