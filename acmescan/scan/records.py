"""What a scan stores between planning, working and finishing."""

from typing import NotRequired, TypedDict

from acmescan.results.manifest import Dropped, StoredContext, Whereabouts
from acmescan.scan.tally import GeneTotals


class GeneDetails(TypedDict):
    """What genes.parquet needs from the inputs. The lists run side by side."""

    gene_id: list[str]
    symbol: NotRequired[list[str | None]]  # not in format version 1
    chrom: list[str | None]
    start: list[int]
    end: list[int]
    strand: list[int]  # 1, -1, or 0 where it is unknown
    skipped: list[str | None]


class ScanDetails(TypedDict):
    """What the plan keeps, so that finishing does without the inputs."""

    decisions: list[str]
    warnings: list[str]
    dropped: Dropped
    arguments: dict[str, list[Whereabouts]]
    expression_scale: str
    pseudocount: NotRequired[float]  # that is taken out; not in format version 1
    samples: list[str]
    covariates: list[str]
    genes: GeneDetails
    sites: int | None  # in the genotype files, where they tell in advance
    listed_pairs: int | None  # in --pairs
    estimated_pairs: int
    context: NotRequired[StoredContext]  # of --interaction


class ScanNote(TypedDict):
    """What a unit found."""

    warnings: list[str]
    variants: dict[str, int]  # the "sites" read, the variants "tested", and drops by reason
    pairs: dict[str, int]  # those "tested", odd ones by status, and drops by reason
    genes: GeneTotals
    interactions: NotRequired[GeneTotals]
