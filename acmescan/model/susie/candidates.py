"""Variants prepared for fine-mapping. No trait is involved, so neighbouring genes share them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from acmescan.model.susie import passes
from acmescan.model.variants import Variants

_CELLS_AT_A_TIME = 1 << 17  # few enough to stay in the CPU's cache from one pass to the next
# Single precision cannot measure a variant if the covariates leave less than this share of it.
_LEAST_SHARE_LEFT = 1e-4
_CONSTANT = 1e-11  # the most variance that rounding leaves of a constant dosage


@dataclass(frozen=True)
class Candidates:
    """SuSiE's matrix X, with a row for each variant that is free of covariates and has length 1.

    X is never formed, because projected rows could not be stored as small integers. With `matrices`
    stacked as M, row j of X is `scale[j] * P M[rows[j]]`, where P projects `basis` out. Selecting
    and joining variants copy no matrix.
    """

    basis: NDArray[np.float32]  # (samples, rank)
    # Genotypes that are imputed, centred and whitened, each matrix (any, padded samples). The type
    # is int16 if that holds every dosage exactly, and else float32. In int16 the mean that stands
    # in for a missing call is rounded, by at most 0.00005.
    matrices: tuple[NDArray, ...]
    rows: NDArray[np.int64]  # (variants,): each variant's row in M, ascending
    scale: NDArray[np.float32]  # (variants,): 0 where the covariates leave nothing
    keys: NDArray[np.float64]  # (variants,): equal for identical genotypes, of either allele

    @classmethod
    def of(
        cls,
        genotypes: NDArray | Variants,
        basis: NDArray,
        whiten: Callable[[NDArray], NDArray] | None = None,
    ) -> "Candidates":
        """Prepare some variants for fine-mapping.

        Args:
            genotypes: (variants, samples) calls or dosages. A missing one (-9) gets the mean.
            basis: (samples, rank) an orthonormal basis of the intercept and the covariates, in the
                whitened space if there is one.
            whiten: A linear map of (rows, samples) that makes correlated errors independent.

        Returns:
            A candidate for each variant, in the same order.
        """
        if not isinstance(genotypes, Variants):
            kind = np.int8 if genotypes.dtype == np.int8 else np.float32
            genotypes = Variants.of(genotypes.astype(kind, copy=False))
        values, means = genotypes.values, 2 * genotypes.af
        basis, (count, n) = basis.astype(np.float32), values.shape
        counted = None if whiten else passes.count(values, means)
        step = max(_CELLS_AT_A_TIME // n, 64)
        # If the integer rows are kept, the floats are only scratch space for one step.
        centred = passes.empty_rows(count if counted is None else step, n, np.float32)
        scale, keys = np.zeros(count, np.float32), np.empty(count)
        for part in (slice(start, start + step) for start in range(0, count, step)):
            room = centred[part] if counted is None else centred[: len(values[part])]
            keys[part] = passes.centre(values[part], means[part], room)
            some = room[:, :n]
            if whiten is not None:
                some[:] = whiten(some)
            explained, total = some @ basis, np.vecdot(some, some)
            left = total - np.vecdot(explained, explained)
            usable = left > np.maximum(_LEAST_SHARE_LEFT * total, _CONSTANT * n)
            np.power(left, -0.5, out=scale[part], where=usable)
        matrix, units = counted or (centred, 1)
        return cls(basis, (matrix,), np.arange(count), (scale / units).astype(np.float32), keys)

    @classmethod
    def join(cls, parts: Sequence["Candidates"]) -> "Candidates":
        """Concatenate candidates that were all prepared with the same basis and whitening."""
        heights = [sum(map(len, part.matrices)) for part in parts]
        return cls(
            parts[0].basis,
            tuple(matrix for part in parts for matrix in part.matrices),
            np.concatenate([part.rows + sum(heights[:k]) for k, part in enumerate(parts)]),
            np.concatenate([part.scale for part in parts]),
            np.concatenate([part.keys for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | NDArray) -> "Candidates":
        """Select some of the variants. Their order must not change."""
        return replace(self, rows=self.rows[which], scale=self.scale[which], keys=self.keys[which])

    @cached_property
    def _pieces(self) -> list[tuple[passes.Chosen, slice]]:
        """For each matrix, the rows in use, and the slice of the variants that they are."""
        pieces, start = [], 0
        for matrix in self.matrices:
            own = slice(*np.searchsorted(self.rows, [start, start + len(matrix)]).tolist())
            pieces.append((passes.Chosen(matrix, self.rows[own] - start, self.scale[own]), own))
            start += len(matrix)
        return pieces

    def distinct(self) -> tuple["Candidates", NDArray[np.intp]]:
        """Merge identical variants, which need fitting only once, and drop the unusable ones.

        Returns:
            The distinct variants, and each variant's *kind*: the index of the distinct variant that
            stands for it, or -1 if it was dropped.
        """
        usable = np.flatnonzero(self.scale)
        _, first, inverse = np.unique(self.keys[usable], return_index=True, return_inverse=True)
        in_order = np.sort(first)
        kinds = np.full(len(self), -1)
        kinds[usable] = np.searchsorted(in_order, first)[inverse]
        return self[usable[in_order]], kinds

    def project(self, values: NDArray) -> NDArray:
        """Remove the covariates from values (..., samples)."""
        return values - (values @ self.basis) @ self.basis.T

    def products(self, residual: NDArray) -> NDArray[np.float64]:
        """X r: each variant's product with a residual (samples,) that is free of covariates."""
        (vector,) = passes.empty_rows(1, len(residual), np.float32)
        vector[: len(residual)] = residual
        out = np.empty(len(self))
        for chosen, own in self._pieces:
            passes.products(chosen, vector, out[own])
        return out

    def combination(self, slopes: NDArray) -> NDArray[np.float32]:
        """X'b: the fitted values (samples,) for slopes b (variants,). A zero costs no time."""
        (total,) = passes.empty_rows(1, len(self.basis), np.float32)
        total[:] = 0
        for chosen, own in self._pieces:
            passes.combination(chosen, slopes[own], total)
        return self.project(total[: len(self.basis)])

    def purity(self) -> float:
        """The least absolute correlation between two of the variants, given the covariates."""
        rows = [each.matrix[each.rows, : len(self.basis)] for each, _ in self._pieces]
        unit = self.project(np.concatenate(rows, dtype=np.float32))
        unit /= np.linalg.norm(unit, axis=1, keepdims=True)
        return min(float(np.abs(unit @ unit.T).min()), 1.0) if len(self) > 1 else 1.0
