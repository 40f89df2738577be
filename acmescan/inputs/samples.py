"""Matches samples between files, by their IDs as text and never by position.

A sample is a column of the expression file, and its donor is a column of the genotypes. The two
have the same ID unless a sample map says otherwise, and a donor may have several samples.
"""

from collections.abc import Sequence
from itertools import compress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.errors import InputError
from acmescan.inputs.side_tables.ids import SampleIds
from acmescan.inputs.side_tables.layout import read_layout
from acmescan.inputs.side_tables.roles import DONOR, MAPPED_SAMPLE, SAMPLE
from acmescan.inputs.side_tables.table import SideTable
from acmescan.inputs.spellings import respell
from acmescan.inputs.transcript import Transcript
from acmescan.remarks import Remarks, examples

_MAP_LAYOUT = "Give two columns: the ID in the expression file, then that in the genotypes."


def mapped_ids(path: Path, known: Sequence[str]) -> set[str]:
    """Every cell of a sample map, to which the `known` IDs of the other files may be respelled."""
    # The remarks are held back, since `read_sample_map` will make them.
    columns = read_layout(path, SampleIds.of(known), Transcript(held=True)).columns
    return {cell for column in columns for cell in (column.name, *column.cells)}


def read_sample_map(
    path: Path, samples: Sequence[str], genotyped: Sequence[str], remarks: Remarks
) -> dict[str, str]:
    """Read --sample-map.

    Args:
        path: The map.
        samples: The IDs in the expression file.
        genotyped: The IDs in the genotypes.
        remarks: Told which columns were taken.

    Returns:
        The donor of each of `samples` that the map lists. The donor need not be genotyped.
    """
    wanted = SampleIds.of(samples)
    table = SideTable(path, wanted, MAPPED_SAMPLE, remarks)
    if len(table.layout.columns) < 2:
        raise InputError("the sample map has only one column.", _MAP_LAYOUT, path=path)
    known = SampleIds.of(genotyped)
    donors: dict[str, str] = {}
    if table.key and (column := table.take_ids(DONOR, known)):
        for sample, donor, found in zip(
            wanted(table.key.cells), column.cells, known(column.cells), strict=True
        ):
            if sample and donors.setdefault(sample, found or donor) != (found or donor):
                cause = f"the sample {sample} has two donors, {donors[sample]} and {donor}."
                raise InputError(cause, "Keep one row for each sample.", path=path)
    if set(genotyped).isdisjoint(donors.values()):
        shown = [f"  {each}: {examples(each.cells)}\n" for each in table.layout.columns[:3]]
        raise InputError(
            f"the sample map does not link the expression to the genotypes.\n{''.join(shown)}"
            f"  expression: {examples(samples)}\n"
            f"  genotypes: {examples(genotyped)}",
            _MAP_LAYOUT,
            path=path,
        )
    table.report()
    return donors


class MatchedSamples:
    """The samples that are still in the analysis, in the order of the genotype file.

    Each reader of a file drops the samples that its file lacks, through `keep`.

    Attributes:
        expression_columns: (samples,) each sample's column in the expression file.
        genotype_columns: (samples,) the column of each sample's donor in the genotypes.
        known: Every ID of the expression and the genotypes, whether or not it was matched, with
            the donor that it stands for.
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
        self.known = {name: donors.get(name, name) for name in (*samples, *genotyped)}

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
        table = SideTable(path, SampleIds(self.known), SAMPLE, self._remarks, width=1)
        ids = respell(table.listed(), self.known, path.name, self._remarks)
        if unknown := [name for name in ids if name not in self.known]:
            self._remarks.warn(
                "unknown_samples_listed",
                f"{path.name} lists IDs that are in neither the expression nor the genotypes: "
                f"{len(unknown):,} of {len(ids):,} ({examples(unknown)}).",
            )
        return self.find(ids) >= 0
