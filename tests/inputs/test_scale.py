"""Expression scales, values that have lost theirs, and hidden factors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from acmescan.errors import InputError
from acmescan.inputs.phenotypes import factors
from tests.inputs.test_study import COUNTS, GENES, SAMPLES, VALUES, N, bed, loader, vcf

RNG = np.random.default_rng(8)


@pytest.fixture
def load(tmp_path):
    return loader(tmp_path)


@pytest.mark.parametrize(
    ("scale", "values", "expected"),
    [
        ("linear", VALUES, np.log(VALUES + 0.5)),
        ("counts", COUNTS, np.log(COUNTS / COUNTS.sum(0) * COUNTS.sum(0).mean() + 0.5)),
        ("log", np.log(VALUES), np.log(VALUES)),
        ("log2", np.log2(VALUES), np.log(VALUES)),
    ],
)
def test_scales_do_not_depend_on_filters(load, scale, values, expected):
    options = {"expression_scale": scale, "pseudocount": 0.5, "genes": GENES[0]}
    study = load(vcf(SAMPLES[:9:-1]), expression=bed(values), **options)
    np.testing.assert_allclose(study.y, expected[:, :9:-1], rtol=1e-13)


@pytest.mark.parametrize(("values", "scale"), [(COUNTS, "counts"), (VALUES, "linear")])
def test_a_plain_scale_is_decided_and_told(load, values, scale):
    study = load(expression=bed(values), expression_scale=None)
    assert study.expression_scale == scale
    assert any(f"scale: {scale}" in note for note in study.remarks.decisions)


@pytest.mark.parametrize(
    ("values", "scale", "message"),
    [
        (np.log1p(VALUES), None, "logarithms could too"),
        (np.log(VALUES) - 3, None, "logarithms of any base"),
        (COUNTS + 0.5 * (COUNTS % 3 == 0), None, "estimated read counts"),
        (VALUES, "log", "cannot be the logarithm"),
        (VALUES, "log2", "cannot be the logarithm"),
        (np.where(VALUES[1, 2] == VALUES, -1, COUNTS), "counts", "sample S2: the value -1 is neg"),
        (np.where(COUNTS < 99, COUNTS + 400, 1 + COUNTS / 1000).round(3), "counts", "thousands"),
    ],
)
def test_values_that_do_not_fit_the_scale(load, values, scale, message):
    with pytest.raises(InputError, match=message):
        load(expression=bed(values), expression_scale=scale)


def normal_scores(values, axis=1):
    return stats.norm.ppf(stats.rankdata(values, axis=axis) / (values.shape[axis] + 1))


MANY = np.exp(RNG.normal(RNG.normal(3, 1, (60, 1)), RNG.uniform(0.3, 1, (60, 1)), (60, 4 * N)))
STANDARDISED = {
    "normal scores": normal_scores(MANY[:, :N]),
    "rounded": normal_scores(MANY[:, :N]).round(2),
    "with ties": normal_scores(np.maximum(MANY, np.quantile(MANY, 0.5, 1, keepdims=True))[:, :N]),
    "some of the samples": normal_scores(MANY)[:, :N],
    "shifted": 100 + 15 * normal_scores(MANY[:, :N]),
    "z-scores": stats.zscore(MANY[:, :N], axis=1),
    "unit variance": MANY[:, :N] / MANY[:, :N].std(axis=1, keepdims=True),
    "ranks": stats.rankdata(MANY[:, :N], axis=1),
}


@pytest.mark.parametrize("genes", [1, 2, 60])
@pytest.mark.parametrize("kind", STANDARDISED)
def test_standardised_values_never_pass_silently(load, kind, genes):
    expression = bed(STANDARDISED[kind][:genes])
    for scale in (None, "counts", "linear"):
        with pytest.raises(InputError, match="no effect size"):
            load(expression=expression, expression_scale=scale)
    for scale in ("log", "log2") if kind != "shifted" else ():
        assert (
            "no effect size"
            in load(expression=expression, expression_scale=scale).remarks.warnings[0]
        )


@pytest.mark.parametrize(
    "values", [normal_scores(MANY[:, :N], axis=0), 0.4 * STANDARDISED["some of the samples"]]
)
def test_scores_within_samples_and_residuals_are_told(load, values):
    assert "rank-norm" in load(expression=bed(values), expression_scale="log").remarks.warnings[0]


@given(st.integers(0, 10**6), st.integers(1, 20))
def test_true_logarithms_raise_no_alarm(load, seed, genes):
    rng = np.random.default_rng(seed)
    values = rng.normal(rng.uniform(1, 8, (genes, 1)), 0.5, (genes, N))
    assert not load(expression=bed(values), expression_scale="log").remarks.warnings


@pytest.mark.parametrize("gram", [2500, 5])
@pytest.mark.parametrize("genes", [20, 60])
def test_expression_pcs_agree_with_an_svd(load, monkeypatch, genes, gram):
    monkeypatch.setattr(factors, "_LARGEST_GRAM", gram)
    values = MANY[:genes, :N].round()
    values[3, :4] = np.nan
    ranks = stats.rankdata(values, axis=1, nan_policy="omit")
    scores = stats.norm.ppf(ranks / (1 + np.isfinite(values).sum(1, keepdims=True)))
    expected = np.linalg.svd(np.nan_to_num(scores - np.nanmean(scores, 1, keepdims=True)))[2][:2]
    study = load(expression=bed(values), expression_pcs=2, genes=GENES[0])
    np.testing.assert_allclose(abs(expected @ study.covariates), np.eye(2), atol=1e-9)


@pytest.mark.parametrize(
    ("scale", "values"),
    [
        ("linear", 100 * np.arange(1, 4)[:, None] + np.arange(N) * [[1], [2], [5]]),
        ("linear", 10 * np.arange(1, 7)[:, None] + np.resize([10, 12, 20, 22, 30, 33], N)),
        ("linear", np.eye(N)[:8]),
        ("log2", np.log2(1 + np.eye(N)[:3] + np.eye(N, k=5)[:3] * [[0], [2], [9]])),
        ("log", RNG.normal([[0.1], [-0.1], [0.2], [0], [6], [4]], 1, (6, N))),
    ],
)
def test_typed_sparse_and_low_values_are_not_taken_for_ranks(load, scale, values):
    assert not load(expression=bed(values), expression_scale=scale).remarks.warnings
