"""Tests whether a pair's fold change depends on the context, and estimates by how much.

The trait is ln(1 + x / c'), which the pseudocount damps alike in every context (see `damping`). Its
residuals e, after the covariates and a mean for each genotype, are clipped at 2.5 standard
deviations. With d the product of dosage and context, less the same terms, the score is d'e.

The score's variance is the larger of two estimates, each summed over clusters of related samples.
The sandwich holds however the noise varies with context and genotype, but is too small when a few
carriers happen to agree, as in a gene of mostly zeros. The variance under shuffled genotypes is
sound there, but not when the noise varies with genotype.

The estimate comes from the unclipped least-squares slopes on the dosage at the context's two nodes.
"""

import math
from dataclasses import dataclass
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import LANES
from acmescan.jit.buffers import padded
from acmescan.model.acme import rows
from acmescan.model.acme.tile import Pairs
from acmescan.model.errors.design import Design, Traits
from acmescan.model.interaction import layouts as at
from acmescan.model.interaction import sums
from acmescan.model.interaction.context import Context
from acmescan.model.interaction.damping import Alleles, equally_damped, fold_change, in_pseudocounts
from acmescan.model.interaction.space import Described, Space, spaces
from acmescan.model.layouts import INDEX_ROWS, SLOT
from acmescan.model.significance.pvalues import f_tail
from acmescan.model.variants import Variants

# A pair is tested only if each side of the context has this many copies of both alleles, and this
# many samples with expression.
FEWEST = 10
_CELLS_AT_A_TIME = 1 << 16  # dosages, that is variants times samples
_PAIRS_AT_A_TIME = 1 << 13  # so that NumPy's temporary arrays stay in the cache
# The correction that `Damped` puts back is right only to first order, so the variance allows for an
# error of this share of it.
_DOUBT = 0.2
_NORMAL_DF = 10**7  # With so many degrees of freedom, F(1, df) is a chi-square.
_LARGEST_COMBINED = 0.99  # In a Cauchy combination, a p-value near 1 would cancel one near 0.


@dataclass(frozen=True)
class InteractionFits:
    """The results for some pairs. Each array is (pairs,), and NaN where there is no test.

    Attributes:
        log2_afc: The change in log2 fold change for each unit of the context. It is NaN for a
            context with more than two levels.
        log2_afc_se: The standard error of that change.
        pvalue: The p-value, which is at least the smallest normal double.
        strength: The chi-square statistic, which still ranks pairs where p underflows.
        too_few: Whether the pair was not tested because a side of the context falls short of
            FEWEST.
    """

    log2_afc: NDArray[np.float64]
    log2_afc_se: NDArray[np.float64]
    pvalue: NDArray[np.float64]
    strength: NDArray[np.float64]
    too_few: NDArray[np.bool_]

    def cauchy(self) -> NDArray[np.float64]:
        """The terms of the Cauchy combination, cot(pi p), with p held within 1e-290 and 0.99."""
        return 1 / np.tan(np.pi * np.clip(self.pvalue, 1e-290, _LARGEST_COMBINED))


