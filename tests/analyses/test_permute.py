import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from acmescan import InputError, ScanSettings, fit_pairs, run_scan
from acmescan.analyses.permute.step import Permute
from acmescan.jobs.freshness import up_to_date
from acmescan.jobs.job import Job, Task
from acmescan.jobs.runner import finalize, run
from acmescan.model.significance.null_law import NullLaw, fit_beta
from acmescan.model.significance.permutation import Shuffles, storey
from tests import reference
from tests.study import make_study, names

COUNT = 200


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("study"))


@pytest.fixture
def scan(study, tmp_path):
    return run_scan(study.settings(test="f"), tmp_path / "scan")


def permute(folder, threads=None, **settings):
    run(Permute(folder, **{"permutations": COUNT} | settings), threads=threads, overwrite="always")
    return pd.read_parquet(folder / "egenes.parquet").set_index("gene_id")


def rescaled(p, scale):
    return stats.chi2.sf(scale**2 * stats.chi2.isf(p, 1), 1)


def brute_force_null(study, gene):
    """The least p-value under each permutation, from full fits of every pair."""
    present = ~np.isnan(study.y[gene])
    z, genotypes = study.covariates[present], study.genotypes[study.near()[gene]][:, present]
    residual = reference.projector(z, len(z))[0](study.y[gene, present])
    orders = np.vstack(list(Shuffles(len(present), COUNT, 1).among(present)))
    assert (np.sort(orders) == np.arange(len(z))).all()
    return np.nanmin(fit_pairs(residual[orders], genotypes, z)["pvalue"], axis=1)


def test_the_screened_null_is_the_brute_force_null(study, scan):
    egenes = permute(scan.folder)
    assert len(egenes) == 24
    for gene in (0, 1, 3, 4, 7):  # 1 and 4 have missing values
        row, null = egenes.loc[f"g{gene}"], brute_force_null(study, gene)
        assert row.pvalue == np.nanmin(scan.pairs(gene=f"g{gene}")["pvalue"])
        assert row.pvalue_perm == (1 + np.sum(null <= row.pvalue)) / (1 + COUNT)
        shapes = stats.beta.fit(rescaled(null, row.beta_scale), floc=0, fscale=1)[:2]
        np.testing.assert_allclose([row.beta_shape1, row.beta_shape2], shapes, rtol=1e-4)
        fitted = stats.beta.cdf(rescaled(row.pvalue, row.beta_scale), *shapes)
        if fitted > 1e-3:
            assert row.pvalue_beta == pytest.approx(fitted, rel=1e-2)
        else:
            assert row.pvalue < row.pvalue_beta < 2.01 * row.n_variants * row.pvalue


def test_significant_pairs_are_those_under_their_egenes_threshold(scan):
    egenes = permute(scan.folder)
    np.testing.assert_allclose(egenes.qvalue, stats.false_discovery_control(egenes.pvalue_beta))
    found = egenes.qvalue <= 0.05
    assert {f"g{k}" for k in range(0, 24, 2)} <= set(egenes.index[found]) and found.sum() < 15
    assert list(egenes.pvalue <= egenes.pvalue_threshold) == list(found)
    level = stats.beta.cdf(
        rescaled(egenes.pvalue_threshold, egenes.beta_scale), egenes.beta_shape1, egenes.beta_shape2
    )
    np.testing.assert_allclose(level, 0.05 * found.sum() / 24)
    pairs = scan.pairs()
    limit = egenes.pvalue_threshold.where(found)[pairs["gene_id"].to_pylist()].to_numpy()
    written = pd.read_parquet(scan.folder / "significant_pairs.parquet")
    expected = names(pairs.filter(pairs["pvalue"].to_numpy() <= limit))
    assert sorted(zip(written.gene_id, written.variant_id, strict=True)) == expected


