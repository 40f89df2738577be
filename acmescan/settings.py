"""Everything that decides a scan's results. Thread counts and job arrays do not belong here."""

import math
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any

from acmescan.errors import InputError
from acmescan.genome import MAX_POSITION, Region

FILES = (
    "genotypes",
    "expression",
    "covariates",
    "gene_locations",
    "variant_locations",
    "sample_map",
    "samples",
    "exclude_samples",
    "genes",
    "pairs",
)
CHOICES = {
    "expression_scale": ("counts", "linear", "log", "log2"),
    "genotype_field": ("GT", "DS", "GP"),
    "dosages": ("exact", "round"),
    "window_around": ("body", "tss"),
    "compare": ("loglinear", "ancova", "qn", "raw", "mcc"),
}
_RANGES = {
    "pseudocount": (0, 1e12),
    "expression_pcs": (0, 10_000),
    "window": (0, MAX_POSITION),
    "maf": (0, 0.5),
    "mac": (0, 1e12),
    "max_missing": (0, 1),
    "min_expression": (-math.inf, math.inf),
    "p_threshold": (0, 1),
}


def flag(name: str) -> str:
    """The command-line option for a setting."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class ScanSettings:
    """One field for each `acmescan scan` option of the same name.

    Paths may be given as strings, and a single value wherever a tuple is asked for.
    """

    genotypes: tuple[Path, ...]
    expression: Path
    covariates: Path | None = None
    gene_locations: Path | None = None
    variant_locations: Path | None = None
    sample_map: Path | None = None

    expression_scale: str | None = None  # counts, linear, log or log2
    pseudocount: float = 1.0
    expression_pcs: int = 0
    genotype_field: str | None = None  # GT, DS or GP
    dosages: str = "exact"  # or round
    window: int = 1_000_000
    window_around: str = "body"  # or tss

    samples: Path | None = None  # IDs to keep
    exclude_samples: Path | None = None
    genes: Path | None = None  # IDs to keep
    region: tuple[str, ...] = ()  # variants to keep
    pairs: Path | None = None  # gene-variant pairs to keep
    maf: float = 0.0
    mac: float = 0.0
    max_missing: float = 1.0
    min_expression: float | None = None

    compare: tuple[str, ...] = ()
    p_threshold: float = 1.0
    trans: bool = False

    def __post_init__(self) -> None:
        def assign(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        for name in ("genotypes", "region", "compare"):
            value = getattr(self, name)
            assign(name, (value,) if isinstance(value, str | PathLike) else tuple(value))
        assign("genotypes", tuple(map(Path, self.genotypes)))
        for name in FILES[1:]:
            if getattr(self, name) is not None:
                assign(name, Path(getattr(self, name)))
        models = {model.strip() for item in self.compare for model in item.split(",")}
        assign("compare", tuple(sorted(models - {""})))

        for name, allowed in CHOICES.items():
            value = getattr(self, name)
            for item in value if isinstance(value, tuple) else [value]:
                if item is not None and item not in allowed:
                    remedy = f"Choose from {', '.join(allowed)}."
                    raise InputError(f"{flag(name)} cannot be {item!r}.", remedy)
        for name, (low, high) in _RANGES.items():
            if (value := getattr(self, name)) is not None:
                whole = name in ("window", "expression_pcs")
                if not low <= value <= high or (whole and value != int(value)):
                    kind = "whole number" if whole else "number"
                    remedy = f"Give a {kind} from {low:,g} to {high:,g}."
                    raise InputError(f"{flag(name)} cannot be {value}.", remedy)
                assign(name, int(value) if whole else float(value))
        for text in self.region:
            Region.parse(text)


def earlier_values() -> dict[str, Any]:
    """What a folder is taken to have had for each setting that its manifest lacks.

    That is the default, unless the field names another: `field(metadata={"earlier": value})`.
    """
    plain = (each for each in fields(ScanSettings) if each.name not in FILES)
    return {each.name: each.metadata.get("earlier", each.default) for each in plain}
