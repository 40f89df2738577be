"""Runs jaxQTL's negative binomial score test on a study's arrays. It needs a Python with jaxQTL.

    PYTHON jaxqtl_peer.py STUDY.npz PVALUES.npy

The result is (2, pairs), gene after gene: the plain score test, and its saddlepoint correction.
"""

import sys

import equinox
import jax
import numpy as np
from jaxqtl.distribution import NegativeBinomial
from jaxqtl.hypothesis import NegativeBinomialCGF, ScoreTest, SpaTest
from jaxqtl.infer import GeneralizedLinearModel

# The correction is slow, and matters only in the tail, so it gets each gene's best pairs.
_CORRECTED = 16


def main() -> None:
    """Test each gene against the variants of its locus."""
    jax.config.update("jax_enable_x64", True)
    study = dict(np.load(sys.argv[1]))
    model = GeneralizedLinearModel(family=NegativeBinomial())
    plain = equinox.filter_jit(ScoreTest(model=model))
    corrected = equinox.filter_jit(SpaTest(model=model, cgf=NegativeBinomialCGF()))
    offset = np.log(study["sizes"])
    covariates = np.column_stack([study["covariates"], np.ones(len(offset))])
    found = []
    for counts, locus in zip(study["values"].astype(float), study["gene_locus"], strict=True):
        genotypes = study["genotypes"][study["variant_locus"] == locus].T.astype(float)
        pvalues = np.tile(plain(covariates, genotypes, counts, offset).p, (2, 1))
        best = np.argsort(pvalues[0])[:_CORRECTED]
        pvalues[1, best] = corrected(covariates, genotypes[:, best], counts, offset).p
        found.append(pvalues)
    np.save(sys.argv[2], np.hstack(found))


if __name__ == "__main__":
    main()
