"""Zeros that stand for missing values, and true zeros, which must never be taken for such."""

import numpy as np
import pytest

from acmescan import InputError, ScanSettings, open_results, run_scan
from acmescan.inputs.aligned import load_inputs
from tests.conftest import acmescan
from tests.inputs.small_study import GENES, N, write_study
from tests.inputs.test_study import bed, loader

GAPS = np.random.default_rng(1).random((GENES, N)) < 0.1
INTENSITIES = {
    "linear": lambda values: 4e4 * values,
    "counts": lambda values: np.round(4e4 * values),
    "log": lambda values: np.log(4e4 * values),
    "log2": lambda values: np.log2(4e4 * values),
}


def proteins(folder, scale, gap=0, **options):
    study = write_study(folder, lambda values: np.where(GAPS, gap, INTENSITIES[scale](values)))
    return ScanSettings(**study | {"expression_scale": scale} | options)


@pytest.mark.parametrize("scale", INTENSITIES)
def test_zeros_far_below_are_refused_until_they_are_declared(tmp_path, scale):
    with pytest.raises(InputError, match=f"(?s){GAPS.sum()} values are 0.*--zeros missing"):
        load_inputs(proteins(tmp_path, scale))
    declared = load_inputs(proteins(tmp_path, scale, zeros="missing"))
    as_na = load_inputs(proteins(tmp_path, scale, gap=np.nan))
    np.testing.assert_array_equal(declared.y, as_na.y)
    assert declared.pseudocount == as_na.pseudocount
    measured = load_inputs(proteins(tmp_path, scale, zeros="measured"))
    np.testing.assert_array_equal(measured.y == 0, GAPS)


def test_declared_zeros_give_the_true_fold_change_and_stay_declared(tmp_path):
    run_scan(proteins(tmp_path, "log2", zeros="missing"), tmp_path / "out", threads=1)
    genes = open_results(tmp_path / "out").genes.to_pandas()
    np.testing.assert_allclose(genes.log2_afc, 1, atol=0.25)
    assert genes.n.tolist() == (~GAPS).sum(axis=1).tolist()
    assert "zeros" not in acmescan("multisnp", tmp_path / "out", "--threads", "1").stderr


def test_a_smaller_gap_only_warns(tmp_path):
    study = write_study(tmp_path, lambda values: np.where(GAPS, 0, values))
    (warning,) = load_inputs(ScanSettings(**study)).remarks.warnings
    assert warning.code == "zeros_far_below"


@pytest.mark.parametrize("depth", [0.3, 3, 300])
@pytest.mark.parametrize("form", ["counts", "cpm", "log2 cpm"])
def test_the_true_zeros_of_sequencing_pass(tmp_path, form, depth):
    """In the shallow libraries, one read is thousands of counts per million."""
    rng = np.random.default_rng(2)
    counts = rng.poisson(depth * rng.lognormal(0, 2, (200, 1)) * rng.lognormal(0, 0.3, (200, 30)))
    cpm = 1e6 * counts / counts.sum(axis=0)
    forms = {"counts": (counts, "counts"), "cpm": (cpm, "linear")}
    values, scale = forms.get(form, (np.log2(1 + cpm), "log2"))
    inputs = loader(tmp_path)(expression=bed(values), expression_scale=scale)
    assert (values == 0).any()
    assert "zeros_far_below" not in [warning.code for warning in inputs.remarks.warnings]
