"""`scan --interaction`, from files to the summary."""

import numpy as np
import pytest
from scipy import stats

from acmescan import InputError, open_results, run_scan
from tests.conftest import acmescan
from tests.designs.related import related_study

N, GENES = 360, 24
CHANGED = np.arange(GENES) < 6  # The first variant is 1.4-fold at a context of 0, 4-fold at 1.


def study_with(folder, context, kind="siblings"):
    """`context` runs from 0 to 1, and also trebles every gene's level, which is about 1 TPM."""
    study, _, options = related_study(folder, kind, GENES, N, h2=0.3)
    study.genotypes[::20] = study.genotypes[study.genotypes.mean(axis=1) > 0.6][:GENES]
    fold = 2 ** (0.5 + 1.5 * np.outer(CHANGED, context))
    level = np.exp(study.y - 3) * 3**context * (1 + (fold - 1) * study.genotypes[::20] / 2)
    study.y = np.log1p(level)
    study.y[-1, :9] = np.nan
    return study.write(), options | {"pseudocount": 1}


def written(folder, values):
    (folder / "context.tsv").write_text(
        "sample\tdose\n" + "".join(f"S{k}\t{v}\n" for k, v in enumerate(values))
    )
    return folder / "context.tsv"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["siblings", "donors"])
@pytest.mark.parametrize("style", ["two levels", "three levels", "number"])
def test_planted_interactions_are_found_at_their_size(tmp_path, style, kind):
    context = {
        "two levels": np.arange(N) % 2,
        "three levels": np.arange(N) % 3 / 2,
        "number": np.random.default_rng(0).random(N),
    }[style]
    study, options = study_with(tmp_path / "study", context, kind)
    values = context * 10 if style == "number" else [f"level{2 * each:.0f}" for each in context]
    settings = study.settings(**options, interaction=written(tmp_path, values))
    results = run_scan(settings, tmp_path / "out")
    genes, found = results.genes.to_pandas(), results.manifest["interaction"]
    assert results.manifest["warnings"] == []
    assert (genes.int_qvalue[CHANGED] < 0.05).all() and (
        genes.int_qvalue[~CHANGED] < 0.05
    ).sum() <= 1
    assert list(genes.int_variant_id[CHANGED]) == [f"v{20 * k}" for k in range(6)]
    if style == "three levels":
        assert genes.int_log2_afc.isna().all() and found["groups"] == ["level0", "level1", "level2"]
    else:
        unit = 10 if style == "number" else 1
        assert genes.int_log2_afc[CHANGED].mean() == pytest.approx(1.5 / unit, rel=0.15)
    truth = {"two levels": [0.5, 2], "three levels": [0.5, 1.25, 2], "number": [0.75, 1.25, 1.75]}
    folds = np.mean(list(genes.int_group_log2_afc[CHANGED]), axis=0)
    np.testing.assert_allclose(folds, truth[style], atol=0.2)

    pairs = results.pairs().to_pandas()
    assert found["pairs_tested"] == pairs.int_pvalue.notna().sum()
    assert found["pairs_with_too_few_carriers"] == pairs.int_pvalue.isna().sum() > 0
    for name, p in pairs.dropna(subset="int_pvalue").groupby("gene_id").int_pvalue:
        gene = genes.set_index("gene_id").loc[name]
        combined = stats.cauchy.sf(np.mean(1 / np.tan(np.pi * p.clip(upper=0.99))))
        assert (gene.int_pvalue, gene.int_pvalue_gene) == pytest.approx(
            (p.min(), combined), rel=1e-6
        )


@pytest.mark.slow
def test_a_covariates_name_a_file_and_an_array_agree(tmp_path):
    context = np.arange(N) % 2
    study, options = study_with(tmp_path / "study", context)
    study.covariates[:, 1] = context
    named = run_scan(study.write().settings(**options, interaction="c1"), tmp_path / "named")
    filed = run_scan(
        study.settings(**options, interaction=written(tmp_path, context)), tmp_path / "f"
    )
    assert filed.manifest["warnings"] == [] and filed.manifest["covariates"] == ["c0", "c1"]
    assert filed.pairs().equals(named.pairs())

    config = study.folder / "scan.toml"
    config.write_text('interaction = "c1"\nkinship = "kinship.tsv"\npseudocount = 1\n')
    command = ["scan", *study.flags(), "--config", config, "--out", tmp_path / "array"]
    for task in ("2/2", "1/2"):
        acmescan(*command, "--shard", task)
    summary = acmescan("finalize", tmp_path / "array").stdout
    assert f"with c1: {named.manifest['interaction']['genes_found']} of {GENES} genes" in summary
    assert open_results(tmp_path / "array").genes.equals(named.genes)
    assert (
        "--interaction was c1 and is now c0"
        in acmescan(*command, "--interaction=c0", status=2).stderr
    )


def test_a_threshold_keeps_interactions_without_a_main_effect(tmp_path):
    context = np.arange(N) % 2
    study, options = study_with(tmp_path / "study", context)
    study.y[0] = np.log1p(np.exp(study.y[10]) * 2 ** ((context - 0.5) * (study.genotypes[0] - 1)))
    settings = study.write().settings(
        **options, interaction=written(tmp_path, context), p_threshold=1e-6
    )
    (pair,) = run_scan(settings, tmp_path / "out").pairs(gene="g0").to_pylist()
    assert pair["pvalue"] > 1e-6 > pair["int_pvalue"]


def test_mistakes_are_named(tmp_path):
    study, options = study_with(tmp_path / "study", np.arange(N) % 2)
    with pytest.raises(InputError, match=r"(?s)sex.tsv is neither a file nor a covariate.*c0, c1"):
        run_scan(study.settings(interaction="sex.tsv"), tmp_path / "out")
    with pytest.raises(InputError, match="only cis pairs"):
        study.settings(interaction="c0", trans=True)
    lopsided = written(tmp_path, np.arange(N) < 4)
    results = run_scan(study.settings(**options, interaction=lopsided), tmp_path / "out")
    assert "No pair was tested for interaction" in results.manifest["warnings"][0]


def test_a_gene_that_lacks_a_group_keeps_the_others_in_their_places(tmp_path):
    context = np.arange(N) % 3 / 2
    study, options = study_with(tmp_path / "study", context)
    study.y[:6, context == 0] = np.nan
    settings = study.write().settings(**options, interaction=written(tmp_path, context))
    results = run_scan(settings, tmp_path / "out")
    assert results.manifest["interaction"]["groups"] == ["0", "0.5", "1"]
    folds = np.array(results.genes["int_group_log2_afc"].to_pylist()[:6], float)
    assert np.isnan(folds[:, 0]).all()
    np.testing.assert_allclose(folds[:, 1:].mean(axis=0), [1.25, 2], atol=0.25)
