"""What it means to be a product: files in a result folder, with a receipt that lists them.

A product declares its `settings` and its `inputs`. From those alone, `jobs.freshness` tells whether
the folder holds it up to date, and `acmescan run` makes it again as it was last made. There are two
kinds. A `SimpleProduct` is made in one go, and a `jobs.step.Step` is cut into units of work.
"""

import fcntl
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar

import xxhash

from acmescan.jobs.threads import available_threads
from acmescan.results.receipt import Fingerprints, NamedResult, SimpleReceipt, StepSettings
from acmescan.results.records import read_record, stamp, write_record
from acmescan.results.versions import named_results


class Product(ABC):
    """Something that a command leaves in a result folder. `acmescan.steps` registers each kind.

    The constructor takes the folder, and then each setting and each input file as a keyword of
    the same name, so that the product can be made again from its receipt.
    """

    name: ClassVar[str]
    outputs: ClassVar[tuple[str, ...]] = ()  # sealed files; the receipt may list others
    rests_on: ClassVar[str | None] = None  # Starting that step afresh removes this product.
    # Even --overwrite does not make `run` forget the settings, as befits those that guard privacy.
    always_remembered: ClassVar[bool] = False

    folder: Path
    settings: StepSettings  # With the inputs, they decide the results.

    @abstractmethod
    def inputs(self) -> Fingerprints:
        """The fingerprints of the files, and of the other results, that the product is made of."""

    @classmethod
    def receipt_path(cls, folder: Path) -> Path:
        """The record that is written last. Only the first registered step may rename it."""
        return folder / f"{cls.name}.json"

    @classmethod
    def earlier_settings(cls) -> StepSettings:
        """What a folder is taken to have had for a setting that it lacks. Otherwise it is None."""
        return {}

    @classmethod
    def describe_change(cls, name: str, before: object, now: object) -> str:
        """Say how a setting differs from the folder's, for a message."""
        return f"{cls.option(name)} was {_shown(before)} and is now {_shown(now)}"

    @staticmethod
    def option(name: str) -> str:
        """What the user calls a setting or an input."""
        return f"--{name.replace('_', '-')}"


class SimpleProduct(Product):
    """A product that is made in one go. A folder may hold several results of it, by name."""

    @property
    def result_name(self) -> str | None:
        """Which result this is. With None, `run` neither checks it nor makes it again."""
        return self.name

    @abstractmethod
    def write(self, threads: int, study: Any) -> Mapping[str, Any]:
        """Write the product's files.

        Args:
            threads: How many workers may be used.
            study: The scan's `Study` if the caller has it open, and otherwise None.

        Returns:
            The product's own keys of the receipt. Among them, "files" lists what was written in
            the folder, and "job" is the ID of the folder's scan.
        """

    def make(self, threads: int | None = None, study: Any = None) -> Any:
        """Write the files and then the receipt, which is returned. Other named results stay."""
        inputs = self.inputs()  # They are taken first, as they may change while the work goes on.
        outcome = self.write(threads or available_threads(), study)
        if not (files := outcome["files"]):
            return outcome
        with _one_at_a_time(self.folder):
            earlier = self.receipt_in(self.folder)
            results = self.results_in(self.folder)
            if self.result_name is not None:
                checksums = {name: checksum(self.folder / name) for name in files}
                results[self.result_name] = NamedResult(
                    settings=self.settings, inputs=inputs, checksums=checksums
                )
            files = list(dict.fromkeys([*(earlier["files"] if earlier else []), *files]))
            receipt = {**stamp(), **outcome, "files": files, "results": results}
            write_record(self.receipt_path(self.folder), receipt)
        return receipt

    @classmethod
    def receipt_in(cls, folder: Path) -> SimpleReceipt | None:
        """The receipt, if there is one. Somebody else's file of that name raises `InputError`."""
        return read_record(cls.receipt_path(folder), SimpleReceipt)

    @classmethod
    def results_in(cls, folder: Path) -> dict[str, NamedResult]:
        """How each of the folder's results of this product was made, by name."""
        return named_results(cls.name, cls.receipt_in(folder) or {}, folder)


@contextmanager
def _one_at_a_time(folder: Path) -> Iterator[None]:
    """Keep results that finish together, as under `make -j`, from losing each other's entries."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some shared file systems have no locks.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def checksum(path: Path) -> str:
    """The checksum of a file's content. A missing file has the empty string."""
    return xxhash.xxh3_64_hexdigest(path.read_bytes()) if path.is_file() else ""


def _shown(value: object) -> str:
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return "not given" if value is None or not text else text
