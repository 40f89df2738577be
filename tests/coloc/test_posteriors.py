"""The posteriors, verdicts and effects of `coloc`, against R, brute force and the planted truth."""

import itertools
import subprocess

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import acmescan
from acmescan.analyses.coloc.posterior import Priors, hypotheses
from acmescan.cli import main
from tests.coloc.studies import EACH, SHARED_AT
from tests.conftest import need, rscript_with

POSTERIORS = [f"pp_h{k}" for k in range(5)]


@pytest.mark.parametrize("variants", [1, 2, 7])
def test_the_posteriors_sum_over_every_configuration(variants):
    a, b = np.exp(np.random.default_rng(variants).normal(6, 3, (2, variants)))
    odds = np.array([1, 1e-3 * a.sum(), 2e-4 * b.sum(), 0, 0])
    for j, k in itertools.product(range(variants), repeat=2):
        odds[3 + (j == k)] += a[j] * b[k] * (3e-5 if j == k else 1e-3 * 2e-4)
    found = hypotheses(np.log(a), np.log(b), Priors(1e-3, 2e-4, 3e-5))
    np.testing.assert_allclose(found, odds / odds.sum(), atol=1e-12)


def test_huge_bayes_factors_do_not_overflow():
    priors = Priors(1e-4, 1e-4, 5e-6)
    assert hypotheses(np.array([9e3, 0]), np.array([5e3, 0]), priors)[4] == pytest.approx(1)
    assert hypotheses(np.array([9e3, 0]), np.array([0, 5e3]), priors)[3] == pytest.approx(1)


def test_the_planted_truth_is_found(population, gwas, compare):
    table = compare(gwas)
    assert table.verdict.to_dict() == {
        ("SHARED", 1): "colocalised",
        ("SHARED", 2): "distinct",
        ("APART", 1): "distinct",
        ("ONX", 1): "colocalised",
    }
    assert table.several_signals.tolist() == [False, False, True, False]
    assert table.gwas_per_doubling.notna().tolist() == [True, False, False, True]
    for gene, truth in {"SHARED": 0.6, "ONX": -0.6}.items():
        row = table.loc[gene, 1]
        assert abs(row.gwas_per_doubling - truth) < 2.5 * row.gwas_per_doubling_se < 0.2
        assert row.direction == np.sign(truth)

    row, own = table.loc["SHARED", 1], gwas.loc[SHARED_AT]
    assert row.variant_id == own.rsid
    fit = acmescan.refit_pair(population.expression.loc["SHARED"], population.donors[SHARED_AT])
    assert [row.log2_afc, row.log2_afc_se] == pytest.approx([fit.log2_afc, fit.log2_afc_se], 1e-3)
    rng = np.random.default_rng(0)
    ratios = rng.normal(own.beta, own.standard_error, 10**5)
    ratios /= rng.normal(fit.log2_afc, fit.log2_afc_se, 10**5) / 2
    assert row.gwas_per_doubling == pytest.approx(own.beta / (fit.log2_afc / 2), 1e-3)
    assert row.gwas_per_doubling_se == pytest.approx(ratios.std(), 0.02)


