"""Gathers the public API."""

from os import PathLike
from pathlib import Path

from acmescan.errors import InputError as InputError
from acmescan.jobs.runner import run
from acmescan.model.arrays import Fit as Fit
from acmescan.model.arrays import fit_pair as fit_pair
from acmescan.model.arrays import fit_pairs as fit_pairs
from acmescan.results.reader import Results as Results
from acmescan.results.reader import open_results as open_results
from acmescan.scan.step import Scan
from acmescan.settings import ScanSettings as ScanSettings


def run_scan(
    settings: ScanSettings,
    out: str | PathLike[str],
    *,
    threads: int | None = None,
    overwrite: bool = False,
) -> Results:
    """Scan into the folder `out`, or resume there, as `acmescan scan` does.

    Messages go to the logger "acmescan". Bad input raises `InputError`.
    """
    run(Scan(settings, Path(out)), threads=threads, overwrite="always" if overwrite else "never")
    return open_results(out)
