"""Recognises the study's samples and genes among the cells of a side table.

The IDs show where a table's data begin and which way it lies, and help to choose its columns.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from acmescan.inputs.phenotypes.genes import match_genes, without_version
from acmescan.inputs.spellings import respell
from acmescan.inputs.tables.numbers import is_number
from acmescan.inputs.transcript import Transcript

# Looks some cells up among the study's IDs. For each cell it gives the gene or the person that the
# cell stands for, or None. A sample's ID and its donor's give the same person.
Lookup = Callable[[Sequence[str]], Sequence[str | None]]


@dataclass(frozen=True)
class SampleIds:
    """A `Lookup` of samples. `people` gives the person that each accepted ID stands for."""

    people: Mapping[str, str]

    @classmethod
    def of(cls, names: Collection[str]) -> "SampleIds":
        """The lookup in which each ID stands for itself."""
        return cls({name: name for name in names})

    @property
    def names(self) -> Collection[str]:
        """The accepted IDs."""
        return self.people

    def __call__(self, cells: Sequence[str]) -> list[str | None]:
        # Of the numbers, only those such as 17.0 can be rewritten IDs.
        if any(cell.endswith(".0") or not is_number(cell) for cell in cells):
            cells = respell(cells, self.people, "", Transcript(held=True))
        return [self.people.get(cell) for cell in cells]


@dataclass(frozen=True)
class GeneIds:
    """A `Lookup` of the genes in `names`, with or without their version suffixes."""

    names: Sequence[str]

    @cached_property
    def _versions(self) -> dict[str, list[str]]:
        """The genes by their IDs without a version. It spares each lookup a pass over them all."""
        versions = defaultdict(list)
        for name in self.names:
            versions[without_version(name)].append(name)
        return versions

    def __call__(self, cells: Sequence[str]) -> list[str | None]:
        stems = map(without_version, set(cells))
        alike = [name for stem in stems for name in self._versions.get(stem, ())]
        return list(map(match_genes(cells, alike).get, cells))
