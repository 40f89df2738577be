"""Runs each context's study in turn, combines those that succeed, and says how each one fared."""

import errno
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from textwrap import indent

from acmescan.analyses.coloc.findings import files_of
from acmescan.analyses.coloc.product import check_files
from acmescan.analyses.diagnose.driver import DiagnoseReceipt, Diagnostics
from acmescan.analyses.genewise import nothing_tested
from acmescan.combining.outputs import findings_in_words
from acmescan.combining.product import combine_folders
from acmescan.combining.reader import Combined
from acmescan.contexts.coloc import joint_blocks, write_joint_tables
from acmescan.contexts.paths import find_contexts
from acmescan.errors import InputError
from acmescan.formats import aligned, labelled, summary_text
from acmescan.jobs.runner import Overwrite, preview
from acmescan.pipeline import run_all, run_summary
from acmescan.remarks import log
from acmescan.results.folder import COMBINED, MANIFEST, REPORT
from acmescan.results.reader import Results
from acmescan.results.records import read_record
from acmescan.scan.printing import plan_summary
from acmescan.scan.step import Scan
from acmescan.settings import CONTEXT, ScanSettings, context_paths


@dataclass(frozen=True)
class WholeRun:
    """All that one `acmescan run` is asked to do.

    Attributes:
        settings: The scan's settings, whose paths may hold {context}.
        out: The result folder, or the folder that holds one for each context.
        threads: How many workers to use, or None for all that are available.
        overwrite: When to replace an earlier scan.
        chosen: The names of the contexts to use. By default all are used.
        gwas: The files of any GWAS with which to colocalise each context.
    """

    settings: ScanSettings
    out: Path
    threads: int | None = None
    overwrite: Overwrite = "never"
    chosen: tuple[str, ...] = ()
    gwas: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        if self.chosen and not self.has_contexts:
            cause = f"--context chooses among contexts, but no path holds {CONTEXT}."
            raise InputError(cause, f"Give a path such as 'data/{CONTEXT}.counts.tsv.gz'.")
        if CONTEXT in str(self.out):
            cause = f"--out cannot hold {CONTEXT}."
            remedy = "Name one folder. Each context gets a folder of its own inside it."
            raise InputError(cause, remedy, path=self.out)
        if self.has_contexts and (self.out.is_file() or (self.out / MANIFEST).exists()):
            cause = "this is a file." if self.out.is_file() else "this folder holds a single scan."
            raise InputError(cause, "Name another folder for the contexts.", path=self.out)
        check_files(self.gwas)

    @property
    def has_contexts(self) -> bool:
        """Whether any path holds {context}."""
        return bool(context_paths(self.settings))

    @cached_property
    def studies(self) -> dict[str, ScanSettings]:
        """Each context's settings, by name.

        A run without contexts has one study. Its name is empty, so its folder is `out` itself.
        """
        if not self.has_contexts:
            return {"": self.settings}
        return find_contexts(self.settings, self.chosen)

    def scan(self, name: str) -> Scan:
        """The scan of one context."""
        if name.casefold() == COMBINED:
            cause = f"a context cannot be called {name}: the combined results have that folder."
            raise InputError(cause, "Rename its files.", path=self.out / name)
        return Scan(self.studies[name], self.out / name)

    def renew(self, name: str, until: str | None = None) -> dict[str, bool]:
        """Bring one context's folder up to date. See `run_all` for `until` and the result."""
        scan = self.scan(name)
        return run_all(scan.options, scan.folder, self.threads, self.overwrite, until, self.gwas)


@dataclass
class RunOutcome:
    """How a run has fared so far.

    Attributes:
        done: For each finished context, whether each of its products had to be made.
        combined: The same for the combined results. It is empty unless they are up to date.
        failures: Why each of the other contexts failed. Combining may fail too, under its own name.
        warnings: What else the user should know about the run as a whole.
        gwas: The name of each GWAS that has a table over all contexts.
    """

    done: dict[str, dict[str, bool]] = field(default_factory=dict)
    combined: dict[str, bool] = field(default_factory=dict)
    failures: dict[str, Exception] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    gwas: list[str] = field(default_factory=list)

    def folders(self, run: WholeRun) -> dict[str, Path]:
        """The result folder of each finished context."""
        return {name: run.out / name for name in self.done}

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """Record an error in the block as the failure of a context, and carry on after it."""
        try:
            yield
        except Exception as error:
            full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
            if full or not name:  # The others would fail on a full disk too, or there are none.
                raise
            foreseen = isinstance(error, InputError | OSError | MemoryError)
            log.warning(f"{name} failed: {_reason(error)}", exc_info=not foreseen)
            # The error itself is not kept, as its traceback would keep the whole study in memory.
            kind = InputError if isinstance(error, InputError) else ChildProcessError
            self.failures[name] = kind(_reason(error))

    def raise_failures(self) -> None:
        """If anything failed, raise an error that names each failure and gives its reason.

        Raises:
            InputError: Every failure was due to bad input, so the exit status is 2.
            ChildProcessError: Some failure had another cause, so the exit status is 1.
        """
        if not self.failures:
            return
        by_reason: dict[str, list[str]] = {}
        for name, error in self.failures.items():
            by_reason.setdefault(str(error), []).append(name)
        blocks = [f"{', '.join(names)}:\n{indent(why, '  ')}" for why, names in by_reason.items()]
        message = "\n".join([f"{', '.join(self.failures)} failed.", *blocks])
        bad_input = all(isinstance(error, InputError) for error in self.failures.values())
        raise InputError(message) if bad_input else ChildProcessError(message)


