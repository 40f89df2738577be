import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import stats

from tests.conftest import need
from tests.findings.study import (
    GENES,
    SITE,
    all_pairs,
    make_study,
    with_repeated_record,
    write_study,
)

CATALOGUE = (
    "molecular_trait_id chromosome position ref alt variant ma_samples maf pvalue beta se type "
    "ac an r2 molecular_trait_object_id gene_id median_tpm rsid"
)
TENSORQTL = (
    "phenotype_id variant_id start_distance end_distance af ma_samples ma_count pval_nominal "
    "slope slope_se"
)


def with_counts(study, pairs):
    """Count the alleles of each pair from the calls that the study was written from."""
    row_of = {tuple(site): k for k, site in enumerate(study.variants[SITE].to_numpy())}
    calls = study.calls[[row_of[tuple(site)] for site in pairs[SITE].to_numpy()]]
    calls[np.isnan(study.y[[GENES.index(name) for name in pairs.gene_id]])] = np.nan
    ac, an = np.nansum(calls, axis=1), 2 * np.sum(calls >= 0, axis=1)
    minor = np.where((ac > an / 2)[:, None], 2 - calls, calls)
    return pairs.assign(ac=ac, an=an, ma_count=np.nansum(minor, 1), ma_samples=np.sum(minor > 0, 1))


def with_evidence(run, folder):
    """The pairs with effect and effect_se, which test_effects.py holds to the scan's test."""
    printed = run("query", folder, "--columns", "effect,effect_se").stdout
    return all_pairs(folder).join(read_tsv(io.BytesIO(printed.encode()), dtype=np.float32))


def read_tsv(path, **options):
    return pd.read_csv(path, sep="\t", engine="pyarrow", **options)


