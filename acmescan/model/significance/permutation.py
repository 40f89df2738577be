"""The permutation null of a gene's best ACME statistic, and q-values over the genes."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from acmescan.model.acme.tile import Tile
from acmescan.model.effects.joint import unexplained
from acmescan.model.errors.design import Design
from acmescan.model.significance.pvalues import f_tail, qvalues
from acmescan.model.variants import Variants

ROUND = 128  # permutations drawn and tested together
_VARIANTS_A_TILE = 2048
_REMEMBERED_INDICES = 64_000_000
_FEWEST_GENES_FOR_PI0 = 100


class Shuffles:
    """Seeded permutations of n samples. Every gene gets the same ones, whoever asks and when."""

    def __init__(self, n: int, count: int, seed: int) -> None:
        self._n, self._count, self._seed = n, count, seed
        self._round = lru_cache(max(1, _REMEMBERED_INDICES // (n * ROUND)))(self._draw)

    def _draw(self, start: int) -> NDArray[np.int32]:
        orders = np.tile(np.arange(self._n, dtype=np.int32), (ROUND, 1))
        generator = np.random.default_rng([self._seed, start])
        return generator.permuted(orders, axis=1, out=orders)[: self._count - start]

    def among(self, present: NDArray[np.bool_], first: int = 0) -> Iterator[NDArray[np.int32]]:
        """Rounds of permutations from the `first` on, each (ROUND or fewer, present samples).

        Absent samples are cut out of their cycles. That leaves a uniform permutation of the rest,
        as close as can be to the one that the other members of a group get.
        """
        for start in range(first, self._count, ROUND):
            orders = self._round(start)
            if not present.all():
                targets = orders[:, present]
                while (absent := ~present[targets]).any():
                    targets = np.where(absent, np.take_along_axis(orders, targets, 1), targets)
                orders = (np.cumsum(present) - 1)[targets]
            yield orders


def null_pvalues(
    design: Design, y: NDArray, variants: Variants, rounds: Iterator[NDArray]
) -> Iterator[NDArray[np.float64]]:
    """For each round of permutations, the least ACME p-value over the variants under each.

    The residuals are permuted and the covariates projected out again (Freedman and Lane 1983).
    Without that, the permuted vector would spread over degrees of freedom that the observed one
    does not have, and its statistics would come out too small. Correlated errors are permuted
    in the whitened space, and the gene keeps its h2.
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
        gains = np.zeros(len(orders))
        for tile in tiles:
            tile.raise_to_best(traits, gains)
        f_stat = gains * design.df / np.maximum(traits.sst - gains, 1e-16 * traits.sst)
        yield f_tail(np.nan_to_num(f_stat), design.df)


def storey(p: NDArray, fdr: float) -> tuple[NDArray[np.float64], float, float]:
    """q-values, the estimated share of true nulls, and the p-value that separates the discoveries.

    The share is Storey, Taylor and Siegmund's (2004) at lambda = 1/2, which is never zero. A few
    genes say too little about it, so they get 1, as from Benjamini and Hochberg.
    """
    count = int(np.count_nonzero(~np.isnan(p)))
    pi0 = (
        min(1.0, (1 + int(np.sum(p > 0.5))) / (count / 2))
        if count >= _FEWEST_GENES_FOR_PI0
        else 1.0
    )
    q = qvalues(p, pi0)
    found = p[q <= fdr]
    critical = fdr * max(len(found), 1) / (pi0 * max(count, 1))
    return q, float(pi0), float(min(critical, found.max(initial=fdr)))
