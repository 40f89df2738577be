"""Hidden factors for --expression-pcs: principal components of rank-normalised expression.

The components stand in for unrecorded batches and cell composition. Ranks are used so that a few
extreme values cannot make a component of their own.
"""

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from acmescan.errors import InputError
from acmescan.model.ranks import doubled_ranks, rank_quantiles

_BLOCK_CELLS = 1 << 18
_SHUFFLES = 20  # a component that beats them all has a p-value under 0.05
_LARGEST_GRAM = 2500  # beyond this many genes and samples, Lanczos iteration is the faster


def _rank_normalised(y: NDArray[np.float64], genes: NDArray[np.intp]) -> NDArray[np.float64]:
    """The centred normal scores of the rows `genes` of `y`, with 0 for a missing value."""
    scores = np.zeros((len(genes), y.shape[1]))
    tables: dict[int, NDArray[np.float64]] = {}
    step = max(1, _BLOCK_CELLS // y.shape[1])
    for start in range(0, len(genes), step):
        block = y[genes[start : start + step]]
        present = ~np.isnan(block)
        ranks, counts = doubled_ranks(block), present.sum(axis=1)
        for n in set(counts.tolist()):
            if n not in tables:
                tables[n] = rank_quantiles(n)
            rows = np.flatnonzero(counts == n)
            normal = tables[n].take(ranks[rows], mode="clip") * present[rows]
            scores[start + rows] = (normal - normal.sum(axis=1, keepdims=True) / n) * present[rows]
    return scores


def _leading_eigenpairs(matrix: NDArray[np.float64], count: int) -> tuple[NDArray, NDArray]:
    """The `count` largest eigenvalues of matrix @ matrix.T, and their vectors as columns."""
    size = len(matrix)
    if size <= _LARGEST_GRAM or 10 * count > size:
        values, vectors = np.linalg.eigh(matrix @ matrix.T)
    else:
        from scipy.sparse.linalg import LinearOperator, eigsh

        gram = LinearOperator((size, size), lambda v: matrix @ (matrix.T @ v), dtype=np.float64)
        with threadpool_limits(1):  # SciPy brings a BLAS of its own
            values, vectors = eigsh(gram, count, v0=np.random.default_rng(0).normal(size=size))
    order = np.argsort(values)[::-1][:count]
    return values[order], vectors[:, order]


def count_pcs(y: NDArray[np.float64], genes: NDArray[np.intp]) -> int:
    """Count the principal components that stand out from noise.

    This is the rule of Buja and Eyuboglu (1992). Copies of the data are made in which each gene is
    shuffled by itself. The leading components count for as long as each explains more variance than
    the component of the same rank does in every copy.

    Args:
        y: (all genes, samples) log expression, NaN where missing.
        genes: The rows of `y` to use.
    """
    if len(genes) < 2:
        return 0
    scores = _rank_normalised(y, genes)

    def variances(matrix: NDArray) -> NDArray:
        short = matrix if len(matrix) < matrix.shape[1] else matrix.T
        return np.linalg.eigvalsh(short @ short.T)[::-1]

    with threadpool_limits(1):
        observed = variances(scores)
        # Sorting first makes the shuffles independent of the order of genes and samples.
        scores.sort(axis=1)
        scores = scores[np.lexsort(scores.T)]
        rng, noise = np.random.default_rng(0), np.zeros(len(observed))
        for _ in range(_SHUFFLES):
            noise = np.maximum(noise, variances(rng.permuted(scores, axis=1, out=scores)))
    stands_out = observed > noise + 1e-9 * observed[0]
    return int(np.logical_and.accumulate(stands_out).sum())


def expression_pcs(
    y: NDArray[np.float64], genes: NDArray[np.intp], count: int
) -> NDArray[np.float64]:
    """Compute the leading principal components of the expression.

    Args:
        y: (all genes, samples) log expression, NaN where missing.
        genes: The rows of `y` to use.
        count: How many components to compute.

    Returns:
        (samples, count) components of length 1. The largest entry of each is positive, so that
        signs are the same on every machine.
    """
    too_many = InputError(
        f"{count} expression PCs would explain all of the {len(genes):,} expressed genes.",
        "Ask for far fewer with --expression-pcs, or give the expression of all genes.",
    )
    if count >= len(genes):
        raise too_many
    scores = _rank_normalised(y, genes)
    wide = len(genes) < y.shape[1]  # The smaller of the two Gram matrices is decomposed.
    with threadpool_limits(1):  # so that the last digits do not depend on the thread count
        values, vectors = _leading_eigenpairs(scores if wide else scores.T, count)
        if values[-1] <= 1e-10 * values[0]:
            raise too_many
        pcs = scores.T @ vectors / np.sqrt(values) if wide else vectors
    return pcs * np.sign(pcs[abs(pcs).argmax(axis=0), np.arange(count)])
