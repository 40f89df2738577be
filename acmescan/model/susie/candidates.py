"""Variants made ready for fine-mapping. No trait enters, so neighbouring genes can share them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from acmescan.model.susie import passes
from acmescan.model.variants import Variants

_CELLS_AT_A_TIME = 1 << 17  # so that every pass over them finds them in the cache
_LEAST_SHARE_LEFT = 1e-4  # of a variant's variance; float32 measures no smaller share well
_CONSTANT = 1e-11  # the most variance that rounding leaves of a constant dosage


@dataclass(frozen=True)
class Candidates:
    """The matrix X: a row for each variant, free of covariates and of length 1.

    X is never formed. With the matrices stacked as M, its row j is `scale[j] * P M[rows[j]]`, where
    P projects `basis` out. Selecting and joining copy no matrix.
    """

    basis: NDArray[np.float32]  # (samples, rank)
    # Each (any, padded samples): imputed, centred and whitened; int16 if that holds every dosage
    # exactly, or else float32. In int16 the mean that is imputed is rounded, by at most 0.00005.
    matrices: tuple[NDArray, ...]
    rows: NDArray[np.int64]  # (variants,), rising
    scale: NDArray[np.float32]  # (variants,): 0 where the covariates leave nothing
    keys: NDArray[np.float64]  # (variants,): equal for identical genotypes, of either allele

    @classmethod
    def of(
        cls,
        genotypes: NDArray | Variants,
        basis: NDArray,
        whiten: Callable[[NDArray], NDArray] | None = None,
    ) -> "Candidates":
        """Prepare genotypes (variants, samples), calls or dosages. A -9 gets the variant's mean.

        basis (samples, rank) is orthonormal, and spans the intercept and the covariates. `whiten`
        is a linear map of (rows, samples) that makes errors independent. With it, `basis` spans
        the whitened intercept and covariates.
        """
        if not isinstance(genotypes, Variants):
            kind = np.int8 if genotypes.dtype == np.int8 else np.float32
            genotypes = Variants.of(genotypes.astype(kind, copy=False))
        values, means = genotypes.values, 2 * genotypes.af
        basis, (count, n) = basis.astype(np.float32), values.shape
        counted = None if whiten else passes.count(values, means)
        step = max(_CELLS_AT_A_TIME // n, 64)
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
        """One after the other. All must have been prepared with the same basis and whitening."""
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
        """Some of the variants, in their order."""
        return replace(self, rows=self.rows[which], scale=self.scale[which], keys=self.keys[which])

    @cached_property
    def _pieces(self) -> list[tuple[passes.Chosen, slice]]:
        """The rows that are used of each matrix, and which of the variants these are."""
        pieces, start = [], 0
        for matrix in self.matrices:
            own = slice(*np.searchsorted(self.rows, [start, start + len(matrix)]).tolist())
            pieces.append((passes.Chosen(matrix, self.rows[own] - start, self.scale[own]), own))
            start += len(matrix)
        return pieces

    def distinct(self) -> tuple["Candidates", NDArray[np.intp]]:
        """One of each kind of usable variant, and (variants,) each one's kind, or -1."""
        usable = np.flatnonzero(self.scale)
        _, first, inverse = np.unique(self.keys[usable], return_index=True, return_inverse=True)
        in_order = np.sort(first)
        kinds = np.full(len(self), -1)
        kinds[usable] = np.searchsorted(in_order, first)[inverse]
        return self[usable[in_order]], kinds

    def project(self, values: NDArray) -> NDArray:
        """P: values (..., samples) without the covariates."""
        return values - (values @ self.basis) @ self.basis.T

    def products(self, residual: NDArray) -> NDArray[np.float64]:
        """(variants,): X r, for a residual (samples,) that is free of covariates."""
        (vector,) = passes.empty_rows(1, len(residual), np.float32)
        vector[: len(residual)] = residual
        out = np.empty(len(self))
        for chosen, own in self._pieces:
            passes.products(chosen, vector, out[own])
        return out

    def combination(self, slopes: NDArray) -> NDArray[np.float32]:
        """(samples,): X'b, for slopes (variants,). Those too small to count are passed over."""
        size = np.abs(slopes)
        weights = slopes * (size > 1e-9 * size.max())
        (total,) = passes.empty_rows(1, len(self.basis), np.float32)
        total[:] = 0
        for chosen, own in self._pieces:
            passes.combination(chosen, weights[own], total)
        return self.project(total[: len(self.basis)])

    def purity(self) -> float:
        """The least absolute correlation between two of the variants, given the covariates."""
        rows = [each.matrix[each.rows, : len(self.basis)] for each, _ in self._pieces]
        unit = self.project(np.concatenate(rows, dtype=np.float32))
        unit /= np.linalg.norm(unit, axis=1, keepdims=True)
        return min(float(np.abs(unit @ unit.T).min()), 1.0) if len(self) > 1 else 1.0
