"""What the reader of any one genotype file needs: its options, its handles and its samples.

The samples of a PLINK or BGEN file come from the .psam, .fam or .sample file beside it.
"""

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
# A forked process would share file positions with its parent, so it starts without a handle.
os.register_at_fork(after_in_child=lambda: vars(_kept).clear())


@dataclass(frozen=True)
class ReaderOptions:
    """What each format's `open_all(filesets, options)` is told besides the files.

    The attributes are the arguments of `open_genotypes`, which describes them.
    """

    remarks: Remarks
    field: str | None
    variant_locations: Path | None
    quality: bool
    variant_lists: dict[Path, Sites]

    def ignore_field(self, where: str) -> None:
        """Warn, once, that --genotype-field has no effect on the format named `where`."""
        message = f"--genotype-field {self.field} has no effect on {where}."
        if self.field and message not in self.remarks.warnings:
            self.remarks.warn("genotype_field_ignored", message)


class Reader(GenotypeSource, Protocol):
    """The `GenotypeSource` of one file.

    A batch must take its `chrom` from the values of `chromosomes`, because `name_pseudoautosomal`
    changes them after opening.
    """

    path: Path
    description: str  # the format and the field, for the log


@contextmanager
def thread_handle(owner: object, open_handle: Callable[[], Handle]) -> Iterator[Handle]:
    """Lend this thread a handle on a file, and keep it afterwards for the thread's next call.

    A thread keeps a single handle, so the number of open files does not grow with the number of
    genotype files. A handle that saw an exception is not kept.

    Args:
        owner: Identifies the file. The kept handle is used again if it has the same owner.
        open_handle: Makes a new handle otherwise.
    """
    last_owner, handle = vars(_kept).pop("last", (None, None))
    if last_owner is not owner:
        handle = open_handle()
    yield handle
    _kept.last = owner, handle


def check_samples(samples: list[str], path: Path) -> list[str]:
    """Return the sample IDs, having refused a file that has none or has one of them twice."""
    if not samples:
        raise InputError("there are no samples.", "Give a file with genotypes in it.", path=path)
    if repeated := [name for name, count in Counter(samples).items() if count > 1]:
        raise InputError(
            f"sample IDs occur more than once: {examples(repeated)}.",
            "Give each sample an ID of its own, or remove the repeats.",
            path=path,
        )
    return samples


# The names that the column of individual IDs may have, the preferred one first.
_INDIVIDUAL = ("iid", "id2", "id", "id1")


def read_samples(path: Path, remarks: Remarks) -> list[str]:
    """The sample IDs of a .psam, .fam or .sample file or of a plain list, in its order.

    They are the individual IDs. If those repeat across families, each becomes FID_IID.
    """
    oxford = path.suffix == ".sample"
    table = open_table(
        path, remarks, header=lambda cells: oxford or "iid" in map(name_key, cells[:2])
    )
    if table.has_header:
        family, individual = table.find("fid", "id1"), table.find(*_INDIVIDUAL)
    elif len(table.names) > 1:
        family, individual = 0, 1
    else:  # A plain list will do, but a .fam or .psam of one column is damaged.
        family, individual = None, None if path.suffix in (".fam", ".psam") else 0
    if individual is None:
        raise InputError(
            "there is no column of sample IDs.",
            "A .psam or .sample file names it IID or ID_2; a .fam file has it second.",
            path=path,
        )
    families, ids = table.strings(individual if family is None else family, individual)
    # The second line of a .sample file gives the types of the columns, and is no sample.
    if oxford and ids[:1] == ["0"]:
        families, ids = families[1:], ids[1:]
    if len(set(ids)) < len(ids) == len(set(zip(families, ids, strict=True))):
        ids = [f"{fid}_{iid}" for fid, iid in zip(families, ids, strict=True)]
        remarks.decide(f"{path.name} repeats IDs across families: samples are named as {ids[0]}.")
    return check_samples(ids, path)
