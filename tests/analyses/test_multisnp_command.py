import numpy as np
import pandas as pd
import pytest

from acmescan import InputError, run_multisnp, run_scan
from tests.conftest import acmescan
from tests.study import make_study


def test_each_model_starts_from_the_scans_top_pair_and_finds_a_second_signal(tmp_path):
    study = make_study(tmp_path / "study", n=300)
    common = np.flatnonzero(study.near()[3] & (np.abs(study.genotypes.mean(axis=1) - 0.6) < 0.15))
    planted = common[[0, -1]]
    noise = np.random.default_rng(1).normal(0, 0.1, 300)
    study.y[3] = np.log(10 + np.array([8, 4]) @ study.genotypes[planted]) + noise
    scan = run_scan(study.write().settings(), tmp_path / "out")
    assert "multisnp.parquet" in acmescan("multisnp", scan.folder).stdout

    models = pd.read_parquet(scan.folder / "multisnp.parquet")
    tops = scan.genes.to_pandas().set_index("gene_id")
    first = models[models.step == 1].set_index("gene_id").loc[tops.index]
    assert first.variant_id.equals(tops.variant_id)
    alone = models.groupby("gene_id").size()[tops.index] == 1
    assert alone.sum() >= 18
    for name in (
        "beta0",
        "eta",
        "eta_se",
        "log2_afc",
        "log2_afc_se",
        "log2_afc_low",
        "log2_afc_high",
    ):
        np.testing.assert_allclose(first[name][alone], tops[name][alone], rtol=1e-4)
    both = models[models.gene_id == "g3"]
    assert list(both.variant_id) == [f"v{k}" for k in planted]
    assert list(both.beta) == pytest.approx([8, 4], rel=0.1)
    # Each fold change is taken with the other variant at its mean count.
    others = 10 + np.array([4, 8]) * study.genotypes[planted[::-1]].mean(axis=1)
    truth = np.log2(1 + 2 * np.array([8, 4]) / others)
    assert ((both.log2_afc_low < truth) & (truth < both.log2_afc_high)).all()
    assert (both.log2_afc_high - both.log2_afc_low < 0.2).all()
    assert both.beta0.iloc[0] == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize(
    "option", [{"rule": "aic"}, {"alpha": 0}, {"alpha": np.nan}, {"max_variants": 0}]
)
def test_bad_options_are_refused(option, tmp_path):
    (name,) = option
    with pytest.raises(InputError, match=f"Set {name} to"):
        run_multisnp(tmp_path, **option)
