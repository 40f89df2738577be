"""The text that a scan prints: its summary when it is finished, or its plan in a dry run."""

from pathlib import Path

from acmescan.formats import aligned, counted, labelled, number, probability, pvalue, summary_text
from acmescan.jobs.job import Job
from acmescan.results.evidence import TESTS_BY_NAME, PairTest
from acmescan.results.manifest import Dropped, InteractionOutcome, Manifest, TopHit, completed
from acmescan.results.versions import format_of
from acmescan.scan.folds import ASCII, fold_interval, marked_fold
from acmescan.scan.summary import ScanDetails

BYTES_A_ROW = 72  # roughly what a pair takes on disk
_BYTES_A_LEAN_ROW = 26


def scan_summary(folder: Path, receipt: Manifest) -> str:
    """The text that says what a finished scan used, dropped and found."""
    blocks = scan_blocks(folder, receipt, receipt["counts"]["egenes_cauchy"])
    where = f"Results are in {folder}: pairs/, genes.parquet and manifest.json."
    return summary_text(blocks, receipt["warnings"], where)


def scan_blocks(folder: Path, manifest: Manifest, egenes: int | None) -> list[str]:
    """The summary's paragraphs. `egenes` is None where a later analysis gives a better count."""
    counts, folder_format = manifest["counts"], format_of(manifest)
    lines = {
        "Samples": f"{counts['samples']:,}, with {len(manifest['covariates']):,} covariates",
        "Genes": f"{counts['genes']:,}",
        "Variants": f"{counts['variants']:,}",
        "Pairs": f"{counts['pairs']:,} ({counted(counts['status'])})",
        **_dropped(manifest["dropped"]),
        "eGenes": "" if egenes is None else f"{egenes:,} at 5% FDR, by the Cauchy combination",
    }
    blocks = [labelled(lines)]
    test = TESTS_BY_NAME[completed(manifest["settings"])["test"]]
    if manifest["top_hits"]:
        spread = "95% interval" if folder_format.corrected_fold_changes else "log2 (SE)"
        head = ["Top genes", "variant", "ALT freq", "fold", spread, f"p ({test.title})"]
        blocks.append(aligned([head, *(_cells(hit, test) for hit in manifest["top_hits"])], (0, 1)))
    if "interaction" in manifest:
        blocks += _interaction_blocks(manifest["interaction"])
    if advice := folder_format.advice(folder):
        blocks.append(f"Note: {advice}")
    return blocks


def _interaction_blocks(found: InteractionOutcome) -> list[str]:
    """The paragraphs on what the test of interaction found, and on its best genes."""
    groups = found["groups"]
    meaning = f"the change in log2 fold change for each unit of {found['context']}"
    if not found["numeric"]:
        meaning = f"the log2 fold change in {groups[-1]} less that in {groups[0]}"
    has_change = found["numeric"] or len(groups) == 2
    lines = {
        "Interaction": f"with {found['context']}: {found['genes_found']:,} of "
        f"{found['genes_tested']:,} genes at 5% FDR, by the Cauchy combination",
        "Pairs tested": f"{found['pairs_tested']:,}; "
        f"{found['pairs_with_too_few_carriers']:,} have too few carriers on a side",
        "Change": meaning if has_change else "",
        "Folds": f"in {'; '.join(groups)}",
    }
    rows = [["Top interactions", "variant", "change", "folds", "p", "q"]]
    for hit in found["top_hits"]:
        folds = "; ".join(marked_fold(each, ASCII) or "-" for each in hit["int_group_log2_afc"])
        change = number(hit["int_log2_afc"], ".3g") or "-"
        chances = map(probability, (hit["int_pvalue"], hit["int_qvalue"]))
        gene = hit["symbol"] or hit["gene_id"]
        rows.append([gene, hit["int_variant_id"], change, folds, *chances])
    return [labelled(lines), aligned(rows, (0, 1))] if found["top_hits"] else [labelled(lines)]


def plan_summary(job: Job, parts_left: int) -> str:
    """The text that says what a scan would do, with `parts_left` parts still to make."""
    details: ScanDetails = job.plan.details
    estimate = details["estimated_pairs"]
    pairs = f"roughly {float(f'{estimate:.2g}'):,.0f} before the variant filters"
    if not job.settings["trans"] and job.settings["p_threshold"] == 1:
        lean = completed(job.settings)["pair_columns"] == "lean"
        size = _BYTES_A_LEAN_ROW if lean else BYTES_A_ROW
        pairs += f", about {estimate * size / 1e6:,.0f} MB"
    lines = {
        "Samples": f"{len(details['samples']):,}, with {len(details['covariates']):,} covariates",
        "Genes": f"{details['genes']['skipped'].count(None):,}",
        "Expression scale": details["expression_scale"],
        "Variant sites": "" if details["sites"] is None else f"{details['sites']:,}",
        "Pairs": pairs,
        **_dropped(details["dropped"]),
        "To do": f"{parts_left:,} of {len(job.indices):,} parts, into {job.folder}",
    }
    return summary_text([labelled(lines)], details["warnings"], "Nothing was written.")


def _cells(hit: TopHit, test: PairTest) -> list[str]:
    """One row of the table of top genes. Without an interval, it has the log2 effect and SE."""
    effect, se = hit["log2_afc"], hit["log2_afc_se"]
    spread = fold_interval(hit.get("log2_afc_low"), hit.get("log2_afc_high"), ASCII)
    if "log2_afc_low" not in hit and effect is not None and se is not None:
        spread = f"{effect:.2f} ({se:.2f})"
    fold = marked_fold(effect, ASCII)
    numbers = [f"{hit['af']:.3f}", fold, spread, pvalue(test.strength_of(hit))]
    gene = hit.get("symbol") or hit["gene_id"]
    return [gene, hit["variant_id"], *(cell or "-" for cell in numbers)]


def _dropped(dropped: Dropped) -> dict[str, str]:
    """A labelled line for each kind of thing that was dropped."""
    lines = {f"Dropped {kind}": counted(reasons) for kind, reasons in dropped.items()}
    return lines or {"Dropped": "nothing"}
