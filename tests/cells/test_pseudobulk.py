"""`pseudobulk`, against sums that pandas makes of the whole matrix."""

import json
import re
import shlex
import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import sparse

import acmescan as package
from acmescan import InputError, ScanSettings
from acmescan.cells import matrix, summing
from acmescan.cells.printing import pseudobulk_summary
from acmescan.cells.settings import PseudobulkSettings
from acmescan.cli import main
from acmescan.cli.steps import whole_run
from acmescan.inputs.aligned import load_inputs
from tests.conftest import ROOT, need
from tests.study import make_study

CELLS, GENES = 900, 23


@pytest.fixture
def data():
    """Counts of six donors' cells. Some cells, and the first and the last gene, have no reads."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(0.5, 2, (CELLS, GENES))).astype(np.float32)
    counts[::7] = counts[:, [0, -1]] = 0
    donor = rng.integers(6, size=CELLS)
    obs = {
        "donor": [f"D{each}" for each in donor],
        "type": rng.choice(["B", "T"], CELLS),
        "age": 30.5 + donor,
        "mito": rng.random(CELLS),
    }
    names = pd.DataFrame(index=[f"g{at}" for at in range(GENES)])
    return anndata.AnnData(counts, pd.DataFrame(obs, index=list(map(str, range(CELLS)))), names)


@pytest.fixture
def summed(tmp_path):
    """A function that writes some cells, sums them into tmp_path/out, and returns the summary."""

    def run(data, sample="donor", by="type", compression=None, **options):
        if data is not None:
            data.write_h5ad(tmp_path / "cells.h5ad", compression=compression)
        settings = PseudobulkSettings(sample, by, **options)
        done = summing.write_pseudobulk(tmp_path / "cells.h5ad", tmp_path / "out", settings)
        return pseudobulk_summary(done)

    return run


def table(folder, name):
    return pd.read_csv(folder / "out" / name, sep="\t", index_col=0)


def assert_sums(folder, data, sample="donor", by="type", fewest=10):
    for label, cells in data.to_df().astype(int).groupby(data.obs[by], observed=True):
        groups = cells.groupby(data.obs[sample].astype(str))
        sizes = groups.size()[lambda size: size >= fewest]
        wanted = groups.sum().loc[sizes.index]
        assert table(folder, f"{label}.counts.tsv.gz").T.to_dict() == wanted.to_dict()
        samples = table(folder, f"{label}.samples.tsv")
        assert samples.cells.to_dict() == sizes.to_dict()
        assert samples.reads.to_dict() == wanted.sum(axis=1).to_dict()


@pytest.mark.parametrize("small_pieces", [False, True])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize(("dtype", "compression"), [("float32", None), ("int16", "gzip")])
def test_every_layout_gives_the_sums(
    data, summed, tmp_path, monkeypatch, layout, dtype, compression, small_pieces
):
    if small_pieces:  # Pieces end within a cell, and the genes take five passes.
        monkeypatch.setattr(matrix, "_PIECE", 997)
        monkeypatch.setattr(summing, "_MOST_SUMS", 65)
        monkeypatch.setattr(summing, "_WRITTEN_AT_ONCE", 13)
    data.X = layout(data.X.astype(dtype))
    summed(data, compression=compression)
    assert_sums(tmp_path, data)


def test_real_cells(tmp_path):
    path = ROOT.parent / "shared/cells/cells.h5ad"
    need(path.is_file(), "the single cells in ../shared/cells")
    labels = package.pseudobulk(path, tmp_path / "out", sample="indiv", by="cell_type")
    assert list(labels) == ["bmem", "cd4nc", "monoc", "mononc"]
    assert_sums(tmp_path, anndata.read_h5ad(path), "indiv", "cell_type")


def test_the_layout_of_anndata_0_7_which_seuratdisk_writes(data, summed, tmp_path):
    data.write_h5ad(tmp_path / "cells.h5ad")
    with h5py.File(tmp_path / "cells.h5ad", "a") as file:
        obs = file["obs"]
        obs.attrs["encoding-version"] = "0.1.0"
        for name in ("donor", "type"):
            obs.move(name, "new")
            obs.require_group("__categories")[name] = obs["new/categories"]
            obs[name] = obs["new/codes"][:]
            obs[name].attrs["categories"] = obs[f"__categories/{name}"].ref
            del obs["new"]
    summed(None)
    assert_sums(tmp_path, data)


@pytest.mark.parametrize("place", ["raw/X", "layers/counts", "layers/spliced"])
def test_raw_counts_are_found_and_named(data, summed, tmp_path, place):
    stored = data.copy()
    if place == "raw/X":  # It has more genes than the layer, which scanpy cuts along with X.
        stored.raw, stored.layers["counts"] = data, data.X
        stored = stored[:, :5].copy()
    else:
        stored.layers[place.removeprefix("layers/")] = data.X
    stored.X = np.log1p(stored.X)
    assert f"from {place}\n" in summed(stored)
    assert_sums(tmp_path, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "several layers hold whole numbers: spliced, unspliced"),
        ({"layer": "X"}, r"X has values such as \d\.\d(.|\n)*--layer: scaled, spliced, unspliced"),
        ({"layer": "scaled"}, "scaled has values such as -1"),
        ({"layer": "count"}, "no layer 'count'.\nIt has: X, scaled, spliced, unspliced"),
        ({"by": "Type"}, "no column 'Type'.\nIts columns are: donor, type, age, mito"),
        ({"min_cells": 500}, "no sample has 500 cells"),
    ],
)
def test_a_refusal_names_what_exists(data, summed, tmp_path, options, message):
    data.layers = {"spliced": data.X, "unspliced": data.X, "scaled": data.X - 1}
    data.X = np.log1p(data.X)
    with pytest.raises(InputError, match=message):
        summed(data, **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("value", [0.5, -1, np.nan, np.inf])
def test_one_late_value_that_is_no_count_is_refused(data, summed, tmp_path, monkeypatch, value):
    monkeypatch.setattr(matrix, "_PIECE", 997)
    summed(data)
    before = data.copy()
    data.X[-1, 4] = value
    with pytest.raises(InputError, match=f"cell {CELLS}, gene 5: .* is not a count"):
        summed(data)
    assert_sums(tmp_path, before)


def test_large_sums_are_exact_or_refused(data, summed, tmp_path):
    data.X[:, 3] = 2**24 - 1  # Sums in single precision would be rounded.
    summed(data)
    assert_sums(tmp_path, data)
    with pytest.raises(InputError, match="over 4 billion"):
        summed(data, sample="type", by=())


def test_other_files_and_a_missing_anndata_are_explained(tmp_path, monkeypatch):
    (path := tmp_path / "cells.rds").write_text("not HDF5")
    with pytest.raises(InputError, match=r"not an \.h5ad file"):
        package.pseudobulk(path, tmp_path, sample="donor")
    monkeypatch.setitem(sys.modules, "anndata", None)
    with pytest.raises(InputError, match=r'pip install "\.\[anndata\]"'):
        package.pseudobulk(path, tmp_path, sample="donor")


def test_unlabelled_cells_and_small_samples_are_dropped_and_counted(data, summed, tmp_path):
    data.obs.loc[data.obs.index[:20], "donor"] = None
    data.obs.loc[data.obs.index[15:30], "type"] = "nan"
    data.obs.loc[data.obs.index[30:34], "donor"] = "rare"
    data.obs.loc[data.obs.index[30:34], "type"] = "B"
    assert "30 no label, 4 in samples with too few cells" in summed(data)
    assert_sums(tmp_path, data[34:])
    record = json.loads((tmp_path / "out/pseudobulk.json").read_text())
    assert record["dropped"]["samples"] == {"too_few_cells": 1}
    samples = table(tmp_path, "B.samples.tsv")
    assert list(samples) == ["cells", "reads", "donor", "age"]
    assert samples.age.tolist() == [30.5 + at for at in range(6)]


def test_labels_give_safe_and_distinct_names(data, tmp_path):
    names = {
        "../up": "up",
        "CD4+ T NK": "CD4pos_T_NK",
        "CD4+ T/NK": "CD4pos_T_NK_2",
        "Combined": "Combined_2",
        "NK": "NK",
        "nk": "nk_2",
        "\u03b3\u03b4 T": "gammadelta_T",
        "\u7d30\u80de": "cells",
    }
    data.obs["type"] = np.resize(list(names), CELLS)
    data.write_h5ad(path := tmp_path / "cells.h5ad")
    found = package.pseudobulk(path, tmp_path / "out", sample="donor", by="type", min_cells=1)
    assert found == {name: label for label, name in names.items()}
    data.obs["name"] = data.obs["type"].map(names)
    assert_sums(tmp_path, data, by="name", fewest=1)


def test_symbols_are_kept_and_other_features_dropped(data, summed, tmp_path):
    data.var["gene_ids"] = ids = [f"ENSG{at:011}" for at in range(GENES)]
    data.var["feature_types"] = ["Gene Expression"] * 20 + ["Antibody Capture"] * 3
    assert "3 not gene expression" in summed(data)
    counts = table(tmp_path, "B.counts.tsv.gz")
    assert counts.pop("gene_name").to_dict() == dict(zip(ids[:20], data.var_names, strict=False))
    assert counts.sum().to_dict() == table(tmp_path, "B.samples.tsv").reads.to_dict()


def test_a_rerun_replaces_its_own_files_and_no_others(data, summed, tmp_path):
    summed(data)
    summed(None, by=())
    names = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert names == ["all.counts.tsv.gz", "all.samples.tsv", "pseudobulk.json"]
    (edited := tmp_path / "out/all.samples.tsv").write_text("edited")
    with pytest.raises(InputError, match="in the way"):
        summed(None, by=())
    assert edited.read_text() == "edited"


@pytest.mark.parametrize("numbered", [False, True])
@pytest.mark.parametrize(
    ("sample", "samples"), [("line", 40), ("line,day", 80), ("library", 80)], ids=str
)
def test_the_printed_command_reads_the_files_as_meant(summed, tmp_path, sample, samples, numbered):
    study, rng = make_study(tmp_path / "study", n=40, genes=8), np.random.default_rng(0)
    vcf, ids = study.folder / "genotypes.vcf", np.array([f"S{at}" for at in range(40)])
    if numbered:  # Then ages and numbers of cells look like donors too.
        vcf.write_text(re.sub(r"\tS(\d+)", r"\t\1", vcf.read_text()))
        ids = np.arange(40)
    donor, day = np.divmod(np.arange(80).repeat(24), 2)
    obs = pd.DataFrame({"line": ids[donor], "day": day, "type": np.resize(["B", "T"], len(day))})
    obs["age"] = 20 + donor % 7
    obs.loc[:11, "type"] = "rare"  # It has a single sample, so it would fail.
    if sample == "library":
        obs = obs.rename(columns={"line": "donor_id"}).assign(library=1000 + 2 * donor + day)
    counts = rng.poisson(3, (len(obs), 8)).astype(np.float32)
    genes = pd.DataFrame({"feature_name": list("ABCDEFGH")}, index=study.genes.gene_id.values)
    printed = summed(anndata.AnnData(counts, obs.rename(index=str), genes), sample, min_cells=5)

    command = printed.partition("acmescan run ")[2].replace("\\\n", "")
    given = {"GENOTYPES": str(vcf), "GENES.gtf": str(study.folder / "expression.bed")}
    words = [given.get(word, word) for word in shlex.split(command)]
    studies = whole_run(main.commands["run"].make_context("run", words).params).studies
    assert list(studies) == ["B", "T"] and isinstance(studies["B"], ScanSettings)
    inputs = load_inputs(studies["B"])
    assert inputs.genotype_columns.tolist() == np.arange(40).repeat(samples // 40).tolist()
    known = [name for name in inputs.covariate_names if not name.startswith("expression_pc")]
    assert known == ["cells", "reads", *["day"] * (samples == 80), "age"]
    assert inputs.genes.symbols == list("ABCDEFGH")


def test_columns_that_would_harm_a_scan_are_not_offered_as_covariates(data, summed):
    data.obs["bmi"] = np.where(data.obs.donor == "D0", np.nan, 25)
    printed = summed(data)
    assert "would be dropped (bmi)" in printed
    assert "--covariates" not in printed.partition("acmescan run")[2]


def test_simulated_cells_follow_their_truth(tmp_path):
    words = ["simulate", "--out", tmp_path, "--samples", 150, "--genes", 40, "--variants", 300]
    assert CliRunner().invoke(main, list(map(str, [*words, "--cells", 100]))).exit_code == 0
    cells = anndata.read_h5ad(tmp_path / "cells.h5ad")
    means = cells.to_df("counts").groupby([cells.obs.cell_type, cells.obs.donor], observed=True)
    means = means.mean()
    calls = pd.read_csv(tmp_path / "genotypes.vcf.gz", sep="\t", comment="#", header=None)
    calls = calls.set_index(2).iloc[:, 8:].map(lambda call: call.count("1"))
    truth = pd.read_csv(tmp_path / "cells_truth.tsv", sep="\t").dropna()
    found = []
    for row in truth.itertuples():
        level = means.loc[row.cell_type, row.gene_id].reindex(cells.obs.donor.cat.categories)
        slope, base = np.polyfit(calls.loc[row.variant_id], level.fillna(level.mean()), 1)
        found.append(np.log2(max(1 + 2 * slope / base, 0.05)))
    assert (truth.log2_afc == 0).any() and np.median(abs(found - truth.log2_afc)) < 0.2
    assert np.median(abs(truth.log2_afc)) > 0.4
