"""`finemap` on planted signals, against susieR and a general optimiser, and as a step."""

import json
import shutil
import tarfile

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from acmescan import InputError, open_results, run_finemap, run_multisnp, run_permute, run_scan
from acmescan.analyses.finemap.regressions import FineMapper
from acmescan.model.errors.design import Whitened
from acmescan.model.susie.leads import fit_leads
from acmescan.study.loci import scattered_loci
from acmescan.study.stream import Study
from benchmarks.susier import has_susier, run_susier, same_inputs
from tests.cluster.tools import snapshot
from tests.conftest import acmescan, need
from tests.designs.test_hidden_factors import planted as with_hidden_factors
from tests.released.make import HERE
from tests.study import make_study, scaffold_studies


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """The gene g3 has two signals, in 10 + 8 s + 4 t, under a pseudocount of 2."""
    study = make_study(tmp_path_factory.mktemp("finemap") / "study", n=300)
    common = np.flatnonzero(study.near()[3] & (np.abs(study.genotypes.mean(axis=1) - 0.6) < 0.15))
    causal, noise = common[[0, -1]], np.random.default_rng(1).normal(0, 0.05, 300)
    study.y[3] = np.log(2 + 10 + np.array([8, 4]) @ study.genotypes[causal]) + noise
    run_scan(study.write().settings(pseudocount=2), study.folder.parent / "scan")
    return study, causal


@pytest.fixture
def folder(planted, tmp_path):
    return shutil.copytree(planted[0].folder.parent / "scan", tmp_path / "out")


def frame(table):
    return table.to_pandas()


def receipt(folder):
    return json.loads((folder / "finemap.json").read_text())


def test_planted_signals_get_sets_and_their_joint_fold_changes(planted, folder):
    study, causal = planted
    sets = frame(run_finemap(folder).credible_sets())
    leads = sets[sets.is_lead]
    assert leads.groupby(["gene_id", "set"]).size().eq(1).all()
    assert sets.log2_afc.notna().equals(sets.is_lead)
    assert {f"g{k}" for k in range(0, 24, 2)} | {"g3"} == set(sets.gene_id)
    both = leads[leads.gene_id == "g3"]
    assert list(both.variant_id) == [f"v{k}" for k in causal] and list(both.set) == [1, 2]
    assert list(both.pos) == list(study.variants.pos[causal])
    s = study.genotypes[causal]
    np.testing.assert_allclose(both.af, s.mean(axis=1) / 2)

    def folds(beta):  # each with the other at its mean, and without the pseudocount
        ref = beta[0] - 2 + beta[2:0:-1] * s.mean(axis=1)[::-1]
        return np.log2(1 + 2 * beta[1:3] / ref)

    z = study.covariates - study.covariates.mean(axis=0)
    fit = optimize.least_squares(
        lambda b: np.log(b[0] + b[1:3] @ s) + z @ b[3:] - study.y[3], [12, 8, 4, 0, 0, 0]
    )
    slopes = optimize.approx_fprime(fit.x, folds, 1e-6)
    covariance = np.linalg.inv(fit.jac.T @ fit.jac) * 2 * fit.cost / (300 - 6)
    # With so little noise the refit is close to least squares on the log scale.
    np.testing.assert_allclose(both.log2_afc, folds(fit.x), atol=0.01)
    errors = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    np.testing.assert_allclose(both.log2_afc_se, errors, rtol=0.2)
    np.testing.assert_allclose(both.log2_afc_high - both.log2_afc_low, 3.92 * errors, rtol=0.2)
    np.testing.assert_allclose(both.log2_afc, folds(np.array([12, 8, 4])), atol=0.06)

    # A gene's only lead has the refit that the table of genes has for the same variant.
    alone = leads.drop_duplicates("gene_id", keep=False)
    same = alone.merge(frame(open_results(folder).genes), on=["gene_id", "variant_id"])
    assert len(same) > 8
    for name in ("log2_afc", "log2_afc_se", "log2_afc_low", "log2_afc_high"):
        np.testing.assert_allclose(same[f"{name}_x"], same[f"{name}_y"], rtol=2e-3)

    shutil.rmtree(folder / ".work")
    factors = pd.read_parquet(folder / "bayes_factors.parquet").query("gene_id == 'g3'")
    tested = open_results(folder).pairs(gene="g3")["variant_id"].to_pylist()
    assert list(factors.variant_id) == tested and factors.lbf_3.isna().all()
    for column, variant in zip(("lbf_1", "lbf_2"), both.variant_id, strict=True):
        assert factors.variant_id[factors[column].idxmax()] == variant


