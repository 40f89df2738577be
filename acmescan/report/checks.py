"""The report's section "Diagnostics", which shows what `diagnose` has left in the folder.

Nothing is computed here. The verdict comes from the receipt, and the figures and tables from the
files that the receipt lists.
"""

import csv
from itertools import islice
from pathlib import Path

from acmescan.analyses.diagnose.driver import DiagnoseReceipt, Diagnostics
from acmescan.remarks import log
from acmescan.report.markup import Html, figure, listed, table, tag, together
from acmescan.results.reader import Results
from acmescan.results.records import read_record
from acmescan.spreadsheet import without_apostrophe

_MOST_ROWS = 200
_OPEN_FIGURE = f"{Diagnostics.name}/null.png"  # The other figures are folded away.
# The tables that name suspect samples, each with its explanation. These are shown openly, while the
# other tables are folded away.
_SUSPECTS = {
    f"{Diagnostics.name}/sample_swaps.tsv": "The expression of these samples does not fit their "
    "given genotypes at the strongest eQTLs. best_genotype is the one that fits it, if any does. "
    "A higher lod (log odds) is a better fit.",
    f"{Diagnostics.name}/duplicates.tsv": "These genotypes are all but the same. A distance of 0 "
    "means identical.",
    f"{Diagnostics.name}/outlying_samples.tsv": "The variance or depth of these samples is far "
    "from the others'. The ratios are to the median sample.",
}


class Checks:
    """The diagnostics of a scan. Those that an earlier scan left in the folder are not shown."""

    def __init__(self, results: Results) -> None:
        self._folder = results.folder
        record = read_record(Diagnostics.receipt_path(results.folder), DiagnoseReceipt)
        self._stale = record is not None and record["job"] != results.manifest["job"]
        self._record = None if self._stale else record
        self._verdict = self._record.get("verdict", []) if self._record else []

    def warnings(self) -> list[Html]:
        """A warning for the top of the page that links to the verdict, if any check found fault."""
        if not (count := sum(line["state"] == "warning" for line in self._verdict)):
            return []
        link = tag("a", "diagnostics", href="#diagnostics")
        return [together(["The ", link, f" find fault in {count} of their checks."])]

    def section(self) -> Html:
        """The whole section: the verdict, any suspects, the Q-Q plot, and the folded detail."""
        if self._stale:
            return _left_out("the diagnostics, which are of an earlier scan")
        if (record := self._record) is None:
            return Html()
        lines = [
            tag("li", tag("b", f"{v['state'].capitalize()}: "), v["text"], class_=v["state"])
            for v in self._verdict
        ]
        parts = [tag("ul", *lines, class_="verdict") if lines else Html()]
        if suspects := together(self._suspects(f) for f in _SUSPECTS if f in record["files"]):
            parts += [tag("h3", "Suspect samples"), suspects]
        detail = [listed(record["findings"])]
        for picture in record["figures"]:
            if absent := self._note_if_absent(picture["file"]):
                parts.append(absent)
            else:
                png = (self._folder / picture["file"]).read_bytes()
                shown = parts if picture["file"] == _OPEN_FIGURE else detail
                shown.append(figure(png, picture["title"], picture["caption"]))
        for item in (item for item in record["tables"] if item["file"] not in _SUSPECTS):
            if absent := self._note_if_absent(item["file"]):
                parts.append(absent)
            else:
                rows = _table_of(_read_tsv(self._folder / item["file"]), item["file"])
                detail.append(tag("details", tag("summary", item["title"]), rows))
        title = tag("summary", "The detail: findings, figures and tables")
        return together([*parts, tag("details", title, *detail)])

    def _suspects(self, name: str) -> Html:
        """One table of suspect samples with its explanation, or nothing if it has no rows."""
        if absent := self._note_if_absent(name):
            return absent
        if len(lines := _read_tsv(self._folder / name)) < 2:
            return Html()
        return together(
            [tag("p", _SUSPECTS[name]), tag("div", _table_of(lines, name), class_="long")]
        )

    def _note_if_absent(self, name: str) -> Html:
        """A note to show in place of a listed file that is not in the folder, or else nothing."""
        path = self._folder / name
        # The page must not take in a file from outside the folder, whatever the receipt lists.
        if path.is_file() and path.resolve().is_relative_to(self._folder.resolve()):
            return Html()
        return _left_out(f"{name}, which is not in the folder")


def _left_out(what: str) -> Html:
    """Log that something is left out of the page, and return a note that says the same."""
    message = f"Left out: {what}. Run `acmescan diagnose` again."
    log.warning(message)
    return tag("p", message, class_="note")


def _read_tsv(path: Path) -> list[list[str]]:
    """Read the header, the rows to show, and one row more to tell whether the table goes on."""
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        rows = islice(csv.reader(file, delimiter="\t"), _MOST_ROWS + 2)
        return [list(map(without_apostrophe, row)) for row in rows]


def _table_of(lines: list[list[str]], name: str) -> Html:
    """The table of a file's lines, with a note if it was cut. Text is aligned to the left."""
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
