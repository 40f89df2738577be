"""Plots, the report and the exports of scans with an error covariance or an interaction."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

from acmescan import ScanSettings, open_results, run_scan
from acmescan.report.findings import Findings
from acmescan.report.gene_plot import gene_figure
from acmescan.report.locus import gene_view, interaction_view
from acmescan.study.stream import Study
from tests.findings.study import all_pairs

DONORS, LEVELS = 90, ("high", "low", "mid")
FOLDS = {"high": 4.0, "low": 0.5, "mid": 1.5}  # of the first gene


class Paired:
    """Three samples a donor, with weights. Two variants at one site share the ID "twin"."""

    def __init__(self, folder):
        rng, self.folder = np.random.default_rng(5), folder
        self.donor = np.repeat(np.arange(DONORS), 3)
        self.level = np.tile(LEVELS, DONORS)
        self.weights, self.z = rng.uniform(0.2, 3, 3 * DONORS), rng.normal(size=3 * DONORS)
        calls = rng.binomial(2, 0.4, (6, DONORS))
        self.calls = calls[:, self.donor].astype(float)
        folds = np.array([[FOLDS[each] for each in self.level], [3.0] * len(self.level)])
        self.y = np.log(10 + 10 * (folds - 1) * self.calls[[1, 3]] / 2) + 0.3 * self.z
        self.y += (self.level == "mid") + rng.normal(0, 0.2, (2, DONORS))[:, self.donor]
        self.y += rng.normal(0, 0.15, self.y.shape) / np.sqrt(self.weights)

        self.sites = [("v0", 100, "C"), ("twin", 200, "C"), ("twin", 200, "G")]
        self.sites += [(f"v{k}", 100 * k, "C") for k in (3, 4, 5)]
        donors, samples = [f"D{k}" for k in range(DONORS)], [f"S{k}" for k in range(3 * DONORS)]
        head = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *donors]
        records = [
            ["1", pos, name, "A", alt, ".", ".", ".", "GT", *np.array(["0/0", "0/1", "1/1"])[row]]
            for (name, pos, alt), row in zip(self.sites, calls, strict=True)
        ]
        genes = [["1", 300, 301, f"G{k}", *row] for k, row in enumerate(self.y)]
        files = {
            "g.vcf": [["##fileformat=VCFv4.2"], head, *records],
            "e.bed": [["#chr", "start", "end", "gene_id", *samples], *genes],
            "c.tsv": [["id", *samples], ["z", *self.z]],
        }
        by_sample = {"donor": np.array(donors)[self.donor], "weight": self.weights}
        by_sample |= {"dose": self.level, "age": rng.uniform(20, 80, len(samples))}
        for name, values in by_sample.items():
            files[f"{name}.tsv"] = [["sample", name], *zip(samples, values, strict=True)]
        for name, rows in files.items():
            (folder / name).write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))

    def scan(self, context):
        files = {"genotypes": "g.vcf", "expression": "e.bed", "covariates": "c.tsv"}
        files |= {"sample_map": "donor.tsv", "sample_weights": "weight.tsv"}
        files["interaction"] = f"{context}.tsv"
        paths = {role: self.folder / name for role, name in files.items()}
        settings = ScanSettings(**paths, expression_scale="log")
        return run_scan(settings, self.folder / context, threads=1).folder

    def whitening(self, h2):
        inverse = np.diag(1 / self.weights) / np.mean(1 / self.weights)
        covariance = h2 * np.equal.outer(self.donor, self.donor) + (1 - h2) * inverse
        return np.linalg.inv(np.linalg.cholesky(covariance))


@pytest.fixture(scope="module")
def paired(tmp_path_factory):
    return Paired(tmp_path_factory.mktemp("paired"))


@pytest.fixture(scope="module")
def by_dose(paired):
    return paired.scan("dose")


@pytest.fixture(scope="module")
def by_age(paired):
    return paired.scan("age")


def view_of(folder, make, name, variant=None):
    findings = Findings(open_results(folder))
    (gene,) = (gene for gene in findings.genes if gene["gene_id"] == name)
    return make(findings, gene, variant, Study.reopen(folder))


def test_points_and_line_are_those_of_a_whitened_fit(paired, by_dose):
    view = view_of(by_dose, gene_view, "G1")
    assert view.pair["variant_id"] == "v3" and view.gene["h2"] > 0.3
    y, s, data = paired.y[1], paired.calls[3], view.expression
    z = np.column_stack([paired.z, paired.level == "low", paired.level == "mid"])
    # The refit estimates h2 with the variant in the model, so it comes near the planted one.
    within = 0.15**2 * np.mean(1 / paired.weights)
    z, root = z - z.mean(axis=0), paired.whitening(0.2**2 / (0.2**2 + within))

    def residuals(x):
        return root @ (y - np.log(x[0] + x[1] * s) - z @ x[2:])

    fit = least_squares(residuals, [10, 5, 0, 0, 0], xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(data.adjusted, np.exp(y - z @ fit[2:]), rtol=0.02)
    np.testing.assert_allclose(data.levels[0], [fit[0], fit[0] + 2 * fit[1]], rtol=0.01)


def test_each_level_has_its_line(paired, by_dose):
    view = view_of(by_dose, interaction_view, "G0")
    np.testing.assert_array_equal(view.expression.dosage, paired.calls[1])
    pairs = all_pairs(by_dose).query("gene_id == 'G0'")
    np.testing.assert_allclose(sorted(view.strength), sorted(-np.log10(pairs.int_pvalue)))
    lines = gene_figure(view, open_results(by_dose)).axes[1].lines
    drawn = {line.get_label().split(":")[0]: line.get_ydata() for line in lines}
    for level, stored in zip(LEVELS, view.gene["int_group_log2_afc"], strict=True):
        fold = drawn[level][-1] / drawn[level][0]
        assert fold == pytest.approx(FOLDS[level], rel=0.2)
        assert fold == pytest.approx(2**stored, rel=1e-5)


def test_a_named_variant_gets_the_refit_of_its_levels(by_dose, by_age):
    for folder in (by_dose, by_age):
        top = view_of(folder, interaction_view, "G0" if folder == by_dose else "G1")
        named = view_of(folder, interaction_view, top.gene["gene_id"], top.pair["variant_id"])
        np.testing.assert_allclose(named.expression.levels, top.expression.levels, rtol=1e-5)
    # Only the numeric context, which came last, has one number for the change.
    assert named.pair["int_log2_afc"] == pytest.approx(top.pair["int_log2_afc"], rel=1e-5)


def test_plot_and_report_of_tertiles(by_age, run, tmp_path):
    folder = by_age
    tertiles = open_results(folder).manifest["interaction"]["groups"]
    run("plot", folder, "--gene", "G1", "--variant", "v4", "--out", tmp_path / "a.svg")
    picture = (tmp_path / "a.svg").read_text()
    assert len(tertiles) == 3 and all(f"{name}: fold" in picture for name in tertiles)
    run("report", folder, "--plots", 0)
    assert "for each unit of age" in (folder / "report.html").read_text()


def test_report(by_dose, run):
    run("report", by_dose, "--plots", 1)
    page, genes = (by_dose / "report.html").read_text(), pd.read_parquet(by_dose / "genes.parquet")
    section = re.search('<section id="interactions">.*?</section>', page, re.S)[0]
    assert f"depends on dose in {(genes.int_qvalue <= 0.05).sum()} of 2 genes" in section
    assert section.count("<img") == 1
    heads = re.findall("<th [^>]*>(.*?)</th>", section)
    assert heads == re.findall("<dt>(.*?)</dt>", section) and "Change" not in heads
    first = dict(zip(heads, re.findall("<td [^>]*>(.*?)</td>", section), strict=False))
    shown = [float(first[f"Fold: {level}"]) for level in LEVELS]
    np.testing.assert_allclose(shown, 2 ** genes.int_group_log2_afc[0], rtol=0.005)
    assert "least squares with a donor effect and the samples" in page
    assert f"(median {genes.h2.median():.2f})" in page


def test_gene_table(by_dose, run, tmp_path):
    genes = pd.read_parquet(by_dose / "genes.parquet")
    run("export", by_dose, "--format", "genes", "--out", tmp_path / "genes.tsv")
    table = pd.read_csv(tmp_path / "genes.tsv", sep="\t").sort_values("gene_id")
    assert table.int_variant_id.iloc[0] == "twin:1_200_A_C"
    for name in ("h2", "int_pvalue", "int_qvalue"):
        np.testing.assert_allclose(table[name], genes[name])
    for name in ("int_group_log2_afc", "int_group_log2_afc_se"):
        columns = table[[f"{name}.{level}" for level in LEVELS]]
        np.testing.assert_allclose(columns, np.stack(genes[name]), rtol=1e-6)


def test_interactions_are_carried(by_age, run, tmp_path):
    added = {"int_log2_afc": "b_gi", "int_log2_afc_se": "b_gi_se", "int_pvalue": "pval_gi"}
    pairs, genes = all_pairs(by_age).sort_values("int_pvalue"), open_results(by_age).genes
    run("export", by_age, "--format", "tensorqtl", "--out", tmp_path / "pairs.parquet")
    exported = pd.read_parquet(tmp_path / "pairs.parquet").sort_values("pval_gi")
    run("export", by_age, "--format", "genes", "--out", tmp_path / "genes.tsv")
    table = pd.read_csv(tmp_path / "genes.tsv", sep="\t").sort_values("gene_id")
    printed = pd.read_csv(io.StringIO(run("query", by_age).stdout), sep="\t")
    assert "twin:1_200_A_C" in set(exported.variant_id) and pairs[list(added)].notna().all().all()
    for ours, theirs in added.items():
        np.testing.assert_array_equal(exported[theirs], pairs[ours])
        np.testing.assert_allclose(printed.sort_values("int_pvalue")[ours], pairs[ours], rtol=1e-6)
        np.testing.assert_allclose(table[ours], genes[ours].to_pylist(), rtol=1e-6)
