"""`log2_afc_shrunk` as `permute` and the table for a paper give it."""

import numpy as np
import pandas as pd
import pytest

from acmescan import open_results, run_permute, run_scan
from acmescan.analyses.permute.step import Permute
from acmescan.export import genes as gene_table
from acmescan.jobs.job import Job, Task
from acmescan.jobs.runner import finalize, run
from acmescan.model.effects import shrinkage
from benchmarks.replication import ratios, replications
from tests.study import make_study

GENES = 110


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return make_study(tmp_path_factory.mktemp("study"), genes=GENES)


def write_rows(path, rows):
    path.write_text("".join(f"{key}\t{value}\n" for key, value in rows))
    return path


def shares_from_the_pairs(study, results):
    """Each gene's share, from the whole pairs table and the LD of every variant."""
    pairs, tables = results.pairs().to_pandas().dropna(subset="z_robust"), []
    tops = results.genes.to_pandas().set_index("gene_id")
    for gene, y in zip(study.genes.gene_id, study.y, strict=True):
        own = pairs[pairs.gene_id == gene]
        rows = own.variant_id.str[1:].astype(int)
        genotypes = np.nan_to_num(study.genotypes[rows][:, ~np.isnan(y)], nan=-9)
        classes = shrinkage.variant_classes(own.distance.to_numpy(), own.af.to_numpy())
        top = own.variant_id.tolist().index(tops.variant_id[gene])
        z = own.z_robust.to_numpy()
        tables.append(shrinkage.gene_evidence(z, classes, np.arange(len(z)), genotypes, top))
    shares = shrinkage.replicating_shares(np.array(tables), shrinkage.fit_prior(np.array(tables)))
    return pd.Series(shares, study.genes.gene_id)


def design_options(kind, study, folder):
    samples = [f"S{k}" for k in range(study.y.shape[1])]
    if kind == "weighted counts":
        bed = pd.read_csv(study.folder / "expression.bed", sep="\t")
        bed[samples] = np.exp(bed[samples]).round()
        bed.to_csv(folder / "counts.bed", sep="\t", index=False, na_rep="NA")
        weights = write_rows(folder / "w.tsv", ((s, 1 + k % 5) for k, s in enumerate(samples)))
        options = {"expression": folder / "counts.bed", "expression_scale": "counts"}
        return options | {"sample_weights": weights}
    if kind == "relatives":
        kinship = np.kron(np.eye(len(samples) // 2), [[1, 0.5], [0.5, 1]])
        pd.DataFrame(kinship, samples, samples).to_csv(folder / "k.tsv", sep="\t", index_label="id")
        return {"kinship": folder / "k.tsv"}
    return {"test": "f"} if kind == "F test" else {}


@pytest.mark.parametrize("kind", ["groups", "F test", "weighted counts", "relatives"])
def test_the_units_gather_what_the_whole_pairs_table_says(study, tmp_path, kind):
    scan = run_scan(
        study.settings(**design_options(kind, study, tmp_path)), tmp_path / "out", threads=1
    )
    groups = None
    if kind == "groups":
        groups = write_rows(tmp_path / "g.tsv", ((f"g{k}", f"G{k % 102}") for k in range(GENES)))
    found = run_permute(scan.folder, permutations=20, groups=groups, threads=1)
    egenes = found.egenes().to_pandas().set_index("gene_id")
    assert len(egenes) == (102 if groups else GENES)
    expected = shares_from_the_pairs(study, scan)[egenes.index]
    assert expected.min() < 0.3 and expected.max() > 0.9
    np.testing.assert_allclose(egenes.log2_afc_shrunk / egenes.log2_afc, expected, atol=0.05)


def test_tasks_a_threshold_and_the_export_keep_the_values(study, tmp_path):
    whole = run_scan(study.settings(), tmp_path / "whole", threads=1).folder
    expected = run_permute(whole, permutations=20, threads=1).egenes().to_pandas()
    array = run_scan(study.settings(p_threshold=1e-4), tmp_path / "array", threads=1).folder
    for task in (2, 1):
        run(Permute(array, 20), threads=1, task=Task(task, 2))
    receipt = finalize(Job.load(Permute, array))
    assert "the median eGene keeps" in Permute.summary(array, receipt)
    results = open_results(array)
    assert results.egenes()["log2_afc_shrunk"].to_pylist() == expected.log2_afc_shrunk.tolist()
    gene_table.write(results, tmp_path / "genes.tsv", None, 1)
    table = pd.read_csv(tmp_path / "genes.tsv", sep="\t").set_index("gene_id")
    np.testing.assert_allclose(
        table.log2_afc_shrunk[expected.gene_id], expected.log2_afc_shrunk, 1e-6
    )


def test_too_few_genes_leave_it_missing_and_the_summary_says_why(tmp_path):
    scan = run_scan(make_study(tmp_path / "study").settings(), tmp_path / "out", threads=1)
    results = run_permute(scan.folder, permutations=20, threads=1)
    assert results.egenes()["log2_afc_shrunk"].null_count == 24
    summary = Permute.summary(scan.folder, results.receipt_of("permute"))
    assert "takes 100 genes, and this analysis has 24" in " ".join(summary.split())


@pytest.mark.slow
def test_shrunk_fold_changes_replicate_between_halves_of_geuvadis(geuvadis):
    pairs = replications(geuvadis, splits=4)
    assert ratios(pairs, "log2_afc_shrunk")[:3].between(0.9, 1.1).all()
    assert ratios(pairs, "log2_afc")["to 0.05"] < 0.7
