"""A per-pair statistic is one object: the scan needs nothing else to store and tally it."""

import numpy as np
import pyarrow as pa

from acmescan import run_scan
from acmescan.pairstats.association import AcmeFit, RobustTest
from acmescan.pairstats.base import Statistic


class MeanExpression(Statistic):
    def __init__(self):
        self.columns = {"mean_y": pa.float64()}

    def prepare(self, genes):
        return lambda fits, counts: {"mean_y": genes.y.mean(axis=1)[fits.pairs.gene]}


class RefittedAcme(AcmeFit):
    def refit_tops(self, genes, genotypes):
        return super().refit_tops(genes, genotypes) | {"log2_afc": genes.y.mean(axis=1)}


def test_a_new_statistic_and_a_refit_reach_the_tables(study, results, tmp_path, monkeypatch):
    others = [RobustTest(ranks_pairs=True), MeanExpression()]
    statistics = [RefittedAcme("f_robust", others), *others]
    for module in ("scan.step", "scan.summary", "results.reader"):
        monkeypatch.setattr(f"acmescan.{module}.scan_statistics", lambda *_: statistics)
    found = run_scan(study.settings(), tmp_path, threads=1)

    pairs = found.pairs()
    assert pairs.drop_columns("mean_y").equals(results.pairs())
    genes = found.genes.to_pandas().set_index("gene_id").dropna(subset="variant_id")
    means = pairs.to_pandas().groupby("gene_id").mean_y.first()
    assert genes.mean_y.nunique() > 1 and genes.mean_y.equals(means[genes.index])
    np.testing.assert_allclose(genes.log2_afc, genes.mean_y, rtol=1e-6)
    assert found.genes.drop_columns(["mean_y", "log2_afc"]).equals(
        results.genes.drop_columns("log2_afc")
    )
