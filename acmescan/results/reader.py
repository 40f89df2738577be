"""Reads a finished result folder, of any format, as `Results`."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import acmescan.arrow as arrow
from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.remarks import log
from acmescan.results.egenes import DEFAULT_FDR, GeneQvalues, permutation_qvalues
from acmescan.results.evidence import TESTS_BY_NAME
from acmescan.results.folder import COLOC, CREDIBLE_SETS, EGENES, GENES, MULTISNP, SIGNIFICANT_PAIRS
from acmescan.results.manifest import Manifest, completed, read_manifest, regions_of
from acmescan.results.receipt import SimpleReceipt, StepReceipt
from acmescan.results.records import read_record
from acmescan.results.schema import TEXT_COLUMNS, left_out, pairs_schema, scan_statistics
from acmescan.results.versions import format_of


def open_results(folder: str | PathLike[str]) -> "Results":
    """Open the folder of a finished scan. Anything else raises `InputError`."""
    return Results(folder)


class PairsPart(NamedTuple):
    """One file of a scan's pairs. It holds the pairs of all variants in some regions."""

    number: int  # as in the columns first_shard and last_shard
    path: Path
    regions: list[Region]  # one, unless they are small scaffolds
    rows: int

    def read(
        self, columns: Sequence[str] | set[str] | None = None, *, coded: bool = False
    ) -> pa.Table:
        """Read the pairs. Text that is left `coded`, as dictionaries, is much quicker to read."""
        return read_table(self.path, columns, TEXT_COLUMNS if coded else None)