def test_the_posteriors_are_those_of_coloc_in_r(folder, gwas, compare, tmp_path):
    rscript = rscript_with("coloc")
    gwas = gwas[(np.arange(len(gwas)) % 3 != 1) | (gwas.index == SHARED_AT)]
    gwas = gwas.drop(range(490, 510), errors="ignore")  # The set of QUIET loses its variants.
    options = {"p1": 2e-4, "p2": 3e-5, "p12": 1e-6, "prior_sd": 0.15, "gwas_p": 1}
    tables = [compare(gwas, gwas_p=1), compare(gwas, **options)]
    factors = pd.read_parquet(folder / "bayes_factors.parquet")
    factors = factors.astype({"lbf_1": float, "lbf_2": float})
    factors.to_csv(tmp_path / "factors.csv")
    (tmp_path / "check.R").write_text("""
        ours <- read.csv("factors.csv"); gwas <- read.delim("trait.tsv")
        for (given in c(FALSE, TRUE)) for (gene in unique(ours$gene_id)) for (set in 1:2) {
          own <- ours[ours$gene_id == gene, ]
          eqtl <- setNames(own[[paste0("lbf_", set)]], own$variant_id)
          if (anyNA(eqtl)) next
          near <- gwas[gwas$rsid %in% own$variant_id, ]
          z <- near$beta / near$standard_error
          if (given) {
            theirs <- coloc:::approx.bf.estimates(z, near$standard_error^2, "quant")$lABF
            found <- coloc::coloc.bf_bf(eqtl, setNames(theirs, near$rsid), 2e-4, 3e-5, 1e-6)
          } else {
            prior <- max(z^2, 25)
            theirs <- dnorm(z, 0, sqrt(1 + prior), log = TRUE) - dnorm(z, log = TRUE)
            found <- coloc::coloc.bf_bf(eqtl, setNames(theirs, near$rsid))
          }
          values <- sapply(paste0("PP.H", 0:4, ".abf"), function(h) c(found$summary[[h]], NA)[1])
          cat(as.integer(given), gene, set, sprintf("%.12g", values), "\\n")
        }
    """)
    done = subprocess.run([rscript, "check.R"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = [line.replace("NA", "nan").split() for line in done.stdout.splitlines()]
    assert len(lines) == sum(map(len, tables)) == 10
    for given, gene, number, *values in lines:
        found = tables[int(given)].loc[(gene, int(number)), POSTERIORS].to_numpy(float)
        wanted = np.array(values, float)
        wanted[0] += 0 * wanted[4]  # Without a verdict R writes 0 for H0, and NA for the others.
        np.testing.assert_allclose(found, wanted, atol=1e-7)
    assert tables[0].verdict.isna().any() and tables[0].verdict.notna().sum() > 1


def test_a_set_whose_variants_the_gwas_lacks_has_its_share_and_no_verdict(folder, gwas, compare):
    factors = pd.read_parquet(folder / "bayes_factors.parquet").query("gene_id == 'SHARED'")
    alpha = np.exp(factors.lbf_1.astype(float) - factors.lbf_1.max())
    sparse = gwas.drop(SHARED_AT)
    row = compare(sparse).loc["SHARED", 1]
    assert row.set_share == pytest.approx(
        alpha[factors.variant_id.isin(sparse.rsid)].sum() / alpha.sum()
    )
    assert row.set_share < 0.5 and row.n_variants == EACH - 1
    assert row[["verdict", *POSTERIORS, "variant_id", "gwas_per_doubling"]].isna().all()
    assert compare(sparse, min_overlap=0).verdict.notna().all()


def test_a_signal_whose_variant_the_scan_lacks_gives_no_verdict(gwas, compare):
    cause = gwas.loc[[SHARED_AT]].assign(
        base_pair_location=lambda t: t.base_pair_location + 7, beta=0.5
    )
    row = compare(pd.concat([gwas, cause])).loc["SHARED", 1]
    assert row.set_share == pytest.approx(1) and row.gwas_share < 1e-6
    assert row[["verdict", "several_signals"]].isna().all()


def test_the_units_of_the_trait_do_not_matter(gwas, compare):
    plain = compare(gwas)
    scaled = compare(gwas.assign(beta=1e4 * gwas.beta, standard_error=1e4 * gwas.standard_error))
    np.testing.assert_allclose(scaled[POSTERIORS], plain[POSTERIORS], atol=1e-9)
    np.testing.assert_allclose(scaled.gwas_per_doubling, 1e4 * plain.gwas_per_doubling, 1e-6)


def test_another_study_as_a_folder_and_as_the_catalogues_table(population, compare, tmp_path):
    # Its genotypes count the other allele, and its SHARED has the square of the fold change.
    sites = population.sites.assign(ref=population.sites.alt, alt=population.sites.ref)
    expression = population.expression.copy()
    expression.loc["SHARED"] **= 2
    other = population.fine_mapped(
        "other", sites=sites, donors=2 - population.donors, expression=expression
    )
    table = compare(other)
    assert table.attrs["fine_mapped"] and len(table) == 7 and table.several_signals.isna().all()
    assert (table.gwas_trait == table.index.get_level_values("gene_id")).all()
    same = table.gwas_signal == table.index.get_level_values("set")
    assert (table.verdict == np.where(same, "colocalised", "distinct")).all()
    assert table[same].gwas_per_doubling.tolist() == pytest.approx([2, 2, 1, 1, 1], rel=0.15)

    export = ["export", other, "--format", "eqtl-catalogue-susie", "--out", tmp_path / "other"]
    assert CliRunner().invoke(main.commands["export"], list(map(str, export[1:]))).exit_code == 0
    catalogue = compare(tmp_path / "other.lbf_variable.txt.gz")
    np.testing.assert_allclose(catalogue[POSTERIORS], table[POSTERIORS], atol=1e-5)
    assert catalogue.gwas_trait.equals(table.gwas_trait) and catalogue.direction.isna().all()


def test_the_truth_grid_meets_its_targets():
    from benchmarks.grid.cohorts import SHARED
    from benchmarks.grid.coloc import measure

    need((SHARED / "geuvadis").is_dir(), "the real data in ../shared")
    figures = measure("geuvadis", genes=50, seed=1)
    assert figures["genes"] > 25 and figures["shared"] > 0.8 and figures["distinct"] < 0.05
    assert figures["estimate"] == pytest.approx(1, abs=0.1) and figures["right direction"] == 1
    assert figures["one signal flagged"] < 0.05 and figures["two signals flagged"] > 0.5
