"""The summaries of variants, against NumPy's masked arrays."""

import numpy as np
import pytest

from acmescan.model.variants import Variants


@pytest.mark.parametrize("n", [1, 15, 16, 17, 64, 203])
@pytest.mark.parametrize("dtype", [np.int8, np.float32])
def test_a_variant_is_summarised_over_its_called_samples(n, dtype):
    rng = np.random.default_rng(n)
    values = rng.binomial(2, rng.uniform(size=(300, 1)), (300, n)).astype(np.float32)
    values[::3][values[::3] == 0] = -0.0
    for share, replacement in ((0.1, rng.uniform(0, 2, values.shape)), (0.2, -9)):
        chosen = rng.uniform(size=values.shape) < share * rng.choice([0, 1, 5], (300, 1))
        values = np.where(chosen, replacement, values)
    values = values.astype(dtype)

    found, called = Variants.of(values), np.ma.masked_less(values.astype(float), 0)
    assert found.called.tolist() == called.count(axis=1).tolist()
    assert found.total == pytest.approx(called.sum(axis=1).filled(0), rel=1e-14)
    assert found.low.tolist() == called.min(axis=1).filled(2).tolist()
    assert found.high.tolist() == called.max(axis=1).filled(0).tolist()
    assert found.whole.tolist() == (called % 1 == 0).all(axis=1).filled(True).tolist()
