"""What the analyses that take a finished cis scan gene by gene have in common."""

import inspect
from copy import deepcopy
from pathlib import Path
from typing import Any, ClassVar, TypedDict, get_args

import numpy as np
import pyarrow as pa

import acmescan.arrow as arrow
from acmescan.errors import InputError
from acmescan.jobs.step import DonePart, Plan
from acmescan.remarks import Remarks, examples
from acmescan.results.manifest import Dropped
from acmescan.results.reader import Results, read_table
from acmescan.results.receipt import Fingerprints, StepReceipt, StepSettings
from acmescan.study.step import StudyStep
from acmescan.study.stream import Study

_GENE_COST = 100  # what a gene costs beside its pairs, counted in pairs


def cis_results(folder: Path, purpose: str) -> Results:
    """A finished cis scan."""
    results = Results(folder)
    if results.settings["trans"]:
        cause = f"this is a trans scan, and {purpose} needs a cis scan."
        raise InputError(cause, "Name a folder that `acmescan scan` wrote.", path=folder)
    return results


def nothing_tested(results: Results) -> InputError:
    """The error for a scan in which no pair has a p-value."""
    if results.manifest["counts"]["pairs_tested"]:
        cause = "no pair has a p-value: the covariates explain every variant or gene."
        return InputError(cause, "Scan with fewer covariates or more pairs.", path=results.folder)
    return InputError("the scan tested no pair.", "Scan with looser filters.", path=results.folder)


GeneGroups = list[list[int]]  # each gene by its row in genes.parquet


def analysed_genes(receipt: StepReceipt) -> set[int]:
    """The genes that a finished `GenewiseStep` took, by their rows in genes.parquet."""
    return {gene for part in receipt["parts"] for group in part["unit"] for gene in group}


class GenewiseDetails(TypedDict):
    """The remarks that were made in opening and planning."""

    decisions: list[str]
    warnings: list[str]
    dropped: Dropped


class GenewiseStep(StudyStep):
    """An analysis of a finished cis scan. A unit is a run of neighbouring groups of genes."""

    rests_on = "scan"
    unit_type = GeneGroups
    details_type: ClassVar[Any] = GenewiseDetails
    fewest_units = 32
    largest_unit = 200_000  # pairs

    def __init__(self, folder: Path, settings: StepSettings) -> None:
        self.folder = folder
        self.settings = settings
        self.results = cis_results(folder, self.name)

    @classmethod
    def earlier_settings(cls) -> StepSettings:
        """The defaults of the constructor's arguments, but for files, which are inputs.

        Override this for a new setting whose default is not what older folders had.
        """
        return {
            each.name: each.default
            for each in inspect.signature(cls).parameters.values()
            if each.default is not each.empty and Path not in get_args(each.annotation)
        }

    def inputs(self) -> Fingerprints:
        return {"out": [{"path": "the scan", "digest": self.results.manifest["job"]}]}

    def open(self, threads: int) -> None:
        self.study = Study.reopen(self.folder, threads, self.shared, self.digests)
        columns = ["gene_id", "variant_id", "n_variants", "f_stat", "pvalue", "pos", "ref", "alt"]
        columns += [name for name in self.results.test.columns if name not in columns]
        self.tops: dict[str, list[Any]] = self.results.genes.select(columns).to_pydict()
        self.remarks = Remarks()

    def groups(self, genes: list[int]) -> GeneGroups:
        """The genes that must share a unit, in the order given."""
        return [[gene] for gene in genes]

    def plan(self) -> Plan[Any]:
        ordered = (gene for genes in self.study.windows.genes.values() for gene in genes.tolist())
        if not (tested := [gene for gene in ordered if self.tops["pvalue"][gene] is not None]):
            raise nothing_tested(self.results)
        groups = self.groups(tested)
        tops = zip(*(self.tops[name] for name in ("gene_id", "n_variants", "pvalue")), strict=True)
        if collinear := [name for name, pairs, p in tops if pairs and p is None]:
            self.remarks.warn(
                "collinear_genes",
                f"Genes whose pairs are all collinear are left out: {len(collinear):,} "
                f"({examples(collinear)}).",
            )
        sizes = np.array(
            [sum(self.tops["n_variants"][gene] + _GENE_COST for gene in g) or 1 for g in groups]
        )
        unit_of = (np.cumsum(sizes) - sizes) // min(
            sizes.sum() / self.fewest_units, self.largest_unit
        )
        members = [np.flatnonzero(unit_of == unit) for unit in np.unique(unit_of)]
        units = [[groups[k] for k in each] for each in members]
        details = GenewiseDetails(
            decisions=list(self.remarks.decisions),
            warnings=list(self.remarks.warnings),
            dropped=deepcopy(self.remarks.dropped),
        )
        return Plan(units, [int(sizes[each].sum()) for each in members], details)

    def table(self, rows: list[arrow.Row]) -> pa.Table:
        """Rows in the step's schema, with NaN as null."""
        arrays = []
        for field in self.schema:
            values = [row[field.name] for row in rows]
            text = field.type == pa.string()
            arrays.append(
                arrow.from_values(values if text else np.array(values, float), field.type)
            )
        return pa.Table.from_arrays(arrays, schema=self.schema)


def joined_parts(parts: list[DonePart]) -> pa.Table:
    """The rows of all of a job's parts. Those of an earlier release may lack some columns."""
    tables = [read_table(part.path) for part in parts]
    return pa.concat_tables(tables, promote_options="default")
