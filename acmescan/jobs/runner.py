"""Plans, runs, resumes and finishes any step, whole or as one task of an array."""

import errno
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

from acmescan.errors import InputError
from acmescan.jobs import workers
from acmescan.jobs.clearing import check_unclaimed, clear
from acmescan.jobs.freshness import job_changes
from acmescan.jobs.job import Job, Task
from acmescan.jobs.machine import this_machine
from acmescan.jobs.progress import progress
from acmescan.jobs.shared import SHARED, read_shared, write_shared
from acmescan.jobs.step import DonePart, DoneWork, Step
from acmescan.jobs.threads import available_threads, single_threaded_libraries
from acmescan.remarks import log, with_codes
from acmescan.results import sealed
from acmescan.results.receipt import Fingerprints, StepReceipt

Overwrite = Literal["never", "if-changed", "always"]

_EVENED = 4  # how many of each worker's last units may leave the genome's order
_UNWRITABLE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST)


def run(
    step: Step,
    *,
    threads: int | None = None,
    task: Task | None = None,
    overwrite: Overwrite = "never",
) -> StepReceipt | None:
    """Do what is left of the step, or of one task. Returns the receipt if the step is finished."""
    if task and overwrite != "never":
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
        if task:
            job.remember_tasks(task.tasks)
            if task.tasks > 1:
                share(step, job)
        mine = job.units_of(task)
        parts = {index: part for index in mine if (part := job.done(index))}
        if parts:
            log.info(f"Resuming: {len(parts):,} of {len(mine):,} parts are finished.")
        parts |= _work(step, job, [index for index in mine if index not in parts], threads)
        if task:
            log.info(f"Task {task.number} of {task.tasks} is done. Its parts: {len(mine):,}.")
            return None
        return _finish(job, [parts[index] for index in mine], threads)


def prepare(step: Step, threads: int, overwrite: Overwrite) -> tuple[Job, StepReceipt | None]:
    """The step's job, and its receipt if it is finished; otherwise the step is opened.

    Nothing is removed until the inputs have been read without fault.
    """
    old = Job.load(type(step), step.folder)
    if threads > 1 and (old is None or overwrite == "always"):
        job, inputs, fate = _open_new(step, old, threads)
    else:
        job, inputs, fate = _standing(step, old, overwrite)
        if job is not None and (receipt := job.finishing_as(step).receipt()) is not None:
            return job, receipt
        step.open(threads)
    if job is None:
        job = Job.begin(step, inputs)
        if fate == "cleared":
            clear(type(step), step.folder, forget=overwrite == "always")
        elif fate == "replaced":
            log.warning(
                f"The {step.name} in {step.folder} was begun by another version of acmescan, whose "
                "work cannot be continued. It is started again."
            )
            # Nothing else is deleted, so the tasks of an array can all do this at the same time.
            # The old parts name another job, and are written over.
            step.receipt_path(step.folder).unlink(missing_ok=True)
            job.store_again()
        job = _store(job, step, inputs)
    elif job.from_receipt:
        job = _store(_with_details(job, step), step, inputs)
    _withdraw_receipt(job)
    if (wanted := job.finishing_as(step)) is not job:
        for name in step.finishing_settings:
            if (before := job.settings.get(name)) != (now := step.settings[name]):
                log.info(f"{step.describe_change(name, before, now)}. Finished parts are kept.")
        step.receipt_path(step.folder).unlink(missing_ok=True)
        wanted.store_again()
    return wanted, None


def share(step: Step, job: Job) -> None:
    """Store an opened step's inputs for the tasks of an array, unless somebody has."""
    if step.shared or read_shared(job.work, job.id) or (contents := step.to_share()) is None:
        return
    write_shared(job.work, job.id, contents)
    if step.receipt_path(step.folder).exists():  # It was finished meanwhile.
        (job.work / SHARED).unlink(missing_ok=True)


def preview(step: Step, threads: int | None, overwrite: Overwrite) -> tuple[Job, list[int]]:
    """Check the inputs without writing anything. Returns the job and the units left to do."""
    job, inputs, _ = _standing(step, Job.load(type(step), step.folder), overwrite)
    with single_threaded_libraries():
        step.open(threads or available_threads())
        if job is None:
            job = Job.begin(step, inputs)
            return job, list(job.indices)
        return _with_details(job, step).finishing_as(step), job.missing_units()


def finalize(job: Job) -> StepReceipt:
    """Check that every part is sound, and write the outputs and the receipt. Can be repeated."""
    if (receipt := job.receipt(reread=True)) is not None:
        return receipt
    if job.outdated:
        raise InputError(
            f"the {job.kind.name} is not complete, and another version of acmescan began it.",
            f"Run the same {job.kind.name} command, which starts it again.",
            path=job.folder,
        )
    _withdraw_receipt(job)
    parts = [job.done(index) for index in job.indices]
    missing = [index for index in job.indices if parts[index] is None]
    if missing or job.from_receipt:
        tasks = job.remembered_tasks()
        which = f"tasks {spans(job.missing_tasks(tasks, missing))} of {tasks}" if tasks else "it"
        what = f"{len(missing):,} of {len(parts):,} parts" if missing else "its tables and its plan"
        raise InputError(
            f"the {job.kind.name} is not finished: {what} are missing or damaged.",
            f"Run {which} again; finished parts are kept.",
            path=job.folder,
        )
    with single_threaded_libraries():
        return _finish(job, [part for part in parts if part])


