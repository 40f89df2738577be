"""A step's stored plan, and which of its parts are finished.

A step (the scan, or an analysis of it) is cut into units, and each unit yields one sealed Parquet
part. The plan is stored once and never changes. A part counts only if it is sound and names this
plan, so tasks need no locks: any task may write any part, at any time, more than once.
"""

import hashlib
import heapq
import json
import os
import re
import shutil
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from acmescan.errors import InputError
from acmescan.results import folder as names
from acmescan.results import sealed
from acmescan.results.folder import (
    WORK,
    Record,
    damaged_record,
    draft,
    read_record,
    receipt_path,
    stamped,
    write_record,
)
from acmescan.version import __version__

# What each step writes beside its parts. A receipt's "files" may list more.
OUTPUTS = {
    "scan": (names.GENES,),
    "permute": (names.EGENES, names.SIGNIFICANT_PAIRS),
    "multisnp": (names.MULTISNP,),
    "diagnose": (),
    "report": (),
}
_PLAN = "plan.json"
_PLAN_KEYS = ("settings", "inputs", "units", "costs", "details", "program_version")
_RECEIPT_KEYS = ("job", "settings", "inputs", "files", "parts")


class Shard(NamedTuple):
    """Task `number` of `tasks`, counting from 1."""

    number: int
    tasks: int


