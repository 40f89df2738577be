"""The studies of awkward shapes, through the refit's kernels."""

from itertools import cycle

import numpy as np

from acmescan.model.effects.means import Expression
from acmescan.model.effects.refit import refit
from acmescan.model.errors.covariance import ErrorCovariance
from acmescan.model.errors.design import Design
from acmescan.model.variants import Variants
from tests.model import edges


def edge_refits():
    rng, kinds, counts = np.random.default_rng(4), cycle(range(4)), cycle([1, 3, 2])
    for y, genotypes, covariates in edges.studies():
        n, kind = y.shape[1], next(kinds)
        if n > 512:
            continue
        sizes = rng.lognormal(size=n) if kind == 0 else None
        covariance = ErrorCovariance.of_groups(np.arange(n) // 2) if kind == 3 else None
        values = Variants.of(genotypes).values
        chosen = values[rng.integers(len(values), size=(len(y), next(counts)))]
        expression = Expression(np.abs(y), 1, sizes, logarithms=kind == 1)
        refit(Design(covariates, covariance), expression, chosen)