class Interactions:
    """The test of interaction, prepared for some genes.

    Args:
        design: The covariates, which must include the context, and the error covariance.
        y: (genes, samples) ln(pseudocount + expression).
        pseudocount: The pseudocount in y, or 0.
        context: Each sample's context.
        traits: `design.traits(y)`, if the caller has made it already.
    """

    def __init__(
        self,
        design: Design,
        y: NDArray,
        pseudocount: float,
        context: Context,
        traits: Traits | None = None,
    ) -> None:
        traits = design.traits(y) if traits is None else traits
        self._context, y = context, np.ascontiguousarray(y, np.float64)
        self._expressed = np.full(len(y), context.varies)
        if pseudocount:
            seen = in_pseudocounts(y, pseudocount) > 0
            for side in range(len(context.features) + 1):
                self._expressed &= seen[:, context.side == side].sum(axis=1) >= FEWEST
        trait, self._mean_response, responses = equally_damped(y, pseudocount, context)
        self._spaces, self._space_of = spaces(design, context, traits.h2)
        self._residuals, self._responses = np.empty(y.shape), np.empty(y.shape)
        for number, space in self._spaces.items():
            own = self._space_of == number
            self._residuals[own] = space.residuals(trait[own])
            self._responses[own] = space.residuals(responses[own])
        self._residuals[np.isnan(traits.sst)] = 0  # The covariates leave these only rounding error.

    def fit(self, variants: Variants, pairs: Pairs) -> InteractionFits:
        """Test `pairs`, which index these genes and `variants`. Every variant must vary."""
        out, too_few = np.full((4, len(pairs)), np.nan), np.ones(len(pairs), bool)
        common = variants.minor_count >= FEWEST * (len(self._context.features) + 1)
        eligible = self._expressed[pairs.gene] & common[pairs.variant]
        space_of = self._space_of[pairs.gene]
        for number, space in self._spaces.items():
            if len(own := np.flatnonzero(eligible & (space_of == number))):
                found, too_few[own] = self._fit(space, variants.values, pairs.select(own))
                for row, values in zip(out, found, strict=True):  # Quicker than out[:, own].
                    row[own] = values
        return InteractionFits(out[0], out[1], out[2], out[3], too_few)

    def _fit(self, space: Space, values: NDArray, pairs: Pairs) -> tuple[NDArray, NDArray]:
        """Test the pairs whose genes share one `space`, given the dosages (variants, samples).

        Returns:
            The four numbers of `InteractionFits` as (4, pairs), and its mask `too_few`.
        """
        used = np.zeros(len(values), bool)
        used[pairs.variant] = True
        wanted, pattern = _patterns(values, np.flatnonzero(used))
        index = np.empty((INDEX_ROWS, padded(len(pairs))), np.int32)
        ranges, slots = rows.place(
            pairs.gene, pairs.variant, pattern, len(self._residuals), 0, index
        )

        wanted = np.pad(wanted, (0, -len(wanted) % LANES), mode="edge")
        moments, parts = sums.Moments.empty(len(space.centre), slots), []
        step = padded(max(1, _CELLS_AT_A_TIME // values.shape[1]))
        for first in range(0, len(wanted), step):
            columns, part = space.columns(values[wanted[first : first + step]])
            given = columns, part.offsets, first, self._residuals, self._responses
            parts.append((*part, sums.sums(*given, space.walk, ranges, moments)))
        *arrays, breadth = map(np.hstack, zip(*parts, strict=True))
        described = Described(*arrays)

        variant, slot = pattern[pairs.variant], index[SLOT, : len(pairs)]
        too_few = (described.known[at.SIDES :].min(axis=0) < FEWEST)[variant]
        apart = (described.shape[at.APART] > 0) & (space.walk.df > len(space.centre))
        # The pairs of a slot have the same results, so any one of them stands for all.
        testable, example = np.flatnonzero(~too_few & apart[variant]), np.full(slots, -1)
        example[slot[testable]] = testable
        testable, out = example[example >= 0], np.full((4, slots), np.nan)
        for start in range(0, len(testable), _PAIRS_AT_A_TIME):
            own = testable[start : start + _PAIRS_AT_A_TIME]
            own_slots, own_variants = slot[own].astype(np.intp), variant[own].astype(np.intp)
            out[:, own_slots] = _finish(
                space,
                sums.Moments(*(each.take(own_slots, axis=-1) for each in moments)),
                Described(*(each.take(own_variants, axis=1) for each in described)),
                breadth[own_variants],
                self._mean_response[pairs.gene[own]],
            )
        return out.take(slot, axis=1), too_few


def _patterns(values: NDArray, used: NDArray) -> tuple[NDArray[np.intp], NDArray[np.int32]]:
    """Find the distinct rows among the `used` rows of the dosages (variants, samples).

    Variants in perfect LD are common, and need to be tested only once.

    Returns:
        The first variant of each distinct row, and (variants,) each used variant's place among
        those.
    """
    places: dict[bytes, int] = {}
    pattern = np.full(len(values), -1, np.int32)
    digests = (blake2b(values[v].data, digest_size=16).digest() for v in used.tolist())
    pattern[used] = [places.setdefault(digest, len(places)) for digest in digests]
    return used[np.unique(pattern[used], return_index=True)[1]], pattern


def _finish(
    space: Space,
    moments: sums.Moments,
    described: Described,
    breadth: NDArray,
    response: NDArray,
) -> NDArray[np.float64]:
    """Turn the sums over samples into tests and estimates. Each array's last axis is the pairs.

    Args:
        space: The model that the pairs' genes share.
        moments: Each pair's slopes, scores and the scores' covariances.
        described: What the space knows of each pair's variant.
        breadth: The effective number of independent units behind each sandwich variance.
        response: The mean response of each pair's gene; see `damping`.

    Returns:
        The four numbers of `InteractionFits` as (4, pairs).
    """
    slopes, scores, covariances = moments
    put_back = slopes[at.PULL] * described.offsets
    doubt = _DOUBT**2 * put_back * put_back[:, None]
    strength = _chi_square(scores, space.shortfall * covariances + doubt, breadth, space.units)
    out = np.full((4, len(strength)), np.nan)
    out[2:] = chi_square_tail(strength, len(scores)), strength
    if space.context.has_slope:
        slopes[[at.MAIN_VARIANCE, at.COVARIANCE, at.CHANGE_VARIANCE]] *= space.shortfall
        slopes[at.CHANGE] += put_back[0]
        slopes[at.CHANGE_VARIANCE] += doubt[0, 0]
        change = _change(slopes, space.context.nodes - space.centre, response, described)
        out[:2] = np.where(np.isnan(strength), np.nan, change)
    return out


def _change(
    slopes: NDArray, nodes: NDArray, response: NDArray, described: Described
) -> NDArray[np.float64]:
    """The change in log2 fold change for each unit of the context, and its SE, as (2, pairs).

    The slopes give a fold change at each of the two nodes. The SE is by the delta method.
    """
    known, shape, sizes, _ = described
    alleles = Alleles(known[at.MEAN_T], known[at.MEAN_BEND], shape[at.KAPPA])
    per_main, per_change = 1 / shape[at.DOSAGE_SIZE], (nodes[:, None] - shape[at.DRIFT]) / sizes
    at_nodes = per_main * slopes[at.MAIN] + per_change * slopes[at.CHANGE]
    (low, high), speed = fold_change(at_nodes, alleles, response)
    by_main = (speed[1] - speed[0]) * per_main
    by_change = speed[1] * per_change[1] - speed[0] * per_change[0]
    variance = by_main * (
        by_main * slopes[at.MAIN_VARIANCE] + 2 * by_change * slopes[at.COVARIANCE]
    )
    variance += by_change**2 * slopes[at.CHANGE_VARIANCE]
    return np.array([high - low, np.sqrt(np.maximum(variance, 0))]) / (nodes[1] - nodes[0])


def _chi_square(
    scores: NDArray, covariances: NDArray, breadth: NDArray, units: int
) -> NDArray[np.float64]:
    """The smaller of the two score statistics, corrected to follow a chi-square law.

    Like a regression's R^2, a score statistic is a share of the number of units. Bartlett's
    correction of the likelihood ratio gives that share the right tail, and is continued as a line
    from a half on. The sandwich statistic is a share of only `breadth`, and first gets the like
    correction for that.

    Args:
        scores: (degrees of freedom, pairs).
        covariances: (2, df, df, pairs), by the sandwich and under shuffling. It is overwritten.
        breadth: (pairs,) the effective number of units behind the sandwich.
        units: The number of independent units of the samples.

    Returns:
        (pairs,) the statistic, or NaN where a covariance is singular.
    """
    count, statistics = len(scores), np.zeros((2, scores.shape[1]))
    left = np.array([scores, scores])
    for k in range(count):  # Gaussian elimination, on the lower triangles
        pivot = np.where(covariances[:, k, k] > 1e-200, covariances[:, k, k], np.nan)
        statistics += left[:, k] ** 2 / pivot
        for m in range(k + 1, count):
            factor = covariances[:, m, k] / pivot
            left[:, m] -= factor * left[:, k]
            covariances[:, m, k + 1 : m + 1] -= factor[:, None] * covariances[:, k + 1 : m + 1, k]
    narrowness = np.maximum(1 / breadth - 1 / units, 0)
    statistics[0] /= np.maximum(1 - statistics[0] * narrowness / 2, 0.5)
    share = statistics.min(axis=0) / units
    ratio = 2 * np.maximum(share - 0.5, 0) - np.log1p(-np.minimum(share, 0.5))
    return max(units - count / 2 - 1, 0) * ratio


def chi_square_tail(x: NDArray, df: int) -> NDArray[np.float64]:
    """P(chi-square(df) > x) for x (values,), at least the smallest normal double. NaN stays."""
    half = np.maximum(x / 2, 1e-300)
    p = f_tail(x, _NORMAL_DF) if df % 2 else np.zeros(len(x))
    for power in np.arange(df % 2 / 2, df / 2):
        p += np.exp(power * np.log(half) - half - math.lgamma(power + 1))
    return np.clip(p, np.finfo(float).tiny, 1)
