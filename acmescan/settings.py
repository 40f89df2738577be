"""Everything that decides a scan's results. Thread counts and job arrays do not belong here."""

import math
from dataclasses import dataclass, field, fields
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
    "library_sizes",
    "kinship",
    "sample_weights",
    "interaction",
    "samples",
    "exclude_samples",
    "genes",
    "pairs",
)
CHOICES = {
    "expression_scale": ("counts", "linear", "log", "log2"),
    "genotype_field": ("GT", "DS", "GP", "HDS"),
    "failed_filter": ("keep", "drop"),
    "dosages": ("exact", "round"),
    "window_around": ("body", "tss"),
    "test": ("robust", "f"),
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
    "min_detected": (0, 1e12),
    "min_imputation_quality": (0, 1),
    "p_threshold": (0, 1),
}
_SHARED_FLAGS = {"tmm": "--library-sizes tmm", "interaction_covariate": "--interaction"}
LOG_SCALES = ("log", "log2")


class _Unstated(float):
    """A default that equals its number, and yet can be told from that number being given."""


def flag(name: str) -> str:
    """The command-line option for a setting."""
    return _SHARED_FLAGS.get(name, "--" + name.replace("_", "-"))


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
    library_sizes: Path | None = None  # the text "tmm" sets `tmm` instead
    kinship: Path | None = None
    sample_weights: Path | None = None
    interaction: Path | None = None  # text that is no file's name sets the next instead
    interaction_covariate: str | None = None

    expression_scale: str | None = None  # counts, linear, log or log2
    pseudocount: float = _Unstated(1.0)  # on a log scale, the one that the values already hold
    tmm: bool = False
    expression_pcs: int | str = 0  # or auto
    genotype_field: str | None = None  # GT, DS, GP or HDS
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
    min_imputation_quality: float = 0.0
    failed_filter: str = "keep"  # or drop
    min_expression: float | None = None
    min_detected: float = 0.0  # samples, or below 1 their share

    test: str = field(default="robust", metadata={"earlier": "f"})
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
        if self.pseudocount is None:
            assign("pseudocount", ScanSettings.pseudocount)
        if isinstance(self.library_sizes, str) and self.library_sizes.lower() == "tmm":
            assign("library_sizes", None)
            assign("tmm", True)
        if isinstance(self.interaction, str) and not Path(self.interaction).is_file():
            assign("interaction_covariate", self.interaction)
            assign("interaction", None)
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
        for name in _RANGES:
            assign(name, _checked_number(name, getattr(self, name)))
        for text in self.region:
            Region.parse(text)
        if self.interaction and self.interaction_covariate:
            raise InputError("a context comes from a file or a covariate.", "Choose one of them.")
        if self.trans and (self.interaction or self.interaction_covariate):
            raise InputError("only cis pairs are tested for interaction.", "Use `acmescan scan`.")
        if self.tmm and self.library_sizes:
            raise InputError("library sizes come from a file or from TMM.", "Choose one of them.")
        if (self.tmm or self.library_sizes) and self.expression_scale not in (None, "counts"):
            raise InputError(
                f"--library-sizes scales counts, not values on the {self.expression_scale} scale.",
                "Leave it out, or give raw reads with --expression-scale counts.",
            )

    @property
    def stated_pseudocount(self) -> float | None:
        """The pseudocount if one was given, and None if it is the default."""
        return None if isinstance(self.pseudocount, _Unstated) else self.pseudocount


def _checked_number(name: str, value: Any) -> Any:
    """A numeric setting in its own type, if it lies in its range."""
    if value is None or isinstance(value, _Unstated) or (name, value) == ("expression_pcs", "auto"):
        return value
    low, high = _RANGES[name]
    whole = name in ("window", "expression_pcs")
    if isinstance(value, str) or not low <= value <= high or (whole and value != int(value)):
        kind = "whole number" if whole else "number"
        ending = ", or auto." if name == "expression_pcs" else "."
        remedy = f"Give a {kind} from {low:,g} to {high:,g}{ending}"
        raise InputError(f"{flag(name)} cannot be {value}.", remedy)
    return int(value) if whole else float(value)


def plain_values(settings: ScanSettings) -> dict[str, Any]:
    """The settings that are not paths, as JSON values from which `ScanSettings` can be remade.

    Only on a log scale does an unstated pseudocount differ from a stated 1; there it is None.
    """
    values = {f.name: getattr(settings, f.name) for f in fields(settings) if f.name not in FILES}
    logged = settings.expression_scale in LOG_SCALES
    values["pseudocount"] = settings.stated_pseudocount if logged else float(settings.pseudocount)
    return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def earlier_values() -> dict[str, Any]:
    """What a folder is taken to have had for each setting that its manifest lacks.

    That is the default, unless the field names another: `field(metadata={"earlier": value})`.
    """
    plain = (each for each in fields(ScanSettings) if each.name not in FILES)
    return {each.name: each.metadata.get("earlier", each.default) for each in plain}
