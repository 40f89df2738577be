"""The robust test's trait: expression whose studentised residuals are normal.

The F test trusts normal errors, so a rare allele turns one outlier into a discovery. Ranking y
only halves the harm, since removing the covariates undoes it. With P that removal, h the samples'
leverages, s = sqrt(1 - h), and N the normal quantiles of (rank - 1/2) / n, the scores are

    r = P N(y),        then five times        r = P (s N(r / s))

and the allele count is tested on them by the ordinary t test.

With correlated errors the scores are those of V^-1/2 y, with the whitened covariates. An outlier
hides the relatives' likeness from REML, and once it is ranked away that likeness would pass for
signal. So the scores never use the h2 of y. They are taken at h2 = 0, and again at the `coarse_h2`
of those first scores; the test is GLS at the h2 of the last.
"""

from collections.abc import Sequence
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from acmescan.model.errors.design import Design, Traits, Whitened
from acmescan.model.ranks import rank_quantiles

_ROUNDS = 5
_NUDGE = 1e-9  # times a lot: more than rounding, so that ties fall alike in any order of samples
_CELLS_AT_A_TIME = 1 << 15
_COARSE_H2 = np.array([0, 0.2, 0.5, 0.8, 0.95])


def hashes(names: Sequence[str]) -> NDArray[np.uint64]:
    """(names,): 64 well-mixed bits of each."""
    texts = (name.encode(errors="surrogateescape") for name in names)
    return np.frombuffer(b"".join(blake2b(text, digest_size=8).digest() for text in texts), "<u8")


def mix(x: NDArray) -> NDArray[np.uint64]:
    """SplitMix64's output function: one to one, and every bit depends on every other."""
    x = (x ^ x >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> 27) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> 31


def normal_quantiles(n: int) -> NDArray[np.float64]:
    """(n,): those of (rank - 1/2) / n, ascending."""
    return rank_quantiles(n, 0.5)[::2].copy()


def normal_scores(
    basis: NDArray, y: NDArray, genes: NDArray | None = None, samples: NDArray | None = None
) -> NDArray[np.float64]:
    """(genes, samples): the last s N(r / s) of y (genes, samples), which P turns into the scores.

    basis (samples, rank) is orthonormal. Ties are broken by lots, drawn from the `hashes` of the
    genes (genes,) and of the samples (samples,); without those, from the samples' places.
    """
    n = len(basis)
    genes = np.zeros(len(y), np.uint64) if genes is None else genes
    samples = mix(np.arange(1, n + 1, dtype=np.uint64)) if samples is None else samples
    spread = residual_spread(basis)
    weight = np.divide(1, spread, out=np.zeros(n), where=spread > 0)
    out, step = np.empty(y.shape), max(8, _CELLS_AT_A_TIME // n)
    for rows in (slice(start, start + step) for start in range(0, len(y), step)):
        lots = (mix(genes[rows, None] + samples) >> 11) * 2.0**-53
        values = _normalised(_levels(y[rows]) + lots)
        nudges = _NUDGE * lots
        for _ in range(_ROUNDS):
            values -= values @ basis @ basis.T
            values = spread * _normalised(values * weight + nudges)
        out[rows] = values
    return out


def coarse_h2(h2: NDArray | float) -> NDArray[np.float64]:
    """The nearest of a few values, at which genes share a whitened design and null vectors."""
    return _COARSE_H2[np.searchsorted((_COARSE_H2[1:] + _COARSE_H2[:-1]) / 2, h2)]


def robust_traits(
    design: Design, y: NDArray, genes: NDArray | None = None, samples: NDArray | None = None
) -> Traits:
    """The scores of y (genes, samples), ready to test, with their own h2. See `normal_scores`."""
    if design.covariance is None:
        return design.traits(normal_scores(design.basis, y, genes, samples))
    genes = np.zeros(len(y), np.uint64) if genes is None else genes

    def scores_at(h2: float, rows: NDArray, own: NDArray) -> NDArray[np.float64]:
        """On the scale of y. Centring keeps the weights, times a gene's level, out of the ranks."""
        whitened = design.whitened(h2)
        centred = rows - np.median(rows, axis=1, keepdims=True)
        scores = normal_scores(whitened.basis, whitened.whiten(centred), own, samples)
        return np.array([whitened.colour(row) for row in scores])

    scores = scores_at(0, y, genes)
    h2 = coarse_h2(design.traits(scores).h2)
    for value in np.unique(h2[h2 > 0]).tolist():
        scores[h2 == value] = scores_at(value, scores[h2 == value], genes[h2 == value])
    return design.traits(scores)


def whitened_residuals(traits: Traits, errors: Whitened) -> NDArray[np.float64]:
    """(genes, samples): traits at the h2 of `errors`, as residuals in the whitened space."""
    if errors.covariance is None:
        return traits.residuals()
    return errors.whiten(errors.covariance.multiply(traits.residuals(), errors.h2))


def residual_spread(basis: NDArray) -> NDArray[np.float64]:
    """(samples,): s, and 0 for a sample that the covariates fit exactly."""
    left = 1 - np.einsum("ij,ij->i", basis, basis)
    return np.sqrt(np.where(left > 1e-9, left, 0))


def _levels(y: NDArray) -> NDArray[np.float64]:
    """How many distinct values of its row lie below each."""
    order = _flat(np.argsort(y, axis=1))
    ascending, counts = y.ravel().take(order), np.zeros(y.shape)
    np.cumsum(ascending[:, 1:] > ascending[:, :-1], axis=1, out=counts[:, 1:])
    levels = np.empty(y.shape)
    levels.ravel()[order] = counts
    return levels


def _normalised(values: NDArray) -> NDArray[np.float64]:
    """N of each row, which has no ties."""
    out = np.empty(values.shape)
    out.ravel()[_flat(_order(values))] = normal_quantiles(values.shape[1])
    return out


def _order(values: NDArray[np.float64]) -> NDArray[np.int64]:
    """`argsort` of each row. Sorting values that carry their place in their last bits is quicker.

    Rows in which those bits decide anything are sorted again.
    """
    n = values.shape[1]
    last_bits = (1 << n.bit_length()) - 1
    marked = values.view(np.int64) & ~last_bits
    marked |= np.arange(n)
    marked.view(np.float64).sort(axis=1)
    order = marked & last_bits
    marked ^= order
    if (close := (marked[:, 1:] == marked[:, :-1]).any(axis=1)).any():
        order[close] = np.argsort(values[close], axis=1)
    return order


def _flat(order: NDArray) -> NDArray[np.intp]:
    """Places in each row as places in the flattened array."""
    order += np.arange(0, order.size, order.shape[1])[:, None]
    return order
