"""The text that `pseudobulk` prints: what it wrote, and the `run` command for those files."""

import shlex
from statistics import median

from acmescan.cells.summing import COUNTS, SAMPLES, Summed
from acmescan.formats import aligned, counted, labelled, shortened, summary_text
from acmescan.inputs.tables.numbers import is_missing, is_number
from acmescan.remarks import examples
from acmescan.settings import CONTEXT

# The printed command uses the table as covariates only if each has this many samples behind it.
_SAMPLES_A_COVARIATE = 4
_FEWEST_SAMPLES = 10  # The printed command leaves out a context with fewer.


def pseudobulk_summary(summed: Summed) -> str:
    """Say what was summed and dropped, and how to scan the files."""
    grouping = summed.grouping
    lines = {
        "Raw counts": f"from {summed.source}",
        "Cells": f"{grouping.cells.sum():,} of {len(grouping.group):,}",
        "Genes": f"{summed.genes:,}",
        "Columns of obs kept": ", ".join(summed.facts),
        **{f"Dropped {kind}": counted(why) for kind, why in summed.remarks.dropped.items()},
    }
    rows = [["Context", "label", "samples", "dropped", "cells", "median reads"]]
    for each in grouping.contexts:
        own = slice(each.groups.start, each.groups.stop)
        depth = round(median(summed.reads[own].tolist() or [0]))
        counts = [len(each.groups), each.small_samples, grouping.cells[own].sum(), depth]
        rows.append([each.name, shortened(each.label), *(f"{count:,}" for count in counts)])
    blocks = [labelled(lines), aligned(rows, left=(0, 1))]
    return summary_text(blocks, summed.remarks.warnings, _next_step(summed))


def _next_step(summed: Summed) -> str:
    """Where the files are, and the command that scans them."""
    written = [each for each in summed.grouping.contexts if each.groups]
    usable = [each for each in written if len(each.groups) >= _FEWEST_SAMPLES] or written
    counts, table = (shlex.quote(str(summed.out / (CONTEXT + end))) for end in (COUNTS, SAMPLES))
    notes = [f"Each context has CONTEXT{COUNTS} and CONTEXT{SAMPLES} in {summed.out}."]
    flags = ["--genotypes GENOTYPES --gene-locations GENES.gtf"]
    flags.append(f"--expression {counts} --expression-scale counts")
    if summed.donor:
        flags.append(f"--sample-map {table}")
    ids = [
        summed.grouping.samples,
        summed.facts.get(summed.donor or ""),
    ]  # A scan passes over them.
    covariates = {name: cells for name, cells in summed.facts.items() if cells not in ids}
    if fault := _unfit_as_covariates(covariates, [each.groups for each in usable]):
        notes.append(
            f"The command does not take the tables of samples as --covariates, because {fault}. "
            "Keep the columns that you need, and add it."
        )
    else:
        flags.append(f"--covariates {table}")
    if small := [each.name for each in written if each not in usable]:
        notes.append(
            f"The command leaves out what has under {_FEWEST_SAMPLES} samples: {', '.join(small)}."
        )
        flags.append(" ".join(f"--context {each.name}" for each in usable))
    # Single cells have many genes with a read or two, which match some rare allele by chance.
    flags.append("--min-detected 0.1 --maf 0.05 --expression-pcs auto --out results")
    notes.append("To scan them, put in your genotypes and your genes' locations:")
    return "\n".join(notes) + "\n\n  acmescan run " + " \\\n      ".join(flags)


def _unfit_as_covariates(columns: dict[str, list[str]], contexts: list[range]) -> str | None:
    """Say why using all of some columns as covariates would harm a scan. None if it would not.

    Args:
        columns: Each group's value as text, by the column's name.
        contexts: The groups of each context.
    """
    if gaps := [name for name, cells in columns.items() if any(map(is_missing, cells))]:
        return f"samples with a missing value would be dropped ({examples(gaps)})"
    for groups in contexts:
        costs = {}
        for name, cells in columns.items():
            levels = set(cells[groups.start : groups.stop])
            numbers = sum(map(is_number, levels))
            if len(levels) / 2 < numbers < len(levels):
                return f"{name} mixes numbers and text"
            if numbers == len(levels):
                costs[name] = int(numbers > 1)
            elif len(levels) < len(groups):  # A scan drops text that differs for every sample.
                costs[name] = len(levels) - 1
        total = 2 + sum(costs.values())  # The table also has cells and reads.
        if total * _SAMPLES_A_COVARIATE > len(groups):
            return f"they make {total:,} covariates for as few as {len(groups):,} samples"
    return None