@pytest.mark.parametrize("test", ["f", "robust"])
def test_threads_and_tasks_change_nothing_but_the_seed_does(study, tmp_path, test):
    scan = run_scan(study.settings(test=test), tmp_path / "scan")
    shutil.copytree(scan.folder, tmp_path / "array")
    for task in (3, 1, 2):
        run(Permute(tmp_path / "array", COUNT), threads=3, task=Task(task, 3))
    finalize(Job.load(Permute, tmp_path / "array"))
    single = permute(scan.folder, threads=1)
    assert pd.read_parquet(tmp_path / "array/egenes.parquet").set_index("gene_id").equals(single)
    assert (permute(scan.folder, seed=2).beta_shape2 != single.beta_shape2).all()


def test_a_group_is_tested_once_by_its_best_member(study, scan, tmp_path):
    (tmp_path / "groups.txt").write_text("g3\tA\ng1\tA\ng7\tA\ng0\tB\ng2\tB\n")
    egenes = permute(scan.folder, groups=tmp_path / "groups.txt")
    assert len(egenes) == 21
    row = egenes.reset_index().set_index("group_id").loc["A"]
    tops = scan.genes.to_pandas().set_index("gene_id").pvalue[["g1", "g3", "g7"]]
    assert (row.gene_id, row.pvalue, row.group_size) == (tops.idxmin(), tops.min(), 3)
    null = np.min([brute_force_null(study, gene) for gene in (1, 3, 7)], axis=0)
    assert row.pvalue_perm == (1 + np.sum(null <= row.pvalue)) / (1 + COUNT)
    assert {"g0", "g2"} <= set(pd.read_parquet(scan.folder / "significant_pairs.parquet").gene_id)


def test_an_ungrouped_gene_stays_out_of_a_group_with_its_id(scan, tmp_path):
    def outcome(group):
        (tmp_path / "groups.txt").write_text(f"phenotype_id\tgroup_id\ng1\t{group}\ng3\t{group}\n")
        egenes = permute(scan.folder, groups=tmp_path / "groups.txt").drop(columns="group_id")
        return egenes, pd.read_parquet(scan.folder / "significant_pairs.parquet")

    (egenes, pairs), (expected, expected_pairs) = outcome("g0"), outcome("A")
    assert egenes.group_size["g0"] == 1 and egenes.equals(expected)
    assert "g0" in set(pairs.gene_id) and pairs.equals(expected_pairs)


@pytest.mark.parametrize("how", ["never", "if-changed", "array"])
def test_another_fdr_redoes_only_the_finish(scan, monkeypatch, how):
    def tables():
        names = ("egenes", "significant_pairs")
        return [pd.read_parquet(scan.folder / f"{name}.parquet") for name in names]

    permute(scan.folder, fdr=0.6)
    expected = tables()
    permute(scan.folder)
    assert len(tables()[1]) < len(expected[1])
    monkeypatch.setattr(Permute, "work", lambda *_: pytest.fail("it permutes again"))
    step = Permute(scan.folder, COUNT, fdr=0.6)
    assert not up_to_date(step)
    if how == "array":
        run(step, task=Task(1, 2))
        receipt = finalize(Job.load(Permute, scan.folder))
    else:
        receipt = run(step, overwrite=how)
    assert receipt["settings"]["fdr"] == 0.6 and up_to_date(step)
    assert all(table.equals(other) for table, other in zip(tables(), expected, strict=True))


@pytest.mark.parametrize("test", ["f", "robust"])
def test_stopping_early_spares_only_the_hopeless_genes(study, tmp_path, test):
    scan = run_scan(study.settings(test=test), tmp_path / "scan")
    full, early = permute(scan.folder), permute(scan.folder, stop_after=10)
    stopped = early.permutations < COUNT
    assert stopped.sum() >= 5 and (full.pvalue_perm[stopped] > 0.05).all()
    assert early.pvalue_beta[~stopped].equals(full.pvalue_beta[~stopped])


