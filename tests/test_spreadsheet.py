"""No table that is meant for a spreadsheet has an ID that would run as a formula."""

import csv

import pyarrow as pa

from acmescan.analyses.diagnose.driver import write_table
from acmescan.report.checks import _read_tsv
from acmescan.spreadsheet import with_text_cells

FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", '"=1"', "\t=1"]
PLAIN = ["-", "+", "HLA-A", "A=B", "'quoted", ""]
EXPECTED = [f"'{each}" for each in FORMULAS] + PLAIN


def test_an_arrow_table():
    ids = pa.array(FORMULAS + PLAIN)
    numbers = [-1.5] * len(ids)
    table = pa.table({"id": ids, "=context": ids.dictionary_encode(), "effect": numbers})
    expected = {"id": EXPECTED, "'=context": EXPECTED, "effect": numbers}
    assert with_text_cells(table).to_pydict() == expected


def test_the_tables_of_diagnose_which_the_report_reads_back(tmp_path):
    write_table(path := tmp_path / "t.tsv", [{"id": x, "skew": -1.5} for x in FORMULAS + PLAIN])
    with path.open(newline="") as file:
        assert list(csv.reader(file, delimiter="\t"))[1:] == [[x, "-1.5"] for x in EXPECTED]
    assert [row[0] for row in _read_tsv(path)[1:]] == FORMULAS + PLAIN
