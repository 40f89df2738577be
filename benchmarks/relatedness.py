"""False positives of the robust test among simulated relatives, for pairs and for genes.

Run as `python -m benchmarks.relatedness FOLDER`, where FOLDER holds genotypes.pgen,
expression.bed.gz and covariates.txt.gz of a real study. Relatives are made from its genotypes,
and their null expression from its residuals, outliers and all.
"""

import argparse
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from acmescan.model.acme.tile import Pairs, Tile
from acmescan.model.errors.covariance import ErrorCovariance, connected_blocks
from acmescan.model.errors.design import Design
from acmescan.model.significance.robust import coarse_h2, hashes, robust_traits
from acmescan.model.significance.shared_null import NullVectors
from acmescan.model.variants import Variants
from acmescan.scan import plan
from acmescan.settings import ScanSettings
from acmescan.study.stream import Study

SIZE = 3  # of a sibship, and samples of a donor
RARE = 0.02  # minor allele frequency
LEVELS = (1e-3, 1e-4, 1e-5)
GENE_LEVELS = (0.05, 0.01)
_GENES_AT_A_TIME = 192


class Material(NamedTuple):
    """What a real study gives."""

    genotypes: NDArray[np.int8]  # (variants, people), in order of position
    residuals: NDArray[np.float64]  # (genes, people)
    covariates: NDArray[np.float64]  # (people, p)


def real_material(folder: Path) -> Material:
    """Every fourth variant of a study, half of them thinned until they are rare."""
    settings = ScanSettings(
        genotypes=(folder / "genotypes.pgen",),
        expression=folder / "expression.bed.gz",
        covariates=folder / "covariates.txt.gz",
    )
    study = Study(settings)
    units, _ = plan.cut(plan.stretches(study), len(study.inputs.samples))
    blocks = [block for unit in units for block in study.blocks(unit, 4096, Counter())]
    calls = np.concatenate([np.rint(block.variants.imputed()[::4]) for block in blocks])
    calls = np.where(calls.mean(axis=1, keepdims=True) > 1, 2 - calls, calls)
    rng, thinned = np.random.default_rng(0), calls[::2]
    copies = rng.integers(1, 10, (len(thinned), 1))
    thinned *= rng.random(thinned.shape) < copies / thinned.sum(axis=1, keepdims=True)
    design = Design(study.inputs.covariates)
    residuals = design.traits(study.inputs.y).residuals()
    residuals = residuals / np.sqrt(1 - (design.basis**2).sum(axis=1))
    return Material(calls.astype(np.int8), residuals, study.inputs.covariates)


def relatives(genotypes: NDArray, kind: str, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Genotypes (variants, samples) of "sibships" or "donors", and each sample's family."""
    people = genotypes.shape[1]
    family, order = np.arange(people) // SIZE, rng.permutation(people)
    if kind == "donors":
        return genotypes[:, order[family]], family
    children = np.zeros_like(genotypes)
    for parent in (order[2 * family], order[2 * family + 1]):  # The phase is taken to be cis.
        children += (genotypes[:, parent] + rng.integers(2, size=people, dtype=np.int8)) // 2
    return children, family


def rates(
    material: Material,
    kind: str,
    h2: float,
    genes: int,
    rng: np.random.Generator,
    *,
    weighted: bool = False,
    modelled: bool = True,
    window: int = 1000,
) -> dict[str, float]:
    """False positives over the level in one new null study: of rare and common pairs, and genes."""
    calls, family = relatives(material.genotypes, kind, rng)
    n, likeness = len(family), 1 if kind == "donors" else 0.5
    kinship = np.where(np.eye(n), 1, likeness * (family[:, None] == family))
    weights = rng.lognormal(0, 1, n) if weighted else np.ones(n)
    covariance = ErrorCovariance(connected_blocks(kinship), weights)
    chosen = material.residuals[rng.integers(len(material.residuals), size=genes)]
    own_spread = np.sqrt(h2 * (1 - likeness) + (1 - h2) / covariance.weights)
    y = own_spread * rng.permuted(chosen, axis=1)
    y += np.sqrt(h2 * likeness) * rng.permuted(chosen, axis=1)[:, family]

    design = Design(material.covariates, covariance if modelled else None)
    variants = Variants.of(calls)
    variants = variants.select(variants.varies)
    first = np.sort(rng.integers(len(variants) - window, size=genes))
    pairs, scores = Pairs.spanning(first, first + window), robust_traits(design, y)
    p = np.empty((genes, window))
    for start in range(0, genes, _GENES_AT_A_TIME):
        rows = slice(start, start + _GENES_AT_A_TIME)
        low, high = first[rows][0], first[rows][-1] + window
        tile = Tile(design, Variants.of(variants.values[low:high]))
        near = Pairs.spanning(first[rows] - low, first[rows] - low + window)
        own = scores.between(rows.start, min(rows.stop, genes))
        columns = tile.fit(own, near, linear_only=True).robust_columns(own)
        p[rows] = columns["pvalue_robust"].reshape(-1, window)

    rare = (variants.minor_count < 2 * n * RARE)[pairs.variant].reshape(p.shape)
    out = {
        f"{name} {level:.0e}": float(np.mean(p[among] < level) / level)
        for name, among in {"rare": rare, "common": ~rare}.items()
        for level in LEVELS
    }
    gene_p, null_h2 = np.empty(genes), coarse_h2(scores.h2)
    noise, samples = rng.normal(size=(999, n)), hashes([str(k) for k in range(n)])
    for value in np.unique(null_h2).tolist():
        null, served = NullVectors(design, noise, samples, value), null_h2 == value
        best = np.zeros((served.sum(), null.count), np.float32)
        null.raise_to_best(variants, Pairs.spanning(first[served], first[served] + window), best)
        hits = (null.pvalues(best) <= np.nanmin(p[served], axis=1, keepdims=True)).sum(axis=1)
        gene_p[served] = (hits + 1) / (null.count + 1)
    return out | {
        f"genes {level}": float(np.mean(gene_p <= level) / level) for level in GENE_LEVELS
    }


def main() -> None:
    """Print a row for each design and h2."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--genes", type=int, default=2000, help="in each study")
    parser.add_argument("--studies", type=int, default=2, help="for each row")
    options = parser.parse_args()
    material, rng = real_material(options.folder), np.random.default_rng(1)
    rows: list[tuple[str, float, dict]] = []
    for kind in ("sibships", "donors"):
        rows += [(kind, h2, {}) for h2 in (0, 0.3, 0.6, 0.9)]
        rows += [(kind, 0.6, {"weighted": True}), (kind, 0.6, {"modelled": False})]
    for number, (kind, h2, given) in enumerate(rows):
        found = [
            rates(material, kind, h2, options.genes, rng, **given) for _ in range(options.studies)
        ]
        if number == 0:
            print("design", "h2", *found[0], "remark", sep="\t")
        means = (f"{np.mean([each[name] for each in found]):.2f}" for name in found[0])
        print(kind, h2, *means, given or "", sep="\t", flush=True)


if __name__ == "__main__":
    main()
