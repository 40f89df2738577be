"""Finishing a scan: genes.parquet and the manifest's counts, from the notes of its parts."""

from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

import acmescan.arrow as arrow
from acmescan.inputs.aligned import Inputs
from acmescan.jobs.step import DoneWork
from acmescan.model.interaction.pairs import FEWEST
from acmescan.model.layouts import STATUSES
from acmescan.model.significance.pvalues import cauchy_pvalue, qvalues
from acmescan.remarks import CodedWarning, log
from acmescan.results import sealed
from acmescan.results.egenes import DEFAULT_FDR
from acmescan.results.evidence import F_TEST, TESTS_BY_NAME
from acmescan.results.folder import GENES
from acmescan.results.manifest import ScanOutcome, StoredSettings, TopHit, completed
from acmescan.results.schema import INTERVAL, pairs_schema
from acmescan.scan.interactions import interaction_columns, interaction_outcome
from acmescan.scan.records import GeneDetails, ScanDetails, ScanNote
from acmescan.scan.tally import Totals
from acmescan.study.filters import pop_flag_warnings

_TOP_HITS = 5
_FEW_COPIES = 5


def gene_details(inputs: Inputs) -> GeneDetails:
    """What genes.parquet needs from the inputs, so that finishing does without them."""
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


def summarise(done: DoneWork[ScanDetails, ScanNote]) -> ScanOutcome:
    """Write genes.parquet, and return the body of the manifest."""
    details, settings = done.details, completed(done.settings)
    notes = [part.note for part in done.parts]
    genes = _genes_table(settings, done.format_version, details["genes"], notes)
    if "context" in details:
        records = [note["interactions"] for note in notes]
        added, interactions = interaction_columns(len(genes), records)
        for name, column in added.items():
            genes = genes.append_column(name, column)
    sealed.write_table(done.folder / GENES, genes)

    variants: Counter[str] = Counter()
    pairs: Counter[str] = Counter()
    for note in notes:
        variants.update(note["variants"])
        pairs.update(note["pairs"])
    interaction = None
    if "context" in details:
        interaction = interaction_outcome(
            details["context"], genes, interactions, pairs, DEFAULT_FDR
        )
    rows = sum(part.rows for part in done.parts)
    tested, statuses = pairs.pop("tested", 0), {s: pairs.pop(s) for s in STATUSES if s in pairs}
    pairs["above_p_threshold"] = tested - rows
    if details["listed_pairs"] is not None:
        found = tested + pairs["monomorphic_in_gene_samples"]
        pairs["listed_but_absent_filtered_or_distant"] = max(0, details["listed_pairs"] - found)
    sites, used = variants.pop("sites", 0), variants.pop("tested", 0)
    flagged = pop_flag_warnings(variants, used)
    unread = "outside_regions_or_windows" if settings["region"] else "outside_windows"
    variants[unread] += max(0, (details["sites"] or 0) - sites)
    skipped = Counter(genes["skipped"].to_pylist())
    analysed = skipped.pop(None, 0)
    dropped = {"genes": skipped, "variants": variants, "pairs": pairs}

    later = {warning for note in notes for warning in note["warnings"]} - set(details["warnings"])
    warnings = [*details["warnings"], *sorted(later), *flagged]
    if not tested:
        warnings.append(
            CodedWarning(
                "no_pairs_tested",
                "No pair was tested. Check the filters, the window and the genome build.",
            )
        )
        log.warning(warnings[-1])
    elif interaction is not None and not interaction["pairs_tested"]:
        warnings.append(
            CodedWarning(
                "no_interactions_tested",
                f"No pair was tested for interaction: that needs {FEWEST} copies of each allele in "
                "every level of the context, or on each side of its median. Leave out or merge the "
                "smallest levels.",
            )
        )
    q = arrow.to_numpy(genes["qvalue_cauchy"])
    test = TESTS_BY_NAME[settings["test"]]
    if test is F_TEST:
        warnings += doubt_rare_alleles(
            genes.filter(arrow.from_numpy(q <= DEFAULT_FDR)), DEFAULT_FDR
        )
    strength = np.nan_to_num(test.strength(genes), nan=-1)
    best = np.argsort(-strength, kind="stable")[: min(_TOP_HITS, np.sum(strength >= 0))]
    shown = [name for name in TopHit.__annotations__ if name in genes.column_names]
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
            "egenes_cauchy": None if settings["trans"] else int(np.sum(q <= DEFAULT_FDR)),
        },
        "dropped": {
            kind: {reason: count for reason, count in reasons.items() if count}
            for kind, reasons in (details["dropped"] | dropped).items()
            if any(reasons.values())
        },
        "top_hits": genes.select(shown).take(arrow.from_numpy(best)).to_pylist(),
        "covariates": details["covariates"],
        "samples": details["samples"],
    }
    if "pseudocount" in details:
        outcome["pseudocount"] = details["pseudocount"]
    if interaction is not None:
        outcome["interaction"] = interaction
    return outcome


