"""The combined tables agree with the truth and with the scans, however the inputs are spelt."""

import shutil
import tarfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from acmescan import Combined, ScanSettings, open_results, run_scan
from acmescan.analyses.simulate.study import simulate
from acmescan.combining import windows
from acmescan.combining.product import Combination
from tests.combining.tissues import (
    DONORS,
    ONLY_FIRST,
    OPPOSITE,
    SHARED,
    VARIANTS_A_GENE,
    gene_id,
    tissue,
    true_log2_afc,
)
from tests.findings.study import make_study
from tests.released.make import HERE
from tests.study import scaffold_studies


def tables(folders, out, threads=1):
    """Combine without drawing the report."""
    Combination(out, folders).make(threads)
    return Combined(out)


def by_gene(combined):
    return combined.genes.to_pandas().set_index("gene_id")


def by_context(combined, column):
    table = combined.contexts.to_pandas()
    return table.pivot(index="gene_id", columns="context", values=column)


def ids(genes):
    return [gene_id(gene) for gene in genes]


def test_the_truth_is_found(combined):
    genes, with_eqtl = by_gene(combined), [*SHARED, *ONLY_FIRST, *OPPOSITE]
    assert sorted(genes.index[genes.pvalue < 1e-4]) == sorted(ids(with_eqtl))
    assert sorted(genes.index[genes.pvalue_differs < 1e-3]) == sorted(ids([*ONLY_FIRST, *OPPOSITE]))
    assert genes.variant_id[ids(with_eqtl)].tolist() == [
        f"v{VARIANTS_A_GENE * g}" for g in with_eqtl
    ]
    effects, errors = (
        by_context(combined, c).loc[ids(with_eqtl)] for c in ("log2_afc", "log2_afc_se")
    )
    truth = np.column_stack([true_log2_afc(0), true_log2_afc(1)])[with_eqtl]
    assert (np.abs(effects - truth) < 3.5 * errors).all(axis=None) and errors.max(axis=None) < 0.25
    # Opposite effects cancel in the pooled test, so one context has to supply the lead.
    assert genes.lead_context[ids(OPPOSITE)].notna().all()
    assert genes.lead_context[ids(SHARED)].isna().all()


def test_the_numbers_follow_from_the_scans(cohorts, combined):
    genes, contexts = by_gene(combined), combined.contexts.to_pandas()
    for folder in cohorts:
        scan, own = open_results(folder), contexts[contexts.context == folder.name]
        own = own.assign(variant_id=genes.variant_id[own.gene_id].to_numpy())
        pairs = own.merge(
            scan.pairs().to_pandas(), on=["gene_id", "variant_id"], suffixes=("", "_")
        )
        assert len(pairs) == len(genes)
        for ours, theirs in (
            ("z", "z_robust"),
            ("pvalue", "pvalue_robust"),
            ("af", "af_"),
            ("n", "n_"),
        ):
            np.testing.assert_allclose(pairs[ours], pairs[theirs], rtol=1e-4)
        tops = own.merge(scan.genes.to_pandas(), on=["gene_id", "variant_id"], suffixes=("", "_"))
        assert len(tops) >= len(SHARED)
        for name in ("log2_afc", "log2_afc_se", "log2_afc_low", "log2_afc_high"):
            np.testing.assert_allclose(tops[name], tops[f"{name}_"], rtol=1e-4)

    effects, weights = by_context(combined, "log2_afc"), by_context(combined, "log2_afc_se") ** -2
    mean = (effects * weights).sum(axis=1) / weights.sum(axis=1)
    np.testing.assert_allclose(genes.log2_afc[mean.index], mean, atol=1e-5)
    np.testing.assert_allclose(
        genes.log2_afc_se[mean.index], weights.sum(axis=1) ** -0.5, rtol=1e-5
    )
    # For small differences the test is all but Cochran's.
    cochran = (effects.sub(mean, axis=0) ** 2 * weights).sum(axis=1)[ids(SHARED)]
    np.testing.assert_allclose(
        genes.pvalue_differs[ids(SHARED)], stats.chi2.sf(cochran, 1), atol=0.03
    )


def test_spelling_and_the_order_of_alleles_change_nothing(cohorts, combined, tmp_path):
    lung = (
        tissue(1, slice(120, None), level=0.3)
        .respelt()
        .scan(tmp_path / "lung", pair_columns="lean")
    )
    again = tables([cohorts[0], lung], tmp_path / "out")
    for name in ("genes", "contexts"):
        ours, theirs = (getattr(each, name).to_pandas() for each in (again, combined))
        # Ties among the scores are broken by the genes' IDs, and there are none.
        pd.testing.assert_frame_equal(ours, theirs, rtol=2e-3, atol=1e-5)

    # With the respelt context first, its alleles count, so the swapped leads change their sign.
    turned, genes = by_gene(tables([lung, cohorts[0]], tmp_path / "turned")), by_gene(combined)
    sign = np.where(turned.alt == "A", -1, 1)
    assert set(sign) == {-1, 1}
    np.testing.assert_allclose(sign * turned.log2_afc, genes.log2_afc, atol=2e-3)