def _reason(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory. Ask for more, or use fewer --threads."
    return str(error) if isinstance(error, InputError | OSError) else repr(error)


def run_studies(run: WholeRun, failed: Mapping[str, Exception] | None = None) -> RunOutcome:
    """Bring each context's folder up to date, and then the combined results.

    A context that fails does not stop the others, and is left out of the combined results.

    Args:
        run: What to do.
        failed: The contexts that are known to have failed already. They are not tried again.
    """
    outcome = RunOutcome(failures=dict(failed or {}))
    if run.has_contexts and run.settings.p_threshold < 1:
        log.warning(_THINNED)  # Said now as well, since the scans may take hours.
    for number, name in enumerate(run.studies, 1):
        if name in outcome.failures:
            continue
        if name:
            log.info(f"Context {number} of {len(run.studies)}: {name}")
        with outcome.attempt(name):
            done = run.renew(name)
            if name and "permute" not in done:
                raise nothing_tested(Results(run.out / name))
            outcome.done[name] = done
    if run.has_contexts:
        _combine(run, outcome)
        outcome.gwas = write_joint_tables(outcome.folders(run), run.out / COMBINED)
    return outcome


_THINNED = "The contexts are not combined, since that needs every pair. Leave out --p-threshold."


def _combine(run: WholeRun, outcome: RunOutcome) -> None:
    """Combine the contexts that are finished, or else say why they cannot be combined."""
    folder = run.out / COMBINED
    if run.settings.p_threshold < 1:
        outcome.warnings.append(_THINNED)
    elif len(outcome.done) == 1:
        outcome.warnings.append("Only one context is finished, so there is nothing to combine.")
    elif outcome.done:
        with outcome.attempt(COMBINED):
            folders = list(outcome.folders(run).values())
            outcome.combined = combine_folders(folders, folder, run.threads)
            outcome.warnings += Combined(folder).receipt["warnings"]
    if not outcome.combined and (folder / REPORT).exists():
        outcome.warnings.append(f"{folder} is left from an earlier run, and may be out of date.")


def preview_studies(run: WholeRun) -> tuple[str, RunOutcome]:
    """Check each context's inputs, and write nothing. Returns the text of the scans' plans."""
    outcome, plans = RunOutcome(), []
    for name in run.studies:
        with outcome.attempt(name):
            job, units_left = preview(run.scan(name), run.threads, run.overwrite)
            heading = f"Context: {name}\n" if name else ""
            plans.append(heading + plan_summary(job, len(units_left)))
    return "\n\n".join(plans), outcome


def outcome_summary(run: WholeRun, outcome: RunOutcome) -> str:
    """Say what the run found: a line for each context, or all about a single study."""
    if not run.has_contexts:
        return run_summary(run.out, outcome.done[""]) if outcome.done else ""
    rows = [["Context", "samples", "genes", "eGenes", "warnings", "done now"]]
    for name in run.studies:
        if name not in outcome.done:
            rows.append([name, *"----", "FAILED"])
            continue
        results = Results(run.out / name)
        permuted = results.receipt_of("permute")
        counts = [
            results.manifest["counts"]["samples"],
            permuted["counts"]["genes"],
            permuted["counts"]["egenes"],
        ]
        made = [product for product, worked in outcome.done[name].items() if worked]
        words = ["yes" if _has_warnings(results) else "no", ", ".join(made) or "up to date"]
        rows.append([name, *(f"{count:,}" for count in counts), *words])
    places = {"Each context": f"{run.out / 'CONTEXT'}; its warnings are in its {REPORT}"}
    blocks = [aligned(rows, left=(0, 5))]
    if outcome.combined:
        state = "done now" if any(outcome.combined.values()) else "up to date"
        lines = {"Combined": f"{len(outcome.done):,} contexts; {state}"}
        blocks.append(labelled(lines | findings_in_words(Combined(run.out / COMBINED))))
        places["All contexts"] = f"{run.out / COMBINED}; start with {REPORT}"
    for name in outcome.gwas:
        blocks += joint_blocks(outcome.folders(run), name)
        places[f"GWAS {name}"] = str(run.out / COMBINED / files_of(name)[0])
    last = labelled(places) if outcome.done else "No context is finished."
    return summary_text(blocks, outcome.warnings, last)


def _has_warnings(results: Results) -> bool:
    """Whether a folder's scan, its analyses or its diagnostics warn of anything."""
    records = [results.manifest, results.receipt_of("permute"), results.receipt_of("finemap")]
    diagnosed = read_record(Diagnostics.receipt_path(results.folder), DiagnoseReceipt)
    states = [line["state"] for line in diagnosed.get("verdict", [])] if diagnosed else []
    return "warning" in states or any(record.get("warnings") for record in records)
