"""`run`: the scan and all that usually follows it."""

import gc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from acmescan.cli.headings import HeadedCommand
from acmescan.cli.options import overwrite_mode, overwrite_options, threads_option
from acmescan.cli.scan import dry_run_option, scan
from acmescan.cli.settings import settings_options
from acmescan.remarks import log
from acmescan.settings import ScanSettings

if TYPE_CHECKING:
    from acmescan.jobs.job import Job
    from acmescan.jobs.runner import Overwrite
    from acmescan.jobs.step import Step
    from acmescan.results.reader import Results

_ANALYSES = ("permute", "multisnp", "finemap")


@click.command(cls=HeadedCommand)
@settings_options()
@threads_option
@overwrite_options
@dry_run_option
@click.pass_context
def run(
    context: click.Context,
    out: Path,
    threads: int | None,
    overwrite: bool,
    refresh: bool,
    dry_run: bool,
    **settings: Any,
) -> None:
    """Do scan, permute, finemap, diagnose and report, as far as they are not up to date.

    An analysis that the folder already has keeps its own settings, unless you give --overwrite.
    """
    if dry_run:
        context.forward(scan, task=None)
        return
    chosen, mode = ScanSettings(**settings), overwrite_mode(overwrite, refresh)

    from acmescan.jobs.job import Job
    from acmescan.jobs.registry import step_named
    from acmescan.results.reader import Results
    from acmescan.scan.step import Scan

    # They are read first, as a new scan removes them.
    earlier = {name: None if overwrite else Job.load(step_named(name), out) for name in _ANALYSES}
    done = {"scan": _freeing(partial(_step, partial(Scan, chosen, out), threads, mode))}
    if _has_tests(Results(out)):
        for name, job in earlier.items():
            if job is not None or name != "multisnp":
                done[name] = _freeing(partial(_analysis, name, out, job, threads))
        done["diagnose"] = _freeing(partial(_diagnose, out, threads))
    done["report"] = _report(out)
    click.echo(_summary(Results(out), done))


def _freeing(do: Callable[[], bool]) -> bool:
    """Do a step, and give its memory back. Forking workers had frozen all that it held."""
    worked = do()
    gc.unfreeze()
    gc.collect()
    return worked


def _has_tests(results: "Results") -> bool:
    return results.genes["pvalue"].null_count < len(results.genes)


def _step(make: Callable[[], "Step"], threads: int | None, mode: "Overwrite") -> bool:
    """Like the functions below, it returns whether there was anything to do."""
    from acmescan.analyses.running import run_in_folder
    from acmescan.jobs.runner import up_to_date

    step = make()
    if mode != "always" and up_to_date(step):
        return False
    log.info(f"Running {step.name}.")
    run_in_folder(step, threads, None, mode)
    return True


def _analysis(name: str, folder: Path, earlier: "Job | None", threads: int | None) -> bool:
    from acmescan.jobs.registry import step_named
    from acmescan.results.reader import Results

    kind: Any = step_named(name)
    if earlier is None:
        return _step(partial(kind, folder), threads, "if-changed")
    results = Results(folder)
    stale = results.receipt_of(name) is None or (name == "finemap" and results.sets_are_stale())
    if not stale and earlier.receipt() is not None:  # even if a file that it read is gone
        return False
    files = {}
    for role, (file, *_) in earlier.inputs.items():
        if "relative" in file:
            moved = (folder / file["relative"]).resolve()
            files[role] = moved if moved.exists() else Path(file["path"])
    return _step(partial(kind, folder, **earlier.settings, **files), threads, "if-changed")


def _diagnose(folder: Path, threads: int | None) -> bool:
    from acmescan.report.diagnostics_record import current_diagnostics

    if current_diagnostics(folder, _seed(folder)) is not None:
        return False
    from acmescan.report.diagnostics import diagnose

    log.info("Running diagnose.")
    diagnose(folder, _seed(folder), threads)
    return True


def _seed(folder: Path) -> int:
    """That of the folder's diagnostics."""
    from acmescan.report.products import DiagnoseReceipt, Diagnostics
    from acmescan.results.records import read_record

    record = read_record(Diagnostics.receipt_path(folder), DiagnoseReceipt)
    return record["seed"] if record else 1


def _report(folder: Path) -> bool:
    from acmescan.report.freshness import report_is_current

    if report_is_current(folder):
        return False
    from acmescan.cli.figures import report
    from acmescan.report.page import write_report
    from acmescan.results.folder import REPORT
    from acmescan.results.reader import Results

    log.info("Running report.")
    (plots,) = (option.default for option in report.params if option.name == "plots")
    write_report(Results(folder), folder / REPORT, int(str(plots)))
    return True


def _summary(results: "Results", done: dict[str, bool]) -> str:
    """The scan's summary without its count of eGenes, and then what the analyses found."""
    from acmescan.analyses.finemap import sets_in_words
    from acmescan.formats import labelled, summary_text
    from acmescan.report.diagnostics_record import current_diagnostics, verdict_text
    from acmescan.results.folder import REPORT
    from acmescan.scan.printing import scan_summary

    folder, manifest = results.folder, results.manifest
    bare = manifest | {"counts": manifest["counts"] | {"egenes_cauchy": None}, "warnings": []}
    blocks = scan_summary(folder, bare).split("\n\n")[:-1]
    receipts: dict[str, Any] = {n: results.receipt_of(n) for n in _ANALYSES if n in done}
    warnings = [text for each in (manifest, *receipts.values()) for text in each["warnings"]]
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
    if record := current_diagnostics(folder, _seed(folder)):
        blocks.append(verdict_text(record))
    steps = {
        "Done now": ", ".join(name for name, worked in done.items() if worked),
        "Up to date": ", ".join(name for name, worked in done.items() if not worked),
        "Results": f"{folder}; start with {REPORT}",
    }
    return summary_text(blocks, list(dict.fromkeys(warnings)), labelled(steps))
