import duckdb
import numpy as np
import pandas as pd
import polars
import pyarrow.parquet as pq
import pytest
from scipy import stats

from acmescan import InputError, fit_pairs, open_results, run_scan
from acmescan.jobs.runner import preview, run
from acmescan.scan.step import Scan
from tests import reference
from tests.study import WINDOW, make_study, names

ORDER = [("gene_id", "ascending"), ("variant_id", "ascending")]
ALL_RIVALS = ("loglinear", "ancova", "qn", "raw", "mcc")


def test_the_rows_are_the_cis_pairs_that_vary(study, results):
    assert names(results.pairs()) == study.named(study.near() & study.varies())


def test_every_column_agrees_with_the_reference(study, results):
    rows = results.pairs().to_pandas()
    odd = rows[(rows.status != "ok") | (rows.n < 70)].sample(60, random_state=1)
    for _, row in pd.concat([rows.sample(150, random_state=0), odd]).iterrows():
        g, v = int(row.gene_id[1:]), int(row.variant_id[1:])
        gene, site, present = study.genes.iloc[g], study.variants.iloc[v], ~np.isnan(study.y[g])
        expected = reference.fit(study.y[g], study.genotypes[v], study.covariates)
        reference.assert_agrees(row, expected, 2e-5)
        assert (row.chrom, row.pos, row.ref, row.alt) == (site.chrom, site.pos, "A", "G")
        assert row.distance == site.pos - (gene.end if gene.strand == "-" else gene.start)
        assert row.n == present.sum()
        assert row.af == pytest.approx(np.nanmean(study.genotypes[v, present]) / 2)
        assert row.pvalue == pytest.approx(stats.f.sf(row.f_stat, 1, row.n - 5), rel=1e-8, abs=0)


def test_what_cannot_be_estimated_is_null_and_not_nan(results):
    pairs = results.pairs()
    assert pairs["log2_afc"].null_count == results.manifest["counts"]["status"]["extrapolated"] > 0
    assert np.isfinite(pairs["log2_afc"].drop_null()).all()


@pytest.mark.parametrize(("threads", "batch"), [(1, 16), (3, 17), (2, 5000)])
def test_threads_and_batch_size_change_no_bit(study, results, tmp_path, threads, batch):
    run(Scan(study.settings(), tmp_path, batch), threads=threads)
    other = open_results(tmp_path)
    assert other.pairs().sort_by(ORDER).equals(results.pairs().sort_by(ORDER))
    assert other.genes.equals(results.genes)


@pytest.mark.parametrize(("test", "column"), [("robust", "pvalue_robust"), ("f", "pvalue")])
def test_genes_have_their_top_pair_and_cauchy_pvalue(study, tmp_path, test, column):
    results = run_scan(study.settings(test=test), tmp_path)
    genes = results.genes.to_pandas().set_index("gene_id")
    assert list(genes.index) == list(study.genes.gene_id)
    for name, rows in results.pairs().to_pandas().groupby("gene_id"):
        top = rows.sort_values([column, "pos"]).iloc[0].drop("gene_id")
        if top.status == "ok":  # The gene's row has the refit, which is near the quick estimate.
            assert abs(genes.log2_afc[name] - top.log2_afc) < 0.5 * top.log2_afc_se
        top = top.drop(["log2_afc", "log2_afc_se"])
        pd.testing.assert_series_equal(genes.loc[name, top.index], top, check_names=False)
        assert genes.n_variants[name] == len(rows)
        combined = stats.cauchy.sf(np.mean(1 / np.tan(np.pi * rows[column].clip(upper=0.9999))))
        assert genes.pvalue_cauchy[name] == pytest.approx(combined, rel=1e-6, abs=0)
    np.testing.assert_allclose(
        genes.qvalue_cauchy, stats.false_discovery_control(genes.pvalue_cauchy)
    )
    assert results.manifest["counts"]["egenes_cauchy"] == (genes.qvalue_cauchy <= 0.05).sum() >= 10


def test_all_that_is_dropped_is_counted(study, results):
    near, varies = study.near(), study.varies()
    used = near.any(axis=0) & varies[0]
    assert results.manifest["counts"]["variants"] == used.sum()
    assert results.manifest["dropped"] == {
        "variants": {
            "outside_windows": (~near.any(axis=0)).sum(),
            "monomorphic": (near.any(axis=0) & ~varies[0]).sum(),
        },
        "pairs": {"monomorphic_in_gene_samples": (near & used & ~varies).sum()},
    }


