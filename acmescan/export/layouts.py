"""The entry point of `acmescan export`: checks that the folders suit a layout, and writes it."""

from collections.abc import Sequence
from pathlib import Path

from acmescan.analyses.genewise import cis_results
from acmescan.errors import InputError
from acmescan.export import catalogue, genes, mashr, tensorqtl
from acmescan.jobs.progress import progress
from acmescan.jobs.threads import available_threads
from acmescan.remarks import CodedWarning, log
from acmescan.results.reader import Results, warn_if_uncorrected
from acmescan.study.stream import Study

_CIS_ONLY = ("tensorqtl", "eqtl-catalogue-susie", "mashr")
_WITHOUT_INPUTS = "The allele counts are left empty, as they need the inputs."


def write_layout(
    layout: str, folders: Sequence[Path], out: Path, random: int, seed: int, threads: int | None
) -> list[Path]:
    """Export finished scans.

    Args:
        layout: The value of --format.
        folders: The result folders. Only mashr takes more than one.
        out: The file, prefix or folder to write, as the layout has it.
        random: The size of mashr's random set.
        seed: The seed that draws mashr's random set.
        threads: How many threads to use, or None for all that are available.

    Returns:
        The files that were written.
    """
    if layout != "mashr" and len(folders) > 1:
        raise InputError(f"--format {layout} takes one folder.", "Export each on its own.")
    scans = [
        cis_results(folder, f"--format {layout}") if layout in _CIS_ONLY else Results(folder)
        for folder in folders
    ]
    for results in scans:
        warn_if_uncorrected(results)
    threads = threads or available_threads()
    results, rows = scans[0], sum(each.manifest["counts"]["pairs"] for each in scans)
    if layout == "mashr":
        with progress("export", 2 * rows) as advance:  # It reads every pair twice.
            return mashr.write(scans, out, random, seed, threads, advance)
    if layout == "eqtl-catalogue-susie":
        from acmescan.export import credible_sets  # It is slow to import fine-mapping.

        return credible_sets.write(results, out, threads)
    study = Study.if_readable(results.folder, threads, _WITHOUT_INPUTS)
    if layout == "genes":
        return genes.write(results, out, study, threads)
    if (threshold := results.settings["p_threshold"]) < 1:
        message = f"The scan kept only the pairs with p up to {threshold:g}: {rows:,}."
        log.warning(CodedWarning("pairs_thresholded", message))
    write = tensorqtl.write if layout == "tensorqtl" else catalogue.write
    with progress("export", rows) as advance:
        return write(results, out, study, threads, advance)
