"""Everything that decides a scan's results. Thread counts and job arrays do not belong here."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class ScanSettings:
    """One field for each `acmescan scan` option of the same name."""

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
