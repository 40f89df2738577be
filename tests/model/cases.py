"""Seeded gene-variant pairs, tame and wild."""

import numpy as np

SHAPES = ("null", "acme", "huge", "overdominant", "outlier")


def calls(rng, n):
    while True:
        maf = rng.choice([1.5 / n, 3 / n, 0.03, 0.1, 0.3, 0.5])
        s = rng.binomial(2, maf, n).astype(float)
        style = rng.integers(8)
        if style == 0:
            s[s == 2] = 1
        elif style == 1:
            s[s == 1] = 2
        elif style == 2:
            s[rng.integers(n)] = 2
        if np.ptp(s):
            return s


def blur(rng, s):
    """Dosages around the calls, of any quality, exact in single precision under either allele."""
    while True:
        style = rng.integers(5)
        noise = rng.normal(0, rng.choice([0.005, 0.05, 0.3]), len(s))
        if style == 0:
            blurred = s + noise * (rng.random(len(s)) < 0.2)
        elif style == 1:
            blurred = s.mean() + rng.uniform(0.05, 0.9) * (s - s.mean()) + noise / 5
        elif style == 2:
            blurred = rng.uniform(0, 2, len(s))
        else:
            blurred = s + noise
        blurred = np.round(np.clip(blurred, 0, 2) * 16384) / 16384
        if np.ptp(blurred) and (blurred % 1).any():
            return blurred


def pair(seed, shape, dosages=False):
    """y, the ALT genotype with NaN where missing, and covariates or None."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([20, 63, 64, 130, 600]))
    s = calls(rng, n)
    genotype = blur(rng, s) if dosages else s
    y = 3 + rng.normal(0, rng.choice([0.1, 0.5, 2.0]), n)
    if shape in ("acme", "huge"):
        theta = rng.normal(0, 0.7) if shape == "acme" else rng.uniform(-12, 12)
        y += np.log1p(np.expm1(theta) * genotype / 2)
    elif shape == "overdominant":
        y += rng.normal(0, 4) * (s == 1) + rng.normal(0, 2) * (s == 2)
    elif shape == "outlier":
        y[np.argmax(genotype)] += rng.uniform(-14, 5)
    p = int(rng.choice([0, 1, 5, n // 3 if n < 600 else 20]))
    covariates = rng.normal(size=(n, p)) + 0.3 * s[:, None] * rng.normal(size=p) if p else None
    if p:
        y += covariates @ rng.normal(0, 0.3, p)
    if rng.random() < 0.3:
        masked = np.where(rng.random(n) < 0.1, np.nan, genotype)
        genotype = masked if np.nanmax(masked) > np.nanmin(masked) else genotype
    return y, 2 - genotype if rng.random() < 0.4 else genotype, covariates


STRUCTURES = ("dense", "sibships", "donors", "weights", "weighted donors", "weighted dense")


def errors(rng, n, structure):
    """A kinship or None, and weights or None. Relatives do not sit together."""
    family = rng.integers(n // 3 + 1, size=n)
    together = family[:, None] == family
    markers = rng.normal(size=(n, 20)) + rng.normal(size=(n, 20))[family]
    kinship = {
        "dense": markers @ markers.T,
        "sibships": together * (markers @ markers.T),
        "donors": together * 0.5,
        "weights": None,
    }[structure.split()[-1]]
    return kinship, rng.lognormal(3, 1, n) if "weight" in structure else None


def polygenic(rng, kinship, genes=1):
    """(genes, samples): noise whose covariance is the kinship, scaled to a diagonal of about 1."""
    values, vectors = np.linalg.eigh(kinship / np.diag(kinship).mean())
    # Equal eigenvalues leave their vectors to the processor's rounding, but not the symmetric root.
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return rng.normal(size=(genes, len(values))) @ root
