"""Genome-wide cis-eQTL scans with the ACME model.

ACME takes each allele to add a fixed amount of expression, and the noise to multiply it:
ln(expression) = ln(beta0 + beta1 x allele count) + covariates + noise. Use `fit_pair` or
`fit_pairs` on arrays, `run_scan` on files, and `open_results` on a finished result folder.

The names in `__all__` are the public API. The modules behind them may change in any release.
"""

# ruff: noqa: F403, F405
# Type checkers take the public names from the star import, and Python from `__getattr__`.

from importlib import import_module
from typing import TYPE_CHECKING, Any

from acmescan.platforms import unsupported
from acmescan.version import __version__ as __version__

__all__ = [
    "Combined",
    "Fit",
    "InputError",
    "Refit",
    "Results",
    "ScanSettings",
    "combine",
    "fit_pair",
    "fit_pairs",
    "open_results",
    "pseudobulk",
    "refit_pair",
    "run_coloc",
    "run_contexts",
    "run_finemap",
    "run_multisnp",
    "run_permute",
    "run_scan",
]

if TYPE_CHECKING:
    from acmescan.api import *


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that `acmescan --help` need not load NumPy."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if reason := unsupported():
        raise ImportError(reason)
    return getattr(import_module("acmescan.api"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