@pytest.mark.parametrize("kind", ["cis", "strong"])
def test_tensorqtl(run, awkward, scans, tmp_path, kind):
    listed = run("export", scans[kind], "--format", "tensorqtl", "--out", tmp_path / "x").stdout
    files = [tmp_path / f"x.cis_qtl_pairs.{chrom}.parquet" for chrom in ("chr2", "chr10")]
    assert listed.split() == list(map(str, files))
    assert set(tmp_path.iterdir()) == set(files)
    found = pd.concat(map(pd.read_parquet, files), ignore_index=True)
    assert " ".join(found.columns) == TENSORQTL
    assert found.ma_count.dtype == found.start_distance.dtype == np.int32

    pairs = with_counts(awkward, with_evidence(run, scans[kind])).merge(awkward.genes)
    pairs = pd.concat(pairs[pairs.gene_id == name] for name in found.phenotype_id.unique())
    assert pairs.log2_afc.isna().any()
    assert len(pairs) == len(all_pairs(scans[kind]))
    in_full = pairs.variant_id + ":" + pairs[SITE].astype(str).agg("_".join, axis=1)
    ids = pairs.variant_id.mask(pairs.variant_id == "twin", in_full)
    expected = [pairs.gene_id, ids, pairs.pos - pairs.start, pairs.pos - pairs.end]
    expected += [pairs[k] for k in ("af", "ma_samples", "ma_count", "pvalue_robust", "effect")]
    for name, column in zip(found, [*expected, pairs.effect_se], strict=True):
        np.testing.assert_array_equal(found[name], column, name)

    run("export", scans[kind], "--format", "tensorqtl", "--out", tmp_path / "new/one.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "new/one.parquet"), found)


@pytest.mark.parametrize("kind", ["cis", "trans"])
def test_catalogue(run, awkward, scans, tmp_path, kind):
    out = tmp_path / "all.tsv.gz"
    run("export", scans[kind], "--format", "eqtl-catalogue", "--out", out)
    found = read_tsv(out, dtype=dict.fromkeys(("beta", "se"), np.float32))
    assert " ".join(found.columns) == CATALOGUE
    pairs = with_counts(awkward, with_evidence(run, scans[kind]))
    pairs = pairs.assign(rsid=pairs.variant_id.str.split(";")).explode("rsid")
    expected = {
        **{k: pairs[k] for k in ("ref", "alt", "ma_samples", "ac", "an")},
        **dict.fromkeys(("molecular_trait_id", "molecular_trait_object_id"), pairs.gene_id),
        "chromosome": pairs.chrom.str[3:].astype(int),
        "position": pairs.pos,
        "variant": pairs[SITE].astype(str).agg("_".join, axis=1),
        "pvalue": pairs.pvalue_robust,
        "beta": pairs.effect,
        "se": pairs.effect_se,
        "type": (pairs.ref + pairs.alt).str.len().map({2: "SNP", 3: "INDEL", 4: "OTHER"}),
        "gene_id": [name[:15] if name.startswith("ENSG") else name for name in pairs.gene_id],
    }
    for name, column in expected.items():
        np.testing.assert_array_equal(found[name], column, name)
    assert found.rsid.fillna("").tolist() == [x * x.startswith("rs") for x in pairs.rsid]
    np.testing.assert_allclose(found.maf, pairs.ma_count / pairs.an, atol=1e-7)
    assert found[["r2", "median_tpm"]].isna().all(axis=None)


def test_tabix_indexes_the_catalogue_file(run, scans, tmp_path):
    need(shutil.which("tabix"), "tabix")
    out = tmp_path / "all.tsv.gz"
    run("export", scans["cis"], "--format", "eqtl-catalogue", "--out", out)
    subprocess.run(["tabix", "-s2", "-b3", "-e3", "-S1", out], check=True)
    lines = subprocess.check_output(["tabix", out, "10:50000-70000"], text=True).splitlines()
    expected = all_pairs(scans["cis"]).query("chrom == 'chr10' and 50000 <= pos <= 70000")
    assert len(lines) > 20
    assert [float(line.split("\t")[8]) for line in lines] == expected.pvalue_robust.tolist()
    run("export", scans["strong"], "--format", "eqtl-catalogue", "--out", out)
    assert list(tmp_path.iterdir()) == [out]


def test_dosages_without_alleles(run, awkward, scans, tmp_path):
    out = tmp_path / "all.tsv.gz"
    done = run("export", scans["matrix"], "--format", "eqtl-catalogue", "--out", out)
    assert "alleles the genotypes do not name" in done.stderr
    found = read_tsv(out).query(f"molecular_trait_id == '{GENES[0]}'")
    assert found[["ref", "alt", "type"]].isna().all(axis=None)
    dosages = read_tsv(awkward.folder / "dosages.tsv", index_col=0).loc[found.variant]
    minor = dosages.mask(dosages.mean(axis=1) > 1, 2 - dosages, axis=0)
    np.testing.assert_array_equal(found.ac, dosages.sum(axis=1).round())
    np.testing.assert_array_equal(found.ma_samples, (minor > 0.5).sum(axis=1))


def test_counts_are_null_without_the_inputs(run, scans, tmp_path):
    done = run("export", scans["orphan"], "--format", "tensorqtl", "--out", tmp_path / "x.parquet")
    assert "allele counts are left empty" in done.stderr
    found = pd.read_parquet(tmp_path / "x.parquet")
    assert found[["ma_samples", "ma_count"]].isna().all(axis=None)
    assert sorted(found.pval_nominal) == sorted(all_pairs(scans["orphan"]).pvalue_robust)


def test_a_repeated_record_is_not_guessed_at(run, tmp_path):
    folder = with_repeated_record(tmp_path)
    run("export", folder, "--format", "tensorqtl", "--out", tmp_path / "x.parquet")
    found = pd.read_parquet(tmp_path / "x.parquet").query(f"phenotype_id == '{GENES[0]}'")
    assert found[found.ma_samples.isna()].variant_id.tolist() == ["v46", "v46"]
    assert found.query("variant_id == 'v46'").ma_count.tolist() == [12, 12]
    assert "is repeated" in run("export", folder, "--format", "mashr", "--out", tmp_path).stderr


@pytest.fixture(scope="module")
def shared_ids(tmp_path_factory):
    """One ID at a site with two ALTs and on another chromosome, and two deletions at one site."""
    study = make_study(tmp_path_factory.mktemp("shared_ids"))
    names = ["pos", "variant_id", "alt"]
    study.variants.loc[[44, 45], names] = [[46_000, "rs900", "C"], [46_000, "rs900", "G"]]
    study.variants.loc[[46, 47], names] = [[47_000, "del1", "<DEL>"], [47_000, "del2", "<DEL>"]]
    study.variants.loc[
        study.genes.query("chrom == 'chr10'").start.iloc[0] // 1000 + 199, "variant_id"
    ] = "rs900"
    write_study(study)
    return study.scan(study.folder / "results")


def test_an_exported_id_names_one_allele(run, shared_ids, tmp_path):
    pairs = all_pairs(shared_ids)
    variants = pairs.drop_duplicates(["variant_id", *SITE])
    assert variants.query("variant_id == 'rs900'").chrom.tolist() == ["chr2", "chr2", "chr10"]
    outs = {"tensorqtl": "t.parquet", "eqtl-catalogue": "c.gz", "mashr": ".", "genes": "g.tsv"}
    for layout, out in outs.items():
        run("export", shared_ids, "--format", layout, "--out", tmp_path / out)
    ids = pd.read_parquet(tmp_path / "t.parquet").variant_id
    assert ids.nunique() == len(variants)
    assert {"rs900:chr2_46000_A_C", "rs900:chr2_46000_A_G", "del1", "v48"} <= set(ids)
    assert read_tsv(tmp_path / "c.gz").variant.nunique() == len(variants)
    sample = read_set(tmp_path, "random")[2]
    assert sample.index.nunique() == len(pairs) and set(sample.variant_id) == set(ids)
    genes = read_tsv(tmp_path / "g.tsv", index_col=0)
    assert genes.variant_id[GENES[0]] == "rs900:chr2_46000_A_G"


def test_a_repeated_id_without_alleles(run, awkward, tmp_path):
    """The .bim file's 0 stands for an allele that is not known."""
    need(shutil.which("plink2"), "plink2")
    command = ["plink2", "--vcf", awkward.folder / "genotypes.vcf", "--make-bed"]
    subprocess.run([*command, "--out", tmp_path / "g"], check=True, capture_output=True)
    bim = pd.read_csv(tmp_path / "g.bim", sep="\t", header=None)
    bim.loc[[44, 45], [1, 4]] = "same", "0"
    bim.to_csv(tmp_path / "g.bim", sep="\t", header=False, index=False)
    folder = awkward.scan(tmp_path / "results", genotypes=tmp_path / "g.bed")
    run("export", folder, "--format", "eqtl-catalogue", "--out", tmp_path / "x.gz")
    names = set(
        read_tsv(tmp_path / "x.gz").query("45000 <= position <= 46000 and chromosome == 2").variant
    )
    assert names == {"same:2_45000_A_NA", "same:2_46000_A_NA"}


@pytest.mark.parametrize("kind", ["cis", "trans"])
def test_catalogue_of_many_scaffolds(run, scaffolds, tmp_path, kind):
    study, folder = scaffolds[0], scaffolds[1][kind]
    for threads in (1, 3):
        options = ["--out", tmp_path / f"{threads}.gz", "--threads", threads]
        run("export", folder, "--format", "eqtl-catalogue", *options)
    assert (tmp_path / "1.gz").read_bytes() == (tmp_path / "3.gz").read_bytes()
    found = read_tsv(tmp_path / "1.gz")
    pairs = pd.read_parquet(folder / "pairs").sort_values(["chrom", "pos"], kind="stable")
    assert found.variant.tolist() == pairs[SITE].astype(str).agg("_".join, axis=1).tolist()
    assert found.pvalue.tolist() == pairs.pvalue_robust.tolist()
    calls = study.genotypes[pairs.variant_id.str[1:].astype(int)]
    np.testing.assert_array_equal(found.ac, calls.sum(axis=1))


def test_other_exports_of_many_scaffolds(run, scaffolds, tmp_path):
    folder = scaffolds[1]["cis"]
    pairs = pd.read_parquet(folder / "pairs")
    listed = run("export", folder, "--format", "tensorqtl", "--out", tmp_path / "x").stdout
    assert len(listed.split()) == pairs.chrom.nunique()
    for chrom, own in pairs.groupby("chrom"):
        found = pd.read_parquet(tmp_path / f"x.cis_qtl_pairs.{chrom}.parquet")
        assert found.variant_id.tolist() == own.variant_id.tolist()
        assert found.ma_count.notna().all()
    run("export", folder, "--format", "mashr", "--out", tmp_path)
    bhat, shat, labels = read_set(tmp_path, "random")
    assert len(labels) == len(pairs)
    np.testing.assert_allclose(bhat.cis / shat.cis, labels.merge(pairs).z_robust, rtol=1e-5)


def test_no_rows(run, scans, tmp_path):
    run("export", scans["empty"], "--format", "tensorqtl", "--out", tmp_path / "x.parquet")
    assert pq.read_table(tmp_path / "x.parquet").shape == (0, 10)
    run("export", scans["untested"], "--format", "eqtl-catalogue", "--out", tmp_path / "x.gz")
    assert read_tsv(tmp_path / "x.gz").shape == (0, 19)


@pytest.mark.parametrize(
    ("kinds", "layout", "out", "message"),
    [
        (["cis", "strong"], "tensorqtl", "x", "takes one folder"),
        (["trans"], "tensorqtl", "x", "needs a cis scan"),
        (["cis"], "eqtl-catalogue", "x.tsv", "bgzipped"),
        (["cis", "strong"], "mashr", ".", "random sample of all pairs"),
        (["cis", "cis"], "mashr", ".", "named twice"),
        (["untested"], "mashr", ".", "no pair has an effect size"),
    ],
)
def test_refusals(run, scans, tmp_path, kinds, layout, out, message):
    folders = [scans[kind] for kind in kinds]
    done = run("export", *folders, "--format", layout, "--out", tmp_path / out, status=2)
    assert message in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["genes.parquet", "pairs/x.parquet", "manifest.json/x.parquet"])