def test_chunks_and_threads_change_nothing(cohorts, combined, tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "_GENES_A_CHUNK", 5)
    again = tables(cohorts, tmp_path / "out", threads=2)
    assert again.genes == combined.genes and again.contexts == combined.contexts
    assert sorted(path.name for path in again.folder.iterdir()) == [
        "combine.json",
        "contexts.parquet",
        "genes.parquet",
    ]


def test_missing_and_repeated_variants_and_missing_genes(cohorts, tmp_path):
    lung = tissue(1, slice(120, None)).without(genes=[0], variants=[2 * VARIANTS_A_GENE])
    # Gene 3's cause comes twice under one ID, and gene 4's twice under two.
    twice = np.sort([*range(len(lung.variants)), 3 * VARIANTS_A_GENE - 1, 4 * VARIANTS_A_GENE - 1])
    variants = lung.variants.iloc[twice].reset_index(drop=True)
    variants.loc[4 * VARIANTS_A_GENE, "id"] = "again"
    lung = replace(lung, variants=variants, genotypes=lung.genotypes[twice])
    combined = tables([cohorts[0], lung.scan(tmp_path / "lung")], tmp_path / "out")
    genes, effects = by_gene(combined), by_context(combined, "log2_afc")
    alone = genes.loc[ids([0, 2, 3, 4])]
    assert alone.variant_id.tolist() == [f"v{VARIANTS_A_GENE * gene}" for gene in (0, 2, 3, 4)]
    assert (alone.n_contexts == 1).all() and alone.pvalue_differs.isna().all()
    assert alone.log2_afc.tolist() == effects.liver[alone.index].tolist()
    assert (combined.contexts.to_pandas().gene_id == gene_id(0)).sum() == 1
    own = open_results(cohorts[0]).genes.to_pandas().set_index("gene_id").pvalue_cauchy
    assert genes.pvalue[gene_id(0)] == own[gene_id(0)]
    assert combined.receipt["warning_codes"] == ["repeated_variants"]


def test_another_build_is_pointed_out(cohorts, tmp_path):
    lung = tissue(1, slice(120, None))
    lung.variants["pos"] += 7
    combined = tables([cohorts[0], lung.scan(tmp_path / "lung")], tmp_path / "out")
    assert combined.receipt["warning_codes"] == ["few_shared_variants"]
    assert combined.receipt["counts"]["genes_compared"] == 0


def through_a_sample_map(scan, folder):
    """Scan the same files again, with the expression's samples under other names."""
    inputs = scan.with_name(f"{scan.name}-inputs")
    head, rest = (inputs / "expression.bed").read_text().split("\n", 1)
    (bed := folder.with_suffix(".bed")).write_text(head.replace("\tD", "\tRNA") + "\n" + rest)
    rows = "".join(f"RNA{k}\tD{k}\n" for k in range(DONORS))
    (sample_map := folder.with_suffix(".tsv")).write_text(f"sample\tdonor\n{rows}")
    options = {"expression_scale": "linear", "window": 2000, "sample_map": sample_map}
    settings = ScanSettings(genotypes=inputs / "genotypes.vcf", expression=bed, **options)
    return run_scan(settings, folder, threads=1).folder


@pytest.mark.parametrize("known_by", ["id", "sample map", "lost inputs"])
def test_a_copy_of_a_context_is_no_more_evidence(cohorts, tmp_path, known_by):
    if known_by == "id":
        copy = tissue(0, slice(120)).respelt().scan(tmp_path / "copy")
    else:
        copy = through_a_sample_map(cohorts[0], tmp_path / "copy")
    if known_by == "lost inputs":
        copy.with_suffix(".bed").unlink()
    combined = tables([cohorts[0], copy], tmp_path / "out")
    assert combined.receipt["contexts"][0]["shared_donors"] == [120, 120]
    own, genes = open_results(cohorts[0]).genes.to_pandas(), by_gene(combined)
    # Only the weights of the variants differ, by under a tenth. Counting twice would square p.
    ratios = genes.pvalue[own.gene_id].to_numpy() / own.pvalue_cauchy
    assert ratios[own.pvalue_cauchy < 0.5].between(0.8, 1.25).all()
    if known_by != "lost inputs":
        np.testing.assert_allclose(
            genes.log2_afc_se, by_context(combined, "log2_afc_se").liver[genes.index], rtol=1e-3
        )


