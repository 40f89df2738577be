"""Variants made ready for fine-mapping. No trait enters, so neighbouring genes can share them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

_CELLS_AT_A_TIME = 1 << 17  # so that every pass over them finds them in the cache
_LEAST_SHARE_LEFT = 1e-4  # of a variant's variance; float32 measures no smaller share well


@dataclass(frozen=True)
class Candidates:
    """The matrix X: a row for each variant, free of covariates and of length 1.

    X is never formed. Its row j is `scale[j] * P rows[j]`, where P projects `basis` out.
    """

    basis: NDArray[np.float32]  # (samples, rank)
    rows: NDArray[np.float32]  # (variants, samples): imputed, centred and whitened
    scale: NDArray[np.float32]  # (variants,): 0 where the covariates leave nothing
    keys: NDArray[np.uint64]  # (variants,): equal for identical genotypes, of either allele

    @classmethod
    def of(
        cls, genotypes: NDArray, basis: NDArray, whiten: Callable[[NDArray], NDArray] | None = None
    ) -> "Candidates":
        """Prepare genotypes (variants, samples), calls or dosages. A -9 gets the variant's mean.

        basis (samples, rank) is orthonormal, and spans the intercept and the covariates. `whiten`
        is a linear map of (rows, samples) that makes errors independent. With it, `basis` spans
        the whitened intercept and covariates.
        """
        basis = basis.astype(np.float32)
        rows = np.empty(genotypes.shape, np.float32)
        scale, keys = np.zeros(len(rows), np.float32), np.empty(len(rows), np.uint64)
        step = max(_CELLS_AT_A_TIME // len(basis), 64)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            some = rows[part]
            _centre(genotypes[part], out=some)
            keys[part] = _keys(some)
            if whiten is not None:
                some[:] = whiten(some)
            explained = some @ basis
            total = np.vecdot(some, some)
            left = total - np.vecdot(explained, explained)
            np.power(left, -0.5, out=scale[part], where=left > _LEAST_SHARE_LEFT * total)
        return cls(basis, rows, scale, keys)

    @classmethod
    def join(cls, parts: Sequence["Candidates"]) -> "Candidates":
        """One after the other. All must have been prepared with the same basis and whitening."""
        return cls(
            parts[0].basis,
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.scale for part in parts]),
            np.concatenate([part.keys for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | NDArray) -> "Candidates":
        """Some of the variants. A slice copies nothing."""
        return Candidates(self.basis, self.rows[which], self.scale[which], self.keys[which])

    def distinct(self) -> tuple["Candidates", NDArray[np.intp]]:
        """One of each kind of usable variant, and (variants,) each one's kind, or -1."""
        usable = np.flatnonzero(self.scale)
        _, first, inverse = np.unique(self.keys[usable], return_index=True, return_inverse=True)
        in_order = np.sort(first)
        kinds = np.full(len(self), -1)
        kinds[usable] = np.searchsorted(in_order, first)[inverse]
        return (self if len(first) == len(self) else self[usable[in_order]]), kinds

    def project(self, values: NDArray) -> NDArray:
        """P: values (..., samples) without the covariates."""
        return values - (values @ self.basis) @ self.basis.T

    def products(self, residual: NDArray) -> NDArray[np.float64]:
        """(variants,): X r, for a residual (samples,) that is free of covariates."""
        return (self.rows @ residual.astype(np.float32) * self.scale).astype(np.float64)

    def combination(self, slopes: NDArray) -> NDArray[np.float32]:
        """(samples,): X'b, for slopes (variants,). Those too small to count are passed over."""
        size = np.abs(slopes)
        counts = size > 1e-9 * size.max()
        weights = (slopes * counts).astype(np.float32) * self.scale
        if 4 * np.count_nonzero(counts) < len(self):
            return self.project(weights[counts] @ self.rows[counts])
        return self.project(weights @ self.rows)

    def purity(self) -> float:
        """The least absolute correlation between two of the variants, given the covariates."""
        unit = self.project(self.rows)
        unit /= np.linalg.norm(unit, axis=1, keepdims=True)
        return min(float(np.abs(unit @ unit.T).min()), 1.0) if len(self) > 1 else 1.0


def _centre(genotypes: NDArray, out: NDArray[np.float32]) -> None:
    """Subtract each variant's mean, and put 0 where it is missing.

    Counting from the heterozygote makes a swap of alleles a change of sign, in rounding too.
    """
    np.subtract(genotypes, 1, out=out, dtype=np.float32)
    ones = np.ones(out.shape[1], np.float32)
    missing = genotypes < 0 if genotypes.min() < 0 else None
    if missing is None:
        out -= (np.vecdot(out, ones) / len(ones))[:, None]
    else:
        out[missing] = 0
        called = np.maximum(len(ones) - np.count_nonzero(missing, axis=1), 1).astype(np.float32)
        out -= (np.vecdot(out, ones) / called)[:, None]
        out[missing] = 0
    # Rounding leaves a trace of a constant dosage, which must not pass for variation.
    out[np.vecdot(out, out) < 1e-11 * len(ones)] = 0


@lru_cache(maxsize=4)
def _probes(samples: int) -> NDArray[np.float32]:
    return np.random.default_rng(0).standard_normal((4, samples), np.float32)


def _keys(rows: NDArray[np.float32]) -> NDArray[np.uint64]:
    """(rows,): a hash that ignores a row's sign, from the bits of four random projections.

    Unlike a matrix product, `vecdot` rounds a row alike wherever the row stands.
    """
    projections = np.abs(np.vecdot(rows[:, None, :], _probes(rows.shape[1])))
    first, second = np.ascontiguousarray(projections).view(np.uint64).T
    return first * np.uint64(0x9E3779B97F4A7C15) + second
