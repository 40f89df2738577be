"""A job is a step's plan as stored in a folder. This module tells which of its parts are done.

A step is cut into units, and each unit yields one sealed Parquet part. The plan is stored once, and
its units never change. A part counts only if it is sound and names this job, so tasks need no
locks: any task may write any part, at any time, more than once.
"""

import hashlib
import heapq
import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple, NotRequired, cast

from acmescan.errors import InputError
from acmescan.jobs.shared import SHARED
from acmescan.jobs.step import DonePart, Plan, Step
from acmescan.remarks import with_codes
from acmescan.results import sealed
from acmescan.results.folder import WORK, draft
from acmescan.results.receipt import Fingerprints, ListedPart, StepReceipt, StepSettings
from acmescan.results.records import Stamped, conforms, read_record, require, stamp, write_record
from acmescan.results.versions import CURRENT, Format, coded_warnings, format_of

_PLAN, _ARRAY, _CHECKED = "plan.json", "array.json", "checked.json"

_FileState = list[int] | None  # a file's size and times, which change when it is written


class Task(NamedTuple):
    """Member `number` of a job array of `tasks`, counting from 1."""

    number: int
    tasks: int


class _StoredPlan(Stamped):
    step: str
    job: NotRequired[str]
    method: NotRequired[int]
    settings: StepSettings
    inputs: Fingerprints
    units: list[Any]
    costs: list[int]
    details: Any


class _StoredArray(Stamped):
    tasks: int


class _CheckedFiles(Stamped):
    files: dict[str, _FileState]


class _PartNote(sealed.SealedNote):
    job: str
    index: int


