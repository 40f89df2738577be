"""Seeded permutations, the permutation null of a gene's best F test, and Storey's q-values."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from acmescan.model.acme.tile import Tile
from acmescan.model.effects.joint import unexplained
from acmescan.model.errors.design import Design
from acmescan.model.significance.pvalues import f_tail, qvalues
from acmescan.model.variants import Variants

ROUND = 128  # This many permutations are drawn and tested together.
_VARIANTS_A_TILE = 2048
_REMEMBERED_INDICES = 64_000_000  # bounds the cache of drawn permutations, at 4 bytes each
_FEWEST_GENES_FOR_PI0 = 100
_LEAST_Q_OVER_P = 0.25  # At 5% FDR, no gene with a p-value above 0.2 is a discovery.


class Shuffles:
    """`count` permutations of n samples, which depend only on the seed.

    Every gene gets the same permutations, so results do not depend on how the work is divided.
    """

    def __init__(self, n: int, count: int, seed: int) -> None:
        self._n, self._count, self._seed = n, count, seed
        self._round = lru_cache(max(1, _REMEMBERED_INDICES // (n * ROUND)))(self._draw)

    def _draw(self, start: int) -> NDArray[np.int32]:
        """The round that begins with permutation `start`, from a random stream of its own."""
        orders = np.tile(np.arange(self._n, dtype=np.int32), (ROUND, 1))
        generator = np.random.default_rng([self._seed, start])
        return generator.permuted(orders, axis=1, out=orders)[: self._count - start]

    def among(self, present: NDArray[np.bool_], first: int = 0) -> Iterator[NDArray[np.int32]]:
        """The permutations, restricted to the samples in which a gene has values.

        Absent samples are cut out of their cycles. That leaves a uniform permutation of the rest,
        as close as can be to the one that the other genes of a group get.

        Args:
            present: (samples,) whether each sample takes part.
            first: The number of the permutation to start from, a multiple of ROUND.

        Yields:
            (ROUND or fewer, present samples) indices that count only the present samples.
        """
        for start in range(first, self._count, ROUND):
            orders = self._round(start)
            if not present.all():
                targets = orders[:, present]
                # Follow each cycle onwards until it reaches a sample that is present.
                while (absent := ~present[targets]).any():
                    targets = np.where(absent, np.take_along_axis(orders, targets, 1), targets)
                orders = (np.cumsum(present) - 1)[targets]
            yield orders


def null_pvalues(
    design: Design, y: NDArray, variants: Variants, rounds: Iterator[NDArray]
) -> Iterator[NDArray[np.float64]]:
    """The least p-value of ACME's F test in one gene's window, under each permutation.

    The residuals are permuted and the covariates projected out again (Freedman and Lane 1983).
    Without the second projection, the permuted vector would spread over degrees of freedom that the
    observed one does not have, and its statistics would come out too small. Correlated errors are
    permuted in the whitened space, and the gene keeps its h2.

    Args:
        design: The covariates and the errors' covariance.
        y: (samples,) the gene's log expression.
        variants: All the variants of the window.
        rounds: Rounds of permutations, from `Shuffles.among`.

    Yields:
        For each round, the least p-value under each of its permutations.
    """
    observed = design.traits(y[None])
    (h2,), residual = observed.h2.tolist(), observed.residuals()[0]
    errors = design.whitened(h2)
    if design.covariance is not None:
        residual = unexplained(y - y.mean(), errors)
    tile_of = np.arange(len(variants)) // _VARIANTS_A_TILE
    tiles = [Tile(design, variants.select(tile_of == k)) for k in range(tile_of[-1] + 1)]
    for orders in rounds:
        traits = design.traits(errors.colour(residual.take(orders)), h2)
        gains = np.zeros(len(orders))  # the largest fall in the SSE under each permutation
        for tile in tiles:
            tile.raise_to_best(traits, gains)
        f_stat = gains * design.df / np.maximum(traits.sst - gains, 1e-16 * traits.sst)
        yield f_tail(np.nan_to_num(f_stat), design.df)


def storey(p: NDArray, fdr: float) -> tuple[NDArray[np.float64], float, float]:
    """The genes' q-values, with an estimate of pi0, the share of genes that have no eQTL.

    The estimate is Storey, Taylor and Siegmund's (2004) at lambda = 1/2, which is never zero. A few
    genes say too little about pi0, so it is then 1, as in Benjamini and Hochberg's method.

    If nearly every gene has an eQTL, calling all genes would keep the FDR. Two limits keep the
    calls meaningful then. A gene needs some evidence of its own, so its q-value is at least a
    quarter of its p-value. And the level for pairs is at most `fdr`, since each eGene's window
    gives a false pair with that chance.

    Args:
        p: (genes,) gene-level p-values. NaN marks a gene that was not tested.
        fdr: The false discovery rate at which a gene is a discovery.

    Returns:
        The q-values, pi0, and the gene-level p-value from which the thresholds for pairs follow.
    """
    count = int(np.count_nonzero(~np.isnan(p)))
    pi0 = (
        min(1.0, (1 + int(np.sum(p > 0.5))) / (count / 2))
        if count >= _FEWEST_GENES_FOR_PI0
        else 1.0
    )
    q = np.maximum(qvalues(p, pi0), _LEAST_Q_OVER_P * p)
    found = p[q <= fdr]
    critical = fdr * max(len(found), 1) / (pi0 * max(count, 1))
    return q, float(pi0), float(min(critical, fdr, found.max(initial=fdr)))