def test_the_scan_is_not_written_over(run, cis_copy, name):
    before = {path: path.read_bytes() for path in cis_copy.rglob("*") if path.is_file()}
    run("export", cis_copy, "--format", "tensorqtl", "--out", cis_copy / name, status=2)
    assert before == {path: path.read_bytes() for path in cis_copy.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("layout", "name"), [("tensorqtl", "x.parquet"), ("eqtl-catalogue", "x.gz")]
)
def test_a_failure_leaves_the_earlier_file(run, cis_copy, tmp_path, layout, name):
    out = tmp_path / name
    out.write_text("earlier")
    max((cis_copy / "pairs").iterdir()).write_text("damaged")
    run("export", cis_copy, "--format", layout, "--out", out, status=2)
    assert out.read_text() == "earlier"
    assert set(tmp_path.iterdir()) == {out, cis_copy}


@pytest.fixture(scope="module")
def tissues(scans, tmp_path_factory):
    """The second tissue twice: as it is, and with other allele order, gene IDs and variants."""
    root = tmp_path_factory.mktemp("tissues")
    swapped = [k for k in range(0, 400, 3) if k not in (40, 41)]
    plain = make_study(root / "a", tissue=1, drop=[40, *range(100, 120)])
    odd = make_study(root / "b", 1, swapped, drop=[40, *range(100, 120)], versions=False)
    return scans["cis"], plain.scan(root / "plain"), odd.scan(root / "liver")


