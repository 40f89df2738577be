"""Checks the samples' labels, by reading the scan's strongest eQTLs again for every donor.

`acmescan.model.checks.identity` has the statistics. This module chooses the eQTLs and the donors.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from acmescan.arrow import Row, to_numpy
from acmescan.genome import Region
from acmescan.model.checks.identity import Matches, match_samples
from acmescan.model.variants import with_nan
from acmescan.results.reader import Results
from acmescan.study.stream import Study
from acmescan.study.windows import genome_order

_EQTL_FDR = 0.05
_FEWEST_EQTLS, _MOST_EQTLS = 10, 400
_MOST_GENES = 1000  # The hidden factors come from this many genes, the eQTLs' genes among them.
_MOST_DONORS = 50_000  # Past this many donors, only those with expression are searched.
# With fewer donors and more samples of each, the hidden factors are the donors themselves.
_FEWEST_DONORS, _MOST_REPEATS = 40, 5


@dataclass(frozen=True)
class Labels:
    """The result of checking the samples' labels."""

    eqtls: int  # the number of eQTLs that could be used
    donors: list[str]  # the donors that were searched, as the genotype file names them
    matches: Matches | None  # None with too few eQTLs or donors to try
    few_donors: bool = False  # whether it was the donors that were too few


def check_labels(results: Results, study: Study, seed: int) -> Labels:
    """Compare each sample's expression with the genotypes at the top variants of the eGenes.

    Args:
        results: The finished scan, whose table of genes gives the top variants.
        study: The scan's study.
        seed: Decides which further genes help to find the hidden factors, and the trials of power.

    Returns:
        The matches, or the reason why none were sought.
    """
    inputs, rng = study.inputs, np.random.default_rng([seed, 3])
    everyone = len(inputs.genotypes.samples)
    columns = (
        np.arange(everyone) if everyone <= _MOST_DONORS else np.unique(inputs.genotype_columns)
    )
    donors = [inputs.genotypes.samples[column] for column in columns.tolist()]

    sampled = len(np.unique(inputs.genotype_columns))
    if sampled < _FEWEST_DONORS and len(inputs.samples) > _MOST_REPEATS * sampled:
        return Labels(0, donors, None, few_donors=True)

    strength = results.test.strength(results.genes)
    strong = np.argsort(-strength, kind="stable")
    if inputs.context is not None:  # An eQTL that a sample's context turns off looks like a swap.
        strong = strong[~(to_numpy(results.genes["int_qvalue"])[strong] < _EQTL_FDR)]
    strong = strong[:_MOST_EQTLS]
    strong = strong[to_numpy(results.genes["qvalue_cauchy"])[strong] < _EQTL_FDR].tolist()
    tops = results.genes.select(["pos", "variant_id", "ref", "alt"]).to_pylist()
    found = _read_tops(study, {gene: tops[gene] for gene in strong}, columns)
    if len(genes := [gene for gene in strong if gene in found]) < _FEWEST_EQTLS:
        return Labels(len(genes), donors, None)

    others = np.setdiff1d(np.flatnonzero(~np.isnan(strength)), genes)
    y = inputs.y[[*genes, *rng.permutation(others)[: _MOST_GENES - len(genes)]]]
    genotypes = np.array([found[gene] for gene in genes])
    matches = match_samples(y, genotypes, np.searchsorted(columns, inputs.genotype_columns), rng)
    return Labels(matches.eqtls, donors, matches)


def _read_tops(study: Study, tops: dict[int, Row], columns: NDArray) -> dict[int, NDArray]:
    """Read each gene's top variant for the donors in `columns`, with NaN for a missing call.

    A gene is left out if several records have its variant's position, ID and alleles, since the
    right one cannot be told.
    """
    inputs, sites = study.inputs, dict[Region, list[int]]()
    for gene, top in tops.items():
        sites.setdefault(Region(inputs.genes.chrom[gene], top["pos"], top["pos"]), []).append(gene)
    found = {}
    for site in sorted(sites, key=genome_order):
        records: dict[tuple, list[NDArray]] = {}
        for batch in inputs.genotypes.read(site, columns, 16):
            names = (text.to_pylist() for text in (batch.ids, batch.ref, batch.alt))
            for *name, values in zip(*names, batch.values, strict=True):
                records.setdefault(tuple(name), []).append(with_nan(values))
        for gene in sites[site]:
            top = tops[gene]
            if len(alike := records.get((top["variant_id"], top["ref"], top["alt"]), [])) == 1:
                found[gene] = alike[0]
    return found
