"""Gathers the public API."""

from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Literal

from acmescan.analyses.running import run_in_folder
from acmescan.errors import InputError as InputError
from acmescan.jobs.step import Step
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
    return _run(Scan(settings, Path(out)), threads, overwrite)


def run_permute(
    folder: str | PathLike[str],
    *,
    permutations: int = 1000,
    seed: int = 1,
    fdr: float = 0.05,
    groups: str | PathLike[str] | None = None,
    stop_after: int | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> Results:
    """Find a scan's eGenes, as `acmescan permute` does. See `Results.egenes`."""
    from acmescan.analyses.permute.step import Permute

    step = Permute(
        Path(folder),
        permutations=_whole("permutations", permutations, least=10),
        seed=_whole("seed", seed, least=0),
        fdr=_probability("fdr", fdr),
        stop_after=None if stop_after is None else _whole("stop_after", stop_after, least=1),
        groups=None if groups is None else Path(groups),
    )
    return _run(step, threads, overwrite)


def run_multisnp(
    folder: str | PathLike[str],
    *,
    rule: Literal["entry", "adj-r2"] = "entry",
    alpha: float = 0.05,
    max_variants: int = 10,
    threads: int | None = None,
    overwrite: bool = False,
) -> Results:
    """Fit several variants a gene, as `acmescan multisnp` does. See `Results.multisnp`."""
    from acmescan.analyses.multisnp import MultiSnp

    step = MultiSnp(
        Path(folder),
        rule=_choice("rule", rule, "entry", "adj-r2"),
        alpha=_probability("alpha", alpha),
        max_variants=_whole("max_variants", max_variants, least=1),
    )
    return _run(step, threads, overwrite)


def run_finemap(
    folder: str | PathLike[str],
    *,
    select: Literal["egenes", "all"] = "egenes",
    fdr: float | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> Results:
    """Find credible sets, as `acmescan finemap` does. See `Results.credible_sets`."""
    from acmescan.analyses.finemap.step import FineMap

    step = FineMap(
        Path(folder),
        select=_choice("select", select, "egenes", "all"),
        fdr=None if fdr is None else _probability("fdr", fdr),
    )
    return _run(step, threads, overwrite)


def _run(step: Step, threads: int | None, overwrite: bool) -> Results:
    run_in_folder(step, threads, None, "always" if overwrite else "never")
    return open_results(step.folder)


def _whole(name: str, value: object, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}.", f"Give a whole number of at least {least}.")
    return int(value)


def _probability(name: str, value: object) -> float:
    if not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise InputError(f"{name} is {value!r}.", "Give a number above 0 and at most 1.")
    return float(value)


def _choice(name: str, value: str, *choices: str) -> str:
    if value not in choices:
        raise InputError(f"{name} is {value!r}.", f"Give {' or '.join(map(repr, choices))}.")
    return value
