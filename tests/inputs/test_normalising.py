"""Pseudocounts, library sizes, detection and the number of hidden factors."""

import json
import pickle
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from acmescan.errors import InputError
from acmescan.inputs.phenotypes.factors import count_pcs
from acmescan.inputs.phenotypes.library_sizes import tmm_factors
from acmescan.settings import ScanSettings, earlier_values, plain_values
from tests.conftest import acmescan, need
from tests.inputs.test_scale import STANDARDISED
from tests.inputs.test_study import COUNTS, SAMPLES, VALUES, G, N, bed, loader, table, vcf

SPARSE = np.where(np.arange(N) < 5 * np.arange(G)[:, None], 0, VALUES)  # 30, 25, ... 5 detected


@pytest.fixture
def load(tmp_path):
    return loader(tmp_path)


@pytest.mark.parametrize(
    ("values", "scale", "declared", "expected", "said"),
    [
        (VALUES, "linear", None, 1, None),
        (VALUES, "linear", 0.25, 0.25, None),
        (np.log2(SPARSE + 1), "log2", None, 1, "taken for log2(1 + x)"),
        (np.log2(SPARSE + 1), "log2", 0, 0, None),
        (np.log(VALUES + 1), "log", None, 0, "give --pseudocount c"),
        (np.log(VALUES + 1), "log", 1, 1, None),
        (np.log2(SPARSE + 0.3).round(2), "log2", 0.3, 0.3, None),
        (np.log2(SPARSE + 0.3), "log2", 1, 0, "Warning: --pseudocount 1 is not used"),
        (np.log2(SPARSE + 1), "log2", 2, 1, "Warning: --pseudocount 2 is not used"),
        (STANDARDISED["normal scores"], "log", 0.01, 0, "Warning: --pseudocount 0.01 is not used"),
        (STANDARDISED["ranks"] - 1, "log2", None, 0, None),
    ],
)
def test_the_pseudocount_inside_y(load, values, scale, declared, expected, said):
    study = load(expression=bed(values), expression_scale=scale, pseudocount=declared)
    remarks = [f"Warning: {text}" for text in study.remarks.warnings] + study.remarks.decisions
    told = [text for text in remarks if "pseudocount" in text]
    assert study.pseudocount == expected
    assert said in told[0] if said else not told


@pytest.mark.parametrize(
    ("scale", "given", "stored"),
    [("log2", {}, None), ("log2", {"pseudocount": 1}, 1), ("linear", {}, 1), (None, {}, 1)],
)
def test_an_unstated_pseudocount_is_1_and_stays_unstated(scale, given, stored):
    files = {"genotypes": "g", "expression": "e"}
    settings = ScanSettings(**files, expression_scale=scale, **given)
    settings = replace(pickle.loads(pickle.dumps(settings)), maf=0.1)
    plain = json.loads(json.dumps(plain_values(settings)))
    assert (settings.pseudocount, plain["pseudocount"]) == (1.0, stored)
    assert plain_values(ScanSettings(**files, **plain)) == plain
    assert plain.keys() == earlier_values().keys()


def test_estimated_counts_are_not_taken_for_normalised_in_silence(load):
    rng = np.random.default_rng(2)
    levels = np.exp(
        rng.normal(rng.normal(4, 1, (200, 1)), rng.uniform(0.1, 0.6, (200, 1)), (200, N))
    )
    assert load(expression=bed(levels), expression_scale=None).remarks.warnings == []
    counts = bed(levels * np.linspace(1, 3, N))
    (warning,) = load(expression=counts, expression_scale=None).remarks.warnings
    assert "--expression-scale counts" in warning
    assert load(expression=counts, expression_scale="linear").remarks.warnings == []


SIZES = 1000 * np.arange(1, N + 1)
LISTED = list(zip(SAMPLES, SIZES.tolist(), strict=True))


@pytest.mark.parametrize(
    "sizes",
    [
        table(*LISTED[::-1], ["other", 5]),
        table(["sample", "depth"], *((sample, size / 7000) for sample, size in LISTED)),
        table(["group", "lib.size", "norm.factors"], *((s, 1, 500, n / 500) for s, n in LISTED)),
    ],
    ids=["plain", "size factors", "edgeR"],
)
def test_library_sizes_from_a_file(load, sizes):
    options = {"expression": bed(COUNTS), "expression_scale": None, "library_sizes": sizes}
    study = load(vcf(SAMPLES[3:]), **options)
    np.testing.assert_allclose(study.y, np.log1p(COUNTS / SIZES * SIZES.mean())[:, 3:])
    assert study.remarks.warnings == []


def test_library_sizes_that_will_not_do(load):
    options = {"expression": bed(COUNTS), "expression_scale": "counts"}
    study = load(library_sizes=table(["S0", "NA"], ["S1", 0], *LISTED[3:]), **options)
    assert study.remarks.dropped == {"samples": {"no_library_size": 2, "no_reads": 1}}
    for rows, message in [
        ([["a", 1]], "none of its samples"),
        ([["S0", 1], ["S1", -1]], "line 2, column 2: a library size cannot be negative"),
        ([["S0", 1], ["S0", 2]], "duplicate"),
        ([["S0", 1, 2]], "both column 2 and column 3 could be the library size"),
        ([["id", "norm.factors"], ["S0", 1]], "Add the column lib.size"),
    ]:
        with pytest.raises(InputError, match=message):
            load(library_sizes=table(*rows), **options)
    with pytest.raises(InputError, match="scales counts"):
        load(library_sizes=table(*LISTED), expression_scale="linear")


