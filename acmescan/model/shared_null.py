"""The null distribution of a window's least robust p-value, which genes can share.

Every gene's scores have all but the same distribution. So the null vectors are drawn once, each
variant is tested against them once, and a gene's null is the maximum over its window. With
correlated errors the vectors are drawn in the whitened space, and genes share those of a
`acmescan.model.robust.coarse_h2`.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from acmescan.model.design import Design
from acmescan.model.pvalues import f_tail
from acmescan.model.robust import normal_scores
from acmescan.model.tile import Pairs
from acmescan.model.variants import Variants

_VARIANTS_AT_A_TIME = 512
_UNRESOLVED = 1e-5  # of a variant's variance: single precision cannot test what is less


class NullVectors:
    """The robust scores of `noise` (vectors, samples), whose ties `samples` hashes break."""

    def __init__(self, design: Design, noise: NDArray, samples: NDArray, h2: float = 0) -> None:
        self._df, self.count = design.df, len(noise)
        self._whitened = design.whitened(h2)
        basis = self._whitened.basis
        scores = normal_scores(basis, noise, samples=samples)
        scores -= scores @ basis @ basis.T
        scores /= np.linalg.norm(scores, axis=1, keepdims=True)
        self._vectors = np.ascontiguousarray(scores.T, np.float32)
        self._basis = basis.astype(np.float32)

    def raise_to_best(self, variants: Variants, pairs: Pairs, best: NDArray[np.float32]) -> None:
        """Raise best (genes, vectors) in place to each gene's largest |correlation|."""
        if not len(pairs):
            return
        breaks = np.flatnonzero((np.diff(pairs.gene) != 0) | (np.diff(pairs.variant) != 1)) + 1
        starts, stops = np.append(0, breaks), np.append(breaks, len(pairs))
        genes, first, stop = pairs.gene[starts], pairs.variant[starts], pairs.variant[stops - 1] + 1
        for start in range(first.min(), stop.max(), _VARIANTS_AT_A_TIME):
            end = min(start + _VARIANTS_AT_A_TIME, stop.max())
            correlations = self._correlations(variants, slice(start, end))
            # Between two edges of windows, every variant serves the same genes.
            edges = np.unique(np.clip([*first, *stop], start, end)).tolist()
            for low, high in pairwise(edges):
                served = genes[(first <= low) & (high <= stop)]
                largest = correlations[low - start : high - start].max(axis=0)
                best[served] = np.maximum(best[served], largest)

    def pvalues(self, best: NDArray) -> NDArray[np.float64]:
        """The p-values of correlations, of any shape."""
        share = np.minimum(best.ravel().astype(np.float64) ** 2, 1 - 1e-7)
        return f_tail(self._df * share / (1 - share), self._df).reshape(best.shape)

    def _correlations(self, variants: Variants, rows: slice) -> NDArray[np.float32]:
        """(rows, vectors), in size."""
        values = variants.values[rows]
        x = values - (2 * variants.af[rows, None]).astype(np.float32)
        if (variants.called[rows] < values.shape[1]).any():
            x[values < 0] = 0
        x = self._whitened.whiten(x).astype(np.float32, copy=False)
        explained, whole = x @ self._basis, np.vecdot(x, x)
        left = whole - np.vecdot(explained, explained)
        x *= (np.where(left > _UNRESOLVED * whole, left, np.inf) ** -0.5)[:, None]
        products = x @ self._vectors
        return np.abs(products, out=products)