@dataclass(frozen=True)
class Job:
    """A step's plan in a result folder."""

    folder: Path
    step: str
    settings: Record
    inputs: dict[str, list[Record]]  # the fingerprints of each option's files
    units: list[Any]
    costs: list[int]
    details: Record | None  # what finishing needs; None if only the receipt is left
    program_version: str = __version__  # of the acmescan that began it
    # The stamps under which the stored plan was found to be this one.
    _seen: list[Any] = field(default_factory=list, init=False, repr=False, compare=False)

    @classmethod
    def load(cls, folder: Path, step: str) -> "Job | None":
        """The stored plan, or what the receipt tells of it."""
        receipt = _read(receipt_path(folder, step), _RECEIPT_KEYS)
        if (plan := _read(folder / WORK / step / _PLAN, _PLAN_KEYS)) is not None:
            return cls(folder, step, *(plan[key] for key in _PLAN_KEYS))
        if receipt is None:
            return None
        units, costs = ([part[key] for part in receipt["parts"]] for key in ("unit", "cost"))
        settings, inputs = receipt["settings"], receipt["inputs"]
        return cls(folder, step, settings, inputs, units, costs, None, receipt["program_version"])

    def store(self) -> "Job":
        """Store the plan, unless another task has. Returns the one that stands."""
        for path in (self.work, self.part(0).parent):
            path.mkdir(parents=True, exist_ok=True)
        plan = {key: getattr(self, key) for key in ("step", *_PLAN_KEYS)}
        text, target = json.dumps(stamped(plan)), self.work / _PLAN
        temporary = self.work / f".{_PLAN}.{os.urandom(6).hex()}.tmp"
        try:
            temporary.write_text(text)
            os.link(temporary, target)
        except (FileExistsError, FileNotFoundError):  # Another task stored it, or even finished.
            return Job.load(self.folder, self.step) or self
        except OSError:  # no hard links on this file system; a full disk fails again below
            with draft(target) as path:
                path.write_text(text)
        finally:
            temporary.unlink(missing_ok=True)
        self._seen.append(_stamp(target))
        return self

    @property
    def work(self) -> Path:
        """The step's private folder."""
        return self.folder / WORK / self.step

    @cached_property
    def id(self) -> str:
        """A digest of everything that decides the parts."""
        digests = {role: [file["digest"] for file in files] for role, files in self.inputs.items()}
        text = json.dumps([self.step, self.settings, digests, self.units], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def check_standing(self) -> None:
        """Stop a task whose folder was started afresh under it, before it publishes anything."""
        if (stamp := _stamp(self.work / _PLAN)) not in self._seen:
            stored = stamp and Job.load(self.folder, self.step)
            if not stored or stored.id != self.id:
                raise InputError(
                    f"this folder was started afresh while this {self.step} was running.",
                    "Give each run a folder of its own.",
                    path=self.folder,
                )
            self._seen.append(stamp)

    def part(self, index: int) -> Path:
        """The file of one unit."""
        folder = self.folder / names.PAIRS if self.step == "scan" else self.work
        return folder / f"part-{index:05d}.parquet"

    def note(self, index: int) -> Record | None:
        """What a finished part says of itself, or None if it has to be done."""
        note = sealed.read_note(self.part(index))
        return note if note and (note.get("job"), note.get("index")) == (self.id, index) else None

    def assignment(self, tasks: int) -> list[int]:
        """The task, from 1, of each unit: the largest units first, each to the least loaded."""
        loads = [(0, task) for task in range(1, min(tasks, len(self.units)) + 1)]
        owner = [0] * len(self.units)
        for index in sorted(range(len(owner)), key=lambda index: -self.costs[index]):
            load, owner[index] = loads[0]
            heapq.heapreplace(loads, (load + self.costs[index], owner[index]))
        return owner

    def remember_tasks(self, tasks: int) -> None:
        """Record the size of the job array, so that missing tasks can be named."""
        if self.remembered_tasks() != tasks:
            with suppress(FileNotFoundError):  # The step has been finished, and our draft swept up.
                write_record(self.work / "array.json", {"tasks": tasks})

    def remembered_tasks(self) -> int | None:
        """The size of the latest job array."""
        return (read_record(self.work / "array.json") or {}).get("tasks")

    def missing_units(self) -> list[int]:
        """The units without a sound part. This reads every part."""
        return [index for index in range(len(self.units)) if self.note(index) is None]

    def missing_tasks(self, tasks: int, units: list[int]) -> list[int]:
        """The tasks of an array of `tasks` that the units belong to."""
        owner = self.assignment(tasks)
        return sorted({owner[index] for index in units})

    def receipt(self, reread: bool = False) -> Record | None:
        """The receipt, if the step is finished and nothing was damaged since.

        Without `reread`, a file is read only if its size or times changed since its last check.
        """
        if (receipt := read_record(receipt_path(self.folder, self.step))) is None:
            return None
        known = (read_record(self.work / "checked.json") or {}).get("files", {})

        def unchanged(path: Path) -> bool:
            return not reread and path.name in known and known[path.name] == _stamp(path)

        parts = range(len(self.units) if self.step == "scan" else 0)  # Others' are by-products.
        outputs = [self.folder / name for name in receipt["files"]]
        sound = all(unchanged(self.part(index)) or self.note(index) for index in parts) and all(
            unchanged(path) or sealed.read_note(path) for path in outputs
        )
        return receipt if sound and receipt["job"] == self.id else None

    def write_receipt(self, summary: Record, notes: list[Record]) -> Record:
        """Declare the step finished, and sweep up the drafts of tasks that were killed."""
        files = list(OUTPUTS[self.step])
        parts = [self.part(index) for index in range(len(self.units))]
        stamps = {path.name: _stamp(path) for path in parts + [self.folder / f for f in files]}
        write_record(self.work / "checked.json", {"files": stamps})
        for path in set(_parts_in(self.part(0).parent)) - set(parts):  # of a plan that is gone
            path.unlink(missing_ok=True)
        receipt = {"job": self.id, "settings": self.settings, "inputs": self.inputs} | summary
        receipt["files"] = files
        receipt["parts"] = [
            {"file": str(path.relative_to(self.folder)), "unit": unit, "cost": cost}
            | {"rows": note["rows"]}
            for path, unit, cost, note in zip(parts, self.units, self.costs, notes, strict=True)
        ]
        write_record(target := receipt_path(self.folder, self.step), receipt)
        outputs = [target, *(self.folder / name for name in files)]
        drafts = [each for path in outputs for each in path.parent.glob(f".{path.name}.*.tmp")]
        for path in [*drafts, *self.work.glob(".*.tmp")]:
            path.unlink(missing_ok=True)
        return receipt


def _read(path: Path, keys: tuple[str, ...]) -> Record | None:
    if (record := read_record(path)) is not None and not record.keys() >= set(keys):
        raise damaged_record(path)
    return record


def _parts_in(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*.parquet") if re.fullmatch(r"part-\d{5,}", path.stem)]


def _stamp(path: Path) -> list[int] | None:
    with suppress(FileNotFoundError):
        status = path.stat()
        return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    return None


def check_unclaimed(folder: Path, step: str) -> None:
    """Refuse to start where somebody else's files have the names that the step writes."""
    if folder.exists() and not folder.is_dir():
        raise InputError("this is a file.", "Name a folder for the results.", path=folder)
    taken = [folder / name for name in OUTPUTS[step] if (folder / name).exists()]
    taken += sorted((folder / names.PAIRS).glob("*")) if step == "scan" else []
    for path in taken:
        ours = path.is_file() and sealed.read_note(path) is not None
        if not ours and not (folder / WORK / step).exists():
            raise InputError(
                "this file is in the way, and is not acmescan's.",
                "Move it, or choose another folder.",
                path=path,
            )


def clear(folder: Path, step: str) -> None:
    """Remove what a step wrote, and what was built on it. Other files stay.

    Receipts go first and plans last, so that an interruption leaves a job that is unfinished.
    """
    steps = list(reversed(OUTPUTS)) if step == "scan" else [step]
    for each in steps:
        receipt = None
        with suppress(InputError):
            receipt = read_record(receipt_path(folder, each))
        if receipt is not None:
            receipt_path(folder, each).unlink()
        if receipt is not None or (folder / WORK / each).exists():
            for name in {*OUTPUTS[each], *(receipt or {}).get("files", [])}:
                if (folder / name).resolve().is_relative_to(folder.resolve()):
                    (folder / name).unlink(missing_ok=True)
            with suppress(OSError):
                (folder / each).rmdir()
        if each == "scan":
            for path in _parts_in(folder / names.PAIRS):
                path.unlink(missing_ok=True)
        shutil.rmtree(folder / WORK / each, ignore_errors=True)
