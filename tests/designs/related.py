"""Studies of related samples, as files."""

import numpy as np
import pandas as pd

from tests.study import Study

SIZE = 3  # samples a donor, or siblings a family


def related_study(folder, kind, genes=40, people=120, seed=0, h2=0.7, eqtls=False):
    """The study, its K, and the options that declare K. Each gene has 20 variants of its own."""
    rng = np.random.default_rng(seed)
    count, groups = 20 * genes, people // SIZE
    parents = rng.random((count, groups, 2, 2)) < rng.choice([0.05, 0.2, 0.4], (count, 1, 1, 1))
    picks = rng.integers(2, size=(count, groups, 2, 1 if kind == "donors" else SIZE))
    calls = np.take_along_axis(parents, picks, 3).sum(axis=2)
    genotypes = np.broadcast_to(calls, (count, groups, SIZE)).reshape(count, people).astype(float)
    within = np.ones((SIZE, SIZE)) if kind == "donors" else (1 + np.eye(SIZE)) / 2
    kinship = np.kron(np.eye(groups), within)

    pos = (np.arange(genes)[:, None] * 100_000 + np.arange(20) + 1).ravel()
    sites = pd.DataFrame(
        {"chrom": "chr1", "pos": pos, "variant_id": [f"v{k}" for k in range(count)]}
    )
    table = pd.DataFrame({"chrom": "chr1", "start": pos[::20], "end": pos[::20], "strand": "+"})
    table["gene_id"] = [f"g{k}" for k in range(genes)]
    root = np.linalg.cholesky(h2 * kinship + (1 - h2) * np.eye(people))
    y = 3 + 0.3 * rng.normal(size=(genes, people)) @ root.T
    if eqtls:
        y += np.log1p(1.5 * genotypes[::20] + genotypes[1::20])
    study = Study(folder, sites, genotypes, table, y, rng.normal(size=(people, 2))).write()

    samples = [f"S{k}" for k in range(people)]
    if kind == "donors":  # Each donor goes by the name of its first sample.
        path = folder / "map.tsv"
        path.write_text("".join(f"S{k}\tS{k // SIZE * SIZE}\n" for k in range(people)))
        return study, kinship, {"sample_map": path}
    pd.DataFrame(kinship / 2, samples, samples).to_csv(folder / "kinship.tsv", sep="\t")
    return study, kinship, {"kinship": folder / "kinship.tsv"}
