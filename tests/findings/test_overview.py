"""The figures of a whole scan, and the thinning of its pairs."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from acmescan import open_results, run_scan
from acmescan.analyses.drawing import rendered
from acmescan.report import overview
from acmescan.report.findings import Findings
from acmescan.report.thinning import Thinned
from tests.conftest import acmescan
from tests.findings.study import all_pairs
from tests.study import scaffold_studies


def test_thinning_keeps_the_picture_in_bounded_memory():
    rng, thinned, held, every = np.random.default_rng(2), Thinned(list("0123456789"), 50), [], []
    tracemalloc.start()
    for shard in range(40):
        pos = rng.integers(1, 5e7, 50_000) + shard % 4 * 50_000_000
        strength = np.append(rng.exponential(1 / math.log(10), len(pos) - 2), [np.nan, 10 + shard])
        thinned.add(np.full(len(pos), shard // 4), pos, strength)
        held.append(tracemalloc.get_traced_memory()[0])
        every.append((shard // 4, pos[-1], 10 + shard))
    tracemalloc.stop()
    assert max(held) < 3e6
    assert thinned.count == 40 * 49_999
    points = np.column_stack(thinned.points())
    for peak in every:
        assert np.all(np.abs(points - peak) <= [0, 1e6, 0.1], axis=1).any()
    ranks, strength = thinned.ranks()
    assert (ranks[0], ranks[-1]) == (1, thinned.count)
    assert strength[0] == pytest.approx(49, abs=0.05)
    null = ranks > 10_000
    np.testing.assert_allclose(strength[null], -np.log10(ranks[null] / thinned.count), atol=0.02)


def test_scaffolds_leave_the_chromosomes_their_detail(scans):
    rng, count = np.random.default_rng(3), 5000
    thinned = Thinned(["1", "2", *(f"S{k}" for k in range(count))], 50)
    for chrom in (0, 1):
        thinned.add(np.full(20_000, chrom), rng.integers(1, 1e8, 20_000), rng.random(20_000))
    thinned.add(np.arange(count) + 2, rng.integers(1, 2000, count), np.full(count, 50.0))
    chrom, pos, _ = thinned.points()
    assert len(np.unique(pos[chrom == 0])) > 500
    (axes,) = overview.manhattan(thinned, Findings(open_results(scans["cis"]))).axes
    assert {label.get_text() for label in axes.get_xticklabels()} == {"1", "2", "5,000 scaffolds"}
    x, y = np.concatenate([line.get_xydata() for line in axes.lines]).T
    assert np.sum(y > 49) == count and x[y > 49].min() > x[y < 49].max() > 0.8 * x.max()


def test_each_pair_of_a_bundle_lies_on_its_own_scaffold(tmp_path):
    scattered, _ = scaffold_studies(tmp_path)
    results = run_scan(scattered.settings(), tmp_path / "scan", threads=1)
    assert any(len(part.regions) > 1 for part in results.parts)
    thinned = Thinned.read(results, 2, lambda _: None)
    chrom, _, strength = thinned.points()
    peaks = pd.Series(strength).groupby([f"chr{thinned.chromosomes[k]}" for k in chrom]).max()
    expected = -np.log10(all_pairs(results.folder).groupby("chrom").pvalue_robust.min())
    np.testing.assert_allclose(peaks[expected.index], expected, atol=expected.max() / 500)


def test_effects_figure(scans):
    findings = Findings(open_results(scans["cis"]))
    figure = overview.effects(findings)
    assert b"mathdefault" not in rendered(lambda: figure, "svg")  # The style parses no mathtext.
    genes = pd.read_parquet(scans["cis"] / "genes.parquet").dropna(subset="log2_afc")
    for members, line in zip(("> 0.05", "<= 0.05"), figure.axes[2].lines, strict=True):
        own = genes.query(f"qvalue_cauchy {members}").sort_values("pvalue_cauchy")
        expected = np.column_stack([0.5 - abs(own.af - 0.5), abs(own.log2_afc)])
        np.testing.assert_allclose(line.get_xydata(), expected, atol=1e-6)


@pytest.mark.slow
def test_workers_draw_what_one_process_does(scans, tmp_path):
    for threads in (1, 2):
        options = ["--plots", 2, "--threads", threads, "--out", tmp_path / f"{threads}.html"]
        acmescan("report", scans["cis"], *options)
    assert (tmp_path / "1.html").read_text() == (tmp_path / "2.html").read_text()