def test_donors_are_known_by_their_genotypes_whatever_their_ids(tmp_path):
    liver, lung = tissue(0, slice(120)), tissue(1, slice(80, 200)).respelt()
    lung = replace(lung, donors=liver.donors)  # Every ID is in both, and none rightly.
    combined = tables([liver.scan(tmp_path / "a"), lung.scan(tmp_path / "b")], tmp_path / "out")
    assert combined.receipt["contexts"][0]["shared_donors"] == [120, 40]
    assert [text.split()[-1] for text in combined.receipt["decisions"]] == ["40.", "120."]


def test_a_context_without_its_inputs_keeps_its_quick_estimates(cohorts, combined, tmp_path):
    lung = tissue(1, slice(120, None), level=0.3).respelt().scan(tmp_path / "lung")
    shutil.rmtree(tmp_path / "lung-inputs")
    partial = tables([cohorts[0], lung], tmp_path / "out")
    assert partial.receipt["warning_codes"] == ["inputs_unreadable"]
    genes, whole = by_gene(partial), by_gene(combined)
    np.testing.assert_allclose(genes.pvalue, whole.pvalue, rtol=2e-3)
    assert genes.pvalue_differs.isna().all() and (genes.n_contexts == 2).all()
    pairs = open_results(cohorts[1]).pairs().to_pandas().set_index(["gene_id", "variant_id"])
    quick = pairs.loc[list(genes.variant_id.items())]
    for name in ("log2_afc", "log2_afc_se", "af"):
        np.testing.assert_allclose(
            by_context(partial, name).lung[genes.index], quick[name], rtol=1e-3
        )
    assert by_context(partial, "log2_afc_low").lung.isna().all()


@pytest.mark.parametrize("design", ["repeats", "families", "scaffolds", "no alleles"])
def test_other_designs_give_their_own_scans_numbers(tmp_path, design):
    """Each scan is combined with a copy of itself, which must add nothing and differ in nothing."""
    if design == "scaffolds":
        settings = scaffold_studies(tmp_path, count=70)[0].settings()
    elif design == "no alleles":
        study = make_study(tmp_path / "study")
        matrix = {"genotypes": "dosages.tsv", "variant_locations": "locations.tsv"}
        scan = study.scan(tmp_path / "scan", **{k: study.folder / v for k, v in matrix.items()})
    else:
        simulate(tmp_path, samples=60, genes=12, variants=300, vcf=False, **{design: 3})
        files = {"genotypes": "genotypes.pgen", "expression": "expression.bed.gz"}
        files |= (
            {"sample_map": "sample_map.tsv"} if design == "repeats" else {"kinship": "kinship.tsv"}
        )
        settings = ScanSettings(
            **{k: tmp_path / v for k, v in files.items()}, expression_scale="linear"
        )
    if design != "no alleles":
        scan = run_scan(settings, tmp_path / "scan", threads=1).folder
    combined = tables([scan, shutil.copytree(scan, tmp_path / "copy")], tmp_path / "out")
    assert ("pairs_without_alleles" in combined.receipt["warning_codes"]) == (
        design == "no alleles"
    )
    genes = combined.genes.to_pandas().merge(
        open_results(scan).genes.to_pandas(), on=["gene_id", "variant_id"], suffixes=("", "_")
    )
    assert len(genes) > len(combined.genes) / 2 and genes.pvalue_differs.min() > 0.99
    for name in ("log2_afc", "log2_afc_se"):
        np.testing.assert_allclose(genes[name], genes[f"{name}_"], rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize(("archive", "name"), [("folders", "cis"), ("folders-2", "weights")])
def test_the_folders_of_the_releases_can_be_combined(tmp_path, archive, name):
    with tarfile.open(HERE / f"{archive}.tar.xz") as file:
        file.extractall(tmp_path, filter="data")
    study = tmp_path / "study"
    files = {
        "genotypes": "genotypes.pgen",
        "expression": "expression.bed.gz",
        "covariates": "covariates.txt",
    }
    settings = ScanSettings(**{k: study / v for k, v in files.items()}, expression_scale="linear")
    today = run_scan(settings, tmp_path / "today", threads=1).folder
    combined = tables([tmp_path / name, today], tmp_path / "out")
    assert combined.receipt["warnings"] == []
    effects, z = by_context(combined, "log2_afc"), by_context(combined, "z")
    assert np.corrcoef(z[name], z.today)[0, 1] > 0.9
    if (
        name == "cis"
    ):  # The old scan left the pseudocount in its fold changes, and the refit does not.
        np.testing.assert_allclose(effects.cis, effects.today, rtol=1e-3)
