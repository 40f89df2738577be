"""The columns that the tables of the report share.

A `Column` holds its title, its explanation and the way to format a cell. So no table can show a
column without being able to say what the column means.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from acmescan.analyses.drawing import LOG2_AFC
from acmescan.arrow import Row
from acmescan.formats import number, probability
from acmescan.model.layouts import LARGEST_FOLD
from acmescan.report.findings import UNCORRECTED, Findings
from acmescan.report.markup import Html, facts, table
from acmescan.scan.folds import TYPESET, marked_fold

_CAP_MEANING = (
    f"{TYPESET.at_least} and {TYPESET.at_most} mark the cap of {LARGEST_FOLD:g}-fold, where one "
    "allele has next to no expression"
)


class Column(NamedTuple):
    """One column of a table in the report.

    Attributes:
        name: The header when the reader saves the table as TSV.
        title: The header on the page.
        kind: "text", "number" or "p". The kind decides how the column is aligned and sorted.
        meaning: The explanation that stands under the table, without a full stop.
        cell: Formats the column's cell for one row.
    """

    name: str
    title: str
    kind: str
    meaning: str
    cell: Callable[[Row], str]


def text_column(name: str, title: str, meaning: str) -> Column:
    """A column that shows the field `name` as it is."""
    return Column(name, title, "text", meaning, lambda row: row[name] or "")


def number_column(name: str, title: str, meaning: str, spec: str = ",") -> Column:
    """A column that shows the field `name` in the format `spec`."""
    return Column(name, title, "number", meaning, lambda row: number(row[name], spec))


def probability_column(name: str, title: str, meaning: str) -> Column:
    """A column that shows the field `name` as a p-value or q-value."""
    return Column(name, title, "p", meaning, lambda row: probability(row[name]))


def frequency_column(name: str = "af") -> Column:
    """A column that shows the field `name` as the frequency of the ALT allele."""
    return number_column(name, "ALT freq", "Among the analysed samples", ".3f")


def fold_column(name: str, title: str, meaning: str) -> Column:
    """A column that shows the field `name`, a base-2 logarithm, as a fold change."""
    saved = name.replace("log2_afc", "fold")
    return Column(saved, title, "number", meaning, lambda row: marked_fold(row[name]))


def gene_columns(findings: Findings) -> list[Column]:
    """The columns that name a gene: its symbol, if the genes have symbols, and its ID."""
    meaning = "The gene's ID in the expression file"
    if not findings.has_symbols:
        return [text_column("gene_id", "Gene", meaning)]
    return [
        Column("gene", "Gene", "text", "Its symbol, or else its ID", lambda row: row["name"]),
        text_column("gene_id", "Gene ID", meaning),
    ]


def effect_columns(findings: Findings, joint: str = "") -> list[Column]:
    """The three columns of an effect: the fold change, its logarithm, and the logarithm's SE.

    If the effect comes from a joint fit, `joint` names the variants that were fitted with it.
    """
    meaning = "The expression of an ALT allele over that of a REF allele"
    if joint:
        meaning += f", fitted together with {joint}"
    caveat = _CAP_MEANING if findings.corrected else UNCORRECTED
    return [
        fold_column("log2_afc", "Fold", f"{meaning}. {caveat}"),
        number_column("log2_afc", LOG2_AFC, "The base-2 logarithm of the fold change", "z.3f"),
        number_column("log2_afc_se", "SE", f"The standard error of {LOG2_AFC}", ".3f"),
    ]


def table_of(columns: Sequence[Column], rows: Sequence[Row]) -> Html:
    """A static table of the rows, which the page's script does not sort or search."""
    cells = ([column.cell(row) for column in columns] for row in rows)
    left = [k for k, column in enumerate(columns) if column.kind == "text"]
    return table([column.title for column in columns], cells, left)


def meanings(columns: Sequence[Column]) -> Html:
    """What each column means, to stand under its table."""
    return facts({column.title: f"{column.meaning}." for column in columns}, "meanings")
