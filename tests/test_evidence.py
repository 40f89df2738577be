"""Quick versions of the claims in docs/evidence.md."""

import numpy as np
import pytest

from benchmarks.egenes import FDR, RealStudy
from benchmarks.grid import null_study
from benchmarks.grid.cohorts import load_cohort
from benchmarks.grid.rivals import effects_found, null_rates, twofold_study
from tests.conftest import need


@pytest.fixture(scope="module", params=["geuvadis", "monocytes"])
def real(request, geuvadis, tmp_path_factory):
    shared, work = geuvadis.parent, tmp_path_factory.mktemp("real")
    if request.param == "geuvadis":
        return RealStudy.geuvadis(shared, work)
    need((shared / "monocytes").is_dir(), "the counts in ../shared/monocytes")
    return RealStudy.monocytes(shared, work, pcs=0)


@pytest.mark.parametrize("data", ["geuvadis", "monocytes"])
def test_only_the_robust_test_holds_its_level_on_real_expression(data, geuvadis):
    need((geuvadis.parent / data).is_dir(), f"the real data in ../shared/{data}")
    rates = null_rates(null_study(data, "plain", size=0.4))
    assert max(figure.value for figure in rates["robust"].values()) <= 1.5
    assert rates["robust"]["common"].value > 0.5
    assert min(rates[test]["1 copy"].value for test in ("F", "rank-normalised")) > 2


def test_the_robust_test_finds_more_in_sparse_counts_than_ranks_do(geuvadis):
    need((geuvadis.parent / "monocytes").is_dir(), "the counts in ../shared/monocytes")
    cohort = load_cohort("monocytes").with_pcs(0)
    found = effects_found(twofold_study(cohort, np.random.default_rng(1)))
    assert found["robust"] > 1.4 * found["rank-normalised"] > 0


@pytest.mark.slow
def test_null_genotypes_give_egenes_only_by_the_f_test(real):
    assert sum(real.scan(real.null_genotypes, "F").qvalue_cauchy <= FDR) > 50
    assert sum(real.scan(real.null_genotypes, "robust").qvalue_cauchy <= FDR) == 0
    assert sum(real.permute().qvalue <= FDR) == 0