def starts_afresh(step: Step, overwrite: Overwrite) -> bool:
    """Whether `prepare` would remove an earlier job."""
    return _standing(step, Job.load(type(step), step.folder), overwrite).fate != "kept"


def spans(numbers: list[int]) -> str:
    """Sorted numbers as schedulers write them: "1-3,7"."""
    present = set(numbers)
    starts = [number for number in numbers if number - 1 not in present]
    ends = [number for number in numbers if number + 1 not in present]
    return ",".join(f"{a}-{b}" if b > a else str(a) for a, b in zip(starts, ends, strict=True))


class _Standing(NamedTuple):
    job: Job | None  # to resume
    inputs: Fingerprints
    fate: Literal["kept", "cleared", "replaced"]  # of whatever job the folder holds


def _standing(step: Step, job: Job | None, overwrite: Overwrite) -> _Standing:
    """What is to become of the folder's job. A step that resumes it takes on what it has."""
    step.shared = read_shared(job.work, job.id) if job and overwrite != "always" else None
    inputs = step.inputs()
    if job is None:
        check_unclaimed(type(step), step.folder)
        return _Standing(None, inputs, "kept")
    if overwrite == "always" or (overwrite == "if-changed" and job_changes(job, step, inputs)):
        step.shared = None
        return _Standing(None, inputs, "cleared")
    _check_same(job, step, inputs)
    if job.must_restart(step):
        step.shared = None
        return _Standing(None, inputs, "replaced")
    return _Standing(job, inputs, "kept")


def _check_same(job: Job, step: Step, inputs: Fingerprints) -> None:
    """Refuse to go on with a job of other settings or inputs."""
    if found := job_changes(job, step, inputs):
        raise InputError(
            f"this folder holds a {step.name} with other inputs or settings: {'; '.join(found)}.",
            "Add --overwrite to start afresh, or choose another folder.",
            path=job.folder,
        )


def _open_new(step: Step, old: Job | None, threads: int) -> _Standing:
    """Where no job is resumed, nothing waits for the fingerprints: take them while opening.

    The errors come in the order that they have after `_standing`.
    """
    step.shared = None
    step.check_inputs()
    if old is None:
        check_unclaimed(type(step), step.folder)
    with ThreadPoolExecutor(1) as pool:
        taken = pool.submit(step.inputs)
        try:
            step.open(threads)
        finally:
            inputs = taken.result()
    return _Standing(None, inputs, "kept" if old is None else "cleared")


def _with_details(job: Job, step: Step) -> Job:
    """The job with its plan's details worked out again by the opened step."""
    return replace(job, plan=job.plan._replace(details=step.plan().details), from_receipt=False)


def _store(job: Job, step: Step, inputs: Fingerprints) -> Job:
    """Store the plan. If another task was first, its job must be the same as ours."""
    try:
        job = job.store()
    except OSError as error:
        if error.errno not in _UNWRITABLE:
            raise
        cause = f"results cannot be written here ({error.strerror})."
        raise InputError(cause, "Choose another folder.", path=step.folder) from error
    _check_same(job, step, inputs)
    return job


def _withdraw_receipt(job: Job) -> None:
    """A receipt means complete, so it goes when a file turns out to be damaged."""
    path = job.kind.receipt_path(job.folder)
    if not job.from_receipt and path.exists() and job.receipt(reread=True) is None:
        log.warning(f"Some results in {job.folder} are missing or damaged.")
        path.unlink(missing_ok=True)


def _finish(job: Job, parts: list[DonePart], threads: int = 1) -> StepReceipt:
    job.check_standing()
    done = DoneWork(job.folder, job.format.version, job.settings, job.plan.details, parts, threads)
    try:
        return job.write_receipt(job.kind.finish(done), parts)
    except FileNotFoundError:  # A twin has finished first, and swept up our draft.
        if (receipt := job.receipt()) is None:
            raise
        return receipt


def _work(step: Step, job: Job, indices: list[int], threads: int) -> dict[int, DonePart]:
    """Each worker takes a unit from reading to writing, so one writes while another computes."""
    job.parts_folder.mkdir(exist_ok=True)
    parts, costs = {}, job.plan.costs
    if threads > 1:  # With the cheapest last, the workers end at about the same time.
        last = sorted(indices[-_EVENED * threads :], key=lambda index: -costs[index])
        indices = indices[: -_EVENED * threads] + last
    fork = threads > 1 and len(indices) > 1 and step.may_fork()
    with (
        workers.side_by_side(partial(_write_part, step, job), indices, threads, fork) as finished,
        progress(step.name, sum(costs[index] for index in indices)) as advance,
    ):
        for index in finished:
            if (part := job.done(index, verify=False)) is None:
                job.check_standing()
                raise OSError(f"{job.part(index)} does not read back as it was written.")
            parts[index] = part
            advance(costs[index])
    return parts


def _write_part(step: Step, job: Job, index: int, stopped: Callable[[], bool]) -> None:
    try:
        with (
            sealed.write(job.part(index), step.schema, job.work, **step.writer_options()) as writer,
            closing(step.work(job.plan.units[index])) as work,
        ):
            while not stopped():
                try:
                    table = next(work)
                except StopIteration as end:  # Its value is what the generator returns.
                    writer.note = {
                        "job": job.id,
                        "index": index,
                        "machine": this_machine(),
                        **with_codes(end.value or {}),
                    }
                    job.check_standing()
                    return
                if table is not None:
                    writer.write(table)
                del table  # before the next one is made
            raise InterruptedError
    except FileNotFoundError:  # A twin of this task has finished, and swept up our draft.
        job.check_standing()
        if job.done(index) is None:
            raise
