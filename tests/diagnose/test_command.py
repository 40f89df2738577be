import csv
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from acmescan import InputError, ScanSettings, run_scan
from acmescan.analyses.diagnose import sample
from acmescan.analyses.diagnose.driver import Diagnostics
from acmescan.analyses.diagnose.evidence import examine
from acmescan.analyses.diagnose.findings import findings
from acmescan.analyses.diagnose.tables import tables
from acmescan.analyses.diagnose.verdict import verdict
from acmescan.analyses.simulate.study import simulate
from acmescan.jobs.freshness import up_to_date
from acmescan.model.checks.calibration import inflation
from tests.analyses.test_simulate import pgen
from tests.conftest import acmescan
from tests.study import scaffold_studies


def scan(folder, y, calls, spacing=1000, **settings):
    """Gene k lies at variant k modulo their number. Both matrices may hold NaN."""
    names = [f"S{k}" for k in range(y.shape[1])]

    def write(name, rows):
        lines = ("\t".join(map(str, row)).replace("nan", "NA") + "\n" for row in rows)
        (folder / name).write_text("".join(lines))
        return folder / name

    places = [spacing * (k % len(calls) + 1) for k in range(len(y))]
    genes = [[1, at - 1, at, f"G{k}", *y[k]] for k, at in enumerate(places)]
    sites = [[f"V{k}", 1, spacing * (k + 1)] for k in range(len(calls))]
    given = ScanSettings(
        genotypes=write("g.txt", [["id", *names], *([f"V{k}", *v] for k, v in enumerate(calls))]),
        variant_locations=write("v.txt", [["snp", "chr", "pos"], *sites]),
        expression=write("e.bed", [["#chr", "start", "end", "gene_id", *names], *genes]),
        **{"expression_scale": "log"} | settings,
    )
    return run_scan(given, folder / "out").folder


def said(folder):
    evidence = examine(folder)
    found = tables(evidence)
    return " ".join([line.text for line in verdict(evidence, found)] + findings(evidence, found))


def chi_square_ratio(p):
    return np.median(stats.chi2.isf(p.dropna(), 1)) / stats.chi2.median(1)


def redraw_with_normal_errors(study):
    """Keep the true effects, without outliers or counting noise, far above the pseudocount."""
    bed, truth = (pd.read_table(study / name) for name in ("expression.bed.gz", "truth.tsv"))
    sites = pd.read_table(study / "genotypes.pvar", index_col="ID").index
    rows = sites.get_indexer(truth.variant_id)
    y = 12 + np.log1p(truth.eta.to_numpy()[:, None] * pgen(study)[rows])
    bed.iloc[:, 6:] = np.expm1(np.random.default_rng(1).normal(y, 0.3))
    bed.to_csv(study / "expression.bed.gz", sep="\t", index=False)


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    study = tmp_path_factory.mktemp("study")
    simulate(study, samples=200, genes=40, variants=900, vcf=False)
    redraw_with_normal_errors(study)
    return {
        "genotypes": study / "genotypes.pgen",
        "expression": study / "expression.bed.gz",
        "covariates": study / "covariates.txt",
        "expression_scale": "linear",
    }


@pytest.fixture(scope="module")
def full(settings, tmp_path_factory):
    compare = ("loglinear", "qn", "ancova")
    return run_scan(ScanSettings(**settings, compare=compare), tmp_path_factory.mktemp("full"))


@pytest.fixture(scope="module")
def printed(full):
    return acmescan("diagnose", full.folder, "--threads", 1).stdout


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_the_record_lists_what_was_written_and_printed(full, printed):
    record = json.loads((full.folder / "diagnose.json").read_text())
    assert record["job"] == full.manifest["job"]
    written = {f"diagnose/{path.name}" for path in (full.folder / "diagnose").iterdir()}
    assert set(record["files"]) == written
    assert len(record["figures"]) == len(record["tables"]) == 5
    assert all((full.folder / f["file"]).read_bytes()[1:4] == b"PNG" for f in record["figures"])
    assert all(0 < len(read(full.folder / table["file"])) < 20 for table in record["tables"])
    assert all(line["text"] in " ".join(printed.split()) for line in record["verdict"])
    for line in record["verdict"]:
        assert line["state"] == ("unknown" if " to tell" in line["text"] else "fine")
    assert len(printed.splitlines()) < 12
    assert "The log scale suits" in " ".join(record["findings"])
    assert (
        (full.folder / "diagnose/sample_swaps.tsv").read_text().startswith("sample\tbest_genotype")
    )
    assert read(full.folder / "diagnose/sample_swaps.tsv") == []


