"""`acmescan run`: the scan and all that usually follows it, as far as they are not up to date.

The analyses and the drawing libraries are imported only when their turn comes.
"""

import gc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from acmescan.analyses.genewise import GenewiseStep
from acmescan.analyses.running import run_in_folder
from acmescan.formats import labelled, summary_text
from acmescan.jobs.job import Job
from acmescan.jobs.registry import step_named
from acmescan.jobs.runner import Overwrite, up_to_date
from acmescan.jobs.step import Step
from acmescan.jobs.threads import available_threads
from acmescan.remarks import log
from acmescan.report import DEFAULT_PLOTS
from acmescan.report.diagnostics_record import current_diagnostics, latest_seed, verdict_text
from acmescan.report.freshness import report_is_current
from acmescan.results.folder import REPORT
from acmescan.results.reader import Results
from acmescan.scan.printing import scan_blocks
from acmescan.scan.step import Scan
from acmescan.settings import ScanSettings
from acmescan.study.stream import Study

_ANALYSES = ("permute", "multisnp", "finemap")


def run_all(
    settings: ScanSettings, folder: Path, threads: int | None, overwrite: Overwrite
) -> dict[str, bool]:
    """Bring the folder up to date. Returns, for each step in order, whether it had to be done.

    An analysis that the folder has keeps its settings, unless everything starts afresh. `multisnp`
    is done only if the folder has it.
    """
    # They are read first, as a new scan removes them.
    earlier = {
        name: None if overwrite == "always" else Job.load(step_named(name), folder)
        for name in _ANALYSES
    }
    pipeline = _Pipeline(folder, threads or available_threads())
    done = {"scan": pipeline.step(partial(Scan, settings, folder), overwrite)}
    pvalues = Results(folder).genes["pvalue"]
    if pvalues.null_count < len(pvalues):
        for name, job in earlier.items():
            if job is not None or name != "multisnp":
                done[name] = pipeline.analysis(name, job)
        done["diagnose"] = pipeline.diagnose()
    done["report"] = pipeline.report()
    return done


class _Pipeline:
    """Each method returns whether there was anything to do."""

    def __init__(self, folder: Path, threads: int) -> None:
        self._folder, self._threads = folder, threads
        self._study: Study | None = None  # the last that was opened, for diagnose and the report

    def step(self, make: Callable[[], Step], overwrite: Overwrite) -> bool:
        step = make()
        if overwrite != "always" and up_to_date(step):
            return False
        log.info(f"Running {step.name}.")
        self._study = None
        _free_memory()
        run_in_folder(step, self._threads, None, overwrite)
        if isinstance(step, GenewiseStep) and not step.shared:  # An array's copy is not whole.
            self._study = getattr(step, "study", None)
        return True

    def analysis(self, name: str, earlier: Job | None) -> bool:
        kind: Any = step_named(name)
        if earlier is None:
            return self.step(partial(kind, self._folder), "if-changed")
        results = Results(self._folder)
        stale = results.receipt_of(name) is None or (name == "finemap" and results.sets_are_stale())
        if not stale and earlier.receipt() is not None:  # even if a file that it read is gone
            return False
        arguments = earlier.settings | _files_of(earlier, self._folder)
        return self.step(partial(kind, self._folder, **arguments), "if-changed")

    def diagnose(self) -> bool:
        seed = latest_seed(self._folder)
        if current_diagnostics(self._folder, seed) is not None:
            return False
        from acmescan.report.diagnostics import diagnose

        log.info("Running diagnose.")
        _free_memory()
        self._study = self._study or Study.reopen(self._folder, self._threads)
        diagnose(self._folder, seed, self._threads, self._study)
        return True

    def report(self) -> bool:
        if report_is_current(self._folder):
            return False
        from acmescan.report.page import write_report

        log.info("Running report.")
        _free_memory()
        out = self._folder / REPORT
        write_report(Results(self._folder), out, DEFAULT_PLOTS, self._threads, self._study)
        return True


def _free_memory() -> None:
    """Collect what earlier steps held. Forking workers had frozen all of it."""
    gc.unfreeze()
    gc.collect()


def _files_of(job: Job, folder: Path) -> dict[str, Path]:
    """The files that an analysis was given, which may have moved together with the folder."""
    files = {}
    for role, (file, *_) in job.inputs.items():
        if "relative" in file:
            moved = (folder / file["relative"]).resolve()
            files[role] = moved if moved.exists() else Path(file["path"])
    return files


def run_summary(folder: Path, done: dict[str, bool]) -> str:
    """What the scan used and found, and then what the analyses found. `done` is `run_all`'s."""
    from acmescan.analyses.finemap.step import sets_in_words

    results = Results(folder)
    blocks = scan_blocks(folder, results.manifest, egenes=None)
    receipts: dict[str, Any] = {n: results.receipt_of(n) for n in _ANALYSES if n in done}
    warnings = [w for each in (results.manifest, *receipts.values()) for w in each["warnings"]]
    if receipts:
        counts, fdr = receipts["permute"]["counts"], receipts["permute"]["settings"]["fdr"]
        tested = "groups" if "groups" in receipts["permute"]["inputs"] else "genes"
        lines = {
            "eGenes": f"{counts['egenes']:,} of {counts['genes']:,} {tested}, "
            f"at {100 * fdr:g}% FDR by permutation",
            "Significant pairs": f"{counts['significant_pairs']:,}",
            **sets_in_words(receipts["finemap"]["counts"]),
        }
        blocks.append(labelled(lines))
    else:
        warnings.append("No pair has a p-value, so permute, finemap and diagnose were left out.")
    if record := current_diagnostics(folder, latest_seed(folder)):
        blocks.append(verdict_text(record))
    steps = {
        "Done now": ", ".join(name for name, worked in done.items() if worked),
        "Up to date": ", ".join(name for name, worked in done.items() if not worked),
        "Results": f"{folder}; start with {REPORT}",
    }
    return summary_text(blocks, list(dict.fromkeys(warnings)), labelled(steps))
