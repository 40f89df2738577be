"""The manual's recipe for mashr, run by R on a study whose contexts each lack many pairs."""

import re
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.conftest import ROOT, rscript_with


@pytest.mark.slow
def test_incomplete_rows_are_kept_and_a_missing_cell_tells_nothing(tmp_path):
    rscript, rng = rscript_with("mashr"), np.random.default_rng(1)
    (tmp_path / "mash").mkdir()
    sets = {}
    for name, rows, effect in [("random", 400, 0), ("strong", 30, 0.8)]:
        noise = rng.multivariate_normal(np.zeros(3), 0.4 * np.eye(3) + 0.6, rows)
        bhat = sets[name] = 0.1 * noise + effect
        bhat[np.arange(rows), np.arange(rows) % 3] = np.nan  # No row is complete.
        if name == "random":
            bhat[:40] += rng.normal(0, 0.8, (40, 1))
        for kind, values in {"bhat": bhat, "shat": 0 * bhat + 0.1}.items():
            table = pd.DataFrame(values, columns=["T cell", "B", "NK"]).rename_axis("pair")
            table.to_csv(tmp_path / "mash" / f"{name}_{kind}.tsv", sep="\t", na_rep="NA")

    blocks = re.findall(r"```r\n(.*?)```", (ROOT / "docs/export.md").read_text(), re.S)
    (recipe,) = (block for block in blocks if "mash_set_data" in block)
    saved = {"V": "V", "lfsr": "lfsr", "null": "found$null_loglik"}
    script = recipe + "".join(f"write.csv({value}, '{name}')\n" for name, value in saved.items())
    (tmp_path / "recipe.R").write_text(script)
    subprocess.run([rscript, "recipe.R"], cwd=tmp_path, check=True)
    correlation, lfsr, null = (pd.read_csv(tmp_path / x, index_col=0).to_numpy() for x in saved)

    assert (correlation > 0.35).all()
    has = ~np.isnan(sets["strong"])
    assert lfsr.shape == (30, 3) and (lfsr[has] < 0.01).all()
    # Up to a constant, a row's likelihood is that of the cells that it has.
    marginal = [
        stats.multivariate_normal(cov=0.01 * correlation[np.ix_(own, own)]).logpdf(row[own])
        for row, own in zip(sets["strong"], has, strict=True)
    ]
    assert np.ptp(null.ravel() - marginal) < 1e-6