def test_diagnostics_are_current_until_the_seed_the_scan_or_a_file_changes(full, printed, tmp_path):
    copy = shutil.copytree(full.folder, tmp_path / "copy")
    record = json.loads((copy / "diagnose.json").read_text())
    assert up_to_date(Diagnostics(copy))
    assert not up_to_date(Diagnostics(copy, seed=2))
    released = {key: value for key, value in record.items() if key not in ("verdict", "results")}
    for changed in (json.dumps(record).replace(record["job"], "another"), json.dumps(released)):
        (copy / "diagnose.json").write_text(changed)
        assert not up_to_date(Diagnostics(copy))
    (copy / "diagnose.json").write_text(json.dumps(record))
    (copy / "diagnose/null.tsv").write_text("damaged")
    assert not up_to_date(Diagnostics(copy))
    (copy / "diagnose/null.tsv").unlink()
    assert not up_to_date(Diagnostics(copy))


def test_the_tables_agree_with_the_columns_of_the_scan(full, printed):
    pairs = full.pairs().to_pandas()
    edges = {"null": (1e-5, 2), "weak": (1e-10, 1e-5), "medium": (1e-15, 1e-10)}
    edges["strong"] = (0, 1e-15)
    bins = {k: pairs[pairs.qn_pvalue.between(*v, inclusive="left")] for k, v in edges.items()}
    for row in read(full.folder / "diagnose/goodness_of_fit.tsv"):
        own = bins[row["bin"]].dropna(subset="gof_acme_pvalue")
        assert (int(row["pairs"]), int(row["genes"])) == (len(own), own.gene_id.nunique())
        for model, prefix in {"acme": "acme", "loglinear": "ll", "qn": "qn"}.items():
            expected = chi_square_ratio(own[f"gof_{prefix}_pvalue"])
            assert float(row[f"lambda_{model}"]) == pytest.approx(expected, rel=1e-3)
    for row in read(full.folder / "diagnose/effects.tsv"):
        own = bins[row["bin"]].query("eta > -0.5")
        # With the pseudocount in. Twin variants tie but for rounding, so it is rounded alike.
        own = own.assign(log2_afc=np.log1p(2 * own.eta).astype(float) / np.log(2))
        prefix = {"loglinear": "ll", "qn": "qn"}[row["model"]]
        expected = {
            "size_rank": stats.spearmanr(own.log2_afc.abs(), own[f"{prefix}_slope"].abs())[0],
            "pvalue_rank": stats.spearmanr(own.pvalue, own[f"{prefix}_pvalue"])[0],
        }
        if prefix == "ll":
            gap = (own.log2_afc - 2 * own.ll_slope / np.log(2)).abs().median()
            assert float(row["median_log2_afc_gap"]) == pytest.approx(gap, rel=0.01)
        for name, value in expected.items():
            assert float(row[f"{name}_correlation"]) == pytest.approx(value, abs=1e-3)
    common = pairs[pairs.af.between(0.04999, 0.95001)].groupby("gene_id").ancova_pvalue.min()
    by_pair = pairs.set_index(["gene_id", "variant_id"]).ancova_pvalue
    for row in read(full.folder / "diagnose/genes.tsv"):
        assert by_pair[row["gene_id"], row["variant_id"]] == common[row["gene_id"]]


def test_null_pvalues_are_uniform_for_normal_errors(full, printed):
    rows = [row for row in read(full.folder / "diagnose/null.tsv") if row["model"] == "loglinear"]
    assert [row["variants"] for row in rows] == ["common", "rare"]
    for row in rows:
        assert float(row["lambda"]) == pytest.approx(1, abs=0.15)  # 40 genes, under strong LD
        assert float(row["ratio_at_1e-2"]) == pytest.approx(1, abs=3 * float(row["se_at_1e-2"]))


def test_only_the_seed_changes_the_answer(settings, full, printed, tmp_path, monkeypatch):
    run_scan(ScanSettings(**settings, p_threshold=1e-30), tmp_path)
    for name in Diagnostics(tmp_path).make(threads=3)["files"]:
        assert (tmp_path / name).read_bytes() == (full.folder / name).read_bytes()
    monkeypatch.setattr(sample, "KEPT_VARIANTS", 20)
    one, other = (examine(tmp_path, seed).sample.places for seed in (1, 2))
    assert set(one) != set(other)


def test_a_thinned_sample_is_part_of_the_scan_on_any_threads(full, monkeypatch):
    for name, value in {"MOST_GENES": 15, "MOST_PAIRS": 800, "KEPT_VARIANTS": 20}.items():
        monkeypatch.setattr(sample, name, value)
    one, many = (examine(full.folder, threads=threads).sample for threads in (1, 4))
    np.testing.assert_equal((one.pairs, one.variants), (many.pairs, many.variants))
    assert (len(one.leads), len(one.variants)) == (15, 20)
    assert 600 < len(one.pairs["gene"]) < 1000
    assert np.isin(one.pairs["pvalue"], full.pairs()["pvalue"].to_numpy()).all()


