"""Does all of `acmescan run` as one chain of Slurm jobs, each of which waits for those before it.

A **link** is one job of the chain. An analysis cannot be planned before its scan is finished, so
the planning is done in the chain too. These are the links, in order:

    plan-STEP   a task for each context: finishes what comes before the step, and stores its plan
    work-STEP   several tasks for each context: they do the step's parts
    finish      a task for each context: does whatever is left of `run` for that context
    gather      one job: combines the contexts, prints the summary, and fails if any context did

The first two are repeated for each step. They are left out where a context has only one task.

A job that Slurm kills can report nothing. So each context that is sent gets a **marker**, a file
which says that it is unfinished. The `finish` task removes the marker or writes its error there,
and `gather` does not try a marked context again, which might get it killed as well.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from acmescan.combining.product import Combination, CombinedReport
from acmescan.contexts.running import RunOutcome, WholeRun, run_studies
from acmescan.errors import InputError
from acmescan.jobs import runner
from acmescan.jobs.freshness import up_to_date
from acmescan.jobs.job import Job, Task
from acmescan.jobs.registry import all_products, step_named
from acmescan.jobs.slurm import TASKS, SlurmRequest
from acmescan.jobs.slurm_chain import JobChain
from acmescan.jobs.slurm_queue import still_queued
from acmescan.jobs.step import Step
from acmescan.jobs.threads import available_threads, single_threaded_libraries
from acmescan.pipeline import wanted_arguments
from acmescan.remarks import log
from acmescan.results.folder import COMBINED, WORK
from acmescan.steps import STEPS

_NAME = "run"  # of the chain's jobs, and of its folder under WORK


class RunSubmission:
    """The chain of jobs that a run still needs.

    Args:
        run: What is to be done.
        request: What to ask of Slurm. Its `tasks` are shared among the contexts that have work.
        command: The words that start a link on a node, with every option of the run but for
            --context, --overwrite and --refresh.
        dry: Write nothing, and do not insist on Slurm's programs.

    Attributes:
        chain: The jobs to send. There are none if all is done, or a chain is in the queue.
        pending: The names of the contexts that have work to do.
        outcome: Names the contexts that cannot be sent, as when a file of theirs is missing.
    """

    def __init__(self, run: WholeRun, request: SlurmRequest, command: list[str], dry: bool) -> None:
        self._run, self._command = run, command
        self.chain = JobChain(_NAME, run.out, request, dry)
        self.pending: list[str] = []
        self.outcome = RunOutcome()
        if self.chain.queued:
            if run.overwrite == "always":
                raise still_queued(run.out, self.chain.queued)
            return
        stale: set[str] = set()
        for name in run.studies:
            with self.outcome.attempt(name):
                if products := self._products_to_make(name):
                    self.pending.append(name)
                    stale.update(products)
        if len(self.outcome.failures) == len(run.studies):
            self.outcome.raise_failures()
        if count := len(self.pending):
            tasks_each = (request.tasks or TASKS) // count
            for step in [step for step in STEPS if step in stale and tasks_each > 1]:
                self._add(f"plan-{step}", self.pending, count)
                self._add(f"work-{step}", self.pending, count * tasks_each)
            self._add("finish", self.pending, count)
        if self.pending or self.outcome.failures or not self._is_gathered():
            self._add("gather", list(run.studies), None)

    def _is_gathered(self) -> bool:
        """Whether the last link would have nothing to do, given that every context is finished."""
        run = self._run
        if len(run.studies) == 1:
            return True
        folder, scans = run.out / COMBINED, [run.out / name for name in run.studies]
        with suppress(InputError):  # The link will tell what is wrong.
            current = up_to_date(Combination(folder, scans)) and up_to_date(CombinedReport(folder))
            return current and not run.gwas  # The tables over all contexts have no receipt.
        return False

    def _products_to_make(self, name: str) -> list[str]:
        """The names of a context's first product that is out of date, and of those after it."""
        scan = self._run.scan(name)
        # This also refuses a missing file, and a folder with other settings that must stay.
        outdated = runner.starts_afresh(scan, self._run.overwrite) or not up_to_date(scan)
        products = [scan.name] if outdated else []
        kinds: list[Any] = all_products()[1:]
        for kind in kinds:
            for arguments in wanted_arguments(kind, scan.folder, self._run.gwas):
                current = False
                with suppress(InputError):  # The context's own job will meet the fault and tell it.
                    current = not products and up_to_date(kind(scan.folder, **arguments))
                if not current:
                    products.append(kind.name)
        return products

    def _add(self, link: str, contexts: Sequence[str], tasks: int | None) -> None:
        """Add a link. It names its contexts, since more files may match by the time it starts."""
        words = [*self._command, *(f"--context={name}" for name in contexts if name)]
        if self._run.overwrite == "always" and not self.chain.scripts:
            words.append("--overwrite")  # A later link would remove the work of the earlier ones.
        elif self._run.overwrite != "never":
            words.append("--refresh")
        self.chain.add(link, [*words, "--link", link], tasks)

    def send(self) -> dict[str, str]:
        """Mark the contexts as unfinished and submit the jobs. Returns each link's job ID."""
        self.chain.logs.mkdir(parents=True, exist_ok=True)
        for name in self._run.studies:
            if name in self.outcome.failures:
                _mark(self._run, name, self.outcome.failures[name])
            elif name in self.pending:
                reason = (
                    "its job ended early, as at a limit of time or memory.\n"
                    f"See task {self.pending.index(name) + 1} of the finish job in "
                    f"{self.chain.logs.absolute()}, and submit again; finished work is kept."
                )
                _mark(self._run, name, ChildProcessError(reason))
            else:
                _marker(self._run, name).unlink(missing_ok=True)
        return self.chain.send()


