"""Reading a finished result folder."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import acmescan.arrow as arrow
from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.remarks import log
from acmescan.results.egenes import DEFAULT_FDR, GeneQvalues, permutation_qvalues
from acmescan.results.evidence import TESTS_BY_NAME
from acmescan.results.folder import CREDIBLE_SETS, EGENES, GENES, MULTISNP, SIGNIFICANT_PAIRS
from acmescan.results.manifest import Manifest, completed, read_manifest, regions_of
from acmescan.results.receipt import StepReceipt
from acmescan.results.records import read_record
from acmescan.results.schema import TEXT_COLUMNS, pairs_schema, scan_statistics
from acmescan.results.versions import format_of


def open_results(folder: str | PathLike[str]) -> "Results":
    """Open the folder of a finished scan. Anything else raises `InputError`."""
    return Results(folder)


class PairsPart(NamedTuple):
    """One file of a scan's pairs: those of the variants in some regions."""

    number: int  # as in the columns first_shard and last_shard
    path: Path
    regions: list[Region]  # one, unless they are small scaffolds
    rows: int

    def read(
        self, columns: Sequence[str] | set[str] | None = None, *, coded: bool = False
    ) -> pa.Table:
        """Its pairs. Text that is left `coded`, as dictionaries, is much quicker to read."""
        return read_table(self.path, columns, TEXT_COLUMNS if coded else None)


class Results:
    """A finished scan. Tables are pyarrow's; `.to_pandas()` converts them."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        self.manifest: Manifest = read_manifest(self.folder)
        self.settings = completed(self.manifest["settings"])
        self.format = format_of(self.manifest)
        self.format_version = self.manifest["format_version"]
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
        """All pairs, or one gene's in order of position, read from only the parts that hold it."""
        schema = self.schema
        names = schema.names if columns is None else list(columns)
        if unknown := [name for name in names if name not in schema.names]:
            remedy = f"Choose from {', '.join(schema.names)}."
            raise InputError(f"there is no column {unknown[0]!r}.", remedy, path=self.folder)
        if gene is None:
            tables = list(self.shards(names))
        else:
            whole = (part.read({"gene_id", *names}) for part in self._parts_of(gene))
            tables = [each.filter(pc.equal(each["gene_id"], gene)).select(names) for each in whole]
        return pa.concat_tables(tables) if tables else schema.empty_table().select(names)

    def shards(self, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """The pairs a part at a time, in genome order, for results too large to hold."""
        for part in self.parts:
            yield part.read(columns)

    def egenes(self) -> pa.Table:
        """From `permute`: a row for each tested gene or group, with its q-value."""
        return self._table_of("permute", EGENES)

    def significant_pairs(self) -> pa.Table:
        """From `permute`: the eGenes' pairs that pass their gene's threshold."""
        return self._table_of("permute", SIGNIFICANT_PAIRS)

    def multisnp(self) -> pa.Table:
        """From `multisnp`: a row for each variant of each gene's model."""
        return self._table_of("multisnp", MULTISNP)

    def credible_sets(self) -> pa.Table:
        """From `finemap`: a row for each variant of each set."""
        table = self._table_of("finemap", CREDIBLE_SETS)
        self.warn_if_sets_are_stale()
        return table

    # The rest is for acmescan's own use.

    def is_source_of(self, receipt: StepReceipt) -> bool:
        """Whether an analysis was made of this very scan."""
        scans = [file["digest"] for file in receipt["inputs"].get("out", [])]
        return scans == [self.manifest["job"]]

    def receipt_of(self, analysis: str) -> StepReceipt | None:
        """An analysis's receipt, if it is finished and is of this scan."""
        receipt = read_record(self.folder / f"{analysis}.json", StepReceipt)
        return receipt if receipt is not None and self.is_source_of(receipt) else None

    def gene_qvalues(self, fdr: float | None = None) -> GeneQvalues:
        """Those of `permute` if it was run, else the Cauchy ones. `fdr` defaults to permute's."""
        if (receipt := self.receipt_of("permute")) is None:
            values = arrow.to_numpy(self.genes["qvalue_cauchy"])
            return GeneQvalues(values, fdr or DEFAULT_FDR, "Cauchy")
        values = permutation_qvalues(self.genes, self.egenes(), receipt)
        return GeneQvalues(values, fdr or receipt["settings"]["fdr"], "permutation")

    def sets_are_stale(self) -> bool:
        """Whether `finemap` took other genes than are the eGenes now."""
        receipt = self.receipt_of("finemap")
        if receipt is None or "egenes" not in receipt["inputs"]:
            return False
        (then,) = receipt["inputs"]["egenes"]
        return then["digest"] != self.gene_qvalues(receipt["settings"]["fdr"]).digest

    def warn_if_sets_are_stale(self) -> None:
        """For whatever hands on the credible sets, or changes the eGenes."""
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
    """For whatever hands on a scan's fold changes."""
    if advice := results.format.advice(results.folder):
        log.warning(advice)


def read_table(
    path: Path, columns: Sequence[str] | set[str] | None = None, coded: Sequence[str] | None = None
) -> pa.Table:
    """Read one of the folder's Parquet files on the calling thread."""
    try:
        with pq.ParquetFile(path, pre_buffer=False, read_dictionary=coded) as file:
            return file.read(None if columns is None else list(columns), use_threads=False)
    except (OSError, pa.ArrowException) as error:
        raise InputError(
            f"this file is missing or damaged ({str(error).strip()}).",
            "Run the command that made it again; only what is damaged is redone.",
            path=path,
        ) from error
