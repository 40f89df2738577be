"""Relatives, repeated donors and weights, from files to the analyses."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from acmescan import InputError, open_results, run_scan
from acmescan.analyses.finemap.step import FineMap
from acmescan.analyses.multisnp import MultiSnp
from acmescan.analyses.permute.step import Permute
from acmescan.jobs.runner import run
from acmescan.model.errors.projection import H2_GRID
from tests import reference
from tests.conftest import acmescan
from tests.designs.related import related_study

KINDS = ["donors", "siblings"]


def with_weights(study):
    weights = np.random.default_rng(1).lognormal(0, 0.7, study.y.shape[1])
    path = study.folder / "weights.tsv"
    path.write_text("".join(f"S{k}\t{weight}\n" for k, weight in enumerate(weights)))
    return weights, {"sample_weights": path}


@pytest.mark.slow
@pytest.mark.parametrize("trans", [False, True])
@pytest.mark.parametrize("design", ["donors", "siblings", "weights", "donors, weights"])
def test_every_fit_is_gls_at_the_h2_shown(tmp_path, design, trans):
    study, kinship, options = related_study(tmp_path / "s", design.split(",")[0], 6, eqtls=True)
    study.y[2, 5:12] = np.nan
    weights = None
    if design == "weights":
        kinship, options = None, {}
    if "weights" in design:
        weights, more = with_weights(study)
        options |= more
    settings = study.write().settings(**options, trans=trans, p_threshold=0.05 if trans else 1)
    results = run_scan(settings, tmp_path / "out")
    assert results.manifest["warnings"] == []
    genes = results.genes.to_pandas().set_index("gene_id")
    assert ("h2" in genes) == (kinship is not None)
    for row in results.pairs().to_pandas().sample(15, random_state=0).itertuples():
        y, s = study.y[int(row.gene_id[1:])], study.genotypes[int(row.variant_id[1:])]
        has, h2 = ~np.isnan(y), genes.h2[row.gene_id] if "h2" in genes else 0
        k = None if kinship is None else kinship[has][:, has]
        w = None if weights is None else weights[has]
        if w is None:
            assert h2 == pytest.approx(reference.reml(y[has], study.covariates[has], k), abs=0.02)
        v = reference.fitted_covariance(y[has], study.covariates[has], h2, k, w, H2_GRID)
        ours, expected = row._asdict(), reference.fit(y, s, study.covariates, v)
        if "donors" in design:  # This SE goes by the donors alone, and test_truth.py checks it.
            np.testing.assert_allclose(ours["log2_afc_se"], expected["log2_afc_se"], rtol=0.6)
            ours["log2_afc_se"] = expected["log2_afc_se"]
        reference.assert_agrees(ours, expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("test", ["robust", "f"])
@pytest.mark.parametrize("kind", KINDS)
def test_relatives_make_no_false_egenes(tmp_path, kind, test):
    study, _, options = related_study(tmp_path / "study", kind, 120, h2=0.9)
    ignored = run_scan(study.settings(test=test), tmp_path / "ignored").genes["pvalue_cauchy"]
    assert np.mean(ignored.to_numpy() < 0.05) > 0.15
    results = run_scan(study.settings(**options, test=test), tmp_path / "out")
    assert results.manifest["counts"]["egenes_cauchy"] == 0
    assert run(Permute(results.folder, 128))["counts"]["egenes"] == 0
    p = pd.read_parquet(results.folder / "egenes.parquet").pvalue_beta
    assert stats.kstest(p, "uniform").pvalue > 0.01
    run(MultiSnp(results.folder))
    sizes = pd.read_parquet(results.folder / "multisnp.parquet")
    assert (sizes.step == 2).sum() < 0.1 * 120


@pytest.mark.slow
def test_a_group_of_related_samples_genes_is_calibrated(tmp_path):
    study, _, options = related_study(tmp_path / "study", "donors", 200, seed=1)
    (tmp_path / "groups.txt").write_text("".join(f"g{k}\tG{k // 2}\n" for k in range(200)))
    folder = run_scan(study.settings(**options), tmp_path / "out").folder
    run(Permute(folder, 128, groups=tmp_path / "groups.txt"))
    p = pd.read_parquet(folder / "egenes.parquet").pvalue_beta
    assert len(p) == 100 and stats.kstest(p, "uniform").pvalue > 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_multisnp_is_the_joint_gls_fit(tmp_path, kind):
    study, kinship, options = related_study(tmp_path / "study", kind, 8, 300, eqtls=True)
    weights, more = with_weights(study)
    results = run_scan(study.settings(**options, **more), tmp_path / "out")
    run(MultiSnp(results.folder))
    models = pd.read_parquet(results.folder / "multisnp.parquet").groupby("gene_id")
    assert (models.size() >= 2).sum() >= 6
    for gene in results.genes.to_pandas().itertuples():
        model, y = models.get_group(gene.gene_id), study.y[gene.Index]
        s = study.genotypes[[int(name[1:]) for name in model.variant_id]]
        v = reference.fitted_covariance(y, study.covariates, gene.h2, kinship, weights, H2_GRID)
        project, rank = reference.projector(study.covariates, len(y), reference.inverse_root(v))

        def residuals(eta, y=y, s=s, project=project):
            return project(y - np.log1p(eta @ s))

        best = optimize.least_squares(residuals, np.zeros(len(s)), xtol=1e-13, ftol=1e-13)
        np.testing.assert_allclose(model.eta, best.x, rtol=1e-4)
        variance = 2 * best.cost / (len(y) - rank - len(s))
        se = np.sqrt(variance * np.diag(np.linalg.inv(best.jac.T @ best.jac)))
        np.testing.assert_allclose(model.eta_se, se, rtol=0.05)
        level = reference.average(study.covariates, len(y), v)[0] @ (y - np.log1p(best.x @ s))
        np.testing.assert_allclose(model.beta0, np.exp(level), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_relatives_make_no_false_credible_sets_and_keep_the_true_ones(tmp_path, kind):
    study, _, options = related_study(tmp_path / "study", kind, 40, 300, h2=0.9)
    common = study.genotypes[::20].mean(axis=1) > 0.3
    causal = np.flatnonzero(common)[:10]
    study.y[causal] += np.log1p(study.genotypes[20 * causal])
    false = {}
    for name, given in {"ignored": {}, "declared": options}.items():
        results = run_scan(study.write().settings(**given), tmp_path / name)
        run(FineMap(results.folder, "all"))
        leads = results.credible_sets().to_pandas().query("is_lead")
        false[name] = len(set(leads.variant_id) - {f"v{20 * gene}" for gene in causal})
    assert false["declared"] <= 1 and len(leads) >= 10
    assert false["ignored"] > 5 or kind == "siblings"
    alone = leads.drop_duplicates("gene_id", keep=False).merge(
        results.genes.to_pandas(), on="gene_id"
    )
    np.testing.assert_allclose(alone.log2_afc_x, alone.log2_afc_y, rtol=1e-4)
    np.testing.assert_allclose(alone.log2_afc_se_x, alone.log2_afc_se_y, rtol=1e-3)


def test_a_rival_that_needs_independence_is_refused_by_name(tmp_path):
    study, _, options = related_study(tmp_path / "study", "donors", 2)
    with pytest.raises(InputError, match="mcc cannot allow for"):
        run_scan(study.settings(**options, compare="loglinear,mcc"), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_an_array_from_a_config_is_the_single_run(tmp_path):
    study, _, options = related_study(tmp_path / "study", "siblings", 200)
    options |= with_weights(study)[1]
    config = study.folder / "scan.toml"
    config.write_text('kinship = "kinship.tsv"\nsample_weights = "weights.tsv"\n')
    command = ["scan", *study.flags(), "--config", config, "--out", tmp_path / "array"]
    for task in ("2/2", "1/2"):
        acmescan(*command, "--shard", task)
    acmescan("finalize", tmp_path / "array")
    array, single = (
        open_results(tmp_path / "array"),
        run_scan(study.settings(**options), tmp_path / "one"),
    )
    assert len(array.manifest["parts"]) > 1
    assert array.pairs().equals(single.pairs()) and array.genes.equals(single.genes)
    (study.folder / "kinship.tsv").write_text((study.folder / "kinship.tsv").read_text() + "\n")
    assert "--kinship" in acmescan(*command, status=2).stderr
