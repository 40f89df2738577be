"""`permute` under the robust test. test_permute.py has the F test's."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from acmescan import fit_pairs, run_scan
from acmescan.analyses.permute.step import Permute
from acmescan.jobs.runner import run
from acmescan.model.significance.null_law import NullLaw
from acmescan.model.significance.permutation import Shuffles
from acmescan.model.significance.robust import hashes
from tests import reference
from tests.study import Study, make_study, names

COUNT = 1100  # more than one pass


def permute(folder, count=COUNT, **settings):
    run(Permute(folder, count, **settings), overwrite="always")
    return pd.read_parquet(folder / "egenes.parquet").set_index("gene_id")


def brute_force_null(study, gene, own_scores=False):
    """The least robust p-value under each permutation, from full fits of every pair."""
    order = np.argsort(hashes([f"S{k}" for k in range(study.y.shape[1])]))
    present = ~np.isnan(study.y[gene, order])
    kept = order[present]
    z, genotypes = study.covariates[kept], study.genotypes[study.near()[gene]][:, kept]
    values = np.arange(len(kept))
    if own_scores:
        spread = np.sqrt(np.diag(reference.projector(z, len(z))[0](np.eye(len(z)))))
        values = reference.robust_scores(study.y[gene, kept], z) / spread
    orders = np.vstack(list(Shuffles(len(present), COUNT, 1).among(present)))
    return np.nanmin(fit_pairs(values[orders], genotypes, z)["pvalue_robust"], axis=1)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("study"))


def test_the_shared_null_is_the_brute_force_null(study, tmp_path):
    scan = run_scan(study.settings(), tmp_path)
    egenes = permute(tmp_path)
    for gene in (0, 1, 3, 4, 7):  # 1 and 4 have missing values
        row, null = egenes.loc[f"g{gene}"], brute_force_null(study, gene)
        assert row.pvalue == np.nanmin(scan.pairs(gene=f"g{gene}")["pvalue_robust"])
        hits = np.sum(null <= row.pvalue * 1.001)
        assert row.pvalue_perm == pytest.approx((1 + hits) / (1 + COUNT), abs=1.1 / COUNT)
    assert (egenes.pvalue_beta >= egenes.pvalue).all()
    assert (egenes.log2_afc_low < egenes.log2_afc_high).all()

    pairs = scan.pairs()
    limit = egenes.pvalue_threshold.where(egenes.qvalue <= 0.05)[pairs["gene_id"].to_pylist()]
    written = pd.read_parquet(tmp_path / "significant_pairs.parquet")
    expected = names(pairs.filter(pairs["pvalue_robust"].to_numpy() <= limit.to_numpy()))
    assert sorted(zip(written.gene_id, written.variant_id, strict=True)) == expected != []


def test_a_groups_members_are_permuted_together(study, tmp_path):
    (tmp_path / "groups.txt").write_text("g3\tA\ng1\tA\ng7\tA\n")
    folder = run_scan(study.settings(), tmp_path / "out").folder
    row = permute(folder, groups=tmp_path / "groups.txt").set_index("group_id").loc["A"]
    null = np.min([brute_force_null(study, gene, own_scores=True) for gene in (1, 3, 7)], axis=0)
    assert row.pvalue_perm == pytest.approx(np.mean(null <= row.pvalue), abs=0.01)


def null_study(folder, rng, genes, n=80):
    """Skewed expression that nothing explains, each gene with 25 variants of its own."""
    pos = (np.arange(genes)[:, None] * 100_000 + np.arange(25) + 1).ravel()
    sites = pd.DataFrame({"chrom": "chr1", "pos": pos, "variant_id": [f"v{at}" for at in pos]})
    table = pd.DataFrame({"chrom": "chr1", "start": pos[::25], "end": pos[::25], "strand": "+"})
    table["gene_id"] = [f"g{k}" for k in range(genes)]
    calls = rng.binomial(2, rng.choice([0.01, 0.05, 0.3], (len(pos), 1)), (len(pos), n))
    y = np.log1p(rng.poisson(rng.lognormal(0, 1.5, (genes, n))))
    return Study(folder, sites, calls.astype(float), table, y, rng.standard_t(3, (n, 4)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lone", "missing values", "unlike members", "like members"])
def test_gene_level_pvalues_are_uniform(tmp_path, kind):
    rng, options = np.random.default_rng(0), {}
    study = null_study(tmp_path / "study", rng, 600 if "members" in kind else 300)
    if kind == "missing values":
        study.y[rng.random(study.y.shape) < 0.2] = np.nan
    if "members" in kind:  # Three genes share each window.
        first = np.arange(600) // 3 * 3
        study.genes[["start", "end"]] = study.genes[["start", "end"]].to_numpy()[first]
        if kind == "like members":
            study.y = rng.normal(3, 1, study.y.shape)[first] + rng.normal(0, 0.1, study.y.shape)
        options["groups"] = tmp_path / "groups.txt"
        options["groups"].write_text("".join(f"g{k}\tG{k // 3}\n" for k in range(600)))
    egenes = permute(run_scan(study.write().settings(), tmp_path / "out").folder, 256, **options)
    for p in (egenes.pvalue_beta, egenes.pvalue_perm):
        assert stats.kstest(p, "uniform").pvalue > 0.01
    assert (egenes.qvalue > 0.05).all()


def test_the_order_of_the_samples_changes_nothing(tmp_path):
    study = null_study(tmp_path / "study", np.random.default_rng(1), 10).write()
    first = run_scan(study.settings(), tmp_path / "first")
    a = permute(first.folder, 200)
    path = study.folder / "genotypes.vcf"
    lines = [line.split("\t") for line in path.read_text().splitlines()]
    path.write_text("".join("\t".join(cells[:9] + cells[:8:-1]) + "\n" for cells in lines))
    second = run_scan(study.settings(), tmp_path / "second")
    assert first.manifest["samples"] == second.manifest["samples"][::-1]
    np.testing.assert_allclose(first.pairs()["z_robust"], second.pairs()["z_robust"], atol=1e-6)
    b = permute(second.folder, 200)
    np.testing.assert_allclose(a.pvalue_beta, b.pvalue_beta, rtol=1e-4)


def least_of_a_chain(rng, count, variants=200):
    z, largest = rng.normal(size=count), 0
    for correlation in np.resize([0.5, 0.9, 0.97, 0.99], variants):
        z = correlation * z + (1 - correlation**2) ** 0.5 * rng.normal(size=count)
        largest = np.maximum(largest, np.abs(z))
    return 2 * stats.norm.sf(largest)


def test_the_tail_of_a_thousand_permutations_agrees_with_a_long_run():
    least = least_of_a_chain(np.random.default_rng(2), 200_000)
    laws = [NullLaw.fit_tail(each) for each in least.reshape(-1, 1000)]
    for level in (0.05, 0.01, 1e-3):
        ratios = np.array([law.pvalue(np.quantile(least, level), 200) for law in laws]) / level
        assert 0.8 < np.median(ratios) < 1.25 and 0.5 < ratios.min() < ratios.max() < 2


def test_a_lump_of_rare_alleles_does_not_bend_the_tail():
    rng = np.random.default_rng(3)
    common = rng.beta(1, 5, 10_000)
    least = np.where(rng.random(10_000) < 0.4, np.minimum(common, rng.normal(3e-3, 2e-4)), common)
    assert NullLaw.fit_tail(least).pvalue(2e-4, 100) == pytest.approx(5 * 2e-4, rel=0.5)


@pytest.mark.parametrize("law", [NullLaw(1.1, 1.2, 40), NullLaw(0.95, 0.95, 25), NullLaw(1, 1, 1)])
def test_far_out_a_window_counts_as_between_one_test_and_all_its_pairs(law):
    p = np.geomspace(1e-250, 0.5, 200)
    chance = law.pvalue(p, 300)
    assert (np.diff(chance) >= 0).all() and (chance >= p).all()
    assert (chance[p < 1e-10] <= 300.01 * p[p < 1e-10]).all()
    for level in (0.2, 0.01, 1e-4, 1e-30):
        assert law.pvalue(law.threshold(level, 300), 300) == pytest.approx(level, rel=1e-6, abs=0)