def test_thinned_and_trans_scans_are_told_apart(study, tmp_path):
    thinned = run_scan(study.settings(p_threshold=1e-8), tmp_path / "thin")
    assert "lacks some pairs" in run(Permute(thinned.folder, COUNT))["warnings"][0]
    run_scan(study.settings(trans=True, p_threshold=1e-3), tmp_path / "trans")
    with pytest.raises(InputError, match="trans scan"):
        Permute(tmp_path / "trans")


@pytest.mark.parametrize("shapes", [(1, 2000), (0.3, 40), (3, 2)])
def test_the_beta_fit_is_the_maximum_likelihood_one(shapes):
    p = np.random.default_rng(0).beta(*shapes, 1000)
    np.testing.assert_allclose(fit_beta(p)[:2], stats.beta.fit(p, floc=0, fscale=1)[:2], rtol=1e-5)


def test_the_null_law_holds_in_the_tail_of_correlated_tests_where_a_plain_beta_does_not():
    rng = np.random.default_rng(0)
    z, largest = rng.normal(size=100_000), 0
    for correlation in rng.choice([0.5, 0.9, 0.97, 0.99], 200):  # a chain of variants in LD
        z = correlation * z + (1 - correlation**2) ** 0.5 * rng.normal(size=len(z))
        largest = np.maximum(largest, np.abs(z))
    least = 2 * stats.norm.sf(largest)
    law, plain = NullLaw.fit(least[:20_000]), stats.beta(*fit_beta(least[:20_000])[:2])
    for level in (0.05, 0.01, 0.002):
        assert np.mean(law.pvalue(least, 200) < level) == pytest.approx(level, rel=0.2)
        assert law.pvalue(law.threshold(level, 200), 200) == pytest.approx(level)
    assert np.mean(plain.cdf(least) < 0.002) < 0.0016


def test_storey_finds_the_share_of_nulls_and_is_safe_for_a_few_genes():
    rng = np.random.default_rng(0)
    p = np.append(rng.random(3000), rng.beta(0.05, 20, 2000))
    q, pi0, cutoff = storey(p, 0.05)
    assert pi0 == pytest.approx(0.6, abs=0.03)
    assert np.sum(q[:3000] <= 0.05) / np.sum(q <= 0.05) == pytest.approx(0.05, abs=0.012)
    assert list(p <= cutoff) == list(q <= 0.05)
    for few in ([0.04], [1e-9, 1e-8, 1e-7], [0.9, 0.95]):
        np.testing.assert_allclose(
            storey(np.array(few), 0.05)[0], stats.false_discovery_control(few)
        )
    assert storey(np.full(500, 1e-9), 0.05)[2] == 0.05


def test_calls_stay_meaningful_when_nearly_every_gene_has_an_eqtl():
    p = np.append(np.full(147, 1e-9), [0.15, 0.4, 0.9])
    q, pi0, level_for_pairs = storey(p, 0.05)
    assert pi0 < 0.05  # So Storey's own q-values would call every gene.
    assert list(q[-4:] <= 0.05) == [True, True, False, False]
    assert level_for_pairs == 0.05


def test_gene_level_pvalues_are_uniform_on_noise_with_the_real_covariates(geuvadis, tmp_path):
    bed = pd.read_csv(geuvadis / "expression.bed.gz", sep="\t")
    bed.iloc[:, 6:] = np.random.default_rng(0).normal(5, 0.5, (len(bed), bed.shape[1] - 6))
    bed.to_csv(tmp_path / "noise.bed", sep="\t", index=False)
    settings = ScanSettings(
        genotypes=geuvadis / "genotypes.pgen",
        expression=tmp_path / "noise.bed",
        covariates=geuvadis / "covariates.txt.gz",
        expression_scale="log",
        window=200_000,
    )
    egenes = permute(run_scan(settings, tmp_path / "out").folder, permutations=256)
    for p in (egenes.pvalue_beta, egenes.pvalue_perm):
        assert stats.kstest(p, "uniform").pvalue > 0.01
        assert 0.025 < np.mean(p < 0.05) < 0.08
    assert (egenes.qvalue > 0.05).all()