@dataclass(frozen=True, kw_only=True)
class Job:
    """A step's plan in a result folder."""

    kind: type[Step]
    folder: Path
    id: str  # a digest of the format, method, settings, inputs and units that it was begun with
    settings: StepSettings
    inputs: Fingerprints
    plan: Plan[Any]
    from_receipt: bool = False  # There is no usable stored plan, so the details are unknown.
    format: Format = CURRENT  # the one that the job was begun in
    # The job was begun in another format or by another method. If it is finished it stands, but
    # this program cannot add to it.
    outdated: bool = False
    # The states in which the plan's file was found to be this job's. They spare reading it again.
    _seen: list[_FileState] = field(default_factory=list, init=False, repr=False, compare=False)

    @classmethod
    def begin(cls, step: Step, inputs: Fingerprints) -> "Job":
        """Make a new job for an opened step, without storing it yet."""
        plan = step.plan()
        return cls(
            kind=type(step),
            folder=step.folder,
            id=_digest(step, inputs, plan.units),
            settings=step.settings,
            inputs=inputs,
            plan=plan,
        )

    @classmethod
    def load(cls, kind: type[Step], folder: Path) -> "Job | None":
        """The folder's job of this step, if any, from its plan or else from its receipt."""
        receipt = read_record(kind.receipt_path(folder), kind.receipt_type)
        path = folder / WORK / kind.name / _PLAN
        stored = read_record(path, _StoredPlan)
        record: _StoredPlan | StepReceipt
        if stored is not None and not _is_outdated(stored, kind):
            require(stored["details"], kind.details_type, path)
            record, plan = stored, Plan(stored["units"], stored["costs"], _coded(stored["details"]))
        elif receipt is not None:
            record, path, parts = receipt, kind.receipt_path(folder), receipt["parts"]
            plan = Plan([part["unit"] for part in parts], [part["cost"] for part in parts], None)
        elif stored is not None:
            record, plan = stored, Plan(stored["units"], stored["costs"], None)
        else:
            return None
        require(plan.units, list[kind.unit_type], path)  # type: ignore[name-defined]
        return cls(
            kind=kind,
            folder=folder,
            id=record.get("job", ""),
            settings=kind.earlier_settings() | record["settings"],
            inputs=record["inputs"],
            plan=plan,
            from_receipt=record is receipt,
            format=format_of(record),
            outdated=_is_outdated(record, kind),
        )

    def store(self) -> "Job":
        """Store the plan, unless another task has. Returns the job that stands."""
        for path in (self.work, self.parts_folder):
            path.mkdir(parents=True, exist_ok=True)
        target = self.work / _PLAN
        temporary = self.work / f".{_PLAN}.{os.urandom(6).hex()}.tmp"
        try:
            temporary.write_text(self._plan_text())
            os.link(temporary, target)  # Unlike a rename, this fails if the plan exists.
        except (FileExistsError, FileNotFoundError):  # Another task stored it, or even finished.
            return Job.load(self.kind, self.folder) or self
        except OSError:  # no hard links on this file system; a full disk fails again here
            self.store_again()
        finally:
            temporary.unlink(missing_ok=True)
        self._seen.append(_state(target))
        return self

    def store_again(self) -> None:
        """Store the plan in place of any other, as when a finishing setting has changed."""
        self.work.mkdir(parents=True, exist_ok=True)
        with draft(self.work / _PLAN) as path:
            path.write_text(self._plan_text())

    def _plan_text(self) -> str:
        stored: _StoredPlan = {
            **stamp(),
            "method": self.kind.method,
            "step": self.kind.name,
            "job": self.id,
            "settings": self.settings,
            "inputs": self.inputs,
            "units": self.plan.units,
            "costs": self.plan.costs,
            "details": with_codes(self.plan.details),
        }
        return json.dumps(stored)

    def finishing_as(self, step: Step) -> "Job":
        """A copy of this job with the step's finishing settings, or itself if it has them."""
        settings = self.settings | {name: step.settings[name] for name in step.finishing_settings}
        return self if settings == self.settings else replace(self, settings=settings)

    def must_restart(self, step: Step) -> bool:
        """Whether the step has work left here, although this program cannot add to the job."""
        return self.outdated and self.finishing_as(step).receipt() is None

    @property
    def work(self) -> Path:
        """The step's own folder for its plan and its drafts."""
        return self.folder / WORK / self.kind.name

    @property
    def parts_folder(self) -> Path:
        """The folder that holds the parts."""
        return self.folder / self.kind.parts_folder if self.kind.parts_folder else self.work

    @property
    def indices(self) -> range:
        """The indices of the units."""
        return range(len(self.plan.units))

    def check_standing(self) -> None:
        """Stop a task whose folder was started afresh under it, before it publishes anything."""
        if (state := _state(self.work / _PLAN)) in self._seen:
            return
        stored = Job.load(self.kind, self.folder) if state else None
        if stored is None or stored.id != self.id:
            raise InputError(
                f"this folder was started afresh while this {self.kind.name} was running.",
                "Give each run a folder of its own.",
                path=self.folder,
            )
        self._seen.append(state)

    def part(self, index: int) -> Path:
        """The path of one unit's part."""
        return self.parts_folder / f"part-{index:05d}.parquet"

    def done(self, index: int, verify: bool = True) -> DonePart[Any] | None:
        """A unit's finished part, or None if it has to be done."""
        note = sealed.read_note(self.part(index), _PartNote, verify)
        if note is None or (note["job"], note["index"]) != (self.id, index):
            return None
        if not self.outdated and not conforms(note, self.kind.note_type):
            return None
        return DonePart(self.part(index), note["rows"], _coded(note))

    def missing_units(self) -> list[int]:
        """The units without a sound part. This reads every part."""
        return [index for index in self.indices if self.done(index) is None]

    def assignment(self, tasks: int) -> list[int]:
        """The task, from 1, of each unit. The costliest go first, each to the least busy task."""
        costs = self.plan.costs
        loads = [(0, task) for task in range(1, min(tasks, len(costs)) + 1)]
        owner = [0] * len(costs)
        for index in sorted(self.indices, key=lambda index: -costs[index]):
            load, owner[index] = loads[0]
            heapq.heapreplace(loads, (load + costs[index], owner[index]))
        return owner

    def units_of(self, task: Task | None) -> list[int]:
        """The indices of one task's units, or with None, of all units."""
        if task is None:
            return list(self.indices)
        owner = self.assignment(task.tasks)
        return [index for index in self.indices if owner[index] == task.number]

    def missing_tasks(self, tasks: int, units: list[int]) -> list[int]:
        """The numbers of the tasks to which `units` belong, in an array of size `tasks`."""
        owner = self.assignment(tasks)
        return sorted({owner[index] for index in units})

    def remember_tasks(self, tasks: int) -> None:
        """Record the size of the job array, so that missing tasks can be named."""
        if self.remembered_tasks() != tasks:
            with suppress(FileNotFoundError):  # The step has been finished, and our draft swept up.
                write_record(self.work / _ARRAY, {"tasks": tasks})

    def remembered_tasks(self) -> int | None:
        """The size of the latest job array, if there has been one."""
        array = read_record(self.work / _ARRAY, _StoredArray)
        return array["tasks"] if array else None

    def receipt(self, reread: bool = False) -> StepReceipt | None:
        """The receipt, if this job is finished and nothing was damaged since.

        Without `reread`, a file is read only if its size or times changed since its last check.
        """
        kind = self.kind
        receipt = read_record(kind.receipt_path(self.folder), kind.receipt_type)
        if receipt is None or receipt["job"] != self.id:
            return None
        used = kind.earlier_settings() | receipt["settings"]
        if any(used.get(name) != self.settings.get(name) for name in kind.finishing_settings):
            return None
        checked = None if reread else read_record(self.work / _CHECKED, _CheckedFiles)
        known = checked["files"] if checked else {}

        def unchanged(path: Path) -> bool:
            return path.name in known and known[path.name] == _state(path)

        results = self.indices if kind.parts_folder else ()
        if not all(unchanged(self.part(index)) or self.done(index) for index in results):
            return None
        outputs = [self.folder / name for name in receipt["files"]]
        return receipt if all(unchanged(p) or sealed.is_sound(p) for p in outputs) else None

    def write_receipt(self, outcome: Mapping[str, object], parts: list[DonePart]) -> StepReceipt:
        """Declare the step finished, and sweep up the shared inputs and killed tasks' drafts."""
        paths = [part.path for part in parts]
        outputs = [self.folder / name for name in self.kind.outputs]
        states = {path.name: _state(path) for path in paths + outputs}
        write_record(self.work / _CHECKED, {"files": states})
        for path in set(parts_in(self.parts_folder)) - set(paths):  # left by an earlier plan
            path.unlink(missing_ok=True)
        listed = [
            ListedPart(file=str(path.relative_to(self.folder)), unit=unit, cost=cost, rows=rows)
            for (path, rows, _), unit, cost in zip(
                parts, self.plan.units, self.plan.costs, strict=True
            )
        ]
        machines = {str(each): each for part in parts if (each := part.note.get("machine"))}
        receipt = {
            **stamp(),
            "method": self.kind.method,
            "job": self.id,
            "settings": self.settings,
            "inputs": self.inputs,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "machines": list(machines.values()),
            **with_codes(outcome),
            "files": list(self.kind.outputs),
            "parts": listed,
        }
        write_record(target := self.kind.receipt_path(self.folder), receipt)
        drafts = [d for path in (target, *outputs) for d in path.parent.glob(f".{path.name}.*.tmp")]
        for path in [*drafts, *self.work.glob(".*.tmp"), self.work / SHARED]:
            path.unlink(missing_ok=True)
        return cast(StepReceipt, receipt)


def parts_in(folder: Path) -> list[Path]:
    """The files in a folder whose names are those of parts."""
    return [path for path in folder.glob("*.parquet") if re.fullmatch(r"part-\d{5,}", path.stem)]


def _is_outdated(record: _StoredPlan | StepReceipt, kind: type[Step]) -> bool:
    return format_of(record) != CURRENT or record.get("method") != kind.method


def _coded(stored: Any) -> Any:
    """A plan's details or a part's note, with the codes put back on any warnings."""
    has_codes = isinstance(stored, dict) and "warning_codes" in stored
    return stored | {"warnings": coded_warnings(stored)} if has_codes else stored


def _digest(step: Step, inputs: Fingerprints, units: list[Any]) -> str:
    """A job's ID. Each part stores it, so that parts of another format or method never count."""
    digests = {role: [file["digest"] for file in files] for role, files in inputs.items()}
    identity = [step.name, CURRENT.version, step.method, step.settings, digests, units]
    text = json.dumps(identity, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _state(path: Path) -> _FileState:
    with suppress(FileNotFoundError):
        status = path.stat()
        return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    return None
