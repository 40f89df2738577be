"""Runs a step, and keeps the analyses that depend on the eGenes in line with them.

`acmescan.jobs.runner` knows no genetics, so those dependencies are handled here. A scan comes
through here too, which is why the analyses are imported only when they are needed.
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
    """Run a step in its result folder, and then update whatever follows from the eGenes.

    Args:
        step: The scan or the analysis.
        threads: The most threads to use, or None for as many as the job was given.
        task: The one task of a job array to do, or None for the whole step.
        overwrite: When to start afresh. Fine-mapping also does so unasked if only the eGenes have
            changed, because the user has changed none of its settings.

    Returns:
        The step's receipt, or None if other tasks or `finalize` have yet to finish it.
    """
    if step.name == "finemap" and overwrite == "never" and task is None:
        from acmescan.analyses.finemap.step import only_egenes_changed

        if only_egenes_changed(step):
            overwrite = "if-changed"
    receipt = runner.run(step, threads=threads, task=task, overwrite=overwrite)
    if receipt is not None and step.name in ("permute", "multisnp"):
        follow_egenes(step.folder)
    return receipt


def follow_egenes(folder: Path) -> None:
    """Renew the q-values in the table of `multisnp`, and warn if `finemap` has other eGenes."""
    from acmescan.results.reader import Results

    with suppress(InputError):  # A fault in another analysis is for its own command to report.
        results = Results(folder)
        if (folder / MULTISNP).exists():
            from acmescan.analyses.multisnp import renew_qvalues

            renew_qvalues(results)
        results.warn_if_sets_are_stale()
