"""Missing calls make no credible sets, and cost no real ones."""

import numpy as np
import pandas as pd

from acmescan import run_finemap, run_scan
from acmescan.model.errors.design import Whitened
from acmescan.model.susie.missing import filled_from_neighbours, rests_on_missing_calls
from acmescan.model.variants import Variants
from tests.model.test_susie import linked_calls
from tests.study import Study


def hidden(calls, share, rng):
    return np.where(rng.random(calls.shape) < share, np.int8(-9), calls)


def test_a_call_is_filled_from_a_proxy_and_only_from_a_proxy():
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.3, (200, 300)).astype(np.int8)
    calls[70], calls[199] = 2 - calls[20], calls[150]  # The first pair counts opposite alleles.
    given = hidden(calls, 0.1, rng)
    expected = given.copy()
    for one, other in ((20, 70), (70, 20), (150, 199), (199, 150)):
        expected[one] = np.where(given[other] >= 0, calls[one], given[one])
    np.testing.assert_array_equal(filled_from_neighbours(Variants.of(given)).values, expected)


def test_a_set_is_dropped_only_if_its_evidence_lies_in_the_samples_without_a_call():
    rng, n = np.random.default_rng(0), 400
    strong, weak, other = rng.binomial(2, 0.4, (3, n)).astype(float)
    missing = np.zeros((3, n), bool)
    missing[0, :60] = True
    stand_in = np.where(missing[0], strong, other)  # It knows the calls that the strong lead lacks.
    leads = np.array([np.where(missing[0], 0.8, strong), stand_in, weak])
    trait = 5 * strong + 0.6 * weak + rng.normal(size=n)
    errors = Whitened(np.full((n, 1), n**-0.5))
    assert rests_on_missing_calls(trait, leads, missing, errors) == [False, True, False]
    assert not any(rests_on_missing_calls(trait, leads, missing & False, errors))


def test_missing_calls_leave_the_sets_of_a_strong_and_a_weak_signal(tmp_path):
    rng, genes, width, n = np.random.default_rng(0), 40, 60, 300
    calls = linked_calls(rng, genes * width, n)
    pos = (100_000 * np.arange(1, genes + 1)[:, None] + np.arange(width)).ravel()
    sites = pd.DataFrame({"chrom": "chr1", "pos": pos, "variant_id": [f"v{k}" for k in pos]})
    table = pd.DataFrame({"chrom": "chr1", "start": pos[::width], "end": pos[::width]})
    table = table.assign(strand="+", gene_id=[f"g{k}" for k in range(genes)])
    y = 3 + np.log1p(1.5 * calls[10::width]) + 0.15 * calls[50::width]
    y += rng.normal(0, 0.25, y.shape)
    given = np.where(hidden(calls, 0.1, rng) < 0, np.nan, calls)
    study = Study(tmp_path / "in", sites, given, table, y, rng.normal(size=(n, 1))).write()
    results = run_finemap(run_scan(study.settings(), tmp_path / "out", threads=1).folder, threads=1)
    sets = results.credible_sets().to_pandas()
    offsets = (sets.pos % 1000).groupby([sets.gene_id, sets.set]).agg(set)
    assert sum(not each & {10, 50} for each in offsets) <= 5
    assert sum(10 in each for each in offsets) >= 37 and sum(50 in each for each in offsets) >= 33
