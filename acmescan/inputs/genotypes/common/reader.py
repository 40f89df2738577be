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
