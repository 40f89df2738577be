"""The interaction kernels on studies of awkward shapes."""

import numpy as np

from acmescan.model.acme.tile import Pairs
from acmescan.model.errors.design import Design
from acmescan.model.interaction.context import Context
from acmescan.model.interaction.pairs import Interactions
from acmescan.model.variants import Variants
from tests.model import edges


def edge_interactions():
    rng = np.random.default_rng(2)
    for y, genotypes, covariates in edges.studies():
        variants, levels, n = Variants.of(genotypes), rng.choice([0, 2, 3]), y.shape[1]
        variants = variants.select(variants.varies)
        context = Context(rng.integers(levels, size=n) if levels else rng.normal(size=n), levels)
        design = Design(np.column_stack([covariates[:, 2:], context.features.T]))
        first, stop = np.sort(rng.integers(len(variants) + 1, size=(2, len(y))), axis=0)
        Interactions(design, y, 1, context).fit(variants, Pairs.spanning(first, stop))