@pytest.mark.slow
def test_the_command_agrees_with_susier_with_missing_values_and_dosages(tmp_path):
    need(has_susier(), "R with susieR")
    study = make_study(tmp_path / "study", n=90)
    results = run_finemap(run_scan(study.settings(test="f"), tmp_path / "out").folder, select="all")
    sets, factors = (
        pd.read_parquet(results.folder / f"{name}.parquet")
        for name in ("credible_sets", "bayes_factors")
    )
    tested, problems = study.near() & study.varies(), []
    for gene in range(12):
        present = ~np.isnan(study.y[gene])
        basis = np.linalg.qr(np.c_[np.ones(present.sum()), study.covariates[present]])[0]
        genotypes = np.nan_to_num(study.genotypes[tested[gene]][:, present], nan=-9)
        problems.append(same_inputs(study.y[gene, present], genotypes, basis))
    assert sets.gene_id.isin(["g2", "g4"]).any()  # These lack some values.
    for gene, theirs in enumerate(run_susier(problems)):
        ids = study.variants.variant_id[tested[gene]].to_numpy()
        ours = sets[sets.gene_id == f"g{gene}"]
        assert ours.set.nunique() == len(theirs.sets)
        pips = pd.Series(theirs.pip, ids)
        np.testing.assert_allclose(ours.pip, pips[ours.variant_id], atol=0.01)
        if theirs.sets:
            first = factors[factors.gene_id == f"g{gene}"].lbf_1
            alpha = special.softmax(theirs.log_bayes_factors[0])
            np.testing.assert_allclose(special.softmax(first), alpha, atol=0.01)


def test_leads_that_cannot_be_told_apart_or_fitted_have_no_fold_change():
    rng = np.random.default_rng(0)
    s = rng.binomial(2, 0.4, (2, 200))
    y = np.log(10 + [8, 4] @ s) + rng.normal(0, 0.1, 200)
    errors = Whitened(np.full((200, 1), 200**-0.5))
    kept, effects = fit_leads(y, np.array([s[0], 2 - s[0], s[1]]), errors, 0)
    assert kept == [0, 2] and effects.beta == pytest.approx([8, 4], rel=0.1)
    y[(s == 0).all(axis=0)] -= 100
    _, effects = fit_leads(y, s, errors, 0)
    assert effects.status == "not_converged" and np.isnan(effects.log2_afc).all()


def test_neighbours_with_other_expression_pcs_are_adjusted_for_their_own(tmp_path):
    settings = with_hidden_factors(tmp_path, 24, 1, n=90, hidden=3).settings(expression_pcs=3)
    opened, genes = Study(settings), list(range(24))
    mapper, designs = FineMapper(opened), set()
    for locus in scattered_loci(opened, genes):
        designs.add(locus.gene_set.design)
        alone = FineMapper(opened).map(locus).posterior
        assert mapper.map(locus).posterior.evidence == pytest.approx(alone.evidence)
    assert len(designs) > 3


def test_scaffolds_give_what_one_chromosome_gives(tmp_path):
    scattered, joined = (
        frame(run_finemap(run_scan(s.settings(), s.folder / "out").folder).credible_sets())
        for s in scaffold_studies(tmp_path, count=60)
    )
    assert len(joined) > 15 and list(scattered.chrom) == list("chrS" + scattered.gene_id.str[1:])
    columns = ["gene_id", "variant_id", "pip", "log2_afc"]
    pd.testing.assert_frame_equal(
        *(each.sort_values(columns[:2], ignore_index=True)[columns] for each in (scattered, joined))
    )


