import gzip
import shutil
import subprocess

import cyvcf2
import numpy as np
import pandas as pd
import pgenlib
import pytest
from scipy import stats

from acmescan import ScanSettings, run_scan
from acmescan.analyses.simulate.study import simulate
from acmescan.errors import InputError
from benchmarks.truth import effects, egenes, read_truth
from tests.conftest import need

SMALL = {"samples": 30, "genes": 8, "variants": 300}


def table(path, **options):
    return pd.read_csv(path, sep="\t", **options)


def pgen(folder):
    with pgenlib.PgenReader(bytes(folder / "genotypes.pgen")) as reader:
        values = np.empty((reader.get_variant_ct(), reader.get_raw_sample_ct()), np.float32)
        reader.read_dosages_range(0, len(values), values)
    return values


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module", params=["calls", "dosages"])
def study(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / request.param
    simulate(folder, genes=500, variants=15_000, dosages=request.param == "dosages")
    return folder


def test_the_vcf_and_the_plink_files_hold_the_same_genotypes(study):
    values, sites = pgen(study), table(study / "genotypes.pvar").to_numpy().tolist()
    reader = cyvcf2.VCF(str(study / "genotypes.vcf.gz"))
    assert reader.samples == list(table(study / "genotypes.psam")["#IID"])
    calls, dosages = [], []
    for record, site in zip(reader, sites, strict=True):
        assert [record.CHROM, record.POS, record.ID, record.REF, *record.ALT] == site
        calls.append(record.genotype.array()[:, :2].sum(axis=1))
        dosages.append(record.format("DS")[:, 0].copy() if study.name == "dosages" else calls[-1])
    assert np.array_equal(calls, values.round())
    assert np.abs(dosages - values).max() < 2**-14


def test_the_index_finds_exactly_the_variants_of_a_region(study):
    sites, reader = table(study / "genotypes.pvar"), cyvcf2.VCF(str(study / "genotypes.vcf.gz"))
    rng = np.random.default_rng(0)
    for chrom, on in sites.groupby("#CHROM"):
        for start in [1, on.POS.max(), *rng.choice(on.POS, 10), *rng.integers(1, 9e6, 10)]:
            found = [record.ID for record in reader(f"{chrom}:{start}-{start + 120_000}")]
            assert found == list(on.ID[on.POS.between(start, start + 120_000)])


@pytest.mark.parametrize(
    ("name", "kind"), [("genotypes.vcf.gz", "vcf"), ("expression.bed.gz", "bed")]
)
def test_tabix_indexes_the_compressed_files_without_complaint(study, tmp_path, name, kind):
    need(shutil.which("tabix"), "tabix")
    copy = shutil.copy(study / name, tmp_path)
    done = subprocess.run(["tabix", "-p", kind, copy], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_expression_follows_the_model_with_the_stated_effects(study):
    truth, bed = table(study / "truth.tsv"), table(study / "expression.bed.gz")
    sites, values = table(study / "genotypes.pvar", index_col="ID"), pgen(study)
    assert list(truth.gene_id) == list(bed.gene_id)
    assert set(bed.strand) == {"+", "-"}
    assert 0.35 < truth.variant_id.notna().mean() < 0.65
    assert (truth.variant_id.isna() == (truth.eta == 0)).all()
    assert np.allclose(truth.beta1, truth.beta0 * truth.eta)
    assert np.allclose(truth.log2_afc, np.log2(1 + 2 * truth.eta))

    covariates = table(study / "covariates.txt", index_col=0).to_numpy().T
    base = np.column_stack([np.ones(len(covariates)), covariates - covariates.mean(axis=0)])
    tss = np.where(bed.strand == "+", bed.start + 1, bed.end)
    scores, noise, outliers = [], [], []
    for gene, tpm in zip(truth.itertuples(), bed.iloc[:, 6:].to_numpy(), strict=True):
        row = sites.index.get_loc(gene.variant_id) if gene.eta else gene.Index
        if gene.eta:
            assert sites["#CHROM"].iloc[row] == bed["#chr"][gene.Index]
            assert abs(sites.POS.iloc[row] - tss[gene.Index]) < 200_000
        if gene.beta0 < 10:  # Only with many reads is the logarithm's noise normal.
            continue
        left = np.log(np.maximum(tpm, 1e-3) / (gene.beta0 + gene.beta1 * values[row]))
        usual = np.abs(left) < 2
        design, left = np.column_stack([values[row], base])[usual], left[usual]
        slopes, sse = np.linalg.lstsq(design, left)[:2]
        outliers.append(np.mean(~usual))
        noise.append(np.sqrt(sse[0] / (len(left) - design.shape[1])))
        scores.append((slopes / noise[-1] / np.sqrt(np.diag(np.linalg.inv(design.T @ design))))[:2])
    for score in np.transpose(scores):  # neither slope nor intercept is left over
        assert stats.kstest(score, "norm").pvalue > 0.001
    assert 0.12 < min(noise) < 0.2
    assert 0.5 < max(noise) < 0.7
    assert 0.001 < np.mean(outliers) < 0.004


def test_expression_is_whole_reads_at_uneven_depths_from_weak_genes_to_strong(study):
    tpm, truth = table(study / "expression.bed.gz").iloc[:, 6:], table(study / "truth.tsv")
    assert list(truth) == ["gene_id", "variant_id", "beta0", "beta1", "eta", "log2_afc"]
    assert truth.beta0.min() < 0.15
    assert truth.beta0.max() > 700
    weak = tpm[truth.beta0 < 0.5].to_numpy()
    steps = np.diff(np.sort(weak, axis=0), axis=0)
    one_read = np.where(steps > 0, steps, np.inf).min(axis=0)
    assert np.abs(weak / one_read - np.rint(weak / one_read)).max() < 0.05
    assert np.quantile(one_read, 0.9) > 2 * np.quantile(one_read, 0.1)
    assert (weak == 0).any()


def test_the_demo_shows_what_a_pseudocount_and_outliers_would_do(tmp_path):
    simulate(tmp_path, vcf=False)
    truth, false = read_truth(tmp_path / "truth.tsv"), {}
    for test in ("f", "robust"):
        settings = ScanSettings(
            genotypes=(tmp_path / "genotypes.pgen",),
            expression=tmp_path / "expression.bed.gz",
            covariates=tmp_path / "covariates.txt",
            expression_scale="linear",
            test=test,
        )
        results = run_scan(settings, tmp_path / test, threads=1)
        true, false[test] = egenes(truth, results)
    assert false["robust"] <= 0.1 * true < 15 <= false["f"]

    known = pd.DataFrame(effects(truth, results))
    assert known.truth.between(known.low, known.high).mean() > 0.88
    weak = known[known.tpm < 1]
    assert (weak.estimate / weak.truth).median() == pytest.approx(1, abs=0.15)
    pairs = results.pairs(columns=["gene_id", "variant_id", "eta"]).to_pandas()
    pairs = pairs.merge(table(tmp_path / "truth.tsv").query("beta0 < 1"), on=list(pairs)[:2])
    assert (np.log2(1 + 2 * pairs.eta_x) / pairs.log2_afc).median() < 0.5


def test_genotypes_resemble_a_filtered_panel(study):
    calls = pgen(study).round()
    af = calls.mean(axis=1, dtype=float) / 2
    maf = np.minimum(af, 1 - af)
    assert maf.min() > 0.0099
    assert 0.3 < np.mean(maf < 0.05) < 0.55
    assert 0.05 < np.mean(af > 0.5) < 0.3
    assert 0.1 < 1 - len({row.tobytes() for row in calls}) / len(calls) < 0.5
    common = calls[maf > 0.2]
    assert np.mean(common == 1) == pytest.approx(np.mean((2 * af * (1 - af))[maf > 0.2]), rel=0.02)
    r2 = np.corrcoef(common[:1000]) ** 2
    assert np.diag(r2, 1).mean() > 0.2
    assert np.diag(r2, 300).mean() < 0.01


def test_dosages_lie_near_calls_and_vary_in_quality(tmp_path):
    simulate(tmp_path, variants=2000, dosages=True, vcf=False)
    values = pgen(tmp_path)
    error = np.abs(values - values.round())
    assert np.mean(error < 0.01) > 0.8
    assert np.mean(error.max(axis=1) == 0) > 0.05
    assert np.mean((error > 0.1).mean(axis=1) > 0.1) > 0.03


def test_large_effects_are_capped_either_way(tmp_path, monkeypatch):
    monkeypatch.setattr("acmescan.analyses.simulate.expression._LOG2_FOLD", (300, 1))
    simulate(tmp_path, samples=30, genes=40, variants=500)
    assert set(pd.read_csv(tmp_path / "truth.tsv", sep="\t").log2_afc) == {-4, 0, 4}


def test_the_seed_decides_every_byte(tmp_path):
    for name, seed in [("a", 3), ("b", 3), ("c", 4)]:
        simulate(tmp_path / name, **SMALL, dosages=True, seed=seed)
    a, b, c = (contents(tmp_path / name) for name in "abc")
    assert a == b
    assert {name for name in a if a[name] == c[name]} == {"genotypes.psam"}


@pytest.mark.parametrize(
    "sizes",
    [
        {"samples": 4, "genes": 3, "variants": 1, "covariates": 0},
        {"samples": 128, "genes": 40, "variants": 22, "chromosomes": 22},
        {"samples": 50_000, "genes": 2, "variants": 60, "chromosomes": 1},
    ],
)
def test_extreme_shapes(tmp_path, sizes):
    simulate(tmp_path, **sizes)
    assert pgen(tmp_path).shape == (sizes["variants"], sizes["samples"])
    assert table(tmp_path / "genotypes.pvar")["#CHROM"].nunique() == sizes.get("chromosomes", 1)
    rows = gzip.decompress((tmp_path / "expression.bed.gz").read_bytes()).splitlines()[1:]
    expression = np.array([row.split()[6:] for row in rows], float)
    assert expression.shape == (sizes["genes"], sizes["samples"])
    assert expression.min() >= 0


def test_an_earlier_simulation_is_replaced_whole_and_other_files_stay(tmp_path):
    simulate(tmp_path / "again", **SMALL)
    (tmp_path / "again" / "notes.txt").write_bytes(b"mine")
    for name in ["again", "fresh"]:
        simulate(tmp_path / name, **SMALL, vcf=False, covariates=0, seed=2)
    assert contents(tmp_path / "again") == contents(tmp_path / "fresh") | {"notes.txt": b"mine"}


@pytest.mark.parametrize("simulated_before", [False, True])
@pytest.mark.parametrize("name", ["covariates.txt", "simulation.json"])
def test_files_of_the_user_are_never_overwritten(tmp_path, name, simulated_before):
    if simulated_before:
        simulate(tmp_path, **SMALL)
    (tmp_path / name).write_text("my own")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="in the way"):
        simulate(tmp_path, **SMALL)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("samples", 8),
        ("genes", 0),
        ("variants", 0),
        ("variants", 2.5),
        ("covariates", -1),
        ("chromosomes", 23),
        ("seed", -1),
        ("families", 0),
        ("families", 301),
        ("repeats", 0),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, name, value):
    with pytest.raises(InputError, match=f"{name} = {value}"):
        simulate(tmp_path / "out", **{name: value})
    assert not (tmp_path / "out").exists()


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write"):
        simulate(tmp_path / "file")
