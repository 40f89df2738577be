"""Finishes a scan: makes genes.parquet and the body of the manifest.

Finishing reads only the plan's `ScanDetails` and each unit's `ScanNote`, which are defined here. So
it needs neither the input files nor the pairs.
"""

from collections import Counter
from typing import Any, NotRequired, TypedDict, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import acmescan.arrow as arrow
from acmescan.inputs.aligned import Inputs
from acmescan.jobs.step import DoneWork
from acmescan.model.layouts import STATUSES
from acmescan.pairstats.base import GeneTotals, TalliedStatistic, TallyRecord, tallied
from acmescan.remarks import CodedWarning, log
from acmescan.results import sealed
from acmescan.results.egenes import DEFAULT_FDR
from acmescan.results.evidence import F_TEST, TESTS_BY_NAME, PairTest
from acmescan.results.folder import GENES
from acmescan.results.manifest import (
    Dropped,
    ScanOutcome,
    StoredContext,
    TopHit,
    Whereabouts,
    completed,
)
from acmescan.results.schema import scan_statistics
from acmescan.study.filters import pop_flag_warnings
from acmescan.study.stream import Study

_TOP_HITS = 5
_FEW_COPIES = 5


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
    context = study.context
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


def summarise(done: DoneWork[ScanDetails, ScanNote]) -> ScanOutcome:
    """Write genes.parquet, and return the body of the manifest."""
    details, settings = done.details, completed(done.settings)
    notes: list[Any] = [part.note for part in done.parts]
    gene_count = len(details["genes"]["gene_id"])
    totals = {
        each: GeneTotals(gene_count, [note[each.note_key] for note in notes], each.strength)
        for each in tallied(scan_statistics(settings, details.get("context")))
    }
    genes = _genes_table(details["genes"], totals, settings["trans"])
    sealed.write_table(done.folder / GENES, genes)

    # Each count with a meaning of its own is popped, so that what remains are the reasons of drops.
    variants: Counter[str] = Counter()
    pairs: Counter[str] = Counter()
    for note in notes:
        variants.update(note["variants"])
        pairs.update(note["pairs"])
    sites, used = variants.pop("sites", 0), variants.pop("tested", 0)
    later = {warning for note in notes for warning in note["warnings"]} - set(details["warnings"])
    warnings = [*details["warnings"], *sorted(later), *pop_flag_warnings(variants, used)]
    sections: dict[str, Any] = {}
    for statistic, own in totals.items():
        section, doubts = statistic.outcome(genes, own, pairs, DEFAULT_FDR)
        sections |= section
        warnings += doubts
    rows = sum(part.rows for part in done.parts)
    tested, statuses = pairs.pop("tested", 0), {s: pairs.pop(s) for s in STATUSES if s in pairs}
    pairs["above_p_threshold"] = tested - rows
    if details["listed_pairs"] is not None:
        found = tested + pairs["monomorphic_in_gene_samples"]
        pairs["listed_but_absent_filtered_or_distant"] = max(0, details["listed_pairs"] - found)
    unread = "outside_regions_or_windows" if settings["region"] else "outside_windows"
    variants[unread] += max(0, (details["sites"] or 0) - sites)
    skipped = Counter(genes["skipped"].to_pylist())
    analysed = skipped.pop(None, 0)
    dropped = details["dropped"] | {"genes": skipped, "variants": variants, "pairs": pairs}

    if not tested:
        text = "No pair was tested. Check the filters, the window and the genome build."
        warnings.append(CodedWarning("no_pairs_tested", text))
        log.warning(text)
    is_egene = arrow.to_numpy(genes["qvalue_cauchy"]) <= DEFAULT_FDR
    test = TESTS_BY_NAME[settings["test"]]
    if test is F_TEST:
        warnings += doubt_rare_alleles(genes.filter(arrow.from_numpy(is_egene)), DEFAULT_FDR)
    outcome: ScanOutcome = {
        "arguments": details["arguments"],
        "expression_scale": details["expression_scale"],
        "decisions": details["decisions"],
        "warnings": warnings,
        "counts": {
            "samples": len(details["samples"]),
            "genes": analysed,
            "variants": used,
            "pairs": rows,
            "pairs_tested": tested,
            "status": {"ok": rows - sum(statuses.values())} | statuses,
            "egenes_cauchy": None if settings["trans"] else int(is_egene.sum()),
        },
        "dropped": {
            kind: {reason: count for reason, count in reasons.items() if count}
            for kind, reasons in dropped.items()
            if any(reasons.values())
        },
        "top_hits": _top_hits(genes, test),
        "covariates": details["covariates"],
        "samples": details["samples"],
        "pseudocount": details["pseudocount"],
    }
    return cast(ScanOutcome, {**outcome, **sections})


def doubt_rare_alleles(egenes: pa.Table, fdr: float) -> list[str]:
    """Warn if more than a share `fdr` of the F test's eGenes rest on a very rare top variant."""
    af, n = arrow.to_numpy(egenes["af"]), arrow.to_numpy(egenes["n"])
    rare = np.count_nonzero(np.rint(2 * n * np.minimum(af, 1 - af)) <= _FEW_COPIES)
    if rare <= fdr * len(egenes):
        return []
    text = (
        f"For {rare:,} of {len(egenes):,} eGenes, the top variant has at most {_FEW_COPIES} copies "
        "of its minor allele. There one outlier can make a tiny p-value, so many of these may be "
        "false. Scan again without --test f: the robust test is safe from this."
    )
    return [CodedWarning("rare_top_variants", text)]


def _top_hits(genes: pa.Table, test: PairTest) -> list[TopHit]:
    """The rows of the few genes with the strongest top pairs."""
    strength = np.nan_to_num(test.strength(genes), nan=-1)
    best = np.argsort(-strength, kind="stable")[: min(_TOP_HITS, np.sum(strength >= 0))]
    return genes.select(list(TopHit.__annotations__)).take(arrow.from_numpy(best)).to_pylist()


def _genes_table(
    genes: GeneDetails, totals: dict[TalliedStatistic, GeneTotals], trans: bool
) -> pa.Table:
    """genes.parquet: a row for every input gene, with the columns of each tallied statistic."""
    (leading, main), *others = totals.items()
    located = [chrom is not None for chrom in genes["chrom"]]
    # In a trans scan it is usual for a gene to have no pair under the threshold.
    skipped = [
        reason or ("no_variants" if not rows and not trans else None)
        for reason, rows in zip(genes["skipped"], main.rows, strict=True)
    ]
    columns = {
        "gene_id": arrow.from_strings(genes["gene_id"]),
        "chrom": arrow.from_strings(genes["chrom"]),
        "start": arrow.from_values(np.where(located, genes["start"], np.nan), pa.int32()),
        "end": arrow.from_values(np.where(located, genes["end"], np.nan), pa.int32()),
        "strand": arrow.from_strings([{1: "+", -1: "-"}.get(each) for each in genes["strand"]]),
        "n_variants": arrow.from_values(main.rows, pa.int32()),
        "skipped": arrow.from_strings(skipped),
        **leading.gene_columns(main),
        "first_shard": arrow.from_values(main.first_part, pa.int32()),
        "last_shard": arrow.from_values(main.last_part, pa.int32()),
        "symbol": arrow.from_strings(genes["symbol"]),
    }
    for statistic, own in others:
        columns |= statistic.gene_columns(own)
    return pa.Table.from_arrays(list(columns.values()), list(columns))
