"""Records scans whose inputs a release read otherwise than acmescan does today.

Commit 5ebf378 made folders-side-tables.tar.xz, and no later version may remake it:

    PYTHONPATH=tests/inputs RELEASE/.venv/bin/python tests/released/make_side_tables.py

Paths in the records lead to a temporary folder that no longer exists, so the inputs are found where
they lie relative to each result folder.
"""

import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from make import _without_owner
from small_study import DONORS, GENES, SAMPLES, N, write_study, write_table

from acmescan import ScanSettings, run_permute, run_scan


def side_tables(root):
    """The settings that set each scan apart, by the name of its folder."""
    rng = np.random.default_rng(1)
    noise, status = rng.uniform(1, 3, N), rng.choice(["-", "+", "++"], N, p=[0.2, 0.4, 0.4])
    gaps = rng.random((GENES, N)) < 0.1
    (root / "proteins").mkdir()

    def table(name, **columns):
        return write_table(root / f"{name}.tsv", sample=SAMPLES, **columns)

    def with_row_numbers(name, first, **columns):
        pd.DataFrame(columns, range(first, first + N)).to_csv(root / f"{name}.csv")
        return root / f"{name}.csv"

    proteins = write_study(root / "proteins", lambda x: np.where(gaps, 0, np.log2(4e4 * x)))
    # With one ID that matches nothing, the row numbers match more samples than the IDs do.
    shuffled = ["999", *rng.permutation(DONORS[1:])]
    return {
        "zeros": proteins | {"expression_scale": "log2"},
        "minus-level": {"covariates": table("status", status=status)},
        "donor-covariate": {"covariates": table("donor", donor=DONORS)},
        "extreme-weights": {"sample_weights": table("weights", w=np.r_[1e12, noise[1:]])},
        "two-columns": {"sample_map": table("two", tube=DONORS, well=DONORS[::-1])},
        "wrong-donors": {"sample_map": with_row_numbers("map", 1, id=SAMPLES, wgs=shuffled)},
        "shifted-donors": {
            "sample_map": with_row_numbers("shifted", 0, id=SAMPLES, wgs=["", *DONORS[1:]])
        },
        "wrong-covariates": {"covariates": with_row_numbers("ages", 1, sample=shuffled, x=noise)},
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        study = write_study(root)
        for name, settings in side_tables(root).items():
            run_scan(ScanSettings(**study | settings), root / name, threads=1)
            run_permute(root / name, permutations=100, threads=1)
        with tarfile.open(
            Path(__file__).with_name("folders-side-tables.tar.xz"), "w:xz"
        ) as archive:
            for path in sorted(root.iterdir()):
                archive.add(path, path.name, filter=_without_owner)
