"""Summaries and tables for people to read."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from acmescan.report.formats import pvalue

if TYPE_CHECKING:
    from acmescan.jobs.job import Job


def aligned(rows: Sequence[Sequence[str]], left: Iterable[int] = ()) -> str:
    """Rows in columns, flush right but for the columns in `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    flush = [str.ljust if k in set(left) else str.rjust for k in range(len(widths))]
    return "\n".join(
        "  ".join(
            how(cell, width) for how, cell, width in zip(flush, row, widths, strict=True)
        ).rstrip()
        for row in rows
    )


def _labelled(lines: dict[str, str]) -> str:
    return aligned([[label, text] for label, text in lines.items() if text], left=(0, 1))


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in counts.items())


def _dropped(record: dict[str, Any]) -> dict[str, str]:
    lines = {f"Dropped {kind}": _counts(reasons) for kind, reasons in record["dropped"].items()}
    return lines or {"Dropped": "nothing"}


def _warnings(record: dict[str, Any]) -> list[str]:
    return [f"Warning: {warning}" for warning in record["warnings"]]


def scan_summary(folder: Path, manifest: dict[str, Any]) -> str:
    """What a finished scan used, dropped and found."""
    counts = manifest["counts"]
    egenes = counts["egenes_cauchy"]
    lines = {
        "Samples": f"{counts['samples']:,}, with {len(manifest['covariates']):,} covariates",
        "Genes": f"{counts['genes']:,}",
        "Variants": f"{counts['variants']:,}",
        "Pairs": f"{counts['pairs']:,} ({_counts(counts['status'])})",
        **_dropped(manifest),
        "eGenes": "" if egenes is None else f"{egenes:,} at 5% FDR, by the Cauchy combination",
    }
    hits = [["Top genes", "variant", "ALT freq", "fold change", "log2 (SE)", "p"]]
    for hit in manifest["top_hits"]:
        effect, se = hit["log2_afc"], hit["log2_afc_se"]
        size = (
            ["-", "-"] if None in (effect, se) else [f"{2**effect:.3g}", f"{effect:.2f} ({se:.2f})"]
        )
        names = [hit["gene_id"], hit["variant_id"]]
        hits.append([*names, f"{hit['af']:.3f}", *size, pvalue(hit["neg_log10_p"])])
    where = f"Results are in {folder}: pairs/, genes.parquet and manifest.json."
    table = [aligned(hits, left=(0, 1))] * (len(hits) > 1)
    return "\n\n".join([_labelled(lines), *table, *_warnings(manifest), where])


def plan(job: "Job", left: list[int], shard: tuple[int, int] | None) -> str:
    """What a scan would do. `left` lists its unfinished units."""
    details: dict[str, Any] = job.details or {}
    if shard:
        owner = job.assignment(shard[1])
        left = [index for index in left if owner[index] == shard[0]]
    pairs = details["estimated_pairs"]
    whole = not job.settings["trans"] and job.settings["p_threshold"] == 1
    lines = {
        "Samples": f"{len(details['samples']):,}, with {len(details['covariates']):,} covariates",
        "Genes": f"{details['genes']['skipped'].count(None):,}",
        "Expression scale": details["expression_scale"],
        "Variant sites": "" if details["sites"] is None else f"{details['sites']:,}",
        "Pairs": f"roughly {float(f'{pairs:.2g}'):,.0f} before the variant filters"
        + f", about {pairs * 60 / 1e6:,.0f} MB" * whole,
        **_dropped(details),
        "To do": f"{len(left):,} of {len(job.units):,} shards, into {job.folder}",
    }
    return "\n\n".join([_labelled(lines), *_warnings(details), "Nothing was written."])


def permute_summary(folder: Path, receipt: dict[str, Any]) -> str:
    """What the permutations found."""
    counts, settings = receipt["counts"], receipt["settings"]
    lines = {
        "Tested": f"{counts['genes']:,} {'groups' if 'groups' in receipt['inputs'] else 'genes'}, "
        f"with {'up to ' * bool(settings['stop_after'])}{settings['permutations']:,} permutations",
        "eGenes": f"{counts['egenes']:,} at {100 * settings['fdr']:g}% FDR "
        f"(share of true nulls: {receipt['pi0']:.2f})",
        "Significant pairs": f"{counts['significant_pairs']:,}",
    }
    where = f"Results are in {folder}: {' and '.join(receipt['files'])}."
    return "\n\n".join([_labelled(lines), *_warnings(receipt), where])


def multisnp_summary(folder: Path, receipt: dict[str, Any]) -> str:
    """How many variants the genes' models have."""
    sizes = receipt["counts"]["genes_by_variants"]
    rows = [["Variants", "Genes"], *([size, f"{genes:,}"] for size, genes in sizes.items())]
    where = f"Results are in {folder}: {receipt['files'][0]}."
    return "\n\n".join([aligned(rows), *_warnings(receipt), where])
