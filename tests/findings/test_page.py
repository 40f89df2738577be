"""The report as a browser shows it."""

import json
import math
import os
import re
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.special import ndtri_exp
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from acmescan import open_results
from acmescan.analyses.finemap.step import FineMap
from acmescan.analyses.multisnp import MultiSnp
from acmescan.analyses.permute.step import Permute
from acmescan.jobs import runner
from acmescan.report.page import write_report
from acmescan.results.records import write_record
from tests.conftest import need
from tests.findings.diagnosis import MARKUP, add_diagnosis
from tests.findings.study import GENES, HOSTILE_GENE, HOSTILE_VARIANT

pytestmark = pytest.mark.slow

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    need(program and driver, "chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    profile = f"--user-data-dir={tmp_path_factory.mktemp('profile')}"
    for flag in [*FLAGS.split(), profile, *["--no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        chrome.set_window_size(1300, 900)
        yield chrome


@pytest.fixture(scope="module")
def full(scans, tmp_path_factory):
    """A folder with every step, and its report alone in another."""
    root = tmp_path_factory.mktemp("full")
    folder = shutil.copytree(scans["cis"], root / "scan")
    for step in (Permute(folder, permutations=100), MultiSnp(folder, "adj-r2", max_variants=2)):
        runner.run(step, threads=1)
    runner.run(FineMap(folder), threads=1)
    add_diagnosis(folder)
    write_report(open_results(folder), root / "mail/page.html", 2)
    return folder, root / "mail/page.html"


def column(browser, title):
    script = """
        const table = document.getElementById("gene-table");
        const k = [...table.tHead.rows[0].cells].findIndex((c) => c.textContent === arguments[0]);
        return [...table.tBodies[0].rows].map((row) => row.cells[k].textContent);
    """
    return browser.execute_script(script, title)


def whole_column(browser, title):
    cells = column(browser, title)
    while (button := browser.find_element(By.ID, "next")).is_enabled():
        button.click()
        cells += column(browser, title)
    return cells


def sort_by(browser, title):
    browser.find_element(By.XPATH, f"//th/button[.='{title}']").click()


def test_page_is_offline_and_keeps_ids_as_text(browser, full):
    browser.get("about:blank")
    browser.get_log("performance"), browser.get_log("browser")
    browser.get(full[1].as_uri())
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    sent = [e["params"]["request"]["url"] for e in events if e["method"].endswith("WillBeSent")]
    assert [url for url in sent if not url.startswith("data:")] == [full[1].as_uri()]
    assert browser.get_log("browser") == []
    widths = browser.execute_script("return [...document.images].map((i) => i.naturalWidth)")
    assert len(widths) == 3 + 2 + 1 and all(widths)
    assert len(browser.find_elements(By.TAG_NAME, "script")) == 2
    assert not browser.find_elements(By.CSS_SELECTOR, "i, details b, [onerror]")
    assert HOSTILE_GENE in column(browser, "Gene")
    assert HOSTILE_VARIANT in column(browser, "Top variant")
    text = browser.execute_script("return document.body.textContent")
    for words in (f"A finding, {MARKUP}.", "<b>c0</b>", "Left out: diagnose/lost.tsv", "100 perm"):
        assert words in text
    assert str(full[0].parent.parent) not in text
    for link in browser.find_elements(By.TAG_NAME, "a"):
        assert browser.find_elements(By.CSS_SELECTOR, link.get_dom_attribute("href"))


def test_table_filters_sorts_and_searches(browser, full):
    browser.get(full[1].as_uri())
    genes = pd.read_parquet(full[0] / "egenes.parquet").sort_values(["pvalue_beta", "pvalue"])
    assert whole_column(browser, "Gene") == genes.query("qvalue <= 0.05").gene_id.tolist()
    browser.find_element(By.ID, "only").click()
    assert list(map(float, whole_column(browser, "q"))) == pytest.approx(genes.qvalue, 0.05, 0)
    sort_by(browser, "p")
    shown = list(map(float, whole_column(browser, "p")))
    assert shown == pytest.approx(sorted(genes.pvalue_robust), 0.05, 0)

    sort_by(browser, "To TSS")
    assert whole_column(browser, "To TSS") == [f"{d:,}" for d in sorted(genes.distance)]
    sort_by(browser, "Position")
    places = sorted(zip(genes.chrom.str[3:].astype(int), genes.pos, strict=True))
    assert whole_column(browser, "Position") == [f"chr{c}:{pos}" for c, pos in places]
    for ascending in (True, False):
        sort_by(browser, "Low")
        limits = genes.log2_afc_low.astype(float).sort_values(ascending=ascending)
        cells = [re.sub("[\u2264\u2265]", "", c) or "nan" for c in whole_column(browser, "Low")]
        np.testing.assert_allclose(list(map(float, cells)), 2**limits, rtol=0.005)
        sort_by(browser, "Gene")
        for _ in range(1 if ascending else 2):
            sort_by(browser, "Sets")
        cells = whole_column(browser, "Sets")
        counts = sorted(filter(None, cells), reverse=not ascending)
        assert cells == counts + [""] * (genes.qvalue > 0.05).sum()
        sort_by(browser, "Low")

    search = browser.find_element(By.ID, "search")
    search.send_keys("ac01.")
    assert sorted(column(browser, "Gene")) == ["AC01.1", "AC01.2"]
    search.send_keys("[")
    assert column(browser, "Gene") == []
    assert browser.find_element(By.ID, "count").text == "No gene matches"
    assert browser.get_log("browser") == []


def section(browser, name):
    return browser.find_element(By.ID, name)


def test_one_count_of_egenes_and_every_column_explained(browser, full):
    browser.get(full[1].as_uri())
    egenes = pd.read_parquet(full[0] / "egenes.parquet").query("qvalue <= 0.05")
    assert f"{len(egenes)}\neGenes" in browser.find_element(By.CLASS_NAME, "cards").text
    sets = pd.read_parquet(full[0] / "credible_sets.parquet").query("is_lead")
    models = pd.read_parquet(full[0] / "multisnp.parquet")
    assert models.gene_id.nunique() > len(egenes)
    for name, rows in {"credible-sets": sets, "several-variants": models}.items():
        tally = section(browser, name).find_element(By.TAG_NAME, "table")
        sizes, genes = (c.text.split() for c in tally.find_elements(By.TAG_NAME, "tr"))
        expected = egenes.gene_id.map(rows.gene_id.value_counts()).fillna(0).value_counts()
        assert dict(
            zip(map(int, sizes[-len(expected) :]), map(int, genes[1:]), strict=True)
        ) == dict(expected)
    listing = section(browser, "credible-sets").get_attribute("textContent")
    for lead in sets.dropna(subset="log2_afc").itertuples():
        assert f"{lead.variant_id}{lead.pip:.3f}{lead.purity:.2f}" in listing

    section(browser, "several-variants").find_element(By.TAG_NAME, "summary").click()
    for name in ("genes", "credible-sets", "several-variants"):
        table = section(browser, name).find_elements(By.TAG_NAME, "table")[-1]
        heads = [th.get_attribute("textContent") for th in table.find_elements(By.TAG_NAME, "th")]
        assert "Fold" in heads
        assert [dt.text for dt in section(browser, name).find_elements(By.TAG_NAME, "dt")] == heads


def test_diagnostics_open_with_the_verdict_and_the_page_fits_a_phone(browser, full):
    browser.get(full[1].as_uri())
    visible = section(browser, "diagnostics").text
    assert visible.splitlines()[1:4] == [f"Warning: {MARKUP}", "Fine: The rest.", "Suspect samples"]
    assert "S3 S77" in visible and "A finding" not in visible
    assert not re.search(
        "False|None|--tmm", section(browser, "what-was-run").text.split("Decided")[1]
    )
    phone = {"width": 400, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    browser.execute_script("document.querySelectorAll('details').forEach((d) => (d.open = true))")
    width = browser.execute_script("return document.documentElement.scrollWidth")
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert width <= 400


def test_symbols_and_saving_the_table(browser, cis_copy, tmp_path):
    genes = pd.read_parquet(cis_copy / "genes.parquet")
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", '"=1"']
    genes.loc[:7, "symbol"] = [*formulas, "A\tB", "GSTT1"]
    genes.to_parquet(cis_copy / "genes.parquet")
    write_report(open_results(cis_copy), tmp_path / "page.html", 0)
    browser.get((tmp_path / "page.html").as_uri())
    section(browser, "only").click()
    where = {"behavior": "allow", "downloadPath": str(tmp_path)}
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", where)
    section(browser, "save").click()
    path = tmp_path / "genes.tsv"
    WebDriverWait(browser, 30).until(lambda _: path.exists() and path.stat().st_size)
    saved = pd.read_csv(path, sep="\t", index_col="gene_id")
    genes = genes.dropna(subset="pvalue").set_index("gene_id")
    assert saved.index.tolist() == genes.sort_values("pvalue_cauchy").index.tolist()
    saved = saved.loc[genes.index]
    assert saved.gene[:8].tolist() == [*(f"'{each}" for each in formulas), "A B", "GSTT1"]
    assert saved.distance.tolist() == genes.distance.tolist()
    np.testing.assert_allclose(saved.log2_afc, genes.log2_afc, atol=6e-4)
    np.testing.assert_allclose(saved.fold_high, 2**genes.log2_afc_high, rtol=0.006)
    np.testing.assert_allclose(saved.pvalue_robust, genes.pvalue_robust, rtol=0.05)

    for words in ("gstt1", GENES[7]):
        section(browser, "search").clear()
        section(browser, "search").send_keys(words)
        assert (column(browser, "Gene"), column(browser, "Gene ID")) == (["GSTT1"], [GENES[7]])
    assert browser.get_log("browser") == []


def robust_columns(strength):
    z = -ndtri_exp(-strength * math.log(10) - math.log(2))
    return {"pvalue_robust": 10**-strength, "z_robust": z}


@pytest.fixture(scope="module")
def genome(scans, tmp_path_factory):
    """The report of 20,500 genes, all eGenes, with GTEx's long IDs and pairs all over a genome."""
    folder = shutil.copytree(scans["cis"], tmp_path_factory.mktemp("genome") / "scan")
    rng, count = np.random.default_rng(1), 20_500
    genes = pd.read_parquet(folder / "genes.parquet").iloc[[2] * count].reset_index(drop=True)
    pos = rng.integers(1e8, 2e8, count)
    genes = genes.assign(
        gene_id=[f"ENSG{k:011}.12" for k in range(count)],
        variant_id=[f"chr12_{p}_A_G_b38" for p in pos],
        pos=pos,
        distance=rng.integers(-1e6, 1e6, count),
        af=rng.random(count),
        log2_afc=rng.normal(size=count),
        neg_log10_p=(strength := rng.exponential(60, count)),
        **robust_columns(strength),
        pvalue_cauchy=10 ** -rng.uniform(2, 200, count),
        qvalue_cauchy=10 ** -rng.uniform(2, 200, count),
    )
    genes.to_parquet(folder / "genes.parquet")
    manifest = open_results(folder).manifest | {"parts": []}
    for chrom in range(1, 24):
        pairs = {"pos": rng.integers(1, 2e8, 20_000), **robust_columns(rng.exponential(30, 20_000))}
        pq.write_table(pa.table(pairs), folder / (name := f"pairs/{chrom}.parquet"))
        unit = [str(chrom), 0, 2**31 - 1]
        manifest["parts"].append({"file": name, "unit": unit, "cost": 1, "rows": 20_000})
    manifest["counts"]["pairs"] = 23 * 20_000
    write_record(folder / "manifest.json", manifest)
    write_report(open_results(folder), folder / "report.html", 0)
    return genes, folder / "report.html"


def test_size_at_genome_scale(genome):
    assert genome[1].stat().st_size < 3.5e6
    assert "the 20,000 most significant of 20,500 genes" in genome[1].read_text()


def test_sorting_goes_past_the_smallest_double(browser, genome):
    browser.get(genome[1].as_uri())
    sort_by(browser, "Gene")
    sort_by(browser, "p")
    expected = genome[0].nlargest(20, "neg_log10_p")
    assert expected.neg_log10_p.min() > 330
    assert column(browser, "Gene") == expected.gene_id.tolist()
