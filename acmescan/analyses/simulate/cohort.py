"""Who a simulated study's samples are: their donors, families and conditions."""

from collections.abc import Iterable
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_CONDITIONS = ("control", "treated")


class Cohort:
    """The people and samples of a simulated study.

    Args:
        donors: The number of people.
        siblings: The size of each family. The last family may be smaller.
        repeats: The number of expression samples from each donor.
        interaction: Whether half of the samples are treated. A donor's samples then take the two
            conditions in turn.
        rng: Decides which samples are treated.

    Attributes:
        donors: The donors' IDs.
        samples: The samples' IDs.
        donor: (samples,) the index of each sample's donor.
        treated: (samples,) 1 for a treated sample and 0 for a control.
    """

    def __init__(
        self, donors: int, siblings: int, repeats: int, interaction: bool, rng: np.random.Generator
    ) -> None:
        self._siblings, self._repeats, self.interaction = siblings, repeats, interaction
        self.related = siblings > 1 or repeats > 1
        self.donors = [f"S{number:0{len(str(donors))}}" for number in range(1, donors + 1)]
        self.samples = self.donors
        if repeats > 1:
            self.samples = [f"{name}_{turn + 1}" for name in self.donors for turn in range(repeats)]
        self.donor, turn = np.divmod(np.arange(donors * repeats), repeats)
        self.treated = (rng.permutation(donors)[self.donor] + turn) % 2 * int(interaction)

    def heritable_noise(self, rng: np.random.Generator) -> NDArray[np.float64]:
        """Each sample's normal noise, of covariance 1 within a donor and 1/2 between siblings."""
        values = rng.normal(size=len(self.donors))
        if self._siblings > 1:
            family = np.arange(len(values)) // self._siblings
            values = (values + rng.normal(size=family[-1] + 1)[family]) / np.sqrt(2)
        return values[self.donor]

    def write(self, folder: Path) -> None:
        """Write kinship.tsv, sample_map.tsv and context.tsv, each only if the design needs it."""
        if self._siblings > 1:
            starts = range(0, len(self.donors), self._siblings)
            pairs = (
                (one, other, "0.5" if one == other else "0.25")
                for start in starts
                for one, other in combinations_with_replacement(
                    self.donors[start : start + self._siblings], 2
                )
            )
            _write_table(folder / "kinship.tsv", ("id1", "id2", "kinship"), pairs)
        if self._repeats > 1:
            links = zip(self.samples, (self.donors[donor] for donor in self.donor), strict=True)
            _write_table(folder / "sample_map.tsv", ("sample", "donor"), links)
        if self.interaction:
            levels = zip(self.samples, (_CONDITIONS[code] for code in self.treated), strict=True)
            _write_table(folder / "context.tsv", ("sample", "condition"), levels)


def _write_table(path: Path, header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> None:
    with path.open("w") as file:
        file.write("\t".join(header) + "\n")
        file.writelines("\t".join(row) + "\n" for row in rows)
