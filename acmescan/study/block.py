"""The block: a run of variants with their names and genotypes, as the fits take them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.model.variants import Variants
from acmescan.study.windows import POSITION_BITS


@dataclass(frozen=True)
class Block:
    """Variants in genome order, on one chromosome or on several small ones.

    Attributes:
        chromosomes: The names of all chromosomes as the genotype file spells them, by their numbers
            in `Windows`.
        place: (variants,) the place of each first base; `Windows` defines places.
        labels: The columns variant_id, ref and alt.
        variants: The genotypes.
        last_place: (variants,) the place of each last base, or None without structural variants.
    """

    chromosomes: Sequence[str]
    place: NDArray[np.int64]
    labels: pa.RecordBatch
    variants: Variants
    last_place: NDArray[np.int64] | None = None

    @classmethod
    def join(cls, blocks: Sequence["Block"]) -> "Block":
        """One block with the variants of several, in the order given."""
        if len(blocks) == 1:
            return blocks[0]
        last = None
        if any(each.last_place is not None for each in blocks):
            last = np.concatenate(
                [b.place if b.last_place is None else b.last_place for b in blocks]
            )
        place = np.concatenate([each.place for each in blocks])
        labels = pa.concat_batches([each.labels for each in blocks])
        variants = Variants.join([each.variants for each in blocks])
        return cls(blocks[0].chromosomes, place, labels, variants, last)

    def __len__(self) -> int:
        return len(self.place)

    @cached_property
    def pos(self) -> NDArray[np.int32]:
        """(variants,): each variant's position on its chromosome."""
        return (self.place & ((1 << POSITION_BITS) - 1)).astype(np.int32)

    def chrom(self, variant: int) -> str:
        """The name of one variant's chromosome."""
        return self.chromosomes[self.place[variant] >> POSITION_BITS]

    def chromosome_codes(self) -> tuple[NDArray[np.int64], Sequence[str]]:
        """The chromosomes as a dictionary column: (variants,) codes, and the names they index."""
        numbers = self.place >> POSITION_BITS
        return numbers - numbers[0], self.chromosomes[numbers[0] : numbers[-1] + 1]

    def select(self, keep: NDArray[np.bool_]) -> "Block":
        """The variants that a mask keeps."""
        if keep.all():
            return self
        labels, variants = self.labels.filter(arrow.from_numpy(keep)), self.variants.select(keep)
        last = None if self.last_place is None else self.last_place[keep]
        return Block(self.chromosomes, self.place[keep], labels, variants, last)
