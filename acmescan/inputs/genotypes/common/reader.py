"""What every reader of one file is told, provides and checks."""

import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

from acmescan.errors import InputError
from acmescan.inputs.genotypes.common.sites import Sites
from acmescan.inputs.genotypes.protocol import GenotypeSource
from acmescan.inputs.tables.opening import open_table
from acmescan.inputs.tables.table import name_key
from acmescan.remarks import Remarks, examples

FIELDS = ("GT", "DS", "GP", "HDS")  # in order of preference

Handle = TypeVar("Handle")
_kept = threading.local()
os.register_at_fork(after_in_child=lambda: vars(_kept).clear())  # A fork shares file positions.


@dataclass(frozen=True)
class ReaderOptions:
    """What each format's `open_all(filesets, options)` is told besides the files."""

    remarks: Remarks
    field: str | None
    variant_locations: Path | None
    quality: bool  # whether batches need their imputation quality
    variant_lists: dict[Path, Sites]  # by their files: a reader takes its own from here, or adds it

    def ignore_field(self, where: str) -> None:
        """Say that the field asked for is not among the choices of a format."""
        message = f"--genotype-field {self.field} has no effect on {where}."
        if self.field and message not in self.remarks.warnings:
            self.remarks.warn("genotype_field_ignored", message)


class Reader(GenotypeSource, Protocol):
    """The source for one file. Its batches take their `chrom` from the values of `chromosomes`."""

    path: Path
    description: str  # the format and the field, for the log


@contextmanager
def borrow(owner: object, open_handle: Callable[[], Handle]) -> Iterator[Handle]:
    """The handle that this thread used last if it was `owner`'s, or else a new one.

    A thread keeps a single handle, so open files do not multiply with the chromosomes. One that
    saw an exception is not kept.
    """
    last_owner, handle = vars(_kept).pop("last", (None, None))
    if last_owner is not owner:
        handle = open_handle()
    yield handle
    _kept.last = owner, handle


def check_samples(samples: list[str], path: Path) -> list[str]:
    """Refuse a file without samples, or with one ID twice."""
    if not samples:
        raise InputError("there are no samples.", "Give a file with genotypes in it.", path=path)
    if repeated := [name for name, count in Counter(samples).items() if count > 1]:
        raise InputError(
            f"sample IDs occur more than once: {examples(repeated)}.",
            "Give each sample an ID of its own, or remove the repeats.",
            path=path,
        )
    return samples


_INDIVIDUAL = ("iid", "id2", "id", "id1")


def read_samples(path: Path, remarks: Remarks) -> list[str]:
    """The individual IDs; where these repeat across families, FID_IID."""
    oxford = path.suffix == ".sample"
    table = open_table(
        path, remarks, header=lambda cells: oxford or "iid" in map(name_key, cells[:2])
    )
    if table.has_header:
        family, individual = table.find("fid", "id1"), table.find(*_INDIVIDUAL)
    else:
        family, individual = 0, 1 if len(table.names) > 1 else None
    if individual is None:
        raise InputError(
            "there is no column of sample IDs.",
            "A .psam or .sample file names it IID or ID_2; a .fam file has it second.",
            path=path,
        )
    families, ids = table.strings(individual if family is None else family, individual)
    if oxford and ids[:1] == ["0"]:  # the line of column types
        families, ids = families[1:], ids[1:]
    if len(set(ids)) < len(ids) == len(set(zip(families, ids, strict=True))):
        ids = [f"{fid}_{iid}" for fid, iid in zip(families, ids, strict=True)]
        remarks.decide(f"{path.name} repeats IDs across families: samples are named as {ids[0]}.")
    return check_samples(ids, path)
