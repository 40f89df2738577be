"""Running a step, and keeping what depends on the eGenes in line with them.

The analyses are imported only when they are needed, since a scan comes through here too.
"""

from contextlib import suppress
from pathlib import Path

from acmescan.errors import InputError
from acmescan.jobs import runner
from acmescan.jobs.job import Task
from acmescan.jobs.step import Step
from acmescan.results.folder import MULTISNP
from acmescan.results.receipt import StepReceipt


def run_in_folder(
    step: Step, threads: int | None, task: Task | None, overwrite: runner.Overwrite
) -> StepReceipt | None:
    """As `runner.run`. Fine-mapping starts afresh by itself if only the eGenes have changed."""
    if step.name == "finemap" and overwrite == "never" and task is None:
        from acmescan.analyses.finemap.step import only_egenes_changed

        if only_egenes_changed(step):
            overwrite = "if-changed"
    receipt = runner.run(step, threads=threads, task=task, overwrite=overwrite)
    if receipt is not None and step.name in ("permute", "multisnp"):
        follow_egenes(step.folder)
    return receipt


def follow_egenes(folder: Path) -> None:
    """Renew the q-values of `multisnp`, and say so if `finemap` is out of date."""
    from acmescan.results.reader import Results

    with suppress(InputError):  # Their own commands tell of whatever is wrong with them.
        results = Results(folder)
        if (folder / MULTISNP).exists():
            from acmescan.analyses.multisnp import renew_qvalues

            renew_qvalues(results)
        results.warn_if_sets_are_stale()
