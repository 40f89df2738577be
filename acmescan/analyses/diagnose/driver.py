"""Runs `acmescan diagnose`, and writes what it found: tables, figures and, last, the receipt.

The checks and the drawing library are imported only to do that work, so that reading the receipt
is quick.
"""

import csv
import math
import textwrap
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from acmescan.analyses.settings import DiagnoseSettings
from acmescan.errors import InputError
from acmescan.jobs.product import SimpleProduct
from acmescan.results.folder import draft
from acmescan.results.manifest import read_manifest
from acmescan.results.receipt import Fingerprints, SimpleReceipt, scan_as_input
from acmescan.spreadsheet import as_text

_LABELS = {"fine": "Fine     ", "warning": "Warning  ", "unknown": "Unknown  "}
_TITLES = {
    "sample_swaps": "Samples whose expression does not match their genotypes",
    "duplicates": "Duplicates among the genotypes",
    "outlying_samples": "Samples of outlying variance or depth, over the median sample's",
    "null": "Variants far from the genes: false positives over the number expected",
    "residuals": "Residuals on three scales: shares of genes, with tests at p < 0.05",
    "box_cox": "Box-Cox profile",
    "goodness_of_fit": "Goodness of fit: inflation factors by eQTL strength",
    "effects": "Agreement of the rival models with ACME",
}


class ListedTable(TypedDict):
    """A table for the report to show."""

    file: str
    title: str


class ListedFigure(ListedTable):
    """A figure for the report to show."""

    caption: str


class VerdictLine(TypedDict):
    """What is fine, or what is not and what to do about it."""

    state: str  # "fine", "warning" or "unknown"
    text: str


class DiagnoseReceipt(SimpleReceipt):
    """The contents of diagnose.json."""

    seed: int
    verdict: NotRequired[list[VerdictLine]]  # warnings first
    findings: list[str]  # the detail behind the verdict
    figures: list[ListedFigure]
    tables: list[ListedTable]


class Diagnostics(SimpleProduct):
    """The checks of a finished cis scan, as tables and figures in diagnose/."""

    name = "diagnose"
    rests_on = "scan"

    def __init__(self, folder: Path, seed: int = DiagnoseSettings.seed) -> None:
        self.folder, self.settings = folder, {"seed": seed}

    def inputs(self) -> Fingerprints:
        return scan_as_input(read_manifest(self.folder)["job"])

    def write(self, threads: int, study: Any) -> dict[str, Any]:
        from acmescan.analyses.diagnose.evidence import examine
        from acmescan.analyses.diagnose.figures import FIGURES
        from acmescan.analyses.diagnose.findings import findings
        from acmescan.analyses.diagnose.tables import SUSPECT_COLUMNS, tables
        from acmescan.analyses.diagnose.verdict import verdict
        from acmescan.analyses.drawing import rendered_together

        out = self.folder / self.name
        self.receipt_in(self.folder)  # This refuses somebody else's file before any work is done.
        if out.exists() and not out.is_dir():
            raise InputError("this file is in the way of the diagnostics.", "Move it.", path=out)
        evidence = examine(self.folder, self.settings["seed"], threads, study)
        found = tables(evidence)

        out.mkdir(exist_ok=True)
        # Otherwise an interruption would leave the report to show a mixture of old and new files.
        self.receipt_path(self.folder).unlink(missing_ok=True)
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
        return {
            "job": evidence.results.manifest["job"],
            "seed": self.settings["seed"],
            "files": [f"{out.name}/{name}.tsv" for name in found] + [f["file"] for f in figures],
            "verdict": [{"state": v.state, "text": v.text} for v in verdict(evidence, found)],
            "findings": findings(evidence, found),
            "figures": figures,
            "tables": [
                {"file": f"{out.name}/{name}.tsv", "title": title}
                for name, title in _TITLES.items()
                if found.get(name)
            ],
        }


def write_table(path: Path, table: list[dict[str, Any]], columns: Sequence[str] = ()) -> None:
    """Write rows as TSV for a spreadsheet, with four significant digits and NA for NaN."""

    def cell(value: Any) -> Any:
        if isinstance(value, float):
            return "NA" if math.isnan(value) else f"{value:.4g}"
        return as_text(value) if isinstance(value, str) else value

    with draft(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(columns or table[0])
        writer.writerows(map(cell, row.values()) for row in table)


def verdict_text(record: DiagnoseReceipt) -> str:
    """The verdict, for a terminal."""
    return "\n".join(
        textwrap.fill(
            line["text"],
            100,
            initial_indent=_LABELS[line["state"]],
            subsequent_indent=" " * len(_LABELS["fine"]),
            break_long_words=False,
            break_on_hyphens=False,
        )
        for line in record.get("verdict", [])
    )