def test_window_edges_are_inclusive_and_skipped_genes_say_why(tmp_path):
    study = make_study(tmp_path / "study")
    pos = study.variants.pos[:200][study.varies()[0, :200]].to_numpy()
    study.genes.loc[:3, "chrom"] = "chr2"
    study.genes.loc[0, ["start", "end"]] = pos[40] + WINDOW, pos[120] - WINDOW
    study.genes.loc[3, ["start", "end"]] = pos[40] + WINDOW + 1, pos[120] - WINDOW - 1
    study.genes.loc[5, ["start", "end"]] = 9_000_000
    study.y[6] = 2.5
    results = run_scan(study.write().settings(), tmp_path / "out")
    assert results.pairs(gene="g0")["pos"].to_pylist() == list(pos[40:121])
    assert results.pairs(gene="g3")["pos"].to_pylist() == list(pos[41:120])
    assert results.genes["skipped"].to_pylist()[4:7] == [None, "no_variants", "constant"]
    assert results.manifest["dropped"]["genes"] == {"no_variants": 1, "constant": 1}
    assert len(results.pairs(gene="g5")) == 0


def test_filters(study, tmp_path):
    s, pos = study.genotypes, study.variants.pos.to_numpy()
    called = (~np.isnan(s)).sum(axis=1)
    minor = np.minimum(np.nansum(s, 1), 2 * called - np.nansum(s, 1))
    on_2 = (study.variants.chrom == "chr2").to_numpy()
    cases = [
        ({"maf": 0.05}, study.near() & (20 * minor >= 2 * called)),
        ({"mac": 3}, study.near() & (minor >= 3)),
        ({"max_missing": 0.1}, study.near() & (called >= 63)),
        ({"window": 5000, "window_around": "tss"}, study.near(5000, tss=True)),
        (
            {"region": ["10", "chr2:1-90,000", "2:80000-120000"]},
            study.near() & (~on_2 | (pos <= 120_000)),
        ),
    ]
    for number, (options, expected) in enumerate(cases):
        results = run_scan(study.settings(**options), tmp_path / str(number))
        assert names(results.pairs()) == study.named(expected & study.varies()), options
        counted = results.manifest["counts"]["variants"]
        assert counted + sum(results.manifest["dropped"]["variants"].values()) == len(s)


def test_listed_pairs(study, tmp_path):
    wanted = study.named(study.near() & study.varies())[::97]
    listed = [*wanted, ("g0", "unknown"), study.named(~study.near())[0]]
    (tmp_path / "pairs.tsv").write_text("".join(f"{g}\t{v}\n" for g, v in listed))
    results = run_scan(study.settings(pairs=tmp_path / "pairs.tsv"), tmp_path / "out")
    assert names(results.pairs()) == wanted
    assert results.manifest["dropped"]["pairs"] == {"listed_but_absent_filtered_or_distant": 2}


def test_rounding_dosages_is_scanning_the_rounded_calls(study, tmp_path):
    calls = make_study(tmp_path / "study")
    calls.genotypes = np.rint(calls.genotypes)
    expected = run_scan(calls.write().settings(), tmp_path / "calls").pairs()
    assert run_scan(study.settings(dosages="round"), tmp_path / "out").pairs().equals(expected)


def test_a_threshold_thins_the_pairs_but_not_the_genes(study, results, tmp_path):
    thinned = run_scan(study.settings(p_threshold=0.01), tmp_path)
    everything = results.pairs()
    assert thinned.pairs().equals(everything.filter(everything["pvalue"].to_numpy() <= 0.01))
    assert thinned.genes.equals(results.genes)
    assert thinned.manifest["dropped"]["pairs"]["above_p_threshold"] == len(everything) - len(
        thinned.pairs()
    )


