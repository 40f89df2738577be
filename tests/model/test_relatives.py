"""A quick version of benchmarks/relatedness.py, on made-up people."""

import numpy as np
import pytest

from benchmarks.relatedness import Material, rates


@pytest.fixture(scope="module")
def material():
    rng = np.random.default_rng(0)
    genotypes = rng.binomial(2, rng.choice([0.008, 0.3], (2000, 1)), (2000, 180)).astype(np.int8)
    return Material(genotypes, rng.standard_t(3, (300, 180)), rng.normal(size=(180, 8)))


@pytest.mark.parametrize("kind", ["sibships", "donors"])
@pytest.mark.parametrize(("h2", "weighted"), [(0, False), (0.6, True), (0.9, False)])
def test_pairs_and_genes_are_calibrated(material, kind, h2, weighted):
    found = rates(material, kind, h2, 600, np.random.default_rng(1), weighted=weighted, window=300)
    assert 0.4 < found["common 1e-03"] < 1.5
    assert found["rare 1e-03"] < 2
    assert 0.3 < found["genes 0.05"] < 1.7


@pytest.mark.parametrize("kind", ["sibships", "donors"])
def test_without_the_covariance_they_are_not(material, kind):
    found = rates(material, kind, 0.9, 600, np.random.default_rng(1), modelled=False, window=300)
    assert found["common 1e-03"] > 3 and found["genes 0.05"] > 3
