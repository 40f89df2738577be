"""A released folder reopens with the reading that its scan had, or says why it cannot."""

import tarfile
from pathlib import Path

import pandas as pd
import pytest

from acmescan import InputError, open_results, run_permute
from acmescan.study.stream import Study
from tests.released.make import HERE


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    """The folders that make_side_tables.py made."""
    with tarfile.open(HERE / "folders-side-tables.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        ("zeros", ["zeros_far_below"]),
        ("minus-level", []),
        ("donor-covariate", []),
        ("extreme-weights", ["extreme_values"]),
        ("two-columns", ["unclear_column"]),
    ],
)
def test_analyses_give_the_numbers_of_the_release(name, codes):
    stored = pd.read_parquet(f"{name}/egenes.parquet")
    run_permute(name, permutations=100, threads=1, overwrite=True)
    now = pd.read_parquet(f"{name}/egenes.parquet")
    pd.testing.assert_frame_equal(now[stored.columns], stored, rtol=1e-2, atol=1e-5)
    assert [warning.code for warning in Study.reopen(Path(name)).inputs.remarks.warnings] == codes


@pytest.mark.parametrize(
    ("name", "difference"),
    [
        ("wrong-donors", "match the samples in another way"),
        ("shifted-donors", "give other statistics"),
        ("wrong-covariates", "match the samples in another way"),
    ],
)
def test_a_scan_that_took_row_numbers_for_ids_opens_but_takes_no_analysis(name, difference):
    with pytest.raises(InputError, match=f"(?s){difference}.*row numbers.*Scan again"):
        run_permute(name, permutations=100, threads=1, overwrite=True)
    assert len(open_results(name).pairs()) == len(open_results(name).egenes()) == 6
