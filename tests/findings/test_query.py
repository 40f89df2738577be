import io
import json
import os
import pty
import shutil
import subprocess
import sys
import termios

import pandas as pd
import pyarrow as pa
import pytest

from acmescan.export import text
from tests.findings.study import GENES, HOSTILE_GENE, HOSTILE_VARIANT, all_pairs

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


@pytest.mark.parametrize(("kind", "test"), [("cis", "pvalue_robust"), ("f", "pvalue")])
@pytest.mark.parametrize(("options", "condition"), CASES)
def test_conditions_agree_with_pandas(run, scans, options, condition, kind, test):
    expected = all_pairs(scans[kind]).query(condition)
    assert len(expected)
    same(run("query", scans[kind], *options).stdout, expected)
    ranked = expected.sort_values(test, kind="stable")
    for count in (1, 25):
        same(run("query", scans[kind], *options, "--top", count).stdout, ranked.head(count))


def test_p_max_finds_a_pair_under_its_genes_top_pair(run, scans):
    pairs, tops = all_pairs(scans["cis"]), pd.read_parquet(scans["cis"] / "genes.parquet")
    least = pairs.groupby("gene_id").pvalue.min()
    gene = tops[tops.pvalue > 1.01 * tops.gene_id.map(least)].gene_id.iloc[0]
    done = run("query", scans["cis"], "--gene", gene, "--p-max", least[gene])
    same(done.stdout, pairs[(pairs.gene_id == gene) & (pairs.pvalue == least[gene])])


@pytest.mark.parametrize("kind", ["cis", "trans"])
def test_parts_of_several_scaffolds(run, scaffolds, kind):
    folder = scaffolds[1][kind]
    pairs = pd.read_parquet(folder / "pairs").sort_values(["chrom", "pos"], kind="stable")
    same(run("query", folder).stdout, pairs)
    done = run("query", folder, "--region", "S11:150-300", "--region", "chrS103")
    same(done.stdout, pairs.query("chrom == 'chrS11' and pos >= 150 or chrom == 'chrS103'"))
    assert not done.stderr
    best = pairs.sort_values("pvalue_robust", kind="stable").head(30)
    same(run("query", folder, "--top", 30).stdout, best)


def test_a_gene_by_its_symbol(run, cis_copy):
    genes = pd.read_parquet(cis_copy / "genes.parquet")
    genes["symbol"] = ["Gstt1", "Y_RNA", "Y_RNA", GENES[4], *[None] * (len(genes) - 4)]
    genes.to_parquet(cis_copy / "genes.parquet")
    for name, gene in (("GSTT1", GENES[0]), (GENES[4], GENES[4])):
        printed = run("query", cis_copy, "--gene", name, "--columns", "gene_id").stdout
        assert set(printed.split()) == {"gene_id", gene}
    assert f"{GENES[1]}, {GENES[2]}." in run("query", cis_copy, "--gene", "y_rna", status=2).stderr
    assert "Did you mean Gstt1?" in run("query", cis_copy, "--gene", "GST", status=2).stderr


@pytest.mark.parametrize("kind", ["strong", "trans"])
def test_thresholded_scans(run, scans, kind):
    expected = all_pairs(scans[kind])
    done = run("query", scans[kind], "--p-max", 0.5)
    same(done.stdout, expected)
    assert "kept only the pairs with p up to 0.001" in done.stderr
    best = expected.sort_values("pvalue_robust", kind="stable").head(9)
    same(run("query", scans[kind], "--top", 9).stdout, best)


@pytest.mark.parametrize(
    ("kind", "by"), [("cis", "gene"), ("cis", "region"), ("cis", "top"), ("f", "top"), ("f", "p")]
)
def test_other_parts_are_not_read(run, scans, tmp_path, kind, by):
    folder = shutil.copytree(scans[kind], tmp_path / "copy")
    best = all_pairs(folder).nsmallest(1, "pvalue" if kind == "f" else "pvalue_robust").iloc[0]
    options = {
        "gene": ["--gene", best.gene_id],
        "region": ["--region", f"{best.chrom}:{best.pos}"],
        "top": ["--top", 1],
        "p": ["--p-max", best.pvalue],
    }[by]
    before = run("query", folder, *options).stdout
    parts = [
        folder / p["file"] for p in json.loads((folder / "manifest.json").read_text())["parts"]
    ]
    others = [p for p in parts if best.gene_id not in set(pd.read_parquet(p).gene_id)]
    assert others
    for path in others:
        path.unlink()
    assert run("query", folder, *options).stdout == before
    assert best.variant_id in before
    assert "missing or damaged" in run("query", folder, status=2).stderr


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


def on_a_terminal(width, *arguments):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, width))
    command, environment = [*PROGRAM, "query", *map(str, arguments)], os.environ | {"COLUMNS": ""}
    subprocess.run(command, stdout=theirs, env=environment, check=True)
    lines = os.read(ours, 1 << 16).decode().splitlines()
    os.close(ours), os.close(theirs)
    assert max(map(len, lines)) <= width
    return lines


@pytest.mark.parametrize("width", [60, 80, 200])
def test_terminal_gets_an_aligned_table_that_fits(scans, width):
    options = ["--gene", HOSTILE_GENE, "--gene", GENES[0], "--top", 4]
    head, *rows = on_a_terminal(width, scans["cis"], *options)
    pairs = all_pairs(scans["cis"])
    best = pairs[pairs.gene_id.isin(options)].nsmallest(4, "pvalue_robust")
    assert HOSTILE_GENE in set(best.gene_id)
    edge = head.index("pvalue_robust") + len("pvalue_robust")
    shown = [float(row[:edge].split()[-1]) for row in rows]
    assert shown == pytest.approx(best.pvalue_robust.tolist(), rel=0.05, abs=0)
    assert "\t" not in head and "log2_afc" in head.split()
    assert ("distance" in head) == (width == 200)


def test_chosen_columns_are_all_shown_on_a_terminal(scans):
    names = list(all_pairs(scans["cis"]))
    lines = on_a_terminal(80, scans["cis"], "--top", 1, "--columns", ",".join(names))
    assert " ".join(lines[::3]).split() == names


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