def doubt_rare_alleles(egenes: pa.Table, fdr: float) -> list[str]:
    """For the F test: a warning if more of these genes than `fdr` allows rest on few samples."""
    af, n = arrow.to_numpy(egenes["af"]), arrow.to_numpy(egenes["n"])
    rare = np.count_nonzero(np.rint(2 * n * np.minimum(af, 1 - af)) <= _FEW_COPIES)
    if rare <= fdr * len(egenes):
        return []
    return [
        CodedWarning(
            "rare_top_variants",
            f"For {rare:,} of {len(egenes):,} eGenes, the top variant has at most {_FEW_COPIES} "
            "copies of its minor allele. There one outlier can make a tiny p-value, so many of "
            "these may be false. Scan again without --test f: the robust test is safe from this.",
        )
    ]


def _genes_table(
    settings: StoredSettings, format_version: int, genes: GeneDetails, notes: list[ScanNote]
) -> pa.Table:
    """A row for every input gene: the parts' totals added up, and the best of their top pairs."""
    count, trans = len(genes["gene_id"]), settings["trans"]
    fields = [f for f in pairs_schema(settings, format_version) if f.name not in genes]
    if format_version > 1:
        fields += [pa.field(name, pa.float32()) for name in INTERVAL]
    if any("h2" in note["genes"]["top"] for note in notes):
        fields.append(pa.field("h2", pa.float64()))
    kinds = {f.name: object if f.type == pa.string() else float for f in fields}
    if trans:
        kinds["variant_chrom"] = object
    records, ranked_by = [note["genes"] for note in notes], TESTS_BY_NAME[settings["test"]].f_stat
    rows, tests, cauchy, first, last, top = Totals.of(count, records, ranked_by, kinds)
    top["status"] = np.array([None if code is None else STATUSES[code] for code in top["status"]])

    reasons = [
        reason or ("no_variants" if not n and not trans else None)
        for reason, n in zip(genes["skipped"], rows, strict=True)
    ]
    located = [chrom is not None for chrom in genes["chrom"]]
    combined = np.full(count, np.nan) if trans else cauchy_pvalue(cauchy, tests)
    text, whole = pa.string(), pa.int32()
    types = {field.name: field.type for field in fields}
    columns: dict[str, tuple[Any, pa.DataType]] = {
        "gene_id": (genes["gene_id"], text),
        "chrom": (genes["chrom"], text),
        "start": (np.where(located, genes["start"], np.nan), whole),
        "end": (np.where(located, genes["end"], np.nan), whole),
        "strand": ([{1: "+", -1: "-"}.get(strand) for strand in genes["strand"]], text),
        "n_variants": (rows, whole),
        "skipped": (reasons, text),
        **{name: (values, types.get(name, text)) for name, values in top.items()},
        "pvalue_cauchy": (combined, pa.float64()),
        "qvalue_cauchy": (qvalues(combined), pa.float64()),
        "first_shard": (first, whole),
        "last_shard": (last, whole),
    }
    if "symbol" in genes and format_version > 1:
        columns["symbol"] = (genes["symbol"], text)
    arrays = [arrow.from_values(values, kind) for values, kind in columns.values()]
    return pa.Table.from_arrays(arrays, list(columns))
