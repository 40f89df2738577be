"""What `diagnose` and `report` leave in a result folder. This module imports no drawing library."""

from typing import NotRequired, TypedDict

from acmescan.jobs.step import Product
from acmescan.results.receipt import Receipt


class Report(Product):
    """The pages that were written inside the folder. Its receipt's job is the scan's."""

    name = "report"
    rests_on = "scan"


class Diagnostics(Product):
    """The tables and figures in diagnose/."""

    name = "diagnose"
    rests_on = "scan"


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


class DiagnoseReceipt(Receipt):
    """diagnose.json. Its job is the scan's."""

    seed: int
    verdict: NotRequired[list[VerdictLine]]  # warnings first
    checksums: NotRequired[dict[str, str]]  # of the files
    findings: list[str]  # the detail
    figures: list[ListedFigure]
    tables: list[ListedTable]
