"""Plans, runs, resumes and finishes any step, whole or as one task of an array."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, ClassVar, Literal

import pyarrow as pa

from acmescan.errors import InputError
from acmescan.jobs import workers
from acmescan.jobs.job import Job, Shard, check_unclaimed, clear
from acmescan.jobs.progress import progress
from acmescan.jobs.threads import available_threads, single_threaded_libraries
from acmescan.model.runtime import loader as native
from acmescan.remarks import log
from acmescan.results import sealed
from acmescan.results.folder import Record, receipt_path
from acmescan.settings import flag
from acmescan.version import __version__

Overwrite = Literal["never", "if-changed", "always"]


class Step(ABC):
    """The scan, or an analysis of it: work that can be cut into units."""

    name: ClassVar[str]
    folder: Path
    settings: Record  # JSON values; with the inputs, they decide the results
    schema: pa.Schema  # of the parts

    @abstractmethod
    def inputs(self) -> dict[str, list[Record]]:
        """The fingerprints of each option's files."""

    @abstractmethod
    def open(self, threads: int) -> None:
        """Read and check the inputs."""

    @abstractmethod
    def plan(self) -> tuple[list[Any], list[int], Record]:
        """The units, their costs and what `finish` will need, all as JSON values."""

    @abstractmethod
    def work(self, unit: Any, note: Record) -> Iterator[pa.Table | None]:
        """Yield a unit's rows, and add to `note` what `finish` needs. Runs on any thread.

        Work can be stopped only where it yields, so long work yields None now and then.
        """

    @staticmethod
    @abstractmethod
    def finish(job: Job, notes: list[Record]) -> Record:
        """Write the step's outputs from its parts, and return the summary for its receipt."""

    def writer_options(self) -> dict[str, Any]:
        """How pyarrow stores the parts."""
        return {}


def run(
    step: Step,
    *,
    threads: int | None = None,
    shard: Shard | None = None,
    overwrite: Overwrite = "never",
) -> Record | None:
    """Do what is left of the step, or of one task. Returns the receipt if the step is finished."""
    if shard and overwrite != "never":
        raise InputError(
            "a task of an array cannot start afresh: it would delete the other tasks' work.",
            "Remove the folder first, or use `acmescan submit`, which starts afresh just once.",
        )
    threads = threads or available_threads()
    with single_threaded_libraries():
        job, receipt = prepare(step, threads, overwrite)
        if receipt is not None:
            log.info(f"{step.folder} is complete; there is nothing to do.")
            return receipt
        mine = list(range(len(job.units)))
        if shard:
            job.remember_tasks(shard.tasks)
            owner = job.assignment(shard.tasks)
            mine = [index for index in mine if owner[index] == shard.number]
        notes = {index: note for index in mine if (note := job.note(index))}
        if notes:
            log.info(f"Resuming: {len(notes):,} of {len(mine):,} parts are finished.")
        notes |= _work(step, job, [index for index in mine if index not in notes], threads)
        if shard:
            log.info(f"Task {shard.number} of {shard.tasks} is done. Its parts: {len(mine):,}.")
            return None
        return _finish(type(step), job, [notes[index] for index in mine])


def prepare(step: Step, threads: int, overwrite: Overwrite) -> tuple[Job, Record | None]:
    """The step's job, and its receipt if it is finished; otherwise the step is opened.

    Nothing is removed until the inputs have been read without fault.
    """
    job, inputs, afresh = _standing(step, overwrite)
    if job is not None and (receipt := job.receipt()) is not None:
        return job, receipt
    step.open(threads)
    if job is None:
        job = Job(step.folder, step.name, step.settings, inputs, *step.plan())
    elif job.details is None:
        job = replace(job, details=step.plan()[2])
    else:
        _withdraw_receipt(job)
        return job, None
    if afresh:
        clear(step.folder, step.name)
    try:
        job = job.store()
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST):
            raise
        cause = f"results cannot be written here ({error.strerror})."
        raise InputError(cause, "Choose another folder.", path=step.folder) from error
    _check_same(job, step, inputs)
    _withdraw_receipt(job)
    return job, None


def preview(step: Step, threads: int | None, overwrite: Overwrite) -> tuple[Job, list[int]]:
    """Check the inputs without writing anything. Returns the job and the units left to do."""
    job, inputs, _ = _standing(step, overwrite)
    with single_threaded_libraries():
        step.open(threads or available_threads())
        planned = Job(step.folder, step.name, step.settings, inputs, *step.plan())
    if job is None:
        return planned, list(range(len(planned.units)))
    return replace(job, details=planned.details), job.missing_units()


def up_to_date(step: Step) -> bool:
    """Whether the step is finished and undamaged, with these very inputs and settings."""
    job = Job.load(step.folder, step.name)
    return bool(job and not _changes(job, step, step.inputs()) and job.receipt())


def starts_afresh(step: Step, overwrite: Overwrite) -> bool:
    """Whether `prepare` would remove an earlier job."""
    return _standing(step, overwrite)[2]


