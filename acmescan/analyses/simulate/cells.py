"""Draws and writes single cells of a simulated study's donors, as cells.h5ad with its truth.

A gene's mean in a cell is its level in the cell's type x (1 + (k - 1) x ALT count / 2) x the
noise of that donor and type x the cell's depth. The count is Poisson around a gamma draw of that
mean. An eQTL has one fold change k in every cell type, or else acts in only one of them.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from acmescan.cells.h5ad import import_anndata

CELL_FILES = ("cells.h5ad", "cells_truth.tsv", "genes.tsv")

_TYPES = {"B": 0.2, "CD4+ T": 0.5, "Monocyte": 0.3}  # Each type's usual share of the cells.
_READS = 0.03, 3  # The range of a gene's mean count in a cell, which is uniform on the log scale.
_TYPE_SD = 0.7  # Of a gene's level between cell types. This and the other SDs are of natural logs.
_DONOR_SD = 0.2
_DEPTH_SD = 0.3
_GAMMA_SHAPE = 3  # of the noise between cells
_ONE_TYPE_ONLY = 0.3  # the share of eQTLs that act in a single cell type


class CellWriter:
    """Collects the genes of a study one at a time, and then writes its cells.

    Args:
        donors: The donors' IDs.
        cells: The mean number of cells from a donor.
        rng: The source of every draw.
    """

    def __init__(self, donors: list[str], cells: int, rng: np.random.Generator) -> None:
        self._anndata = import_anndata("simulate --cells")
        self._donors, self._rng = donors, rng
        sizes = 1 + rng.poisson((cells - 1) * rng.gamma(10, 0.1, len(donors)))
        self._donor = np.repeat(np.arange(len(donors)), sizes)
        self._type = rng.choice(len(_TYPES), len(self._donor), p=list(_TYPES.values()))
        self._depth = rng.lognormal(0, _DEPTH_SD, len(self._donor))
        self._cells: list[NDArray] = []  # For each gene, the cells that have any reads of it.
        self._counts: list[NDArray] = []
        self._genes: list[str] = []
        self._locations = ["gene_id\tchr\tstart\tend\tstrand"]
        self._truth = ["gene_id\tcell_type\tvariant_id\tlog2_afc"]

    def add(
        self,
        gene: str,
        place: tuple[str, int, int, str],
        variant: str,
        alt: NDArray,
        log2_afc: float,
    ) -> None:
        """Draw one gene's counts.

        Args:
            gene: The gene's ID.
            place: Its chromosome, its start and end (1-based), and its strand.
            variant: The ID of its causal variant, or "" if it has none.
            alt: (donors,) the ALT dosage of that variant.
            log2_afc: The variant's effect in the cell types in which it acts.
        """
        rng, types = self._rng, len(_TYPES)
        effects = np.full(types, log2_afc)
        if rng.random() < _ONE_TYPE_ONLY:
            effects[np.arange(types) != rng.integers(types)] = 0
        levels = np.exp(rng.uniform(*np.log(_READS)) + rng.normal(0, _TYPE_SD, types))
        means = levels * (1 + np.outer(alt, 2**effects - 1) / 2)
        means *= rng.lognormal(0, _DONOR_SD, means.shape)
        scale = means[self._donor, self._type] * self._depth / _GAMMA_SHAPE
        counts = rng.poisson(rng.gamma(_GAMMA_SHAPE, scale))
        self._cells.append(np.flatnonzero(counts).astype(np.int32))
        self._counts.append(counts[counts > 0].astype(np.float32))
        self._genes.append(gene)
        self._locations.append("\t".join(map(str, [gene, *place])))
        for name, effect in zip(_TYPES, effects, strict=True):
            self._truth.append(f"{gene}\t{name}\t{variant}\t{effect:.9g}")

    def write(self, folder: Path) -> None:
        """Write the files. As is usual, X is normalised, and the raw counts are in a layer."""
        import pandas as pd
        from scipy.sparse import csc_matrix

        starts = np.cumsum([0, *map(len, self._cells)])
        stored = np.concatenate(self._counts), np.concatenate(self._cells), starts
        counts = csc_matrix(stored, shape=(len(self._donor), len(self._genes))).tocsr()
        logged = counts.copy()
        totals = np.repeat(np.ravel(counts.sum(axis=1)), np.diff(counts.indptr))
        logged.data = np.log1p(1e4 * counts.data / totals)
        ages = self._rng.integers(20, 80, len(self._donors))
        obs = {
            "donor": pd.Categorical.from_codes(self._donor, self._donors),
            "cell_type": pd.Categorical.from_codes(self._type, list(_TYPES)),
            "age": ages[self._donor],
        }
        names = pd.Index([f"cell{at + 1}" for at in range(len(self._donor))], dtype=object)
        self._anndata.AnnData(
            logged,
            obs=pd.DataFrame(obs, index=names),
            var=pd.DataFrame(index=pd.Index(self._genes, dtype=object)),
            layers={"counts": counts},
        ).write_h5ad(folder / "cells.h5ad")
        (folder / "cells_truth.tsv").write_text("\n".join(self._truth) + "\n")
        (folder / "genes.tsv").write_text("\n".join(self._locations) + "\n")
