"""Expression PCs take up hidden factors, and neither the donors nor a gene's own eQTL."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from acmescan import run_scan
from acmescan.inputs.aligned import load_inputs
from acmescan.inputs.phenotypes import factors
from acmescan.results.versions import FORMATS
from acmescan.study.stream import Study as OpenedStudy
from tests.study import Study


def planted(folder, loci, traits_a_locus, n, hidden, apart=1_200_000):
    """Each locus has one variant, with a log2_afc of 1 on all of its traits."""
    rng = np.random.default_rng(0)
    genotypes = rng.binomial(2, 0.4, (loci, n)).astype(float)
    pos = apart * np.arange(1, loci + 1)
    sites = pd.DataFrame({"chrom": "chr1", "pos": pos, "variant_id": [f"v{k}" for k in pos]})
    start = pos.repeat(traits_a_locus)
    genes = pd.DataFrame({"chrom": "chr1", "start": start, "end": start, "strand": "+"})
    genes["gene_id"] = [f"g{k}" for k in genes.index]
    y = 5 + np.log1p(genotypes / 2).repeat(traits_a_locus, axis=0)
    y += rng.normal(0, 0.2, (len(y), hidden)) @ rng.normal(size=(hidden, n))
    y += rng.normal(0, 0.2, y.shape)
    return Study(folder, sites, genotypes, genes, y, rng.normal(size=(n, 1))).write()


@pytest.mark.parametrize(
    ("loci", "traits_a_locus", "pcs"), [(46, 1, "auto"), (30, 8, "auto"), (30, 8, 25)]
)
def test_pcs_leave_the_eqtls_of_few_or_neighbouring_traits(tmp_path, loci, traits_a_locus, pcs):
    study = planted(tmp_path / "in", loci, traits_a_locus, n=200, hidden=5)
    results = run_scan(study.settings(expression_pcs=pcs), tmp_path / "out", threads=1)
    genes = results.genes.to_pandas()
    assert genes.log2_afc.median() == pytest.approx(1, abs=0.04)
    assert genes.log2_afc_low.le(1).mul(genes.log2_afc_high.ge(1)).mean() > 0.88
    # The hidden factors are gone: with them left in, the standard error would be about 0.2.
    assert genes.log2_afc_se.median() < 0.13


@pytest.mark.parametrize("gram", [2500, 5])
@pytest.mark.parametrize("loci", [24, 80])
def test_a_genes_pcs_are_those_of_the_other_stretches(tmp_path, monkeypatch, loci, gram):
    monkeypatch.setattr(factors, "_LARGEST_GRAM", gram)
    settings = planted(tmp_path, loci, 1, n=50, hidden=2).settings(expression_pcs=2)
    opened = OpenedStudy(settings)
    scores = stats.norm.ppf(stats.rankdata(opened.inputs.y, axis=1) / 51)
    gene_sets = opened.gene_sets(np.arange(loci))
    assert [len(each.genes) for each in gene_sets] == [loci // 8] * 8
    for each in gene_sets:
        expected = np.linalg.svd(np.delete(scores, each.genes, axis=0))[2][:2]
        overlaps = abs(expected @ each.samples.covariates[:, 1:])
        np.testing.assert_allclose(overlaps, np.eye(2), atol=1e-8)

    (older,) = OpenedStudy(settings, folder_format=FORMATS[2]).gene_sets(np.arange(loci))
    overlaps = abs(np.linalg.svd(scores)[2][:2] @ older.samples.covariates[:, 1:])
    np.testing.assert_allclose(overlaps, np.eye(2), atol=1e-8)


def test_traits_that_all_lie_together_get_a_warning(tmp_path):
    settings = planted(tmp_path, 20, 2, n=50, hidden=2, apart=1000).settings(expression_pcs=2)
    (warning,) = load_inputs(settings).remarks.warnings
    assert warning.code == "pcs_absorb_eqtls" and "--genes" in warning
    assert not load_inputs(replace(settings, trans=True)).remarks.warnings


@pytest.mark.parametrize("relatedness", [1, 0.5], ids=["donors", "siblings"])
def test_auto_does_not_count_donors_or_families(relatedness):
    rng, groups, genes = np.random.default_rng(0), 50, 2000
    block = relatedness + (1 - relatedness) * np.eye(2)
    kinship = [(np.arange(2) + 2 * k, block) for k in range(groups)]
    y = rng.multivariate_normal([0, 0], block, (genes, groups)).reshape(genes, -1)
    y *= rng.uniform(0.5, 2, (genes, 1))
    truth = rng.normal(size=(3, 2 * groups))
    y += rng.normal(0, 0.5, y.shape) + rng.normal(0, 0.3, (genes, 3)) @ truth

    def found(kinship):
        remarks = factors.Remarks()
        return factors.hidden_factors("auto", y, np.arange(genes), 90, remarks, None, kinship).pcs

    assert found(None).shape[1] > 20
    pcs = found(kinship)
    assert pcs.shape[1] == 3
    assert (np.corrcoef(truth, np.linalg.lstsq(pcs, truth.T)[0].T @ pcs.T).diagonal(3) > 0.9).all()