def run_link(run: WholeRun, link: str, task: Task) -> None:
    """Do one task of any link but the last. Neighbouring tasks have the same context."""
    names = list(run.studies)
    tasks_each = task.tasks // len(names)
    place, number = divmod(task.number - 1, tasks_each)
    name, (action, _, step) = names[place], link.partition("-")
    log.info(f"This is {link}{f' of {name}' if name else ''}.")
    if action == "finish":
        try:
            run.renew(name)
        except (InputError, OSError) as error:
            _mark(run, name, error)
            raise
        _marker(run, name).unlink(missing_ok=True)
    elif action == "plan":
        _plan(run, name, step)
    elif (job := Job.load(step_named(step), run.out / name)) and job.receipt() is None:
        for each in _steps(run, name, step):
            runner.run(each, threads=run.threads, task=Task(number + 1, tasks_each))
    else:
        log.info("There is nothing to do: the step is finished, or could not be planned.")


def gather(run: WholeRun) -> RunOutcome:
    """Do the last link: combine the contexts that are not marked as unfinished."""
    failed: dict[str, Exception] = {}
    for name in run.studies:
        with suppress(FileNotFoundError):
            kind, _, reason = _marker(run, name).read_text().partition("\n")
            failed[name] = (InputError if kind == "InputError" else ChildProcessError)(reason)
    if "" in failed:  # A single study has no others to go on with.
        raise failed[""]
    return run_studies(run, failed)


def _steps(run: WholeRun, name: str, step: str) -> list[Step]:
    """One step of one context, as `run` would make it. The list is empty if it would not."""
    if step == "scan":
        return [run.scan(name)]
    kind: Any = step_named(step)
    return [kind(run.out / name, **each) for each in wanted_arguments(kind, run.out / name)]


def _plan(run: WholeRun, name: str, step: str) -> None:
    """Finish what comes before a step, and store the step's plan and inputs for its tasks."""
    overwrite: runner.Overwrite = run.overwrite
    if step != "scan":
        run.renew(name, until=step)
        overwrite = "if-changed"
    for each in _steps(run, name, step):
        with single_threaded_libraries():
            job, receipt = runner.prepare(each, run.threads or available_threads(), overwrite)
            if receipt is None:
                runner.share(each, job)


def _marker(run: WholeRun, name: str) -> Path:
    return run.out / WORK / _NAME / f"unfinished-{name}.txt"


def _mark(run: WholeRun, name: str, error: Exception) -> None:
    """Store why a context is unfinished: the class of the error, and under it the message."""
    with suppress(FileNotFoundError):  # The scripts of --dry-run have no folder for markers.
        text = f"{type(error).__name__}\n{error}"
        _marker(run, name).write_text(text, errors="backslashreplace")
