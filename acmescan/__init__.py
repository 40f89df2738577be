"""Genome-wide cis-eQTL scans with the ACME model.

The names in `__all__` are the public API. The modules behind them may change in any release.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from acmescan.platforms import unsupported
from acmescan.version import __version__ as __version__

__all__ = [
    "Fit",
    "InputError",
    "Results",
    "ScanSettings",
    "fit_pair",
    "fit_pairs",
    "open_results",
    "run_finemap",
    "run_multisnp",
    "run_permute",
    "run_scan",
]

if TYPE_CHECKING:
    from acmescan.api import (
        Fit,
        InputError,
        Results,
        ScanSettings,
        fit_pair,
        fit_pairs,
        open_results,
        run_finemap,
        run_multisnp,
        run_permute,
        run_scan,
    )


def __getattr__(name: str) -> Any:
    """Import the libraries on first use, so that `acmescan --help` does without them."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if reason := unsupported():
        raise ImportError(reason)
    return getattr(import_module("acmescan.api"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
