import numpy as np
import pytest

from acmescan import InputError, fit_pair, fit_pairs
from tests import reference

CAP = np.log2(100)


@pytest.mark.parametrize("seed", range(24))
def test_estimate_and_error_agree_with_a_direct_fit(seed):
    rng = np.random.default_rng(seed)
    n, c = 150, rng.choice([0.25, 1, 5])
    s = rng.binomial(2, rng.choice([0.04, 0.3, 0.85]), n).astype(float)
    if seed % 2:
        s = np.round(np.clip(s + rng.normal(0, 0.1, n), 0, 2) * 1024) / 1024
    z = rng.normal(size=(n, 3)) + s[:, None] * 0.3
    noise = np.exp(rng.normal(0, 0.4, n) + 0.1 * z[:, 0])
    y = np.log(c + rng.choice([0.1, 1, 30]) * (1 + (2 ** rng.normal() - 1) * s / 2) * noise)
    s[: seed % 3 * 4] = np.nan
    fit, plain = fit_pair(y, s, z, pseudocount=c), fit_pair(y, s, z)
    afc, se = reference.corrected_fit(y, s, z, c)
    if afc < -CAP or afc > CAP:
        assert fit.log2_afc == pytest.approx(np.copysign(CAP, afc))
    else:
        assert fit.log2_afc == pytest.approx(afc, abs=1e-3 * se)
        assert fit.log2_afc_se == pytest.approx(se, rel=2e-3)
    for name in ("beta0", "beta1", "eta", "eta_se", "f_stat", "pvalue", "status"):
        np.testing.assert_equal(getattr(fit, name), getattr(plain, name))


@pytest.mark.parametrize("level", [0.01, 0.2, 100])
def test_a_fold_change_is_the_same_at_any_level(level):
    rng = np.random.default_rng(0)
    s = rng.binomial(2, 0.4, 300)
    y = np.log1p(level * (1 + 1.5 * s) * rng.lognormal(0, 0.2, (200, 300)))
    assert np.median(fit_pairs(y, s, pseudocount=1)["log2_afc"]) == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize("swap", [False, True])
@pytest.mark.parametrize(("level", "homozygotes"), [(3, True), (5000, True), (50, False)])
def test_a_deleted_gene_is_capped(level, homozygotes, swap):
    rng = np.random.default_rng(1)
    s = np.minimum(rng.binomial(2, 0.3, 300), 1 + homozygotes)
    y = np.log1p(level * (1 - s / 2) * rng.lognormal(0, 0.3, (200, 300)))
    sign = -1 if swap else 1
    s = 2 - s if swap else s
    afc = sign * fit_pairs(y, s, pseudocount=1)["log2_afc"][:, 0]
    uncorrected = sign * fit_pairs(y, s)["log2_afc"][:, 0]
    assert (afc >= np.fmin(-CAP, uncorrected) - 1e-9).all() and np.median(afc) < -5


def test_a_negative_pseudocount_is_refused():
    s = np.arange(30) % 3.0
    y = np.random.default_rng(3).normal(3, 1, 30)
    with pytest.raises(InputError, match="pseudocount is -1"):
        fit_pair(y, s, pseudocount=-1)
