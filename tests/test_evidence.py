"""Quick versions of the claims in docs/evidence.md."""

import numpy as np
import pytest

from benchmarks.calibration import FDR, TESTS, RealStudy, false_positives
from benchmarks.fold_changes import Setting, measure
from tests.conftest import need


@pytest.fixture(scope="module", params=["geuvadis", "monocytes"])
def real(request, geuvadis, tmp_path_factory):
    shared, work = geuvadis.parent, tmp_path_factory.mktemp("real")
    if request.param == "geuvadis":
        return RealStudy.geuvadis(shared, work)
    need((shared / "monocytes").is_dir(), "the counts in ../shared/monocytes")
    return RealStudy.monocytes(shared, work, pcs=0)


def test_only_the_robust_test_holds_its_level_on_real_expression(real):
    f, ranked, robust = (false_positives(real.inputs, test, 1.5e6)[:, 0] for test in TESTS)
    assert robust.max() <= 1.5
    assert robust[-1] > 0.7
    assert min(*f[:2], *ranked[:2]) > 2


def test_null_genotypes_give_egenes_only_by_the_f_test(real):
    assert sum(real.scan(real.null_genotypes, "F").qvalue_cauchy <= FDR) > 50
    assert sum(real.scan(real.null_genotypes, "robust").qvalue_cauchy <= FDR) == 0
    assert sum(real.permute().qvalue <= FDR) == 0


@pytest.mark.parametrize("log2_afc", [-1, 1])
@pytest.mark.parametrize(
    ("unit", "level"), [("TPM", 0.1), ("TPM", 1), ("TPM", 100), ("reads", 3), ("reads", 30)]
)
def test_twofold_changes_are_recovered_from_reads(unit, level, log2_afc):
    setting = Setting(unit, level, log2_afc, af=0.3, samples=300, noise=0.4)
    found = measure(setting, 1000, np.random.default_rng(1))
    assert found["estimate"] == pytest.approx(1, abs=0.1)
    assert 0.9 <= min(found["profile"], found["se"]) <= 0.985
    assert found["uncorrected"] < 0.8 or level > 3
