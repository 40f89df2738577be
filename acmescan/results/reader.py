"""Reading a finished result folder."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.remarks import log
from acmescan.results.evidence import TESTS_BY_NAME
from acmescan.results.folder import GENES
from acmescan.results.manifest import Manifest, completed, read_manifest, regions_of, upgrade_advice
from acmescan.results.schema import TEXT_COLUMNS, as_read, pairs_schema


def open_results(folder: str | PathLike[str]) -> "Results":
    """Open the folder of a finished scan. Anything else raises `InputError`."""
    return Results(folder)


class PairsPart(NamedTuple):
    """One file of a scan's pairs: those of the variants in some regions."""

    number: int  # as in the columns first_shard and last_shard
    path: Path
    regions: list[Region]  # one, unless they are small scaffolds
    rows: int

    @property
    def region(self) -> Region:
        """The first."""
        return self.regions[0]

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
        self.format_version = self.manifest["format_version"]
        self.schema = as_read(pairs_schema(self.settings, self.format_version))  # of the pairs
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

    def _parts_of(self, gene: str) -> list[PairsPart]:
        rows = self.genes.filter(pc.equal(self.genes["gene_id"], gene)).to_pylist()
        if not rows:
            remedy = f"{GENES} lists the gene IDs."
            raise InputError(f"there is no gene {gene!r}.", remedy, path=self.folder)
        first, last = rows[0]["first_shard"], rows[0]["last_shard"]
        return [] if first is None else self.parts[first : last + 1]


def warn_if_uncorrected(results: Results) -> None:
    """For whatever hands on a scan's fold changes."""
    if results.format_version == 1:
        log.warning(upgrade_advice(results.folder))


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
