"""What `diagnose` and `report` leave in a result folder. This module imports no drawing library."""

from typing import TypedDict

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


class DiagnoseReceipt(Receipt):
    """diagnose.json. Its job is the scan's."""

    seed: int
    findings: list[str]
    figures: list[ListedFigure]
    tables: list[ListedTable]
