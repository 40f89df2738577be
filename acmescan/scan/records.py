"""What a scan stores in its plan and in its units' notes.

Together they hold all that finishing needs, so a scan can be finished without its input files.
"""

from typing import NotRequired, TypedDict

import numpy as np
from numpy.typing import NDArray

from acmescan.inputs.aligned import Inputs
from acmescan.pairstats.base import TallyRecord
from acmescan.results.manifest import Dropped, StoredContext, Whereabouts
from acmescan.study.stream import Study


class GeneDetails(TypedDict):
    """The columns of genes.parquet that come from the inputs. Each list has every gene."""

    gene_id: list[str]
    symbol: NotRequired[list[str | None]]  # The plans of older formats lack it.
    chrom: list[str | None]
    start: list[int]
    end: list[int]
    strand: list[int]  # 1, -1, or 0 where it is unknown
    skipped: list[str | None]  # why a gene is not analysed, or None


class ScanDetails(TypedDict):
    """What the plan keeps of the inputs."""

    decisions: list[str]
    warnings: list[str]
    dropped: Dropped
    arguments: dict[str, list[Whereabouts]]
    expression_scale: str
    pseudocount: NotRequired[float]  # taken out of the fold changes; older formats lack it
    samples: list[str]
    covariates: list[str]
    genes: GeneDetails
    sites: int | None  # how many the genotype files hold, if they say so in advance
    listed_pairs: int | None  # how many pairs the file of --pairs lists
    estimated_pairs: int
    context: NotRequired[StoredContext]  # of --interaction


class ScanNote(TypedDict):
    """What a unit found. The footer of the unit's part holds it."""

    warnings: list[str]
    variants: dict[str, int]  # the "sites" read, the variants "tested", and drops by reason
    pairs: dict[str, int]  # the pairs "tested", those not "ok" by status, and drops by reason
    # Each `TalliedStatistic` has its tally under its `note_key`.
    genes: TallyRecord
    interactions: NotRequired[TallyRecord]


def gene_details(inputs: Inputs) -> GeneDetails:
    """The genes of the inputs, with chromosomes spelt as in the genotype files."""
    genes, spelling = inputs.genes, inputs.genotypes.chromosomes
    return {
        "gene_id": genes.ids,
        "symbol": genes.symbols,
        "chrom": [spelling.get(chrom, chrom) or None for chrom in genes.chrom],
        "start": genes.start.tolist(),
        "end": genes.end.tolist(),
        "strand": genes.strand.tolist(),
        "skipped": genes.skipped,
    }


def stored_context(study: Study) -> StoredContext | None:
    """The context of --interaction, with a name for each group that gets its own fold change."""
    column = study.inputs.context
    context = study.context_of(np.ones(len(study.inputs.samples), bool))
    if column is None or context is None:
        return None
    names = column.levels
    if column.values is not None:
        group, count = context.groups()
        names = [_range(column.values[group == number]) for number in range(count)]
    return {"context": column.name, "numeric": column.values is not None, "groups": names}


def _range(values: NDArray) -> str:
    """The name of a group of a numeric context: "1.5 to 3", or "2" if it has one value."""
    ends = [f"{end:.4g}" for end in (values.min(), values.max())] if len(values) else ["none"]
    return " to ".join(dict.fromkeys(ends))