@pytest.mark.parametrize(
    ("levels", "verdicts"),
    [
        (np.log([1, 4, 7]), ["ACME fits better", "little sign of dominance"]),
        (np.array([0, 1, 2]), ["ACME fits worse", "Some eQTLs depart"]),
    ],
)
def test_the_verdict_follows_the_true_model(tmp_path, levels, verdicts):
    rng = np.random.default_rng(4)
    calls = rng.binomial(2, 0.4, (30, 150))
    text = said(scan(tmp_path, 3 + levels[calls] + rng.normal(0, 0.3, calls.shape), calls))
    assert all(words in text for words in verdicts)


def test_skew_is_told(tmp_path):
    rng = np.random.default_rng(5)
    calls = rng.binomial(2, 0.4, (20, 150))
    text = said(scan(tmp_path, 2 + rng.exponential(0.5, (20, 150)), calls))
    assert "leaves these data skewed" in text


def test_logs_that_were_taken_as_linear_are_told(tmp_path):
    rng = np.random.default_rng(8)
    calls, y = rng.binomial(2, 0.4, (30, 200)), rng.normal(5, 1.2, (30, 200)).clip(0)
    assert "were logs already" in said(scan(tmp_path, y, calls, expression_scale="linear"))
    shutil.rmtree(tmp_path / "out")
    assert "logs already" not in said(scan(tmp_path, np.exp(y), calls, expression_scale="linear"))


def test_scaffolds_give_what_one_chromosome_does(tmp_path):
    found = []
    for study in scaffold_studies(tmp_path):
        evidence = examine(run_scan(study.settings(), study.folder / "out").folder)
        found.append(np.sort(evidence.sample.pairs["pvalue"]))
    assert len(found[0]) == 450
    np.testing.assert_allclose(*found)


def test_dosages_and_missing_values_give_the_scans_pvalues(tmp_path):
    rng = np.random.default_rng(6)
    calls = np.clip(rng.binomial(2, 0.3, (25, 60)) + rng.normal(0, 0.1, (25, 60)), 0, 2).round(3)
    y = rng.normal(4, 0.5, (6, 60))
    calls[rng.random(calls.shape) < 0.05], y[:3][rng.random((3, 60)) < 0.1] = np.nan, np.nan
    evidence = examine(scan(tmp_path, y, calls))
    scanned = evidence.results.pairs()["pvalue"].to_numpy()
    np.testing.assert_allclose(np.sort(evidence.sample.pairs["pvalue"]), np.sort(scanned))
    assert len(evidence.shapes) == 6


@pytest.mark.parametrize(
    ("calls", "figures", "words"),
    [
        ([0, 1, 1, 0], 2, "Goodness of fit could not be tested"),
        ([0, 1, 2, 0, 1], 2, "could not be checked for 1 gene:"),
        ([0, 1, 2, 0, 1, 0, 0, 1], 4, "too few genes to judge the log scale"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_tiny_study_says_what_it_cannot_tell(tmp_path, calls, figures, words):
    y = np.random.default_rng(7).normal(4, 1, (1, len(calls)))
    record = Diagnostics(scan(tmp_path, y, np.array([calls]))).make()
    text = " ".join(record["findings"])
    assert words in text
    assert "nan" not in text.split()
    assert len(record["figures"]) == figures


def test_what_cannot_be_diagnosed_is_refused(settings, full, tmp_path):
    assert "no acmescan results" in acmescan("diagnose", tmp_path, status=2).stderr
    run_scan(ScanSettings(**settings, trans=True, p_threshold=1e-5), tmp_path / "trans")
    with pytest.raises(InputError, match="needs a cis scan"):
        Diagnostics(tmp_path / "trans").make()
    copy = shutil.copytree(full.folder, tmp_path / "a", ignore=shutil.ignore_patterns("diagnose*"))
    for name, message in {"diagnose": "in the way", "diagnose.json": "not written by"}.items():
        (copy / name).write_text("mine")
        with pytest.raises(InputError, match=message):
            Diagnostics(copy).make()
        assert (copy / name).read_text() == "mine"


def test_inflation_on_the_real_data(geuvadis, tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "MOST_PAIRS", 3e6)
    settings = ScanSettings(
        genotypes=geuvadis / "genotypes.pgen",
        expression=geuvadis / "expression.bed.gz",
        covariates=geuvadis / "covariates.txt.gz",
        expression_scale="linear",
        p_threshold=1e-15,
    )
    pairs = examine(run_scan(settings, tmp_path).folder).sample.pairs
    strong = pairs["pvalue"] < 1e-15
    ours = [inflation(pairs[f"gof_{model}_pvalue"][strong]) for model in ("acme", "ll")]
    assert len(strong) == 2_742_112
    # From numpy.linalg.lstsq on each of these pairs, with ACME's SSE taken from the scan.
    assert ours == pytest.approx([1.505, 2.594], abs=0.002)
