"""What the readers have in common: their options, their handles, and the making of a batch."""

import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from acmescan.arrow import from_numpy, from_strings, to_numpy
from acmescan.errors import InputError
from acmescan.inputs.genotypes.protocol import MISSING, Batch, GenotypeSource
from acmescan.inputs.genotypes.strings import offsets
from acmescan.remarks import Remarks, examples

FIELDS = ("GT", "DS", "GP")  # in order of preference
RESTORE = "Copy or download the file again, or write it anew."
ROUNDING = 0.0105  # how far past 0 or 2 the sums of probabilities with two decimals may fall

Handle = TypeVar("Handle")
_kept = threading.local()
os.register_at_fork(after_in_child=lambda: vars(_kept).clear())  # A fork shares file positions.


@dataclass(frozen=True)
class Request:
    """What each format's `open_all(filesets, request)` is told besides the files."""

    remarks: Remarks
    field: str | None
    variant_locations: Path | None

    def ignore_field(self, where: str) -> None:
        """Say that the field asked for is not among the choices of a format."""
        message = f"--genotype-field {self.field} has no effect on {where}."
        if self.field and message not in self.remarks.warnings:
            self.remarks.warn(message)


class Reader(GenotypeSource, Protocol):
    """The source for one file."""

    path: Path
    description: str  # the format and the field, for the log


class CellError(Exception):
    """A bad value, found by code that sees only arrays. The reader knows the file and the names."""

    def __init__(self, at: Sequence[int], cause: str, remedy: str) -> None:
        """`at` is the row and, unless the whole row is at fault, the column."""
        self.row, self.column = int(at[0]), int(at[1]) if len(at) > 1 else None
        self.cause, self.remedy = cause, remedy

    def located(self, path: Path, variant: str, samples: Sequence[str]) -> InputError:
        """The error for the user, given the name of the row and those of all columns."""
        sample = "" if self.column is None else f", sample {samples[self.column]}"
        return InputError(self.cause, self.remedy, path=path, place=f"variant {variant}{sample}")


@contextmanager
def rows_of(rows: NDArray[np.integer]) -> Iterator[None]:
    """Around work on a selection of rows: renumber the row of a `CellError` to that of all."""
    try:
        yield
    except CellError as error:
        error.row = int(rows[error.row])
        raise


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


def check_dosages(values: NDArray) -> NDArray[np.float32]:
    """Float (records, samples, ...) with NaN for missing, as the protocol's. May overwrite."""
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if low < -ROUNDING or high > 2 + ROUNDING:
        at = tuple(np.argwhere((values < -ROUNDING) | (values > 2 + ROUNDING))[0])
        raise CellError(
            at,
            f"the dosage {values[at]:g} lies outside 0 to 2.",
            "Genotypes must count the ALT allele, from 0 to 2. Mark missing ones as . or NA.",
        )
    values = np.require(values, np.float32, ["C", "W"])
    if low < 0 or high > 2:
        np.clip(values, 0, 2, out=values)
    np.copyto(values, MISSING, where=np.isnan(values))
    return values


def columns(values: NDArray, samples: NDArray[np.intp]) -> NDArray:
    """`values[:, samples]` in C order, without a copy if that is every column."""
    everyone = len(samples) == values.shape[1] and (samples == np.arange(len(samples))).all()
    return np.ascontiguousarray(values) if everyone else values.take(samples, axis=1)


def alt_counts(alt: pa.Array) -> NDArray[np.intp]:
    """How many variants each site gives: one for each allele of its ALT list, and at least one."""
    text = np.frombuffer(alt.buffers()[2] or b"", np.uint8)
    edges = offsets(alt)
    commas = np.flatnonzero(text[edges[0] : edges[-1]] == ord(",")) + edges[0]
    if not len(commas):
        return np.ones(len(alt), np.intp)
    return np.bincount(np.searchsorted(edges, commas, "right") - 1, minlength=len(alt)) + 1


def make_batch(
    chrom: str, pos: NDArray[np.int32], names: Sequence[pa.Array], values: NDArray
) -> Batch:
    """Give each ALT its own row and each row an ID.

    `pos` and `names` (ID, REF, comma-separated ALT; null for none) have an entry for each site,
    `values` a row for each ALT.
    """
    ids, ref, alt = names
    sites = len(pos)
    dot, underscore = from_strings([".", "_"])
    if len(values) > sites:
        site = np.repeat(np.arange(sites), alt_counts(alt))
        pos, ids, ref = pos[site], ids.take(from_numpy(site)), ref.take(from_numpy(site))
        alt = pc.split_pattern(pc.coalesce(alt, dot), ",").flatten()
        alt = alt.take(from_numpy(np.arange(len(alt)), to_numpy(pc.not_equal(alt, dot))))
    if ids.null_count:
        parts = [from_strings([chrom])[0], from_numpy(pos).cast(pa.string()), ref, alt, underscore]
        made = pc.binary_join_element_wise(*parts, null_handling="replace", null_replacement=".")
        ids = pc.coalesce(ids, made)
    return Batch(chrom, pos, ids, ref, alt, values, sites)
