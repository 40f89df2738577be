"""Hidden factors for --expression-pcs: principal components (PCs) of rank-normalised expression.

The PCs stand in for unrecorded batches and cell composition. Ranks are used so that a few extreme
values cannot make a PC of their own. Two things that an eQTL study is after must stay out of them.

- **A gene's own eQTL.** A PC is a weighted sum of genes, so it holds a part of each gene's eQTL,
  and adjusting for the PC removes that part. The genome is therefore cut into stretches, and the
  genes of each stretch are adjusted for PCs that are made without them and their neighbours.
- **The donors.** The samples of one donor or family are alike in every gene, so each donor would
  become a PC, and take its genotypes along. That likeness is removed before the PCs are sought.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from acmescan.errors import InputError
from acmescan.genome import chrom_order
from acmescan.inputs.design.kinship import KinshipBlock
from acmescan.inputs.phenotypes.genes import Genes
from acmescan.model.errors.covariance import ErrorCovariance
from acmescan.model.ranks import doubled_ranks, rank_quantiles
from acmescan.remarks import Remarks

_BLOCK_CELLS = 1 << 18
_SHUFFLES = 20  # A component that beats them all has a p-value under 0.05.
_LARGEST_GRAM = 2500  # Beyond this many genes and samples, Lanczos iteration is the faster.
# Each stretch costs one decomposition, and its PCs lack about this fraction of the genes.
_STRETCHES = 8
_NEIGHBOURHOOD = 500_000  # Genes this close to a stretch may share an eQTL with its genes.
_H2_GRID = np.linspace(0, 0.98, 50)


class HiddenFactors(NamedTuple):
    """The expression PCs of a study.

    Attributes:
        pcs: (samples, count), made from all genes.
        distant: (stretches, samples, count), each made without the genes in and near one stretch of
            the genome. None if every gene is adjusted for `pcs`.
        stretch: (all genes,) the stretch in which each gene lies, or None likewise.
    """

    pcs: NDArray[np.float64]
    distant: NDArray[np.float64] | None = None
    stretch: NDArray[np.intp] | None = None

    @property
    def columns(self) -> list[tuple[str, NDArray[np.float64]]]:
        """The PCs of all genes as named covariates."""
        return [(f"expression_pc{k + 1}", pc) for k, pc in enumerate(self.pcs.T)]

    def distant_among(self, names: list[str]) -> NDArray[np.float64] | None:
        """`distant` without the PCs that were dropped as redundant, given the `names` kept."""
        kept = [name in names for name, _ in self.columns]
        return None if self.distant is None else np.ascontiguousarray(self.distant[..., kept])


def hidden_factors(
    asked: int | str,
    y: NDArray[np.float64],
    rows: NDArray[np.intp],
    room: int,
    remarks: Remarks,
    genes: Genes | None = None,
    kinship: list[KinshipBlock] | None = None,
) -> HiddenFactors:
    """Find the expression PCs.

    Args:
        asked: How many PCs to take, or "auto".
        y: (all genes, samples) log expression, NaN where missing.
        rows: The rows of `y` that the PCs are made from.
        room: The most PCs that "auto" may take and still leave a degree of freedom.
        remarks: Told how many were taken, and warned if they must hold the genes' own eQTLs.
        genes: Where all genes lie. Without it there are no distant PCs.
        kinship: The samples' likeness as donors or relatives, to keep out of the PCs.
    """
    scores = _rank_normalised(y, rows)
    with threadpool_limits(1):  # So that the last digits do not depend on the thread count.
        covariance = ErrorCovariance(kinship) if kinship else None
        h2 = _whiten(scores, covariance) if covariance else 0
        count = _chosen_count(scores, room, remarks) if asked == "auto" else int(asked)
        if not count:
            return HiddenFactors(np.empty((y.shape[1], 0)))
        components = _Components(scores, count)

        def without(left_out: NDArray[np.bool_]) -> NDArray[np.float64] | None:
            pcs = components.without(left_out)
            return covariance.colour(pcs.T, h2).T if covariance and pcs is not None else pcs

        if (pcs := without(np.zeros(len(rows), bool))) is None:
            raise InputError(
                f"{count} expression PCs would explain all of the {len(rows):,} expressed genes.",
                "Ask for far fewer with --expression-pcs, or give the expression of all genes.",
            )
        remarks.decide(f"Added {count} expression PCs, from {len(rows):,} rank-normalised genes.")
        if genes is None:
            return HiddenFactors(pcs)
        stretch, neighbourhoods = _stretches(genes, rows)
        distant = [each for each in map(without, neighbourhoods) if each is not None]
    if len(distant) < len(neighbourhoods):
        remarks.warn(
            "pcs_absorb_eqtls",
            f"Too few genes lie far from each other for {count} expression PCs, so a gene's PCs "
            "include the gene itself. They take up part of its eQTL, which makes fold changes too "
            "small. Give the expression of all genes and choose among them with --genes, or ask "
            "for fewer --expression-pcs.",
        )
        return HiddenFactors(pcs)
    return HiddenFactors(pcs, np.array(distant), stretch)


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


def _whiten(scores: NDArray[np.float64], covariance: ErrorCovariance) -> float:
    """Remove from scores (genes, samples), in place, the average likeness of related samples.

    Returns:
        The share of the variance that follows the kinship, by maximum likelihood over all genes.
    """
    step = max(1, _BLOCK_CELLS // covariance.n)
    blocks = [scores[start : start + step] for start in range(0, len(scores), step)]
    squares = sum((np.square(covariance.rotate(block)).sum(axis=0) for block in blocks), 1e-300)
    variances = covariance.variances(_H2_GRID)
    deviances = np.log((squares / variances).mean(axis=1)) + np.log(variances).mean(axis=1)
    h2 = float(_H2_GRID[deviances.argmin()])
    for block in blocks:
        block[:] = covariance.whiten(block, h2)
        block -= block.mean(axis=1, keepdims=True)
        # Shuffling evens out the samples within each gene, so the genes must weigh alike already.
        block /= np.maximum(block.std(axis=1, keepdims=True), 1e-300)
    return h2


def _chosen_count(scores: NDArray[np.float64], room: int, remarks: Remarks) -> int:
    """The number of PCs that "auto" takes: those that stand out, as far as there is `room`."""
    found = count_pcs(scores)
    count = max(0, min(found, room))
    ending = f"; the samples leave room for {count}." if count < found else "."
    remarks.decide(f"Expression PCs that explain more than in shuffled data: {found}{ending}")
    return count


def count_pcs(scores: NDArray[np.float64]) -> int:
    """Count the principal components of centred scores (genes, samples) that stand out from noise.

    This is the rule of Buja and Eyuboglu (1992). Copies of the data are made in which each gene is
    shuffled by itself. The leading components count for as long as each explains more variance than
    the component of the same rank does in every copy.
    """
    if len(scores) < 2:
        return 0

    def variances(matrix: NDArray) -> NDArray:
        short = matrix if len(matrix) < matrix.shape[1] else matrix.T
        return np.linalg.eigvalsh(short @ short.T)[::-1]

    observed = variances(scores)
    # Sorting first makes the shuffles independent of the order of genes and samples.
    scores = np.sort(scores, axis=1)
    scores = scores[np.lexsort(scores.T)]
    rng, noise = np.random.default_rng(0), np.zeros(len(observed))
    for _ in range(_SHUFFLES):
        noise = np.maximum(noise, variances(rng.permuted(scores, axis=1, out=scores)))
    stands_out = observed > noise + 1e-9 * observed[0]
    return int(np.logical_and.accumulate(stands_out).sum())


def _stretches(genes: Genes, rows: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Cut the genome into stretches that hold about equally many of the genes at `rows`.

    Returns:
        (all genes,) each gene's stretch, and (stretches, rows) which genes lie in or near each.
    """
    number = {chrom: k for k, chrom in enumerate(sorted(set(genes.chrom), key=chrom_order))}
    place = (np.array([number[chrom] for chrom in genes.chrom]) << 32) + genes.tss
    located = np.array([bool(chrom) for chrom in genes.chrom])[rows]
    ordered = np.sort(place[rows][located] if located.any() else place[rows])
    starts = np.unique(ordered[np.arange(_STRETCHES) * len(ordered) // _STRETCHES])
    ends = ordered[np.append(np.searchsorted(ordered, starts[1:]), len(ordered)) - 1]
    low, high = starts[:, None] - _NEIGHBOURHOOD, ends[:, None] + _NEIGHBOURHOOD
    near = (low <= place[rows]) & (place[rows] <= high)
    return np.searchsorted(starts[1:], place, "right"), near


class _Components:
    """Finds the `count` leading PCs of scores (genes, samples), with any genes left out."""

    def __init__(self, scores: NDArray[np.float64], count: int) -> None:
        self._scores, self._count = scores, count
        self._wide = len(scores) < scores.shape[1]  # The smaller Gram matrix is decomposed.
        short = scores if self._wide else scores.T
        small = len(short) <= _LARGEST_GRAM or 10 * count > len(short)
        self._gram = short @ short.T if small else None

    def without(self, left_out: NDArray[np.bool_]) -> NDArray[np.float64] | None:
        """The PCs of all genes but those in a mask, or None if they would explain those genes.

        The result is (samples, count), of length 1. The largest entry of each PC is positive, so
        that signs are the same on every machine.
        """
        if self._count >= np.count_nonzero(~left_out):
            return None
        values, vectors = self._eigenpairs(left_out)
        order = np.argsort(values)[::-1][: self._count]
        values, vectors = values[order], vectors[:, order]
        if values[-1] <= 1e-10 * values[0]:
            return None
        pcs = self._scores.T @ vectors / np.sqrt(values) if self._wide else vectors
        return pcs * np.sign(pcs[abs(pcs).argmax(axis=0), np.arange(self._count)])

    def _eigenpairs(self, left_out: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
        """At least the leading eigenpairs of the Gram matrix, with the genes left out set to 0."""
        scores, kept = self._scores, ~left_out
        if self._gram is not None and self._wide:
            return np.linalg.eigh(self._gram * np.outer(kept, kept))
        if self._gram is not None:
            own = scores[left_out]
            return np.linalg.eigh(self._gram - own.T @ own)
        from scipy.sparse.linalg import LinearOperator, eigsh

        def times_gram(vector: NDArray) -> NDArray:
            if self._wide:
                return kept * (scores @ (scores.T @ (kept * vector)))
            return scores.T @ (kept * (scores @ vector))

        size = min(scores.shape)
        gram = LinearOperator((size, size), times_gram, dtype=np.float64)
        with threadpool_limits(1):  # SciPy brings a BLAS of its own.
            return eigsh(gram, self._count, v0=np.random.default_rng(0).normal(size=size))
