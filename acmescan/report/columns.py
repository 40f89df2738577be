"""The columns that the page's tables share. Every column says what it means."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from acmescan.analyses.drawing import LOG2_AFC
from acmescan.arrow import Row
from acmescan.formats import number
from acmescan.report.findings import Findings
from acmescan.report.fold_changes import CAP_MEANING, UNCORRECTED
from acmescan.report.markup import Html, facts, table
from acmescan.scan.folds import marked_fold


class Column(NamedTuple):
    """One column of a table."""

    name: str  # in a saved TSV
    title: str
    kind: str  # how it is aligned and sorted: text, number or p
    meaning: str
    cell: Callable[[Row], str]


def text_column(name: str, title: str, meaning: str) -> Column:
    """The field `name`, as it is."""
    return Column(name, title, "text", meaning, lambda row: row[name] or "")


def number_column(name: str, title: str, meaning: str, spec: str = ",") -> Column:
    """The field `name`, in the format `spec`."""
    return Column(name, title, "number", meaning, lambda row: number(row[name], spec))


def fold_column(name: str, title: str, meaning: str) -> Column:
    """The base-2 logarithm in the field `name`, as a fold change."""
    saved = name.replace("log2_afc", "fold")
    return Column(saved, title, "number", meaning, lambda row: marked_fold(row[name]))


def gene_columns(findings: Findings) -> list[Column]:
    """The ID, after the symbol if the genes have any."""
    meaning = "The gene's ID in the expression file"
    if not findings.has_symbols:
        return [text_column("gene_id", "Gene", meaning)]
    return [
        Column("gene", "Gene", "text", "Its symbol, or else its ID", lambda row: row["name"]),
        text_column("gene_id", "Gene ID", meaning),
    ]


def effect_columns(findings: Findings, joint: str = "") -> list[Column]:
    """The fold change, its logarithm and that one's SE. `joint` names what is fitted with it."""
    meaning = "The expression of an ALT allele over that of a REF allele"
    if joint:
        meaning += f", fitted together with {joint}"
    caveat = CAP_MEANING if findings.corrected else UNCORRECTED
    return [
        fold_column("log2_afc", "Fold", f"{meaning}. {caveat}"),
        number_column("log2_afc", LOG2_AFC, "The base-2 logarithm of the fold change", "z.3f"),
        number_column("log2_afc_se", "SE", f"The standard error of {LOG2_AFC}", ".3f"),
    ]


def table_of(columns: Sequence[Column], rows: Sequence[Row]) -> Html:
    """A plain table."""
    cells = ([column.cell(row) for column in columns] for row in rows)
    left = [k for k, column in enumerate(columns) if column.kind == "text"]
    return table([column.title for column in columns], cells, left)


def meanings(columns: Sequence[Column]) -> Html:
    """What each column means, to stand under its table."""
    return facts({column.title: f"{column.meaning}." for column in columns}, "meanings")