def _standing(step: Step, overwrite: Overwrite) -> tuple[Job | None, dict[str, list[Record]], bool]:
    """The job to resume, the inputs' fingerprints, and whether an old job must be cleared."""
    job, inputs = Job.load(step.folder, step.name), step.inputs()
    if job is None:
        check_unclaimed(step.folder, step.name)
    elif overwrite == "always" or (overwrite == "if-changed" and _changes(job, step, inputs)):
        return None, inputs, True
    else:
        _check_same(job, step, inputs)
    return job, inputs, False


def finalize(kind: type[Step], job: Job) -> Record:
    """Check that every part is sound, and write the outputs and the receipt. Can be repeated."""
    if (receipt := job.receipt(reread=True)) is not None:
        return receipt
    _withdraw_receipt(job)
    notes = [job.note(index) for index in range(len(job.units))]
    missing = [index for index, note in enumerate(notes) if note is None]
    if missing or job.details is None:
        tasks = job.remembered_tasks()
        which = f"tasks {spans(job.missing_tasks(tasks, missing))} of {tasks}" if tasks else "it"
        what = f"{len(missing):,} of {len(notes):,} parts" if missing else "its tables and its plan"
        raise InputError(
            f"the {job.step} is not finished: {what} are missing or damaged.",
            f"Run {which} again; finished parts are kept.",
            path=job.folder,
        )
    with single_threaded_libraries():
        return _finish(kind, job, [note for note in notes if note])


def spans(numbers: list[int]) -> str:
    """Sorted numbers as schedulers write them: "1-3,7"."""
    present = set(numbers)
    starts = [number for number in numbers if number - 1 not in present]
    ends = [number for number in numbers if number + 1 not in present]
    return ",".join(f"{a}-{b}" if b > a else str(a) for a, b in zip(starts, ends, strict=True))


def _withdraw_receipt(job: Job) -> None:
    """A receipt means complete, so it goes when a file turns out to be damaged."""
    path = receipt_path(job.folder, job.step)
    if job.details is not None and path.exists() and job.receipt(reread=True) is None:
        log.warning(f"Some results in {job.folder} are missing or damaged.")
        path.unlink(missing_ok=True)


def _finish(kind: type[Step], job: Job, notes: list[Record]) -> Record:
    created = {"created": datetime.now(UTC).isoformat(timespec="seconds")}
    job.check_standing()
    try:
        return job.write_receipt(created | kind.finish(job, notes), notes)
    except FileNotFoundError:  # A twin has finished first, and swept up our draft.
        if (receipt := job.receipt()) is None:
            raise
        return receipt


def _shown(value: Any) -> str:
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return "not given" if value is None or not text else text


def _changes(job: Job, step: Step, inputs: dict[str, list[Record]]) -> list[str]:
    changes = [
        f"it is a {'cis' if value else 'trans'} scan"
        if name == "trans"
        else f"{flag(name)} was {_shown(job.settings[name])} and is now {_shown(value)}"
        for name, value in step.settings.items()
        if job.settings.get(name, value) != value
    ]
    for role in dict.fromkeys([*job.inputs, *inputs]):
        before, now = job.inputs.get(role, []), inputs.get(role, [])
        known = [file["digest"] for file in before]
        if known != [file["digest"] for file in now]:
            new = [file["path"] for file in now if file["digest"] not in known]
            what = f"{new[0]} is new or has changed" if new else "names other files than before"
            changes.append(f"{flag(role)}: {what}" if now else f"{flag(role)} is no longer given")
    if (
        job.program_version != __version__ and job.receipt() is None
    ):  # Never mix two versions' rows.
        changes.append(f"it was begun by acmescan {job.program_version}, and this is {__version__}")
    return changes


def _check_same(job: Job, step: Step, inputs: dict[str, list[Record]]) -> None:
    if changes := _changes(job, step, inputs):
        raise InputError(
            f"this folder holds a {job.step} with other inputs or settings: {'; '.join(changes)}.",
            "Add --overwrite to start afresh, or choose another folder.",
            path=job.folder,
        )


def _work(step: Step, job: Job, indices: list[int], threads: int) -> dict[int, Record]:
    """Each worker takes a unit from reading to writing, so one writes while another computes."""

    def do(index: int, stopped: Callable[[], bool]) -> Record:
        target = job.part(index)
        try:
            with sealed.write(target, step.schema, job.work, **step.writer_options()) as writer:
                writer.note |= {"job": job.id, "index": index}
                for table in step.work(job.units[index], writer.note):
                    if stopped():
                        raise InterruptedError
                    if table is not None:
                        writer.write(table)
                    del table  # before the next one is made
                job.check_standing()
        except FileNotFoundError:  # A twin of this task has finished, and swept up our draft.
            job.check_standing()
            if (note := job.note(index)) is None:
                raise
            return note
        return writer.note

    job.part(0).parent.mkdir(exist_ok=True)
    notes = {}
    # On a cold cache, threads compile each kernel once where processes would each do so.
    forking = threads > 1 and len(indices) > 1 and workers.can_fork() and native.is_warm()
    with (
        (workers.on_processes if forking else workers.on_threads)(do, indices, threads) as finished,
        progress(step.name, sum(job.costs[index] for index in indices)) as advance,
    ):
        for index, note in finished:
            notes[index] = note
            advance(job.costs[index])
    return notes
