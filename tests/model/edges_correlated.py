"""The studies of awkward shapes, with correlated errors."""

from itertools import cycle
from unittest.mock import patch

import numpy as np

from acmescan.model.acme.tile import Pairs, Tile
from acmescan.model.errors import projection
from acmescan.model.errors.covariance import ErrorCovariance, connected_blocks
from acmescan.model.errors.design import Design
from acmescan.model.significance.robust import robust_traits
from acmescan.model.variants import Variants
from tests.model import cases, edges


def edge_correlated_errors():
    rng, structures = np.random.default_rng(2), cycle(cases.STRUCTURES[:5])
    for y, genotypes, covariates in edges.studies():
        kinship, weights = cases.errors(rng, y.shape[1], next(structures))
        blocks = None if kinship is None else connected_blocks(kinship)
        variants = Variants.of(genotypes)
        if not len(variants := variants.select(variants.varies)) or y.shape[1] > 512:
            continue
        with patch.object(projection, "_FEW_SAMPLES", 0):
            design = Design(covariates, ErrorCovariance(blocks, weights))
            tile, traits = Tile(design, variants), design.traits(y, rng.random(len(y)))
        tile.raise_to_best(traits, np.zeros(len(y)))
        first, stop = np.sort(rng.integers(len(variants) + 1, size=(2, len(y))), axis=0)
        if len(pairs := Pairs.spanning(first, stop)):
            tile.fit(traits, pairs).robust_columns(robust_traits(design, y))
