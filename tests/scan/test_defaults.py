"""The fold changes and p-values that a scan reports unless told otherwise."""

import numpy as np
import pandas as pd
import pytest

from acmescan import refit_pair, run_scan
from tests import reference
from tests.study import make_study


@pytest.fixture(scope="module")
def low(tmp_path_factory):
    """Genes of about 1 TPM, as ln(TPM + 1) and with one zero."""
    study = make_study(tmp_path_factory.mktemp("low"))
    study.y = np.log1p(np.exp(study.y - np.nanmean(study.y, axis=1, keepdims=True)))
    study.y[5, 0] = 0
    return study.write()


def test_the_robust_columns_agree_with_the_reference(study, results):
    rows = results.pairs().to_pandas()
    for row in pd.concat([rows.sample(60, random_state=0), rows[rows.n < 70][::30]]).itertuples():
        g, v = int(row.gene_id[1:]), int(row.variant_id[1:])
        z, p = reference.robust_test(study.y[g], study.genotypes[v], study.covariates)
        assert (row.z_robust, row.pvalue_robust) == pytest.approx((z, p), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("trans", [False, True])
def test_pairs_have_the_pseudocount_out_and_top_pairs_are_refitted(low, tmp_path, trans):
    results = run_scan(low.settings(trans=trans, p_threshold=0.01 if trans else 1), tmp_path)
    assert results.manifest["pseudocount"] == 1
    genes = results.genes.to_pandas().query("status == 'ok' and abs(log2_afc) < 6")
    assert len(genes) >= 15
    pairs = results.pairs().to_pandas().set_index(["gene_id", "variant_id"])
    for gene in genes.itertuples():
        y, s = low.y[int(gene.gene_id[1:])], low.genotypes[int(gene.variant_id[1:])]
        has = ~np.isnan(y)
        y, s, z, pair = (
            y[has],
            s[has],
            low.covariates[has],
            pairs.loc[gene.gene_id, gene.variant_id],
        )
        if abs(pair.log2_afc) < 6:
            quick = reference.corrected_fit(y, s, z, 1)
            assert (pair.log2_afc, pair.log2_afc_se) == pytest.approx(quick, rel=5e-3)
        refit = refit_pair(np.expm1(y), s, z)
        for name in ("log2_afc", "log2_afc_se", "log2_afc_low", "log2_afc_high"):
            assert getattr(gene, name) == pytest.approx(getattr(refit, name), rel=1e-4)


def test_the_test_and_the_pseudocount_leave_the_papers_columns_alone(low, tmp_path):
    default = run_scan(low.settings(), tmp_path / "default").pairs()
    assert run_scan(low.settings(test="f"), tmp_path / "f").pairs().equals(default)
    kept = run_scan(low.settings(pseudocount=0), tmp_path / "kept").pairs()
    effects = ["log2_afc", "log2_afc_se"]
    assert kept.drop_columns(effects).equals(default.drop_columns(effects))
    assert np.nanmedian(kept["log2_afc"].to_numpy() / default["log2_afc"].to_numpy()) < 0.6
