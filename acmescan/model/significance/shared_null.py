"""The null distribution of a window's least robust p-value, which genes can share.

Every gene's scores have all but the same distribution. So the null vectors are drawn once, each
variant is tested against them once, and a gene's null is the maximum over its window. With
correlated errors the vectors are drawn in the whitened space, and genes share those of a
`acmescan.model.significance.robust.coarse_h2`.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from acmescan.jit import WIDTH
from acmescan.jit.buffers import aligned
from acmescan.model.acme.tile import Pairs
from acmescan.model.errors.design import Design
from acmescan.model.significance import differences
from acmescan.model.significance.pvalues import f_tail
from acmescan.model.significance.robust import normal_scores
from acmescan.model.variants import Variants

# The share of differing genotypes above which a plain product is quicker. It is less with so many
# samples that a panel outgrows the cache.
_MOST_DIFFERENCES, _MOST_IF_UNCACHED, _CACHED_SAMPLES = 0.3, 0.1, 5000
_VARIANTS_AT_A_TIME = 512  # in a plain product
_UNRESOLVED = 1e-5  # of a variant's variance: single precision cannot test what is less
_CONSTANT = 1e-9  # the largest sum of squares that rounding leaves of a constant dosage


class _Columns:
    """A matrix (samples, count) that many variants are multiplied by."""

    def __init__(self, matrix: NDArray) -> None:
        self.matrix = np.ascontiguousarray(matrix, np.float32)

    @cached_property
    def panels(self) -> NDArray[np.float32]:
        """(panels, samples, WIDTH), padded with zeros. Centred, so that variants need not be."""
        n, count = self.matrix.shape
        panels = aligned((-(-count // WIDTH), n, WIDTH), np.float32)
        panels[:] = 0
        for panel, start in zip(panels, range(0, count, WIDTH), strict=True):
            some = self.matrix[:, start : start + WIDTH]
            panel[:, : some.shape[1]] = some - some.mean(axis=0, dtype=np.float64)
        return panels


class NullVectors:
    """The robust scores of `noise` (vectors, samples), whose ties `samples` hashes break."""

    def __init__(self, design: Design, noise: NDArray, samples: NDArray, h2: float = 0) -> None:
        self._df, self.count = design.df, len(noise)
        self._whitened = design.whitened(h2)
        basis = self._whitened.basis
        scores = normal_scores(basis, noise, samples=samples)
        scores -= scores @ basis @ basis.T
        scores /= np.linalg.norm(scores, axis=1, keepdims=True)
        self._vectors, self._basis = _Columns(scores.T), _Columns(basis)

    def raise_to_best(self, variants: Variants, pairs: Pairs, best: NDArray[np.float32]) -> None:
        """Raise best (genes, vectors) in place to each gene's largest |correlation|."""
        if not len(pairs):
            return
        breaks = np.flatnonzero((np.diff(pairs.gene) != 0) | (np.diff(pairs.variant) != 1)) + 1
        starts, stops = np.append(0, breaks), np.append(breaks, len(pairs))
        genes, first, stop = pairs.gene[starts], pairs.variant[starts], pairs.variant[stops - 1] + 1
        # Between two edges of windows, every variant serves the same genes.
        edges = np.unique(np.concatenate([[0, len(variants)], first, stop]))
        largest = self._by_differences(variants, edges)
        if largest is None:
            largest = self._by_plain_product(variants, edges)
        for gene, low, high in zip(genes, *np.searchsorted(edges, [first, stop]), strict=True):
            np.maximum(best[gene], largest[low:high].max(axis=0), out=best[gene])

    def pvalues(self, best: NDArray) -> NDArray[np.float64]:
        """The p-values of correlations, of any shape."""
        share = np.minimum(best.ravel().astype(np.float64) ** 2, 1 - 1e-7)
        return f_tail(self._df * share / (1 - share), self._df).reshape(best.shape)

    def _by_differences(self, variants: Variants, edges: NDArray) -> NDArray[np.float32] | None:
        """(edges - 1, vectors): the largest |correlation| between each edge and the next.

        Calls and most imputed dosages differ from a neighbour's calls in few samples, and only
        those are summed. None for dosages that are seldom whole, and for correlated errors.
        """
        if self._whitened.covariance is not None:
            return None
        values, means = variants.values, variants.minor_count / np.maximum(variants.called, 1)
        most = _MOST_DIFFERENCES if values.shape[1] <= _CACHED_SAMPLES else _MOST_IF_UNCACHED
        linked = differences.link(values, variants.flip, means, most)
        if linked is None:
            return None
        rows, squares = linked
        scale = _scale(squares - rows.n * means**2, differences.explained(rows, self._basis.panels))
        return differences.largest(rows, self._vectors.panels, scale, edges)[:, : self.count]

    def _by_plain_product(self, variants: Variants, edges: NDArray) -> NDArray[np.float32]:
        """The same, for any variants."""
        largest = np.zeros((len(edges) - 1, self.count), np.float32)
        for start in range(0, len(variants), _VARIANTS_AT_A_TIME):
            sizes = self._correlations(variants, slice(start, start + _VARIANTS_AT_A_TIME))
            bounds = pairwise(np.clip(edges - start, 0, len(sizes)).tolist())
            for out, (low, high) in zip(largest, bounds, strict=True):
                if low < high:
                    np.maximum(out, sizes[low:high].max(axis=0), out=out)
        return largest

    def _correlations(self, variants: Variants, rows: slice) -> NDArray[np.float32]:
        """(rows, vectors), in size."""
        values = variants.values[rows]
        x = values - (2 * variants.af[rows, None]).astype(np.float32)
        if (variants.called[rows] < values.shape[1]).any():
            x[values < 0] = 0
        x = self._whitened.whiten(x).astype(np.float32, copy=False)
        explained = x @ self._basis.matrix
        x *= _scale(np.vecdot(x, x), np.vecdot(explained, explained))[:, None]
        products = x @ self._vectors.matrix
        return np.abs(products, out=products)


def _scale(whole: NDArray, explained: NDArray) -> NDArray[np.float32]:
    """1 over the length that the covariates leave of each variant, from two sums of squares."""
    left = whole - explained
    resolved = left > np.maximum(_UNRESOLVED * whole, _CONSTANT)
    return (np.where(resolved, left, np.inf) ** -0.5).astype(np.float32)