def reads(mean):
    """Counts of uneven depth in which a tenth of the genes take over in a third of the samples."""
    rng = np.random.default_rng(4)
    levels = mean * rng.lognormal(0, 1.5, (2000, 1)) * rng.uniform(0.5, 2, N)
    levels[:200, :10] *= 10
    return rng.poisson(levels * rng.gamma(20, 1 / 20, levels.shape)).astype(float)


@pytest.mark.parametrize("mean", [100, 1, 0.03])
def test_tmm_agrees_with_edger(mean, tmp_path):
    need(shutil.which("Rscript"), "R")
    np.savetxt(tmp_path / "counts", counts := reads(mean))
    code = "cat(format(edgeR::calcNormFactors(as.matrix(read.table('counts'))), digits=15))"
    done = subprocess.run(["Rscript", "-e", code], cwd=tmp_path, capture_output=True, text=True)
    need("no package called" not in done.stderr, "edgeR")
    expected = np.array(done.stdout.split(), float)
    np.testing.assert_allclose(tmm_factors(counts, counts.sum(axis=0)), expected, rtol=1e-9)


def test_tmm_keeps_unchanged_genes_unchanged(load):
    def shift(**options):
        y = load(expression=bed(reads(100)), expression_scale="counts", **options).y[200:]
        return abs(y[:, :10].mean() - y[:, 10:].mean())

    assert shift(tmm=True) < 0.06 and shift() > 0.4


@pytest.mark.parametrize("fewest", [15, 0.5])
@pytest.mark.parametrize(
    ("values", "options"),
    [
        (SPARSE, {}),
        (np.log2(SPARSE + 1), {"expression_scale": "log2"}),
        (np.log2(SPARSE + 0.1).round(2), {"expression_scale": "log2", "pseudocount": 0.1}),
    ],
)
def test_genes_detected_in_too_few_samples(load, values, options, fewest):
    study = load(expression=bed(values), min_detected=fewest, **options)
    assert study.genes.skipped == [None] * 4 + ["rarely_detected"] * 2


def test_detection_needs_a_value_that_stands_for_zero(load):
    study = load(expression=bed(np.log(VALUES)), expression_scale="log", min_detected=5)
    assert "--min-detected" in study.remarks.warnings[0]


@pytest.mark.parametrize("factors", [0, 1, 4])
def test_the_number_of_planted_factors_is_found(load, factors):
    rng = np.random.default_rng(factors)
    y = rng.normal(size=(400, N)) + 0.6 * rng.normal(size=(400, factors)) @ rng.normal(
        size=(factors, N)
    )
    study = load(expression=bed(np.exp(4 + y)), expression_pcs="auto")
    assert study.covariate_names == [f"expression_pc{k + 1}" for k in range(factors)]
    assert f"shuffled data: {factors}." in " ".join(study.remarks.decisions)
    assert count_pcs(stats.zscore(y[::-1, ::-1], axis=1)) == factors


@pytest.mark.parametrize("sizes", ["tmm", "sizes.txt"])
def test_the_options_work_from_a_config_file(sizes, tmp_path):
    (tmp_path / "e.bed").write_text(bed(COUNTS))
    (tmp_path / "g.vcf").write_text(vcf().replace("0/1", "0/0", 9))
    (tmp_path / "sizes.txt").write_text(table(*LISTED))
    wanted = {"expression_pcs": "auto", "failed_filter": "drop", "min_detected": 3}
    wanted |= {"min_imputation_quality": 0.3}
    files = {"genotypes": "g.vcf", "expression": "e.bed", "out": "out", "library_sizes": sizes}
    lines = [f"{key} = {json.dumps(value)}\n" for key, value in (wanted | files).items()]
    (tmp_path / "scan.toml").write_text("".join(lines))
    done = acmescan("scan", "--config", tmp_path / "scan.toml", "--threads", 1)
    settings = json.loads((tmp_path / "out/manifest.json").read_text())["settings"]
    assert settings.items() >= (wanted | {"tmm": sizes == "tmm", "pseudocount": 1}).items()
    assert ("TMM factors" in done.stderr) == (sizes == "tmm")


@pytest.mark.parametrize("given", [[], ["--pseudocount", 1]])
def test_the_command_tells_a_stated_pseudocount_from_the_default(given, tmp_path):
    (tmp_path / "e.bed").write_text(bed(np.log2(SPARSE + 0.3)))
    (tmp_path / "g.vcf").write_text(vcf())
    files = ["--genotypes", "g.vcf", "--expression", "e.bed", "--out", "out"]
    done = acmescan("scan", *files, "--expression-scale", "log2", "--dry-run", *given, cwd=tmp_path)
    assert ("--pseudocount 1 is not used" in done.stderr) == bool(given)
