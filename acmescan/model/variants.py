"""Holds a batch of genotypes with the summaries that filters and fits need.

The summaries are taken among the analysed samples. Genotypes count the ALT allele, while the fits
count the minor allele, whose carriers are fewer to sum over; `flip` says where the two differ.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from acmescan.model import layouts as at
from acmescan.model import samples


@dataclass(frozen=True)
class Variants:
    """Some variants' genotypes, with one summary of each kind for each variant.

    Attributes:
        values: The ALT counts or dosages, (variants, samples), as int8 or float32 with -9 for
            missing.
        called: The number of samples whose genotype is not missing.
        total: The sum of the called values.
        low: The least called value.
        high: The largest called value.
        whole: Whether all called values are whole, which makes them hard calls in either dtype.
    """

    values: NDArray
    called: NDArray[np.float64]
    total: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    whole: NDArray[np.bool_]

    @classmethod
    def of(cls, values: NDArray) -> "Variants":
        """Summarise a genotype matrix."""
        values = np.ascontiguousarray(values)
        out = samples.summarise(values)
        called, total, low, high = (out[row] for row in (at.CALLED, at.TOTAL, at.LOW, at.HIGH))
        return cls(values, called, total, low, high, out[at.FRACTIONAL] == 0)

    @classmethod
    def join(cls, parts: list["Variants"]) -> "Variants":
        """Concatenate batches of variants that have the same samples."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.values)

    def select(self, keep: NDArray[np.bool_]) -> "Variants":
        """The variants that a mask keeps."""
        if keep.all():
            return self
        return Variants(*(getattr(self, field.name)[keep] for field in fields(self)))

    @cached_property
    def varies(self) -> NDArray[np.bool_]:
        """Whether the called samples differ at all."""
        return self.high > self.low

    @cached_property
    def af(self) -> NDArray[np.float64]:
        """The ALT frequency among the called samples."""
        return self.total / (2 * np.maximum(self.called, 1))

    @cached_property
    def flip(self) -> NDArray[np.bool_]:
        """Whether REF is the minor allele; at a tie ALT is."""
        return self.total > self.called

    @cached_property
    def minor_count(self) -> NDArray[np.float64]:
        """The number of copies of the minor allele among the called samples."""
        return np.minimum(self.total, 2 * self.called - self.total)

    @cached_property
    def top(self) -> NDArray[np.float64]:
        """The largest minor-allele dosage."""
        return np.where(self.flip, 2 - self.low, self.high)

    def imputed(self) -> NDArray[np.float64]:
        """The ALT dosages (variants, samples), with the variant's mean where one is missing."""
        return np.where(self.values < 0, 2 * self.af[:, None], self.values)


def rounded(values: NDArray) -> NDArray[np.int8]:
    """Round dosages to hard calls. Halves go to the homozygote, whichever allele is counted."""
    return values if values.dtype == np.int8 else np.rint(values).astype(np.int8)


def with_nan(values: NDArray) -> NDArray[np.float32]:
    """Genotypes with NaN where they are missing, as `fit_pairs` takes them."""
    return np.where(values < 0, np.float32(np.nan), values)
