"""Faults are planted in a study, and must be named: all of them, and nothing else."""

import numpy as np
import pandas as pd
import pytest

from acmescan import ScanSettings, run_scan
from acmescan.analyses.diagnose import sample
from acmescan.analyses.diagnose.evidence import examine
from acmescan.analyses.diagnose.swaps import check_labels
from acmescan.analyses.diagnose.tables import tables
from acmescan.analyses.diagnose.verdict import verdict
from acmescan.model.checks import identity
from acmescan.model.checks.duplicates import find_duplicates
from acmescan.study.stream import Study
from tests.diagnose.test_command import scan


def checked(folder):
    """The tables, the warnings, and all of the verdict's text."""
    evidence = examine(folder)
    lines = verdict(evidence, found := tables(evidence))
    return (
        found,
        [line.text for line in lines if line.state == "warning"],
        " ".join(text for text, _ in lines),
    )


@pytest.fixture
def real(geuvadis, tmp_path, monkeypatch):
    """Scans the real study, after some change to its expression or covariates."""
    monkeypatch.setattr(sample, "MOST_PAIRS", 3e5)

    def scanned(change=None, **settings):
        bed = pd.read_csv(geuvadis / "expression.bed.gz", sep="\t")
        covariates = pd.read_csv(geuvadis / "covariates.txt.gz", sep=" ")
        if change:
            bed, covariates = change(bed, covariates)
        bed.to_csv(tmp_path / "e.bed", sep="\t", index=False)
        covariates.to_csv(tmp_path / "c.txt", sep="\t", index=False)
        given = ScanSettings(
            genotypes=geuvadis / "genotypes.pgen",
            expression=tmp_path / "e.bed",
            covariates=tmp_path / "c.txt",
            expression_scale="linear",
            p_threshold=1e-20,
            **settings,
        )
        return run_scan(given, tmp_path / "out")

    scanned.samples = pd.read_csv(geuvadis / "covariates.txt.gz", sep=" ", nrows=0).columns[1:]
    return scanned


def suspects(results):
    """Each suspect's best genotype, or None."""
    study = Study.reopen(results.folder)
    labels = check_labels(results, study, 1)
    donors, matches = [*labels.donors, None], labels.matches
    found = np.flatnonzero(matches.suspect)
    return {study.inputs.samples[k]: donors[matches.best_donor[k]] for k in found}


@pytest.mark.parametrize(("seed", "swaps", "along"), [(1, 10, False), (2, 10, True), (3, 1, False)])
def test_planted_swaps_are_named_on_the_real_chromosome(real, seed, swaps, along):
    chosen = np.random.default_rng(seed).choice(real.samples, 2 * swaps, replace=False).tolist()
    partner = dict(zip(chosen, chosen[::-1], strict=True))

    def swap(bed, covariates):
        return bed.rename(columns=partner), covariates.rename(columns=partner if along else {})

    assert suspects(real(swap)) == partner


@pytest.mark.slow
def test_a_stranger_is_named_among_repeated_donors(real, tmp_path):
    """The stranger's expression is of a donor with no sample, whose genotypes are at hand."""
    first, second, label, stranger, *_ = np.random.default_rng(4).permutation(real.samples).tolist()
    donors = {name: name for name in real.samples} | {"again": first, "astray": first}
    (tmp_path / "map.txt").write_text("".join(f"{a}\t{b}\n" for a, b in donors.items()))

    def change(*both):
        both = [t.copy().assign(again=t[first], astray=t[second]).drop(columns=label) for t in both]
        return [table.rename(columns={stranger: label}) for table in both]

    results = real(change, sample_map=tmp_path / "map.txt")
    assert suspects(results) == {"astray": second, label: stranger}
    assert checked(results.folder)[0]["duplicates"] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shift", "window", "words"),
    [
        (0, 1_000_000, "eQTLs gather near"),
        (0, 20_000, "window is too small"),
        (400_000, 1_000_000, "do not gather"),
    ],
)
def test_only_shifted_genes_draw_a_warning_on_the_real_chromosome(real, shift, window, words):
    def move(bed, covariates):
        bed.iloc[:, 1:3] += shift
        return bed, covariates

    _, warnings, text = checked(real(move, window=window).folder)
    assert words in text
    assert len(warnings) == (1 if shift else 0)


