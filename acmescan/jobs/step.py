"""What a step declares and does. Resuming, workers, arrays and Slurm follow from it."""

from abc import abstractmethod
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import pyarrow as pa

from acmescan.jobs.product import Product
from acmescan.jobs.shared import Shared
from acmescan.results.receipt import StepReceipt, StepSettings
from acmescan.results.records import FORMAT_VERSION

Details = TypeVar("Details")
Note = TypeVar("Note")

# A unit's work: it yields tables, and None where it may be stopped, and returns its note.
Work = Generator[pa.Table | None, None, Note]


class Plan(NamedTuple, Generic[Details]):
    """How a step is cut up, all as JSON values. It depends on neither threads nor tasks."""

    units: list[Any]
    costs: list[int]  # of each unit, on any one scale
    details: Details  # what finishing will need, as it does not read the inputs


class DonePart(NamedTuple, Generic[Note]):
    """A unit's finished part."""

    path: Path
    rows: int
    note: Note


@dataclass(frozen=True)
class DoneWork(Generic[Details, Note]):
    """All that finishing may use."""

    folder: Path
    format_version: int
    settings: StepSettings
    details: Details
    parts: list[DonePart[Note]]  # in the order of the units
    threads: int = 1


class Step(Product):
    """Work that can be cut into units, each of which becomes a part."""

    # Parts that are results have a folder of their own, and the step is incomplete without them.
    # Otherwise they are by-products, and lie in the work folder.
    parts_folder: ClassVar[str | None] = None
    # The settings that only `finish` uses. Changing one keeps the parts.
    finishing_settings: ClassVar[tuple[str, ...]] = ()

    # Raise this number whenever the parts or the plan that the step now makes cannot be mixed
    # with those that it made before. An unfinished job of another method is started again.
    method: ClassVar[int] = 1

    # The types of what is stored, against which it is checked when it is read back.
    unit_type: ClassVar[Any] = Any
    details_type: ClassVar[Any] = Any
    note_type: ClassVar[Any] = Any
    receipt_type: ClassVar[type[StepReceipt]] = StepReceipt

    schema: pa.Schema  # of the parts
    format_version: int = FORMAT_VERSION
    # What `to_share` gave in another process of this job. The runner sets it before `inputs`.
    shared: Shared | None = None

    def check_inputs(self) -> None:
        """Raise what `inputs` would, but quickly. That may then run on a thread beside `open`."""
        self.inputs()

    @abstractmethod
    def open(self, threads: int) -> None:
        """Read and check the inputs."""

    @abstractmethod
    def plan(self) -> Plan[Any]:
        """Cut the opened step into units."""

    @abstractmethod
    def work(self, unit: Any) -> Work[Any]:
        """Yield a unit's rows, and return its note: a dict of what `finish` needs, or None.

        It runs on any thread or forked process, and can be stopped only where it yields. The keys
        "rows", "job" and "index" of a note are the runner's.
        """

    @staticmethod
    @abstractmethod
    def finish(done: DoneWork[Any, Any]) -> Mapping[str, object]:
        """Write the outputs, and return the outcome: the step's own keys of its receipt."""

    @staticmethod
    @abstractmethod
    def summary(folder: Path, receipt: Any) -> str:
        """What to tell the user of the finished step."""

    def to_share(self) -> Shared | None:
        """What of the opened step would spare the tasks of an array reading the inputs."""
        return None

    def writer_options(self) -> dict[str, Any]:
        """How `sealed.write` stores the parts."""
        return {}

    def may_fork(self) -> bool:
        """Whether the workers may be forked processes, rather than threads."""
        return True
