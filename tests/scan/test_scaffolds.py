"""Many small chromosomes give what one does, in about as few parts."""

import numpy as np
import pandas as pd
import pytest

from acmescan import run_scan
from acmescan.analyses.multisnp import MultiSnp
from acmescan.analyses.permute.step import Permute
from acmescan.jobs.runner import run
from tests.study import scaffold_studies

ORDER = ["gene_id", "variant_id"]
PLACES = ["chrom", "pos"]


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    return scaffold_studies(tmp_path_factory.mktemp("scaffolds"))


def table(path):
    return pd.read_parquet(path).sort_values(ORDER, ignore_index=True)


@pytest.mark.slow
def test_the_scan_and_its_analyses(studies, tmp_path):
    scattered, joined = (run_scan(s.settings(), tmp_path / s.folder.name) for s in studies)
    assert len(scattered.manifest["parts"]) <= 3
    assert scattered.manifest["counts"] == joined.manifest["counts"]
    for results in (scattered, joined):
        run(Permute(results.folder, 50))
        run(MultiSnp(results.folder))
    sites = studies[0].variants.set_index("variant_id")
    for name in ("pairs", "egenes.parquet", "significant_pairs.parquet", "multisnp.parquet"):
        ours, theirs = table(scattered.folder / name), table(joined.folder / name)
        assert (
            len(ours) and ours[PLACES].values.tolist() == sites.loc[ours.variant_id].values.tolist()
        )
        pd.testing.assert_frame_equal(
            ours.drop(columns=PLACES), theirs.drop(columns=PLACES), rtol=1e-4
        )
    assert set(scattered.pairs(gene="g77")["chrom"].to_pylist()) == {"chrS77"}


def test_trans(studies, tmp_path):
    options = {"trans": True, "p_threshold": 1e-3}
    scattered, joined = (run_scan(s.settings(**options), tmp_path / s.folder.name) for s in studies)
    assert scattered.manifest["counts"] == joined.manifest["counts"]
    ours, theirs = table(scattered.folder / "pairs"), table(joined.folder / "pairs")
    assert ours.distance.isna().all() and len(ours) > 20
    np.testing.assert_array_equal(ours[[*ORDER, "z_robust"]], theirs[[*ORDER, "z_robust"]])
    tops = scattered.genes.to_pandas().dropna(subset="variant_id")
    assert list(tops.variant_chrom) == [f"chrS{int(name[1:]) // 3}" for name in tops.variant_id]