def read_set(folder, name):
    return [read_tsv(folder / f"{name}_{k}.tsv", index_col=0) for k in ("bhat", "shat", "pairs")]


def test_mashr_aligns_tissues(run, tissues, tmp_path):
    first, plain, odd = tissues
    run("export", first, odd, "--format", "mashr", "--out", tmp_path, "--random", 10**6)
    key = ["gene_id", *SITE]
    truth = [with_evidence(run, f).set_index(key) for f in (first, plain)]
    for name in ("strong", "random"):
        bhat, shat, pairs = read_set(tmp_path, name)
        assert list(bhat.columns) == ["cis", "liver"]
        assert bhat.index.is_unique and bhat.index.equals(shat.index)
        index = pd.MultiIndex.from_frame(pairs[key])
        for tissue, table in zip(bhat, truth, strict=True):
            np.testing.assert_allclose(bhat[tissue], table.effect.reindex(index), atol=2e-5)
            np.testing.assert_allclose(shat[tissue], table.effect_se.reindex(index), rtol=1e-4)
    assert set(index) == set(pd.concat(truth).index)
    assert bhat.liver.isna().any()

    both = pd.concat(truth).reset_index()
    best = both.loc[both.groupby("gene_id").pvalue_robust.idxmin(), key]
    strong = read_set(tmp_path, "strong")[2][key]
    assert sorted(strong.to_numpy().tolist()) == sorted(best.to_numpy().tolist())


def test_mashr_random_set_is_seeded_and_fair(run, tissues, tmp_path):
    def sample(seed, folders):
        options = ["--out", tmp_path, "--random", 400, "--seed", seed]
        run("export", *folders, "--format", "mashr", *options)
        return read_set(tmp_path, "random")[2]

    one = sample(1, tissues[:2])
    assert len(one.drop_duplicates(["gene_id", "chrom", "pos"])) == 400
    assert one.equals(sample(1, tissues[1::-1]))
    assert len(one.index.intersection(sample(2, tissues[:2]).index)) < 160
    pairs = all_pairs(tissues[0])
    for name in ("pvalue", "pos"):
        assert stats.ks_2samp(one.merge(pairs)[name], pairs[name]).pvalue > 0.05


def test_mashr_without_alleles(run, scans, tmp_path):
    other = shutil.copytree(scans["matrix"], tmp_path / "other")
    done = run("export", scans["matrix"], other, "--format", "mashr", "--out", tmp_path)
    assert "counts the same allele" in done.stderr
    bhat = read_set(tmp_path, "random")[0]
    assert len(bhat) == all_pairs(other).z_robust.count()
    assert bhat.matrix.equals(bhat.other)


def test_r_reads_the_matrices(run, tissues, tmp_path):
    need(shutil.which("Rscript"), "R")
    run("export", tissues[0], tissues[2], "--format", "mashr", "--out", tmp_path)
    code = """
        read <- function(f) as.matrix(read.delim(f, row.names = 1, quote = "", check.names = FALSE))
        b <- read("random_bhat.tsv"); s <- read("random_shat.tsv")
        stopifnot(is.numeric(b), identical(dimnames(b), dimnames(s)), !any(is.nan(b)))
        cat(dim(b), sum(is.na(b)), sum(b / s, na.rm = TRUE))
    """
    printed = subprocess.check_output(["Rscript", "-e", code], cwd=tmp_path, text=True)
    bhat, shat, _ = read_set(tmp_path, "random")
    expected = [*bhat.shape, bhat.isna().sum().sum(), (bhat / shat).sum().sum()]
    assert list(map(float, printed.split())) == pytest.approx(expected)
