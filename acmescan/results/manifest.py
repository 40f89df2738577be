"""The manifest, which is the scan's receipt. docs/outputs.md explains its keys."""

from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

from acmescan.errors import InputError
from acmescan.genome import Region
from acmescan.results.folder import MANIFEST, WORK, is_combined
from acmescan.results.receipt import StepReceipt, StepSettings
from acmescan.results.records import read_record, require
from acmescan.settings import earlier_values

# The chromosome, start and end of a `Region`; for small scaffolds, a list of those.
ScanUnit = tuple[str, int, int] | list[tuple[str, int, int]]
Dropped = dict[str, dict[str, int]]  # how many of each kind of thing, by reason


class StoredSettings(TypedDict):
    """The stored scan settings that readers of the results use. The manifest has the rest too."""

    pseudocount: float | None  # None if the expression is on a log scale and none was stated
    window: int
    window_around: str
    region: list[str]
    test: str
    compare: list[str]
    p_threshold: float
    pair_columns: str
    trans: bool


class Whereabouts(TypedDict):
    """Where an input lies: its absolute path, and its path from the result folder."""

    path: str
    relative: str


class ScanCounts(TypedDict):
    """What a scan used and found."""

    samples: int
    genes: int
    variants: int
    pairs: int  # the rows that were written, which --p-threshold makes fewer than those tested
    pairs_tested: int
    status: dict[str, int]
    egenes_cauchy: int | None


class TopHit(TypedDict):
    """The top pair of one of the best genes."""

    gene_id: str
    variant_id: str
    af: float
    log2_afc: float | None
    log2_afc_se: float | None
    neg_log10_p: float
    symbol: NotRequired[str | None]  # Format 1 lacks this key and those after it.
    log2_afc_low: NotRequired[float | None]
    log2_afc_high: NotRequired[float | None]
    pvalue_robust: NotRequired[float]
    z_robust: NotRequired[float]


class StoredContext(TypedDict):
    """The context of --interaction: the condition on which an effect may depend."""

    context: str  # its name
    numeric: bool
    groups: list[str]  # its levels, or its values if it has up to three, or else its tertiles


class TopInteraction(TypedDict):
    """The top interaction of one of the genes whose interaction is most significant."""

    gene_id: str
    symbol: str | None
    int_variant_id: str
    int_log2_afc: float | None
    int_log2_afc_se: float | None
    int_pvalue: float
    int_group_log2_afc: list[float | None]
    int_group_log2_afc_se: list[float | None]
    int_qvalue: float


class InteractionOutcome(StoredContext):
    """What the test of interaction found."""

    pairs_tested: int
    pairs_with_too_few_carriers: int
    genes_tested: int
    genes_found: int  # at 5% FDR
    top_hits: list[TopInteraction]


class ScanOutcome(TypedDict):
    """What finishing a scan adds to its receipt."""

    arguments: dict[str, list[Whereabouts]]
    expression_scale: str
    pseudocount: NotRequired[float]  # the one that was taken out of the fold changes
    decisions: list[str]
    warnings: list[str]
    counts: ScanCounts
    dropped: Dropped
    top_hits: list[TopHit]
    interaction: NotRequired[InteractionOutcome]
    covariates: list[str]
    samples: list[str]


class Manifest(StepReceipt, ScanOutcome):
    """The contents of manifest.json."""


def regions_of(unit: Any) -> list[Region]:
    """The regions of a `ScanUnit`, in genome order."""
    return [Region(*unit)] if isinstance(unit[0], str) else [Region(*each) for each in unit]


def as_stored(values: StepSettings) -> StepSettings:
    """Settings as they read back from JSON, with lists for tuples."""
    return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def completed(stored: StepSettings) -> StoredSettings:
    """A scan's stored settings, filled in with those that did not exist when it was made."""
    return cast(StoredSettings, as_stored(earlier_values()) | stored)


def read_manifest(folder: Path) -> Manifest:
    """Read the manifest of a finished scan. Any other folder raises `InputError`."""
    if (manifest := read_record(folder / MANIFEST, Manifest)) is not None:
        require(completed(manifest["settings"]), StoredSettings, folder / MANIFEST)
        require([part["unit"] for part in manifest["parts"]], list[ScanUnit], folder / MANIFEST)
        return manifest
    if is_combined(folder):
        raise InputError(
            "this folder holds the results of `acmescan combine`, and not those of a scan.",
            "Name one context's folder. Only plot, report and export --format genes take this one.",
            path=folder,
        )
    if (folder / WORK).is_dir():
        raise InputError(
            f"the scan is not finished: there is no {MANIFEST}.",
            f"`acmescan status {folder}` says what is missing.",
            path=folder,
        )
    raise InputError(
        "there are no acmescan results here.",
        "Name the folder that `acmescan scan` was given as --out.",
        path=folder,
    )
