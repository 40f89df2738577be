"""`combine` as a user meets it: reruns, refusals, the page, the plot and the table."""

import shutil

import numpy as np
import pandas as pd
import pytest
from selenium.webdriver.common.by import By

from acmescan import InputError, combine, run_permute
from acmescan.combining.figures import forest_plot
from acmescan.combining.findings import CombinedFindings
from tests.cluster.tools import snapshot
from tests.combining.tissues import HOSTILE, ONLY_FIRST, OPPOSITE, SHARED, gene_id, tissue
from tests.findings.test_page import browser as browser
from tests.findings.test_page import column, sort_by


@pytest.mark.slow
def test_only_what_is_out_of_date_is_made_again(run, cohorts, tmp_path, monkeypatch):
    monkeypatch.setattr("acmescan.combining.page.rendered_together", lambda d, _: [b""] * len(d))
    lung, out = tissue(1, slice(120, None)).scan(tmp_path / "lung"), tmp_path / "out"

    def done_now():
        # The combined folder is among the arguments, as it is in a rerun with results/*.
        lines = run("combine", cohorts[0], lung, out, "--out", out, "--threads", 1).stdout
        return [line.split(maxsplit=2)[2] for line in lines.splitlines() if "Done now" in line]

    (tmp_path / "lung-inputs").rename(tmp_path / "away")
    assert done_now() == ["combine, report"]
    before = snapshot(out)
    assert done_now() == [] and snapshot(out) == before
    (tmp_path / "away").rename(tmp_path / "lung-inputs")
    assert done_now() == ["combine, report"]
    assert pd.read_parquet(out / "genes.parquet").pvalue_differs.notna().all()

    run("report", out, "--plots", 1)
    (lung / "report.html").touch()
    assert done_now() == ["report"]
    page = (out / "report.html").read_text()
    assert 'href="../lung/report.html"' in page and page.count('<figure id="gene-') == 1
    run_permute(lung, permutations=100, threads=1)
    assert done_now() == ["combine, report"]
    (out / "contexts.parquet").write_bytes(b"cut short")
    assert done_now() == ["combine, report"]


def test_refusals(run, cohorts, combined, tmp_path):
    liver, lung = cohorts
    thinned = tissue(1).scan(tmp_path / "thinned", p_threshold=0.01)
    (tmp_path / "taken").mkdir()
    (tmp_path / "taken/genes.parquet").write_text("mine")
    before, out = snapshot(liver.parent), ["--out", tmp_path / "out"]
    for arguments, words in [
        (["combine", liver, thinned, *out], "up to 0.01, and combine needs them all"),
        (["combine", liver, *out], "at least two"),
        (["combine", liver, lung, liver, *out], "named twice"),
        (["combine", liver, tmp_path, *out], "no acmescan results"),
        (["combine", liver, combined.folder, *out], "results of `acmescan combine`"),
        (["combine", liver, lung, "--out", liver], "holds a scan"),
        (["combine", liver, lung, "--out", tmp_path / "taken"], "in the way"),
        (["plot", combined.folder, "--gene", "nothing"], "no gene 'nothing'"),
        (["plot", combined.folder, "--gene", HOSTILE, "--variant", "v1"], "only each gene's lead"),
        (["export", combined.folder, "--format", "tensorqtl", *out], "one context's folder"),
        *(
            (["export", combined.folder, "--format", "genes", "--out", path], "this file")
            for path in (
                combined.folder / "genes.parquet",
                liver.parent / "lung-inputs/expression.bed",
            )
        ),
    ]:
        assert words in run(*arguments, status=2).stderr
    assert snapshot(liver.parent) == before and not (tmp_path / "out").exists()
    with pytest.raises(InputError, match="at least two"):
        combine(str(liver), tmp_path / "out")


def test_the_table_and_the_plot_need_no_scan(run, combined, tmp_path):
    folder = shutil.copytree(combined.folder, tmp_path / "moved")
    run("export", folder, "--format", "genes", "--out", tmp_path / "genes.tsv")
    table = pd.read_csv(tmp_path / "genes.tsv", sep="\t")
    assert table.pvalue.is_monotonic_increasing and f"'{HOSTILE}" in table.gene_id.tolist()
    np.testing.assert_allclose(table.fold_change_low, 2**table.log2_afc_low, rtol=1e-5)
    contexts = combined.contexts.to_pandas().set_index(["context", "gene_id"])
    lung = contexts.log2_afc["lung"][table.gene_id.str.removeprefix("'")]
    np.testing.assert_allclose(table["log2_afc.lung"], lung, rtol=1e-6)
    run("plot", folder, "--gene", gene_id(0), "--out", tmp_path / "forest.svg")
    assert "<svg" in (tmp_path / "forest.svg").read_text()


def test_the_figures_show_the_tables(combined):
    findings = CombinedFindings(combined)
    gene = findings.differing[0]
    rows = combined.contexts.to_pandas().query("gene_id == @gene['gene_id']")
    limits = [
        *rows[["log2_afc_low", "log2_afc_high"]].to_numpy(),
        [gene["log2_afc_low"], gene["log2_afc_high"]],
    ]
    axes = forest_plot(findings, gene).axes[0]
    np.testing.assert_allclose([line.get_xdata() for line in axes.lines[2::2]], limits)
    assert [label.get_text() for label in axes.get_yticklabels()] == ["liver", "lung", "Pooled"]

    shares, compared = findings.sharing()
    assert compared[0, 1] == compared[1, 0] >= len([*SHARED, *ONLY_FIRST, *OPPOSITE])
    assert shares[0, 1] * compared[0, 1] == pytest.approx(len(SHARED))


def test_the_page_in_a_browser(browser, combined):
    browser.get_log("browser")
    browser.get((combined.folder / "report.html").as_uri())
    assert browser.get_log("browser") == [] and not browser.find_elements(By.TAG_NAME, "i")
    sort_by(browser, "q differs")
    differing = sorted(gene_id(gene) for gene in (*ONLY_FIRST, *OPPOSITE))
    assert sorted(column(browser, "Gene")[:5]) == differing
    for link in browser.find_elements(By.CSS_SELECTOR, "#gene-table a"):
        picture = browser.find_element(By.CSS_SELECTOR, f"{link.get_dom_attribute('href')} img")
        assert picture.get_dom_attribute("alt") == link.text
        differing.remove(link.text)
    assert differing == []
    browser.find_element(By.ID, "search").send_keys(gene_id(4))
    assert float(*column(browser, "liver")) == pytest.approx(4, rel=0.2)
    browser.set_window_size(500, 900)
    assert browser.execute_script("return document.body.scrollWidth <= window.innerWidth")
