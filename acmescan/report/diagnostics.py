"""Writes what `acmescan diagnose` found: tables, figures and, last, the record."""

import csv
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from acmescan.analyses.diagnose.evidence import examine
from acmescan.analyses.diagnose.figures import FIGURES
from acmescan.analyses.diagnose.findings import findings
from acmescan.analyses.diagnose.tables import SUSPECT_COLUMNS, Table, tables
from acmescan.analyses.diagnose.verdict import verdict
from acmescan.analyses.drawing import rendered_together
from acmescan.errors import InputError
from acmescan.jobs.threads import available_threads
from acmescan.report.diagnostics_record import checksum
from acmescan.report.products import DiagnoseReceipt, Diagnostics, ListedFigure
from acmescan.results.folder import draft
from acmescan.results.records import Stamped, read_record, stamp, write_record
from acmescan.study.stream import Study

_TITLES = {
    "sample_swaps": "Samples whose expression does not match their genotypes",
    "duplicates": "Duplicates among the genotypes",
    "outlying_samples": "Samples of outlying variance or depth, over the median sample's",
    "null": "Null p-values: false positives over the number expected",
    "residuals": "Residuals on three scales: shares of genes, with tests at p < 0.05",
    "box_cox": "Box-Cox profile",
    "goodness_of_fit": "Goodness of fit: inflation factors by eQTL strength",
    "effects": "Agreement of the rival models with ACME",
}


def write_table(path: Path, table: Table, columns: Sequence[str] = ()) -> None:
    """Write rows as tab-separated text, with four significant digits and NA for NaN."""

    def cell(value: Any) -> Any:
        if isinstance(value, float):
            return "NA" if math.isnan(value) else f"{value:.4g}"
        return value

    with draft(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(columns or table[0])
        writer.writerows(map(cell, row.values()) for row in table)


def diagnose(
    folder: Path, seed: int = 1, threads: int | None = None, study: Study | None = None
) -> DiagnoseReceipt:
    """Check a finished cis scan, replacing any earlier checks. Returns the record."""
    receipt, out = Diagnostics.receipt_path(folder), folder / Diagnostics.name
    read_record(receipt, Stamped)  # refuses somebody else's file
    if out.exists() and not out.is_dir():
        raise InputError("this file is in the way of the diagnostics.", "Move it.", path=out)
    threads = threads or available_threads()
    evidence = examine(folder, seed, threads, study)
    found = tables(evidence)

    out.mkdir(exist_ok=True)
    receipt.unlink(missing_ok=True)
    for name, table in found.items():
        write_table(out / f"{name}.tsv", table, SUSPECT_COLUMNS.get(name, ()))
    figures: list[ListedFigure] = []
    names = [name for name in FIGURES if name in found]
    draws = [partial(FIGURES[name].draw, evidence, found[name]) for name in names]
    for name, png in zip(names, rendered_together(draws, threads), strict=True):
        with draft(out / f"{name}.png") as path:
            path.write_bytes(png)
        title, caption, _ = FIGURES[name]
        figures.append({"file": f"{out.name}/{name}.png", "title": title, "caption": caption})
    files = [f"{out.name}/{name}.tsv" for name in found] + [each["file"] for each in figures]
    record: DiagnoseReceipt = {
        **stamp(evidence.results.manifest["format_version"]),
        "job": evidence.results.manifest["job"],
        "seed": seed,
        "files": files,
        "checksums": {name: checksum(folder / name) for name in files},
        "verdict": [{"state": line.state, "text": line.text} for line in verdict(evidence, found)],
        "findings": findings(evidence, found),
        "figures": figures,
        "tables": [
            {"file": f"{out.name}/{name}.tsv", "title": title}
            for name, title in _TITLES.items()
            if found.get(name)
        ],
    }
    write_record(receipt, record)
    return record