def eqtls(rng, genes, n, slope=0.3):
    calls = rng.binomial(2, 0.4, (genes, n)).astype(float)
    return 4 + slope * calls + rng.normal(0, 0.3, calls.shape), calls


def test_each_fault_is_named_despite_missing_values(tmp_path):
    rng = np.random.default_rng(1)
    y, calls = eqtls(rng, 150, 120)
    y[:, [3, 4]] = y[:, [4, 3]]
    y[:, 5] = eqtls(rng, 150, 1)[0][:, 0]  # of a donor who was never genotyped
    y[:, 6] += rng.normal(0, 0.9, 150)
    y[:, 8] += 0.3 * (calls[:, 7] - calls[:, 8])
    calls[:, 8] = calls[:, 7]
    calls[rng.random(calls.shape) < 0.03], y[:20][rng.random((20, 120)) < 0.1] = np.nan, np.nan
    calls[:, 9] = np.nan
    found, warnings, _ = checked(scan(tmp_path, y, calls, window=500))
    swaps = {row["sample"]: str(row["best_genotype"]) for row in found["sample_swaps"]}
    assert swaps == {"S3": "S4", "S4": "S3", "S5": "nan"}
    assert [(row["genotype"], row["duplicate"]) for row in found["duplicates"]] == [("S7", "S8")]
    assert [row["sample"] for row in found["outlying_samples"]] == ["S6"]
    assert all(any(name in text for text in warnings) for name in ("S3", "S6", "S7 = S8"))


def test_a_shallow_sample_is_named(tmp_path):
    rng = np.random.default_rng(2)
    y, calls = eqtls(rng, 40, 80)
    depths = np.append(0.08, rng.lognormal(0, 0.3, 79))
    counts = rng.poisson(20 * np.exp(y) * depths)
    found, _, text = checked(scan(tmp_path, counts, calls, expression_scale="counts"))
    (row,) = found["outlying_samples"]
    assert (row["sample"], row["outlying"]) == ("S0", "depth")
    assert row["depth_ratio"] == pytest.approx(counts[:, 0].sum() / np.median(counts.sum(axis=0)))
    assert "Outlying depth in 1 sample (S0)" in text


@pytest.mark.slow
@pytest.mark.parametrize(("genes", "slope"), [(300, 0), (14, 0.2)])
def test_too_few_eqtls_cannot_tell(tmp_path, genes, slope):
    y, calls = eqtls(np.random.default_rng(3), genes, 150, slope)
    _, warnings, text = checked(scan(tmp_path, y, calls))
    assert "Sample swaps: too few eQTLs" in text
    assert warnings == []


def test_a_large_study_searches_its_worst_matches(monkeypatch):
    monkeypatch.setattr(identity, "MOST_SEARCHED", 10)
    rng = np.random.default_rng(5)
    y, calls = eqtls(rng, 150, 3000, slope=0.5)
    donors = np.append(np.roll(np.arange(30), 1), np.arange(30, 3000))
    matches = identity.match_samples(y, calls, donors, rng)
    assert np.flatnonzero(matches.suspect).tolist() == list(range(30))
    traced = np.flatnonzero(matches.best_donor >= 0)
    assert len(traced) == 10 and (matches.best_donor[traced] == traced).all()


def test_duplicates_are_told_from_siblings_and_from_shared_haplotypes():
    rng = np.random.default_rng(6)
    haplotypes = rng.random((2, 600, 1300)) < rng.uniform(0.02, 0.5, (600, 1))
    haplotypes[0, :, 1] = haplotypes[0, :, 0]  # as close as siblings
    calls = haplotypes.sum(axis=0).astype(np.float32)
    for first, second in [(2, 3), (512, 513), (10, 1299)]:
        calls[:, second] = np.where(rng.random(600) < 0.01, 1, calls[:, first])
    assert [pair[:2] for pair in find_duplicates(calls)] == [(2, 3), (512, 513), (10, 1299)]
    assert find_duplicates(np.tile(calls[:6], (100, 1))) is None
