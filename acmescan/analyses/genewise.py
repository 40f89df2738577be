"""The base of the analyses that take a finished cis scan gene by gene.

`GenewiseStep` checks the options, reopens the scan's study and cuts its genes into units. A
subclass says what to compute for a unit, and how to join the parts into its tables.
"""

from abc import abstractmethod
from copy import deepcopy
from pathlib import Path
from typing import Any, ClassVar, TypedDict

import numpy as np
import pyarrow as pa

import acmescan.arrow as arrow
from acmescan.analyses.settings import ANALYSES
from acmescan.errors import InputError
from acmescan.formats import summary_text
from acmescan.jobs.step import DonePart, Plan
from acmescan.options import earlier_stored_values, stored_values
from acmescan.remarks import Remarks, examples
from acmescan.results.manifest import Dropped
from acmescan.results.reader import Results, read_table, warn_if_uncorrected
from acmescan.results.receipt import Fingerprints, StepReceipt, StepSettings, scan_as_input
from acmescan.study.provenance import fingerprint
from acmescan.study.step import StudyStep
from acmescan.study.stream import Study

_GENE_COST = 100  # The fixed cost of a gene, as the number of pairs that would take as long.


def cis_results(folder: Path, purpose: str) -> Results:
    """Open a finished scan, and refuse a trans scan. `purpose` names the command that asks."""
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


GeneGroups = list[list[int]]  # Groups of genes, with each gene given by its row in genes.parquet.


def analysed_genes(receipt: StepReceipt) -> set[int]:
    """The genes that a finished `GenewiseStep` took, by their rows in genes.parquet."""
    return {gene for part in receipt["parts"] for group in part["unit"] for gene in group}


class GenewiseDetails(TypedDict):
    """The remarks made in opening and planning, kept in the plan so that `finish` can tell them."""

    decisions: list[str]
    warnings: list[str]
    dropped: Dropped


class GenewiseStep(StudyStep):
    """An analysis of a finished cis scan. A unit is a run of neighbouring groups of genes."""

    rests_on = "scan"
    unit_type = GeneGroups
    details_type: ClassVar[Any] = GenewiseDetails
    # The work is cut into about `fewest_units`, or into more if a unit would otherwise have more
    # than `largest_unit` pairs.
    fewest_units = 32
    largest_unit = 200_000

    def __init__(self, folder: Path, *values: Any, **named: Any) -> None:
        """Check the options and open the scan in `folder`.

        The other arguments are those of the class that `ANALYSES` lists under the step's name.
        """
        self.options: Any = ANALYSES[self.name](*values, **named)
        self.folder, self.settings = folder, stored_values(self.options)
        self.results = cis_results(folder, self.name)

    @classmethod
    def earlier_settings(cls) -> StepSettings:
        return earlier_stored_values(ANALYSES[cls.name])

    def inputs(self) -> Fingerprints:
        """The scan, known by its job's ID, and each file that the analysis's own options name."""
        files = scan_as_input(self.results.manifest["job"])
        for name, value in vars(self.options).items():
            if isinstance(value, Path):
                files[name] = [fingerprint(value, self.folder)]
        return files

    def open(self, threads: int) -> None:
        self.study = self.opened or Study.reopen(self.folder, threads, self.shared, self.digests)
        self.compile_ahead(threads)
        columns = ["gene_id", "variant_id", "n_variants", "f_stat", "pvalue", "pos", "ref", "alt"]
        columns += [name for name in self.results.test.columns if name not in columns]
        # Each gene's top pair in the scan, by column and then by the gene's row.
        self.top_pairs: dict[str, list[Any]] = self.results.genes.select(columns).to_pydict()
        self.remarks = Remarks()

    def groups(self, genes: list[int]) -> GeneGroups:
        """Sort the tested genes into groups that must share a unit. By default each stands alone.

        The genes come in genome order, and the groups must keep it. A subclass may leave genes out.
        """
        return [[gene] for gene in genes]

    def plan(self) -> Plan[Any]:
        """Cut the tested genes into runs of neighbours, which share variants, at similar cost."""
        ordered = (gene for genes in self.study.windows.genes.values() for gene in genes.tolist())
        if not (tested := [gene for gene in ordered if self.top_pairs["pvalue"][gene] is not None]):
            raise nothing_tested(self.results)
        groups = self.groups(tested)
        summaries = zip(
            *(self.top_pairs[name] for name in ("gene_id", "n_variants", "pvalue")), strict=True
        )
        if collinear := [name for name, pairs, p in summaries if pairs and p is None]:
            self.remarks.warn(
                "collinear_genes",
                f"Genes whose pairs are all collinear are left out: {len(collinear):,} "
                f"({examples(collinear)}).",
            )
        pair_counts = self.top_pairs["n_variants"]
        sizes = np.array([sum(pair_counts[gene] + _GENE_COST for gene in g) or 1 for g in groups])
        # With the groups laid end to end, each goes to the unit in which it starts.
        unit_size = min(sizes.sum() / self.fewest_units, self.largest_unit)
        unit_of = (np.cumsum(sizes) - sizes) // unit_size
        members = [np.flatnonzero(unit_of == unit) for unit in np.unique(unit_of)]
        units = [[groups[k] for k in each] for each in members]
        details = GenewiseDetails(
            decisions=list(self.remarks.decisions),
            warnings=list(self.remarks.warnings),
            dropped=deepcopy(self.remarks.dropped),
        )
        return Plan(units, [int(sizes[each].sum()) for each in members], details)

    @classmethod
    def summary(cls, folder: Path, receipt: Any) -> str:
        results = Results(folder)
        warn_if_uncorrected(results)
        where = f"Results are in {folder}: {' and '.join(receipt['files'])}."
        return summary_text(cls.findings(results, receipt), receipt["warnings"], where)

    @staticmethod
    @abstractmethod
    def findings(results: Results, receipt: Any) -> list[str]:
        """What the finished analysis found, as the blocks of text with which its summary opens."""

    def table(self, rows: list[arrow.Row], schema: pa.Schema | None = None) -> pa.Table:
        """Make a table from rows, by default in the step's schema. NaN becomes a missing value."""
        arrays, schema = [], schema or self.schema
        for field in schema:
            values = [row[field.name] for row in rows]
            text = field.type == pa.string()
            arrays.append(
                arrow.from_values(values if text else np.array(values, float), field.type)
            )
        return pa.Table.from_arrays(arrays, schema=schema)


def joined_parts(parts: list[DonePart]) -> pa.Table:
    """Join the rows of a job's parts into one table."""
    return pa.concat_tables([read_table(part.path) for part in parts])
