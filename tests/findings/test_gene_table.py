"""`export --format genes`."""

import csv
import json
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.findings.study import GENES

GENOTYPES = ["n_ref_ref", "n_ref_alt", "n_alt_alt"]


def number(text):
    return float(text.replace("NA", "nan"))


@pytest.fixture
def table_of(run, tmp_path):
    def export(folder):
        out = tmp_path / "genes.tsv"
        run("export", folder, "--format", "genes", "--out", out)
        exact = dict.fromkeys(("pvalue_nominal", "pvalue_gene", "qvalue"), number)
        return pd.read_csv(out, sep="\t", index_col=0, quoting=csv.QUOTE_NONE, converters=exact)

    return export


@pytest.mark.parametrize("kind", ["cis", "empty", "trans"])
def test_a_row_for_each_gene(table_of, awkward, scans, kind):
    found = table_of(scans[kind])
    assert sorted(found.index) == sorted(GENES) and found.skipped.notna()["FLAT"]
    stored = pd.read_parquet(scans[kind] / "genes.parquet").set_index("gene_id")
    stored = stored.loc[found.index].dropna(subset="variant_id")
    found = found[: len(stored)]
    assert len(found) > 1 and found.index.equals(stored.index)
    np.testing.assert_array_equal(found.pvalue_nominal, stored.pvalue_robust)
    np.testing.assert_array_equal(found.qvalue, stored.qvalue_cauchy)
    assert found["pvalue_nominal" if kind == "trans" else "pvalue_gene"].is_monotonic_increasing
    for end in ("", "_low", "_high"):
        expected = 2 ** stored[f"log2_afc{end}"]
        np.testing.assert_allclose(found[f"fold_change{end}"], expected, rtol=1e-6)
    np.testing.assert_allclose(found.log2_afc_se, stored.log2_afc_se, rtol=1e-6)
    assert found.log2_afc_shrunk.isna().all()  # It comes from permute.
    for gene, top in found.iterrows():
        calls = awkward.values(gene, {**top, "chrom": top.get("variant_chrom", top.chrom)})[1]
        assert top[GENOTYPES].tolist() == [np.sum(calls == copies) for copies in range(3)]
    assert found.signals.isna().all()


@pytest.mark.parametrize("kind", ["orphan", "untested"])
def test_without_genotypes_to_count(table_of, scans, kind):
    found = table_of(scans[kind])
    assert len(found) == len(GENES) and found[GENOTYPES].isna().all(axis=None)


def test_later_analyses_are_taken_in(run, table_of, cis_copy):
    assert set(table_of(cis_copy).qvalue_from) == {"cauchy"}
    run("permute", cis_copy, "--permutations", 100, "--threads", 1)
    run("multisnp", cis_copy, "--threads", 1)
    found = table_of(cis_copy).drop("FLAT")
    egenes = pd.read_parquet(cis_copy / "egenes.parquet").set_index("gene_id")
    assert found.qvalue.to_dict() == egenes.qvalue.to_dict()
    assert found.pvalue_gene.to_dict() == egenes.pvalue_beta.to_dict()
    models = pd.read_parquet(cis_copy / "multisnp.parquet")
    assert found.signals.to_dict() == models.gene_id.value_counts().to_dict()
    assert set(found.qvalue_from + " " + found.signals_from) == {"permutations multisnp"}

    sets = pd.DataFrame({"gene_id": [GENES[0]] * 3 + [GENES[2]], "set": [1, 1, 2, 1]})
    sets.to_parquet(cis_copy / "credible_sets.parquet")
    assert set(table_of(cis_copy).signals_from) == {"multisnp"}  # No receipt vouches for it.
    (cis_copy / "credible_sets.parquet").unlink()
    run("finemap", cis_copy, "--select", "all", "--threads", 1)
    sets.to_parquet(cis_copy / "credible_sets.parquet")
    found = table_of(cis_copy)
    assert found.signals[GENES[:3]].tolist() == [2, 0, 1]
    assert set(found.signals_from) == {"finemap"}


def test_genes_that_were_not_fine_mapped_have_no_count_of_signals(run, table_of, cis_copy):
    q = pd.read_parquet(cis_copy / "genes.parquet").set_index("gene_id").qvalue_cauchy
    egenes = q[q <= 0.05].sort_values()
    taken, fdr = set(egenes.index[:-1]), np.sqrt(egenes.iloc[-2] * egenes.iloc[-1])
    run("finemap", cis_copy, "--fdr", fdr, "--threads", 1)
    assert set(table_of(cis_copy).signals.dropna().index) == taken

    run("report", cis_copy, "--plots", 0, "--threads", 1)
    page = (cis_copy / "report.html").read_text()
    data = json.loads(re.search(r'id="gene-data">(.*?)</script>', page)[1])
    shown = pd.DataFrame(data["rows"], columns=data["names"])
    assert set(shown.gene_id[shown.credible_sets != ""]) == taken
    assert "finemap did not take are not counted here: 1." in page


def test_no_text_is_a_formula(table_of, cis_copy):
    formulas, plain = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", '"=1"'], ["-", "HLA-A", "A=B"]
    genes = pq.read_table(cis_copy / "genes.parquet")
    for name in ("symbol", "variant_id"):
        column = pa.array([*formulas, *plain, *genes[name].to_pylist()[9:]])
        genes = genes.drop_columns(name).append_column(name, column)
    pq.write_table(genes, cis_copy / "genes.parquet")
    found = table_of(cis_copy).loc[GENES[:9]]
    expected = [f"'{each}" for each in formulas] + plain
    assert found.symbol.tolist() == found.variant_id.tolist() == expected
    assert set(found.strand) == {"+", "-"} and found.distance.dtype.kind == "f"
