"""A small study on disk, with a 2-fold eQTL for every gene and donors that are numbered from 1."""

import numpy as np
import pandas as pd

N, GENES = 120, 6
SAMPLES = [f"S{k}" for k in range(N)]
DONORS = [str(k + 1) for k in range(N)]


def write_table(path, **columns):
    pd.DataFrame(columns).to_csv(path, sep="\t", index=False)
    return path


def write_study(folder, transform=lambda values: values):
    """Write the study, with its expression through `transform`, and return its settings."""
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.45, (GENES, N))
    values = transform(100 * (1 + calls / 2) * rng.lognormal(0, 0.2, calls.shape))
    starts = 10_000_000 * np.arange(1, GENES + 1)
    genes = {"#chr": 1, "start": starts, "end": starts + 1, "gene_id": list("ABCDEF")}
    by_sample, by_donor = zip(SAMPLES, values.T, strict=True), zip(DONORS, calls.T, strict=True)
    variants = {"id": [f"chr1_{start}_A_C" for start in starts]}
    return {
        "genotypes": write_table(folder / "genotypes.tsv", **variants, **dict(by_donor)),
        "expression": write_table(folder / "expression.bed", **genes, **dict(by_sample)),
        "sample_map": write_table(folder / "map.tsv", sample=SAMPLES, donor=DONORS),
        "expression_scale": "linear",
    }