@pytest.mark.slow
def test_an_array_gives_the_same_and_a_rerun_touches_nothing(folder, tmp_path):
    whole = run_finemap(shutil.copytree(folder, tmp_path / "whole")).folder
    acmescan("finemap", folder, "--shard", "2/2")
    assert "missing tasks of 2: 1" in acmescan("status", folder).stdout
    assert "--select" not in acmescan("submit", "finemap", folder, "--dry-run").stdout
    assert "Resuming" in acmescan("finemap", folder).stderr
    for name in ("credible_sets.parquet", "bayes_factors.parquet"):
        pd.testing.assert_frame_equal(*(pd.read_parquet(each / name) for each in (folder, whole)))
    before = snapshot(folder)
    run_finemap(folder)
    assert snapshot(folder) == before
    with pytest.raises(InputError, match="--select was egenes and is now all"):
        run_finemap(folder, select="all")


@pytest.mark.slow
def test_finemap_and_multisnp_follow_a_later_permute(folder, tmp_path, caplog):
    def qvalues():
        models = frame(open_results(folder).multisnp())
        return models.groupby("gene_id").qvalue.first()

    genes = frame(run_multisnp(folder).genes).set_index("gene_id")
    assert qvalues().equals(genes.qvalue_cauchy.sort_index())
    run_finemap(folder)
    assert receipt(folder)["counts"]["genes"] == (genes.qvalue_cauchy <= 0.05).sum()

    (tmp_path / "groups.tsv").write_text("g0\tA\ng1\tA\ng5\tA\n")
    done = acmescan("permute", folder, "--groups", tmp_path / "groups.tsv", "--fdr", 0.1)
    assert "Run finemap again" in done.stderr
    assert "Run finemap again" in acmescan("status", folder).stderr
    open_results(folder).credible_sets()
    assert "Run finemap again" in caplog.text
    groups = frame(open_results(folder).egenes()).set_index("group_id").qvalue
    expected = groups[["A" if g in ("g0", "g1", "g5") else g for g in qvalues().index]]
    assert list(qvalues()) == list(expected)
    egenes = (expected <= 0.1).sum()
    assert f"{egenes} of them are eGenes (10% FDR" in acmescan("multisnp", folder).stdout

    assert f" {egenes} eGenes, at 10% FDR by permutation" in acmescan("finemap", folder).stdout
    assert groups["A"] <= 0.1 and "again" not in acmescan("status", folder).stderr


def test_without_egenes_the_tables_are_empty(folder):
    assert "0 eGenes" in acmescan("finemap", folder, "--fdr", 1e-300).stdout
    assert open_results(folder).credible_sets().num_rows == 0


def test_results_say_what_was_not_run_or_is_of_another_scan(planted, folder, tmp_path):
    results = open_results(folder)
    for read in (
        results.egenes,
        results.significant_pairs,
        results.multisnp,
        results.credible_sets,
    ):
        with pytest.raises(InputError, match="has not been run"):
            read()
    assert len(run_permute(folder, permutations=100).significant_pairs()) > 12
    other = run_scan(planted[0].settings(maf=0.2), tmp_path / "other")
    for name in ("permute.json", "egenes.parquet"):
        shutil.copy(folder / name, other.folder)
    with pytest.raises(InputError, match="of another scan"):
        other.egenes()


@pytest.mark.parametrize(
    ("run", "options"),
    [
        (run_permute, {"permutations": 5}),
        (run_permute, {"seed": 1.5}),
        (run_multisnp, {"rule": "best"}),
        (run_finemap, {"fdr": float("nan")}),
        (run_finemap, {"fdr": 0.1, "select": "all"}),
    ],
)
def test_bad_arguments_write_nothing(folder, run, options):
    before = snapshot(folder)
    with pytest.raises(InputError, match=next(iter(options))):
        run(folder, **options)
    assert snapshot(folder) == before


def test_a_released_folder_keeps_its_own_fold_changes(tmp_path):
    with tarfile.open(HERE / "folders.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert "uncorrected" in acmescan("finemap", tmp_path / "cis").stderr
    results = open_results(tmp_path / "cis")
    leads = frame(results.credible_sets()).query("is_lead").drop_duplicates("gene_id", keep=False)
    both = leads.merge(frame(results.pairs()), on=["gene_id", "variant_id"])
    assert len(both) == len(leads) > 0
    np.testing.assert_allclose(both.log2_afc_x, both.log2_afc_y, rtol=1e-4)
