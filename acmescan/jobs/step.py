"""What a step declares and does. Resuming, workers, arrays and Slurm follow from it."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import pyarrow as pa

from acmescan.jobs.shared import Shared
from acmescan.results.receipt import Fingerprints, StepReceipt, StepSettings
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


class Product:
    """Files in a result folder, with a receipt that lists them. `acmescan.steps` registers it."""

    name: ClassVar[str]
    outputs: ClassVar[tuple[str, ...]] = ()  # sealed files; the receipt may list others
    rests_on: ClassVar[str | None] = None  # the step whose starting afresh removes this too

    @classmethod
    def receipt_path(cls, folder: Path) -> Path:
        """The record that is written last. Only the first registered step may rename it."""
        return folder / f"{cls.name}.json"


class Step(Product, ABC):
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

    folder: Path
    settings: StepSettings  # with the inputs, they decide the results
    schema: pa.Schema  # of the parts
    format_version: int = FORMAT_VERSION
    # What `to_share` gave in another process of this job. The runner sets it before `inputs`.
    shared: Shared | None = None

    @abstractmethod
    def inputs(self) -> Fingerprints:
        """The fingerprints of each option's files."""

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

    @classmethod
    def earlier_settings(cls) -> StepSettings:
        """What a folder is taken to have had for a setting that it lacks. Otherwise it is None."""
        return {}

    @classmethod
    def describe_change(cls, name: str, before: object, now: object) -> str:
        """How a setting differs from the folder's, for a message."""
        return f"{cls.option(name)} was {_shown(before)} and is now {_shown(now)}"

    @staticmethod
    def option(name: str) -> str:
        """What the user calls a setting or an input."""
        return f"--{name.replace('_', '-')}"

    def to_share(self) -> Shared | None:
        """What of the opened step would spare the tasks of an array reading the inputs."""
        return None

    def writer_options(self) -> dict[str, Any]:
        """How `sealed.write` stores the parts."""
        return {}

    def may_fork(self) -> bool:
        """Whether the workers may be forked processes, rather than threads."""
        return True


def _shown(value: object) -> str:
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return "not given" if value is None or not text else text