class Results:
    """A finished scan and its analyses. Tables are pyarrow's, and `.to_pandas()` converts them."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        self.manifest: Manifest = read_manifest(self.folder)
        self.settings = completed(self.manifest["settings"])
        self.format = format_of(self.manifest)
        self.format_version = self.format.version
        context = self.manifest.get("interaction")
        self.statistics = scan_statistics(self.settings, context, self.format)
        self.schema = pairs_schema(self.settings, self.statistics)
        self.test = TESTS_BY_NAME[self.settings["test"]]
        self.parts = [
            PairsPart(number, self.folder / part["file"], regions_of(part["unit"]), part["rows"])
            for number, part in enumerate(self.manifest["parts"])
        ]

    @cached_property
    def genes(self) -> pa.Table:
        """One row for every input gene: its top pair, or why it was skipped."""
        return read_table(self.folder / GENES)

    def pairs(self, *, gene: str | None = None, columns: Sequence[str] | None = None) -> pa.Table:
        """Read pairs into one table.

        Args:
            gene: The ID of one gene, whose pairs then come in order of position. Only the parts
                that hold them are read. By default every gene's pairs are returned.
            columns: The names of the columns to read, by default all. An unknown name raises
                `InputError`.
        """
        names = self.known_columns(columns)
        if gene is None:
            tables = list(self.shards(names))
        else:
            whole = (part.read({"gene_id", *names}) for part in self._parts_of(gene))
            tables = [each.filter(pc.equal(each["gene_id"], gene)).select(names) for each in whole]
        return pa.concat_tables(tables) if tables else self.schema.empty_table().select(names)

    def shards(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Read the pairs a part at a time, in genome order, for results too large to hold.

        Args:
            columns: The names of the columns to read, by default all. An unknown name raises
                `InputError` at once.
        """
        names = self.known_columns(columns)
        return (part.read(names) for part in self.parts)

    def egenes(self) -> pa.Table:
        """The table of `permute`, with a row for each tested gene or group and its q-value."""
        return self._table_of("permute", EGENES)

    def significant_pairs(self) -> pa.Table:
        """The pairs of the eGenes that pass their gene's threshold, as `permute` found them."""
        return self._table_of("permute", SIGNIFICANT_PAIRS)

    def multisnp(self) -> pa.Table:
        """The table of `multisnp`, with a row for each variant of each gene's model."""
        return self._table_of("multisnp", MULTISNP)

    def credible_sets(self) -> pa.Table:
        """The table of `finemap`, with a row for each variant of each credible set."""
        table = self._table_of("finemap", CREDIBLE_SETS)
        self.warn_if_sets_are_stale()
        return table

    def coloc(self, name: str | None = None) -> pa.Table:
        """The table of `coloc`, with a row for each credible set near a GWAS signal.

        Args:
            name: The name of the GWAS's result. It may be left out if there is only one.
        """
        names = self.coloc_names()
        if name is None and len(names) == 1:
            name = names[0]
        if not names:
            remedy = f"Run `acmescan coloc {self.folder} --gwas FILE`."
            raise InputError("coloc has not been run.", remedy, path=self.folder)
        if name not in names:
            cause = f"coloc has no result called {name}." if name else "coloc has several results."
            raise InputError(cause, f"Name one of {', '.join(names)}.", path=self.folder)
        return read_table(self.folder / COLOC / f"{name}.parquet")

    # The rest is for acmescan's own use.

    def coloc_names(self) -> list[str]:
        """The names of the results of `coloc`, but for any whose table has been deleted."""
        receipt = read_record(self.folder / f"{COLOC}.json", SimpleReceipt)
        if receipt is None or receipt["job"] != self.manifest["job"]:
            return []
        names = receipt.get("results", {})
        return [name for name in names if (self.folder / COLOC / f"{name}.parquet").exists()]

    def known_columns(
        self, columns: Sequence[str] | None, computed: Sequence[str] = ()
    ) -> list[str]:
        """The given names, which must be columns of the pairs or `computed`. None means all."""
        if columns is None:
            return self.schema.names
        names = [columns] if isinstance(columns, str) else list(columns)
        if lacking := [name for name in names if name in left_out(self.settings)]:
            raise InputError(
                f"the pairs have no column {lacking[0]!r}, as the scan had --pair-columns lean.",
                f"{GENES} has it for each gene's top pair. To have it for every pair, scan again "
                "with --pair-columns all.",
                path=self.folder,
            )
        _check_columns(names, [*self.schema.names, *computed], self.folder)
        return names

    def is_source_of(self, receipt: StepReceipt) -> bool:
        """Whether an analysis was made of this very scan."""
        scans = [file["digest"] for file in receipt["inputs"].get("out", [])]
        return scans == [self.manifest["job"]]

    def receipt_of(self, analysis: str, shape: type[StepReceipt] = StepReceipt) -> Any:
        """An analysis's receipt, as a `shape`. It is None unless that was finished on this scan."""
        receipt = read_record(self.folder / f"{analysis}.json", shape)
        return receipt if receipt and self.is_source_of(receipt) else None

    def gene_qvalues(self, fdr: float | None = None) -> GeneQvalues:
        """The genes' q-values: by permutation if `permute` was run, and otherwise Cauchy's.

        `fdr` says which genes are eGenes. By default it is the one that `permute` was given.
        """
        if (receipt := self.receipt_of("permute")) is None:
            values = arrow.to_numpy(self.genes["qvalue_cauchy"])
            return GeneQvalues(values, fdr or DEFAULT_FDR, "Cauchy")
        values = permutation_qvalues(self.genes, self.egenes(), receipt)
        return GeneQvalues(values, fdr or receipt["settings"]["fdr"], "permutation")

    def sets_are_stale(self) -> bool:
        """Whether the list of eGenes has changed since `finemap` was run on it."""
        receipt = self.receipt_of("finemap")
        if receipt is None or "egenes" not in receipt["inputs"]:
            return False
        (then,) = receipt["inputs"]["egenes"]
        return then["digest"] != self.gene_qvalues(receipt["settings"]["fdr"]).digest

    def warn_if_sets_are_stale(self) -> None:
        """Warn of stale sets. Call this on handing on the sets, or on changing the eGenes."""
        if self.sets_are_stale():
            log.warning(
                f"The eGenes have changed since {self.folder / CREDIBLE_SETS} was made. "
                "Run finemap again."
            )

    def _table_of(self, analysis: str, name: str) -> pa.Table:
        if self.receipt_of(analysis) is not None:
            return read_table(self.folder / name)
        command = f"`acmescan {analysis} {self.folder}"
        if (self.folder / f"{analysis}.json").exists():
            cause, remedy = f"{name} is of another scan.", f"Run {command} --overwrite`."
        else:
            cause, remedy = f"{analysis} has not been run, or is not finished.", f"Run {command}`."
        raise InputError(cause, remedy, path=self.folder)

    def _parts_of(self, gene: str) -> list[PairsPart]:
        rows = self.genes.filter(pc.equal(self.genes["gene_id"], gene)).to_pylist()
        if not rows:
            remedy = f"{GENES} lists the gene IDs."
            raise InputError(f"there is no gene {gene!r}.", remedy, path=self.folder)
        first, last = rows[0]["first_shard"], rows[0]["last_shard"]
        return [] if first is None else self.parts[first : last + 1]


def warn_if_uncorrected(results: Results) -> None:
    """Warn of the shortcomings of an older format. Call this on handing on a scan's numbers."""
    if advice := results.format.advice(results.folder):
        log.warning(advice)


def read_table(
    path: Path, columns: Sequence[str] | set[str] | None = None, coded: Sequence[str] | None = None
) -> pa.Table:
    """Read one of the folder's Parquet files on the calling thread.

    Args:
        path: The file. One that is missing or damaged raises `InputError`.
        columns: The columns to read, by default all.
        coded: The text columns to leave as dictionaries.
    """
    try:
        with pq.ParquetFile(path, pre_buffer=False, read_dictionary=coded) as file:
            if columns is not None:  # pyarrow would silently leave out an unknown column.
                _check_columns(columns := list(columns), file.schema_arrow.names, path)
            return file.read(columns, use_threads=False)
    except (OSError, pa.ArrowException) as error:
        raise InputError(
            f"this file is missing or damaged ({str(error).strip()}).",
            "Run the command that made it again; only what is damaged is redone.",
            path=path,
        ) from error


def _check_columns(names: Sequence[str], known: list[str], path: Path) -> None:
    if unknown := [name for name in names if name not in known]:
        remedy = f"Choose from {', '.join(known)}."
        raise InputError(f"there is no column {unknown[0]!r}.", remedy, path=path)
