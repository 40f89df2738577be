import io
import json
import os
import pty
import subprocess
import sys

import pandas as pd
import pyarrow as pa
import pytest

from acmescan.export import text
from tests.findings.study import GENES, HOSTILE_VARIANT, all_pairs

PROGRAM = [sys.executable, "-m", "acmescan"]


def same(printed, expected):
    """Every column, to the last bit."""
    numbers = {k: t for k, t in expected.dtypes.items() if t.kind in "if"}
    found = pd.read_csv(io.BytesIO(printed.encode()), sep="\t", dtype=numbers, engine="pyarrow")
    expected = expected.reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected, check_exact=True, check_dtype=False)


CASES = [
    ([], "pos > 0"),
    (["--gene", GENES[0]], f"gene_id == '{GENES[0]}'"),
    (["--gene", GENES[4][:-2], "--gene", "AC01.2"], f"gene_id in ['{GENES[4]}', 'AC01.2']"),
    (["--variant", "twin"], "variant_id == 'twin'"),
    (["--variant", HOSTILE_VARIANT], "pos == 61000 and chrom == 'chr2'"),
    (["--region", "10:20,000-90,000"], "chrom == 'chr10' and 20000 <= pos <= 90000"),
    (["--region", "chr2:41000", "--region", "chr10"], "chrom == 'chr10' or pos == 41000"),
    (["--p-max", 0.01], "pvalue <= 0.01"),
    (
        ["--gene", GENES[0], "--region", "2:1-50000", "--p-max", 0.5],
        f"gene_id == '{GENES[0]}' and pos <= 50000 and pvalue <= 0.5",
    ),
]


@pytest.mark.parametrize(("options", "condition"), CASES)
def test_conditions_agree_with_pandas(run, scans, options, condition):
    expected = all_pairs(scans["cis"]).query(condition)
    assert len(expected)
    same(run("query", scans["cis"], *options).stdout, expected)
    ranked = expected.sort_values("neg_log10_p", ascending=False, kind="stable")
    for count in (1, 25):
        same(run("query", scans["cis"], *options, "--top", count).stdout, ranked.head(count))


@pytest.mark.parametrize("kind", ["strong", "trans"])
def test_thresholded_scans(run, scans, kind):
    expected = all_pairs(scans[kind])
    done = run("query", scans[kind], "--p-max", 0.5)
    same(done.stdout, expected)
    assert "kept only the pairs with p up to 0.001" in done.stderr
    best = expected.sort_values("neg_log10_p", ascending=False, kind="stable").head(9)
    same(run("query", scans[kind], "--top", 9).stdout, best)


@pytest.mark.parametrize("by", ["gene", "region", "top", "p"])
def test_other_shards_are_not_read(run, cis_copy, by):
    best = all_pairs(cis_copy).nlargest(1, "neg_log10_p").iloc[0]
    options = {
        "gene": ["--gene", best.gene_id],
        "region": ["--region", f"{best.chrom}:{best.pos}"],
        "top": ["--top", 1],
        "p": ["--p-max", best.pvalue],
    }[by]
    before = run("query", cis_copy, *options).stdout
    parts = [
        cis_copy / p["file"] for p in json.loads((cis_copy / "manifest.json").read_text())["parts"]
    ]
    others = [p for p in parts if best.gene_id not in set(pd.read_parquet(p).gene_id)]
    assert others
    for path in others:
        path.unlink()
    assert run("query", cis_copy, *options).stdout == before
    assert best.variant_id in before
    assert "missing or damaged" in run("query", cis_copy, status=2).stderr


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("empty", ["--top", 3], "No pair matches"),
        ("untested", [], "No pair matches"),
        ("cis", ["--variant", "nobody"], "No pair matches"),
        ("cis", ["--gene", "FLAT"], "FLAT was skipped"),
        ("cis", ["--region", "chr7"], "no chromosome 7"),
    ],
)
def test_nothing_found_gives_a_header_and_a_reason(run, scans, kind, options, message):
    done = run("query", scans[kind], "--columns", "pvalue,gene_id", *options)
    assert done.stdout == "pvalue\tgene_id\n"
    assert message in done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--gene", "AC01"], "several genes.\nDid you mean AC01.1, AC01.2?"),
        (["--gene", "BRCA1"], "no gene 'BRCA1'"),
        (["--region", "2:9-1"], "not a region"),
        (["--columns", "slope"], "no column 'slope'"),
    ],
)
def test_bad_questions(run, scans, options, message):
    done = run("query", scans["cis"], *options, status=2)
    assert message in done.stderr
    assert not done.stdout


def test_terminal_gets_an_aligned_table(scans):
    ours, theirs = pty.openpty()
    subprocess.run([*PROGRAM, "query", scans["cis"], "--top", "4"], stdout=theirs, check=True)
    head, *rows = os.read(ours, 1 << 16).decode().splitlines()
    os.close(ours), os.close(theirs)
    best = all_pairs(scans["cis"]).nlargest(4, "neg_log10_p")
    edge = head.index("pvalue") + len("pvalue")
    assert [row[:edge].split()[-1] for row in rows] == [f"{p:.1e}" for p in best.pvalue]
    assert "\t" not in head


def test_quiet_when_the_reader_leaves(scans):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*PROGRAM, "query", scans["cis"]], **pipes) as process:
        assert process.stdout.readline().startswith(b"gene_id\t")
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0


def test_an_id_cannot_break_a_line():
    table = pa.table({"id": ["skipped", 'a\tb\n"c"', None], "x": [0, 0.1, None]}).slice(1)
    assert b"".join(text.lines(table)) == b'a\\tb\\n"c"\t0.1\nNA\tNA\n'
