"""What the analyses that take a finished cis scan gene by gene have in common."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import acmescan.arrow as arrow
from acmescan.errors import InputError
from acmescan.jobs.job import Job
from acmescan.jobs.runner import Step
from acmescan.remarks import Remarks, examples
from acmescan.results.folder import Record
from acmescan.results.reader import Results, read_table
from acmescan.study.stream import Study

_FEWEST_UNITS = 32
_LARGEST_UNIT = 200_000  # pairs


def cis_results(folder: Path, purpose: str) -> Results:
    """A finished cis scan."""
    results = Results(folder)
    if results.manifest["settings"]["trans"]:
        cause = f"this is a trans scan, and {purpose} needs a cis scan."
        raise InputError(cause, "Name a folder that `acmescan scan` wrote.", path=folder)
    return results


def nothing_tested(results: Results) -> InputError:
    """The error for a scan in which no pair has a p-value."""
    if results.manifest["counts"]["pairs_tested"]:
        cause = "no pair has a p-value: the covariates explain every variant or gene."
        return InputError(cause, "Scan with fewer covariates or more pairs.", path=results.folder)
    return InputError("the scan tested no pair.", "Scan with looser filters.", path=results.folder)


class GenewiseStep(Step):
    """A unit is a run of neighbouring groups of genes, each gene by its row in genes.parquet."""

    def __init__(self, folder: Path, settings: Record) -> None:
        self.folder = folder
        self.settings = settings
        self.results = cis_results(folder, self.name)

    def inputs(self) -> dict[str, list[Record]]:
        return {"out": [{"path": "the scan", "digest": self.results.manifest["job"]}]}

    def open(self, threads: int) -> None:
        self.study = Study.reopen(self.folder, threads)
        columns = ["gene_id", "variant_id", "n_variants", "f_stat", "pvalue", "pos", "ref", "alt"]
        self.tops: dict[str, list[Any]] = self.results.genes.select(columns).to_pydict()
        self.remarks = Remarks()

    def groups(self, genes: list[int]) -> list[list[int]]:
        """The genes that must share a unit, in the order given."""
        return [[gene] for gene in genes]

    def plan(self) -> tuple[list[Any], list[int], Record]:
        ordered = (gene for genes in self.study.windows.genes.values() for gene in genes.tolist())
        groups = self.groups([gene for gene in ordered if self.tops["pvalue"][gene] is not None])
        if not groups:
            raise nothing_tested(self.results)
        tops = zip(*(self.tops[name] for name in ("gene_id", "n_variants", "pvalue")), strict=True)
        if collinear := [name for name, pairs, p in tops if pairs and p is None]:
            self.remarks.warn(
                f"Genes whose pairs are all collinear are left out: {len(collinear):,} "
                f"({examples(collinear)})."
            )
        sizes = np.array([sum(self.tops["n_variants"][gene] + 100 for gene in g) for g in groups])
        unit_of = (np.cumsum(sizes) - sizes) // min(sizes.sum() / _FEWEST_UNITS, _LARGEST_UNIT)
        members = [np.flatnonzero(unit_of == unit) for unit in np.unique(unit_of)]
        units = [[groups[k] for k in each] for each in members]
        return units, [int(sizes[each].sum()) for each in members], asdict(self.remarks)

    def table(self, rows: list[Record]) -> pa.Table:
        """Rows in the step's schema, with NaN as null."""
        arrays = []
        for field in self.schema:
            values = [row[field.name] for row in rows]
            text = field.type == pa.string()
            arrays.append(
                arrow.from_values(values if text else np.array(values, float), field.type)
            )
        return pa.Table.from_arrays(arrays, schema=self.schema)


def joined_parts(job: Job) -> pa.Table:
    """The rows of all of a job's parts."""
    return pa.concat_tables(read_table(job.part(index)) for index in range(len(job.units)))
