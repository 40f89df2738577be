"""Studies of awkward shapes, which tests/model/guarded.py runs through the kernels."""

import numpy as np

from acmescan import fit_pairs
from acmescan.jit import LANES
from acmescan.model.acme import rows
from acmescan.model.acme.tile import Pairs, Tile
from acmescan.model.errors.design import Design
from acmescan.model.layouts import BLOCK, TALLY_COLUMNS
from acmescan.model.variants import Variants
from tests.model import cases

SAMPLES = (4, LANES - 1, LANES, LANES + 1, 63, 64, 65, BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK + 7)
COUNTS = (1, LANES - 1, LANES, LANES + 1)  # of genes, of variants, and of the design's columns


def studies():
    """y, genotypes with -9 for missing, and covariates: calls, dosages and both, tame and wild."""
    rng = np.random.default_rng(0)
    for n in SAMPLES:
        for number, dosage_share in enumerate([0, 0, 1, 1, 0.5, 0.5]):
            genes, variants, rank = rng.choice(COUNTS, 3)
            genotypes = np.array([cases.calls(rng, n) for _ in range(variants)])
            for row in genotypes:
                if rng.random() < dosage_share:
                    row[:] = cases.blur(rng, row)
            y = rng.normal(3, 0.5, (genes, n))
            if number % 2:  # Far and double minima set off the searches.
                y += rng.normal(0, 6, (genes, 1)) * (np.rint(genotypes[-1]) == 1)
                genotypes[rng.random(genotypes.shape) < 0.1] = -9
            covariates = rng.normal(size=(n, min(rank - 1, n - 4)))
            yield y, genotypes.astype(np.float32 if dosage_share else np.int8), covariates


def edge_all_pairs():
    for y, genotypes, covariates in studies():
        values = np.where(genotypes < 0, np.nan, genotypes)
        fit_pairs(y, values, covariates, compare="loglinear,ancova,qn")


def edge_windows_and_screens():
    rng = np.random.default_rng(1)
    for y, genotypes, covariates in studies():
        variants, design = Variants.of(genotypes), Design(covariates)
        if not len(variants := variants.select(variants.varies)):
            continue
        tile, traits = Tile(design, variants), design.traits(y)
        tile.raise_to_best(traits, np.zeros(len(y)))
        first, stop = np.sort(rng.integers(len(variants) + 1, size=(2, len(y))), axis=0)
        if len(pairs := Pairs.spanning(first, stop)):
            columns = tile.fit(traits, pairs).columns(1, np.float32, cauchy=True)
            pos, tss = np.zeros(len(variants), np.int32), np.zeros(len(y), np.int32)
            rows.distances(pos, pairs.variant, tss, pairs.gene)
            totals = np.zeros((len(y), TALLY_COLUMNS))
            rows.tally(pairs.gene, columns["f_stat"], columns["cauchy"], totals)
