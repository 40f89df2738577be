"""Checks that a study, read again today, is the one that an earlier release scanned.

Earlier releases chose the columns of side tables by other rules, and could take row numbers for
IDs. They did not record their choice. Any other choice of donors, covariates, weights or library
sizes changes every F statistic, though, so fitting a few of the stored pairs again shows it.
"""

import math
from collections.abc import Callable
from pathlib import Path

from acmescan.errors import InputError
from acmescan.genome import Region, chrom_key
from acmescan.inputs.aligned import Inputs
from acmescan.results.manifest import Manifest
from acmescan.results.reader import Results

_PAIRS = 3  # how many stored pairs may be tried
_TOLERANCE = 1e-4  # for an F statistic, relative to its size


def check_as_scanned(
    folder: Path,
    manifest: Manifest,
    inputs: Inputs,
    f_statistics: Callable[[int, Region], list[float]],
) -> None:
    """Raise `InputError` unless the inputs give the scan's samples, genes and F statistics.

    Args:
        folder: The result folder.
        manifest: Its manifest.
        inputs: The scan's files as they are read today.
        f_statistics: Fits a gene, given by its row, to each variant in a region.
    """
    stored = Results(folder).genes
    wanted = ("chrom", "variant_chrom", "pos", "n", "f_stat", "status")
    tops = stored.select([name for name in wanted if name in stored.column_names]).to_pylist()
    fitted = [gene for gene, top in enumerate(tops) if top["status"] == "ok"]
    chrom = "variant_chrom" if manifest["settings"]["trans"] else "chrom"
    # A gene without missing values depends on every sample.
    tried = sorted(fitted, key=lambda gene: -tops[gene]["n"])[:_PAIRS]
    tried = [gene for gene in tried if tops[gene].get(chrom)]

    def agrees(gene: int) -> bool:
        top = tops[gene]
        found = f_statistics(gene, Region(chrom_key(top[chrom]), top["pos"], top["pos"]))
        return any(math.isclose(each, top["f_stat"], rel_tol=_TOLERANCE) for each in found)

    if inputs.samples != manifest["samples"]:
        difference = "match the samples in another way"
    elif any(inputs.genes.skipped[gene] for gene in fitted):
        difference = "select other genes"
    elif tried and not any(map(agrees, tried)):
        difference = "give other statistics"
    else:
        return
    raise InputError(
        "an earlier release made this scan, and read its files otherwise than this one does: today "
        f"they {difference}. That release could take a table's row numbers, or another wrong "
        "column, for the IDs. If it did, the stored results are wrong.",
        "Scan again with --overwrite. The log then names the columns that are taken.",
        path=folder,
    )
