"""The report's sections for what `multisnp` and `diagnose` have left in the folder."""

from itertools import islice
from pathlib import Path

from acmescan.arrow import Row
from acmescan.formats import number, probability
from acmescan.remarks import log
from acmescan.report.findings import Findings
from acmescan.report.markup import Html, figure, listed, table, tag, together
from acmescan.report.products import DiagnoseReceipt, Diagnostics
from acmescan.results.folder import MULTISNP
from acmescan.results.reader import Results, read_table
from acmescan.results.records import read_record

_MOST_MODELS = 10
_MOST_ROWS = 200


def multisnp(findings: Findings) -> Html:
    """How many variants the genes' models have, and the largest models."""
    if findings.multisnp is None:
        return Html()
    sizes = findings.multisnp["counts"]["genes_by_variants"]
    parts = [
        tag("p", "Each gene starts with its top variant, and takes on more by forward selection."),
        table(["Variants in the model", *sizes], [["Genes", *map(number, sizes.values())]]),
    ]
    several = [gene for gene in findings.genes if (gene["signals"] or 0) > 1]
    largest = sorted(several, key=lambda gene: -gene["signals"])[:_MOST_MODELS]
    models: dict[str, list[Row]] = {gene["gene_id"]: [] for gene in largest}
    for batch in read_table(findings.results.folder / MULTISNP).to_batches(4096):
        for row in batch.to_pylist():
            models.get(row["gene_id"], []).append(row)
    rows = [
        [
            *(row["gene_id"] if row["step"] == 1 else "", row["variant_id"], str(row["step"])),
            *(number(row[name], "z.3f") for name in ("eta", "eta_se", "adj_r2")),
            probability(row["entry_pvalue"]),
        ]
        for model in models.values()
        for row in model
    ]
    if rows:
        eta, r2 = "\N{GREEK SMALL LETTER ETA}", "Adjusted R\N{SUPERSCRIPT TWO}"
        models_table = table(["Gene", "Variant", "Step", eta, "SE", r2, "Entry p"], rows, (0, 1))
        meaning = f"{eta} is the change in expression for each ALT allele, over the baseline."
        title = tag("summary", f"The largest models ({len(largest)} of {len(several):,})")
        parts.append(tag("details", title, models_table, tag("p", meaning, class_="note")))
    return together(parts)


def diagnose(results: Results) -> Html:
    """The findings, figures and tables of a `diagnose` of this very scan."""
    record = read_record(Diagnostics.receipt_path(results.folder), DiagnoseReceipt)
    if record is None:
        return Html()
    if record["job"] != results.manifest["job"]:
        return _left_out("the diagnostics, which are of an earlier scan")
    parts = [listed(record["findings"])]

    def present(name: str) -> bool:
        path = results.folder / name
        if path.is_file() and path.resolve().is_relative_to(results.folder.resolve()):
            return True
        parts.append(_left_out(f"{name}, which is not in the folder"))
        return False

    for picture in record["figures"]:
        if present(picture["file"]):
            png = (results.folder / picture["file"]).read_bytes()
            parts.append(figure(png, picture["title"], picture["caption"]))
    for item in record["tables"]:
        if present(item["file"]):
            rows = _tsv(results.folder / item["file"], item["file"])
            parts.append(tag("details", tag("summary", item["title"]), rows))
    return together(parts)


def _left_out(what: str) -> Html:
    message = f"Left out: {what}. Run `acmescan diagnose` again."
    log.warning(message)
    return tag("p", message, class_="note")


def _tsv(path: Path, name: str) -> Html:
    with path.open(encoding="utf-8", errors="replace") as file:
        lines = [line.rstrip("\n").split("\t") for line in islice(file, _MOST_ROWS + 2)]
    head, *rows = lines or [[]]
    left = {k for row in rows for k, cell in enumerate(row) if not _is_number(cell)}
    more = tag("p", f"These are the first {_MOST_ROWS} rows of {name}.", class_="note")
    return together([table(head, rows[:_MOST_ROWS], left), more if rows[_MOST_ROWS:] else ""])


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return cell in ("", "NA")
    return True
