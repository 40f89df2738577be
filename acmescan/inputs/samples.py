"""Matches samples between files, by their IDs as text and never by position.

A sample is a column of the expression file, and its donor is a column of the genotypes. The two
have the same ID unless a sample map says otherwise, and a donor may have several samples.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import compress, permutations
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.lists import read_ids
from acmescan.inputs.spellings import respell
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import name_key
from acmescan.remarks import Remarks, examples

_DONOR_WORDS = ("donor", "geno", "individual", "participant", "subj", "iid")


@dataclass(frozen=True)
class SampleMap:
    """The columns of a table that may map samples to donors."""

    path: Path
    names: list[str]
    columns: list[list[str]]

    @classmethod
    def read(cls, path: Path, remarks: Remarks) -> "SampleMap":
        """Read every column. A header counts as a row, which matches no sample."""
        table = open_table(path, remarks, header=lambda cells: False)
        if len(table.names) < 2:
            remedy = "Give two columns: the ID in the expression file, then that in the genotypes."
            raise InputError("the sample map has only one column.", remedy, path=path)
        columns = table.strings(*range(min(len(table.names), 200)))
        names = [
            name or "".join(cells[:1]) for name, cells in zip(table.names, columns, strict=False)
        ]
        return cls(path, names, columns)

    def donors(self, samples: Collection[str], genotyped: Collection[str]) -> dict[str, str]:
        """Each sample's donor, from the two columns that link the most samples to genotypes."""
        wanted, known = set(samples), set(genotyped)
        rows = [{at for at, name in enumerate(cells) if name in wanted} for cells in self.columns]

        def fit(pair: tuple[int, int]) -> tuple[int, bool, int]:
            linked = [name for at in rows[pair[0]] if (name := self.columns[pair[1]][at]) in known]
            named = any(word in name_key(self.names[pair[1]]) for word in _DONOR_WORDS)
            return len(linked), named, len(set(linked)) if len(self.columns) > 2 else 0

        # Where both columns hold the same IDs, as to undo a swap, the header or the order decides.
        left, right = max(permutations(range(len(self.columns)), 2), key=fit)
        if not fit((left, right))[0]:
            raise InputError(
                "the sample map does not link the expression to the genotypes.\n"
                f"  its columns: {examples(self.columns[0])} and {examples(self.columns[1])}\n"
                f"  expression:  {examples(samples)}\n"
                f"  genotypes:   {examples(genotyped)}",
                "Give two columns: the ID in the expression file, then that in the genotypes.",
                path=self.path,
            )
        donors: dict[str, str] = {}
        for sample, donor in zip(self.columns[left], self.columns[right], strict=True):
            if sample in wanted and donors.setdefault(sample, donor) != donor:
                cause = f"the sample {sample} has two donors, {donors[sample]} and {donor}."
                raise InputError(cause, "Keep one row for each sample.", path=self.path)
        return donors


class MatchedSamples:
    """The samples that are still in the analysis, in the order of the genotype file.

    Each reader of a file drops the samples that its file lacks, through `keep`.

    Attributes:
        expression_columns: (samples,) each sample's column in the expression file.
        genotype_columns: (samples,) the column of each sample's donor in the genotypes.
        known: Every ID of the expression and the genotypes, whether or not it was matched.
    """

    def __init__(
        self,
        samples: Sequence[str],
        genotyped: Sequence[str],
        donors: dict[str, str],
        remarks: Remarks,
    ) -> None:
        """Keep the samples that have genotypes, and count the others on both sides as dropped.

        Args:
            samples: The IDs in the expression file.
            genotyped: The IDs in the genotypes.
            donors: The donor of each sample that a sample map lists. Others are their own donors.
            remarks: Counts the dropped samples, now and in `keep`.
        """
        self._remarks, self._all, self._genotyped = remarks, samples, genotyped
        index = {name: at for at, name in enumerate(genotyped)}
        columns = np.array([index.get(donors.get(name, name), -1) for name in samples], np.intp)
        if columns.max() < 0:
            raise InputError(
                "the expression and the genotypes have no sample in common.\n"
                f"  expression: {examples(samples, 4)}\n"
                f"  genotypes:  {examples(genotyped, 4)}",
                "IDs must be the same as text. If the files name samples differently, give "
                "--sample-map: a table of the expression's IDs and the genotypes' IDs.",
            )
        remarks.drop("samples", "not_in_genotypes", list(compress(samples, columns < 0)))
        unused = np.bincount(columns + 1, minlength=len(genotyped) + 1)[1:] == 0
        remarks.drop("samples", "not_in_expression", list(compress(genotyped, unused)))
        order = np.argsort(columns, kind="stable")
        self.expression_columns: NDArray[np.intp] = order[columns[order] >= 0]
        self.genotype_columns: NDArray[np.intp] = columns[self.expression_columns]
        self.known = dict.fromkeys([*samples, *genotyped])

    @property
    def samples(self) -> list[str]:
        """Each sample's ID in the expression file."""
        return [self._all[column] for column in self.expression_columns.tolist()]

    @property
    def donors(self) -> list[str]:
        """Each sample's donor, as the genotypes name it."""
        return [self._genotyped[column] for column in self.genotype_columns.tolist()]

    def find(self, ids: Sequence[str]) -> NDArray[np.intp]:
        """Each sample's index in `ids`, under its own ID or else its donor's; -1 if neither."""
        index = {name: at for at, name in enumerate(ids)}
        # A donor's ID that is also another sample's own stands for that sample.
        by_donor = index.keys() - set(self._all)
        found = [
            index.get(sample, index[donor] if donor in by_donor else -1)
            for sample, donor in zip(self.samples, self.donors, strict=True)
        ]
        return np.array(found, np.intp)

    def keep(self, wanted: NDArray[np.bool_], reason: str) -> None:
        """Drop the samples that are not `wanted`, and count them under `reason`."""
        if wanted.all():
            return
        samples = self.samples
        if not wanted.any():
            raise InputError(
                f"no sample is left: the last {len(samples):,} ({examples(samples)}) "
                f"were dropped as '{reason.replace('_', ' ')}'.",
                "Check the sample lists, and that the files cover the same samples.",
            )
        self._remarks.drop("samples", reason, list(compress(samples, ~wanted)))
        self.expression_columns = self.expression_columns[wanted]
        self.genotype_columns = self.genotype_columns[wanted]

    def listed(self, path: Path) -> NDArray[np.bool_]:
        """A (samples,) mask of the samples that a file lists, by their own or their donor's ID."""
        ids = read_ids(path, lambda names: len(self.known.keys() & names), self._remarks)
        ids = respell(ids, self.known, path.name, self._remarks)
        if unknown := [name for name in ids if name not in self.known]:
            self._remarks.warn(
                "unknown_samples_listed",
                f"{path.name} lists IDs that are in neither the expression nor the genotypes: "
                f"{len(unknown):,} of {len(ids):,} ({examples(unknown)}).",
            )
        return self.find(ids) >= 0