def test_rivals_in_a_scan_are_those_from_arrays(study, results, tmp_path):
    pairs = run_scan(study.settings(compare=ALL_RIVALS), tmp_path).pairs()
    assert pairs.select(results.pairs().column_names).equals(results.pairs())
    expected = fit_pairs(study.y, study.genotypes, study.covariates, compare=ALL_RIVALS)
    where = tuple(
        [int(x[1:]) for x in pairs[name].to_pylist()] for name in ("gene_id", "variant_id")
    )
    added = set(pairs.column_names) - set(results.pairs().column_names)
    assert len(added) == 14
    for name in added:
        np.testing.assert_allclose(pairs[name].to_numpy(), expected[name][where], 1e-4, 1e-30)


@pytest.mark.parametrize("threshold", [1, 0.002])
def test_trans_keeps_exactly_the_distant_pairs_under_the_threshold(study, tmp_path, threshold):
    results = run_scan(study.settings(trans=True, p_threshold=threshold, compare="qn"), tmp_path)
    expected = fit_pairs(study.y, study.genotypes, study.covariates, compare=["qn"])
    distant = ~study.near() & study.varies()
    assert names(results.pairs()) == study.named(distant & (expected["pvalue"] <= threshold))
    assert results.manifest["counts"]["pairs_tested"] == distant.sum()
    rows = results.pairs().to_pandas()
    g, v = rows.gene_id.str[1:].astype(int), rows.variant_id.str[1:].astype(int)
    for name in ("pvalue", "pvalue_robust", "log2_afc", "qn_pvalue"):
        np.testing.assert_allclose(rows[name], expected[name][g, v], 1e-5, 1e-9)
    assert (rows.distance.isna() == (study.genes.chrom[g].to_numpy() != rows.chrom)).all()
    tops = results.genes.to_pandas().dropna(subset="pvalue").set_index("gene_id")
    assert tops.variant_chrom.to_dict() == dict(
        rows.sort_values("pvalue_robust", ascending=False)[["gene_id", "chrom"]].values
    )


def test_other_tools_open_the_folder_as_one_table(results):
    folder, count = results.folder / "pairs", results.manifest["counts"]["pairs"]
    assert len({str(pq.read_schema(path).remove_metadata()) for path in folder.iterdir()}) == 1
    assert len(pd.read_parquet(folder)) == len(polars.read_parquet(folder)) == count
    query = f"select count(*), count(distinct gene_id) from '{folder}/*.parquet'"
    assert duckdb.sql(query).fetchall() == [(count, 24)]


def test_repeated_variant_ids_keep_their_rows(results, tmp_path):
    study = make_study(tmp_path / "study")
    study.variants["variant_id"] = ["same", "other"] * 200
    pairs = run_scan(study.write().settings(), tmp_path / "out").pairs()
    assert pairs.drop_columns("variant_id").equals(results.pairs().drop_columns("variant_id"))
    expected = [
        "other" if int(v[1:]) % 2 else "same" for v in results.pairs()["variant_id"].to_pylist()
    ]
    assert pairs["variant_id"].to_pylist() == expected


def test_filters_that_leave_nothing_are_told(study, tmp_path):
    results = run_scan(study.settings(mac=1000), tmp_path / "empty")
    assert len(results.pairs()) == 0
    assert "No pair was tested" in results.manifest["warnings"][-1]
    with pytest.raises(InputError, match="no variant lies within"):
        run_scan(study.settings(region="chr2:5000000-6000000"), tmp_path / "nowhere")
    assert not (tmp_path / "nowhere").exists()


def test_opening_results_explains_mistakes(results, tmp_path):
    with pytest.raises(InputError, match="no acmescan results"):
        open_results(tmp_path)
    with pytest.raises(InputError, match="no gene 'nope'"):
        results.pairs(gene="nope")
    with pytest.raises(InputError, match="no column 'slope'"):
        results.pairs(columns=["slope"])


@pytest.mark.parametrize(("threshold", "warned"), [(1, True), (1e-3, False)])
def test_a_trans_scan_warns_of_very_many_rows(
    study, tmp_path, monkeypatch, caplog, threshold, warned
):
    monkeypatch.setattr("acmescan.scan.step._VERY_MANY_ROWS", 500)
    (tmp_path / "genes.txt").write_text("g0\ng3\n")
    settings = study.settings(trans=True, p_threshold=threshold, genes=tmp_path / "genes.txt")
    preview(Scan(settings, tmp_path / "out"), 1, "never")
    assert ("lower p_threshold" in caplog.text) == warned
